"""The composite log-likelihood and its derivatives at any theta, in internal coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pln_cl._estimation import likelihood, species
from pln_cl._estimation.problem import Problem
from pln_cl._inference.covariance.scores import site_scores
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Sampled:
    """By importance sampling on fixed points, for blocks of several species."""

    problem: Problem
    theta: Array
    n_threads: int

    def site_loglikes(self) -> Array:
        return likelihood.site_loglikes(self.problem, self.theta, self.n_threads)

    def score(self) -> Array:
        return likelihood.precise_estep(self.problem, self.n_threads).score(self.theta)

    def site_scores(self) -> Array:
        """(D, n)."""
        return site_scores(likelihood.precise_estep(self.problem, self.n_threads), self.theta)[0]

    def hessian(self) -> sparse.csr_array:
        return likelihood.hessian(self.problem, self.theta, self.n_threads)


@dataclass(frozen=True, eq=False)
class Exact:
    """By quadrature, for species that are fitted alone."""

    problem: Problem
    theta: Array

    @cached_property
    def _cells(self) -> species.Derivatives:
        problem, params = self.problem, self.theta[self.problem.layout.species_index]
        return species.derivatives(problem.counts, problem.offset, problem.design, params)

    def site_loglikes(self) -> Array:
        return self.problem.weights @ (self._cells.loglike + self.problem.saturated)

    def score(self) -> Array:
        return self.site_scores().sum(axis=1)

    def site_scores(self) -> Array:
        """(D, n)."""
        problem = self.problem
        scores = np.empty((problem.layout.size, problem.n_sites))
        own = species.site_scores(self._cells, problem.design)
        scores[problem.layout.species_index] = own * problem.weights[:, None, None]
        return scores

    def hessian(self) -> sparse.csr_array:
        problem = self.problem
        own = species.information(self._cells, problem.design)
        return problem.sum_blocks(-own * problem.weights[:, None, None])
