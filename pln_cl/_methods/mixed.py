"""Random terms: each species by expectation propagation, then any correlations pair by pair."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.mixed.pairs import fit_pairs
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.solvers.nearest import nearest_definite
from pln_cl._estimation.species import MIXED_TOLERANCE, SpeciesFits
from pln_cl._inference.covariance.alone import MixedCovariance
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
        theta, pairs = solution.theta, np.triu_indices(layout.n_species, 1)
        found = fit_pairs(problem, layout.own(theta), options)
        information = from_pairs(found.information, layout.n_species, 0.0)
        weights = information.sum(axis=1) + 1e-300
        weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
        matrices = (from_pairs(corr, layout.n_species, 1.0) for corr in found.corr.T)
        own, *by_term = (nearest_definite(matrix, weights) for matrix in matrices)
        roots = np.sqrt(layout.variances(theta))
        theta[layout.places(*pairs)] = (own * np.outer(roots, roots))[pairs]
        extras = solution.extras | {"pair_information": information, "term_corr": np.array(by_term)}
        converged = solution.converged and bool(found.converged.all())
        failed = np.column_stack(pairs)[~found.converged]
        return replace(solution, converged=converged, extras=extras | {"failed_pairs": failed})

    def describe_objective(self, problem: Problem) -> str:
        return "species, then pairs" if problem.layout.has_pairs else "each species alone"
