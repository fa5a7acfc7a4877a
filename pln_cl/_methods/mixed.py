"""Random terms: each species by expectation propagation, then any correlations pair by pair."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.solvers.nearest import nearest_definite
from pln_cl._estimation.species import MIXED_TOLERANCE, SpeciesFits
from pln_cl._inference.composition.site_levels import Losses
from pln_cl._inference.covariance.alone import MixedCovariance
from pln_cl._inference.pairs.pair_within import pairs_within
from pln_cl._methods import support
from pln_cl._methods.quadrature import Quadrature
from pln_cl._utils.linalg import from_pairs

_LEAST_WEIGHT = 0.02  # of a species, against the greatest; less only slows the projection


class Mixed(Quadrature):
    """With pairs, the extras gain the (p, p) ``pair_information`` and (T, p, p) ``term_corr``."""

    name = "propagation"
    tol = MIXED_TOLERANCE
    kind = support.MIXED
    covariance = MixedCovariance

    def suits(self, problem: Problem) -> bool:
        return bool(problem.random)

    def gathered(self, problem: Problem, fits: SpeciesFits, options: Options) -> Solution:
        solution, layout = super().gathered(problem, fits, options), problem.layout
        if not layout.has_pairs:
            return solution
        theta, p = solution.theta, layout.n_species
        # Fit.corr restores what any site levels took, as Sigma itself must go with the offset.
        tests, of_terms = pairs_within(problem, fits.params, None, Losses.none(p), options)
        information = from_pairs(tests.information, p, 0.0)
        weights = information.sum(axis=1) + 1e-300
        weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
        matrices = (from_pairs(corr, p, 1.0) for corr in (np.nan_to_num(tests.corr), *of_terms))
        own, *by_term = (nearest_definite(matrix, weights) for matrix in matrices)
        roots, pairs = np.sqrt(layout.variances(theta)), np.triu_indices(p, 1)
        theta[layout.places(*pairs)] = (own * np.outer(roots, roots))[pairs]
        extras = {"pair_information": information, "term_corr": np.array(by_term)}
        return replace(solution, extras=solution.extras | extras)

    def describe_objective(self, problem: Problem) -> str:
        return "species, then pairs" if problem.layout.has_pairs else "each species alone"
