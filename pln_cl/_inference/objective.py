"""The composite log-likelihood and its derivatives at any theta, in internal coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pln_cl._estimation import likelihood, species
from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.louis import block_hessians
from pln_cl._estimation.mixed.likelihood import Cells, MixedLikelihood, no_stand_ins
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._inference.covariance.scores import site_scores
from pln_cl._utils.typing import Array

_NUDGE, _SETTLED = 3e-3, 1e-15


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
        estep = likelihood.precise_estep(self.problem, self.n_threads, 2**22)
        by_block = block_hessians(estep, self.theta)
        return self.problem.sum_blocks(by_block * self.problem.weights[:, None, None])


@dataclass(frozen=True, eq=False)
class Exact:
    """The sum of the species' own likelihoods, by quadrature."""

    problem: Problem
    theta: Array

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        """By species: the units' log-likelihoods, and their scores."""
        scores = species.site_scores(self._derivatives, self.problem.design)
        return self._derivatives.loglike + self.problem.saturated, scores

    @cached_property
    def _derivatives(self) -> species.Derivatives:
        problem, params = self.problem, self.problem.layout.own(self.theta)
        return species.derivatives(problem.counts, problem.offset, problem.design, params)

    def _information(self) -> Array:
        return self._derivatives.information(self.problem.design)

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
        layout, index = self.problem.layout, self.problem.layout.species_index
        own = self._information() * self.problem.own_weights[:, None, None]
        places = np.broadcast_arrays(index[:, :, None], index[:, None])
        entries = -own.ravel(), (places[0].ravel(), places[1].ravel())
        return sparse.csr_array(entries, shape=(layout.size, layout.size))


@dataclass(frozen=True, eq=False)
class Propagated(Exact):
    """The same with random terms. The units are the sets of sites that no random effect links."""

    def _cells(self, params: SpeciesParams) -> tuple[Cells, Array]:
        """Return the cells, and the (p, s, n) sites' terms of the score."""
        problem, likelihood = self.problem, MixedLikelihood(self.problem.random)
        mu = problem.offset + params.coef @ problem.design.T
        stand_ins = no_stand_ins(problem.counts)
        cells = likelihood.cells(problem.counts, mu, params.components, stand_ins, _SETTLED)
        squares, traces = likelihood.site_terms(cells)
        return cells, np.hstack([cells.score[:, None] * problem.design.T, (squares - traces) / 2])

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        envelope = self.problem.random.envelope
        cells, scores = self._cells(self.problem.layout.own(self.theta))
        units = Grouping(envelope.units[envelope.effects[:, 0]])
        loglike = units.sums(cells.loglike + self.problem.saturated)
        return loglike + Grouping(envelope.units).sums(cells.effect_loglike), units.sums(scores)

    def _information(self) -> Array:
        """Difference the score, as the kernel's own curvature leaves out how the stand-ins move."""
        params, d = self.problem.layout.own(self.theta), self.problem.layout.n_columns
        rows, score = params.flat, self._own[1].sum(axis=2)
        directions = block_diag(np.eye(d), self.problem.random.basis.steps)
        changes = np.empty((*rows.shape, len(directions)))
        for a, direction in enumerate(directions.T):
            step = _NUDGE if a < d else _NUDGE * (0.01 + np.abs(rows) @ direction)[:, None]
            once, twice = (
                self._cells(SpeciesParams.of(rows + k * step * direction, d))[1].sum(axis=2)
                for k in (1, 2)
            )
            changes[:, :, a] = (3 * score - 4 * once + twice) / (2 * step)
        information = changes @ np.linalg.inv(directions)
        return (information + information.mT) / 2
