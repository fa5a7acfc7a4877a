"""A random intercept: each species by nested quadrature, then any correlations pair by pair."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.solvers.nearest import nearest_definite
from pln_cl._estimation.solvers.pairs import fit_pairs
from pln_cl._inference.covariance import FOR_GROUPS
from pln_cl._inference.covariance.alone import GroupedCovariance
from pln_cl._methods.quadrature import Quadrature
from pln_cl._utils.typing import Array

_LEAST_WEIGHT = 0.02  # of a species, against the greatest; less only slows the projection


class Grouped(Quadrature):
    """The extras gain ``pair_information`` and ``group_corr``, both (p, p), if there are pairs."""

    name = "nested-quadrature"
    cov_types = FOR_GROUPS
    covariance = GroupedCovariance

    def suits(self, problem: Problem) -> bool:
        return problem.layout.has_groups

    def solve(self, problem: Problem, start: Array | None, options: Options) -> Solution:
        solution, layout = super().solve(problem, start, options), problem.layout
        if not layout.has_pairs:
            return solution
        theta, pairs = solution.theta, np.triu_indices(layout.n_species, 1)
        found = fit_pairs(problem, theta[layout.species_index], options)

        def square(values: Array, diagonal: float) -> Array:
            matrix = np.full((layout.n_species, layout.n_species), diagonal)
            matrix[pairs] = matrix.T[pairs] = values
            return matrix

        information = square(found.information, 0.0)
        weights = information.sum(axis=1) + 1e-300
        weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
        within, between = (nearest_definite(square(corr, 1.0), weights) for corr in found.corr.T)
        roots = np.sqrt(layout.variances(theta))
        theta[layout.places(*pairs)] = (within * np.outer(roots, roots))[pairs]
        extras = solution.extras | {"pair_information": information, "group_corr": between}
        converged = solution.converged and bool(found.converged.all())
        failed = np.column_stack(pairs)[~found.converged]
        return replace(solution, converged=converged, extras=extras | {"failed_pairs": failed})

    def describe_objective(self, problem: Problem) -> str:
        return "species, then pairs" if problem.layout.has_pairs else "each species alone"
