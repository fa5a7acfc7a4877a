"""The composite log-likelihood and its derivatives at any theta, in internal coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pln_cl._estimation import likelihood, species
from pln_cl._estimation.grouping import Grouping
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
    """The sum of the species' own likelihoods, by quadrature. With groups, those are the units."""

    problem: Problem
    theta: Array

    @cached_property
    def _own(self) -> tuple[Array, Array, Array]:
        """By species: the units' log-likelihoods, their scores, and the information."""
        problem, params = self.problem, self.theta[self.problem.layout.species_index]
        arrays = problem.counts, problem.offset, problem.design
        if problem.groups is not None:
            found = species.group_derivatives(*arrays, problem.groups, params)
            loglike = found.loglike + Grouping(problem.groups).sums(problem.saturated)
            return loglike, found.scores.mT, found.information
        cells = species.derivatives(*arrays, params)
        scores = species.site_scores(cells, problem.design)
        return cells.loglike + problem.saturated, scores, cells.information(problem.design)

    def site_loglikes(self) -> Array:
        return self.problem.own_weights @ self._own[0]

    def score(self) -> Array:
        return self.site_scores().sum(axis=1)

    def site_scores(self) -> Array:
        """(D, n)."""
        layout, own = self.problem.layout, self._own[1]
        scores = np.zeros((layout.size, own.shape[2]))
        scores[layout.species_index] = own * self.problem.own_weights[:, None, None]
        return scores

    def hessian(self) -> sparse.csr_array:
        layout, own = self.problem.layout, self._own[2] * self.problem.own_weights[:, None, None]
        places = np.broadcast_arrays(
            layout.species_index[:, :, None], layout.species_index[:, None]
        )
        entries = -own.ravel(), (places[0].ravel(), places[1].ravel())
        return sparse.csr_array(entries, shape=(layout.size, layout.size))
