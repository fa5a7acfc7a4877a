"""Some species' likelihoods with random terms. ``_kernel/mixed.pxi`` has the method.

A stand-in is the Gaussian factor that expectation propagation puts in place of a count. Its miss is
how far its first two derivatives are from the count's, and it has settled when that is small.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._kernel import Mixed
from pln_cl._utils.threads import stop_if_abandoned
from pln_cl._utils.typing import Array

SETTLED = 1e-6  # the tolerance on the sum of squared misses, for a result that is reported


class Slopes(NamedTuple):
    """The log-likelihood of m species, and its derivatives in s parameters."""

    loglike: Array  # (m,): less that of Poissons whose means are the counts
    miss: Array  # (m,): about its error, from stand-ins that have not settled
    score: Array  # (m, s)
    information: Array  # (m, s, s): exact for large counts, and close otherwise
    expected: Array  # the linear model's information on the parameters that are not coefficients


class Cells(NamedTuple):
    """What the settled stand-ins say of each cell. Arrays are (m, n), or (m, n, r)."""

    weight: Array  # of the stand-in in the linear model
    score: Array  # in mu
    bend: Array  # minus the score's derivative
    centre: Array  # the mean of the log-rate, given the other sites' counts
    spread: Array  # its variance
    loglike: Array  # the site's term; those of the effects are in ``effect_loglike``
    miss: Array
    pulls: Array  # the covariance times these is the mean of the site's effects
    traces: Array  # the site's term of the score in the covariance is z (score pulls - traces)' / 2
    effect_loglike: Array  # (m, q)


class MixedLikelihood:
    """The kernel for one list of terms. One thread uses an instance at a time.

    ``stand_ins`` is always an (m, 2, n) array to start from, which is updated in place.
    """

    def __init__(self, random: RandomTerms, cell: Cell = Cell.COUNT) -> None:
        self.random, envelope = random, random.envelope
        self._log_roots = envelope.log_roots
        arrays = envelope.effects, random.design, *envelope.arrays
        self.kernel = Mixed(*arrays, log_roots=self._log_roots.sum(), cell=cell)

    def slopes(
        self,
        counts: Array,
        offset: Array,
        design: Array,
        params: SpeciesParams,
        stand_ins: Array,
        tol: Array | float = SETTLED,
    ) -> Slopes:
        """Differentiate in the parameters, in the order of ``SpeciesParams.flat``."""
        stop_if_abandoned()
        basis, m, d = self.random.basis, len(counts), design.shape[1]
        back, k, size = basis.back, len(basis.back), d + len(basis.back)
        mu, covariance = offset + params.coef @ design.T, self._rows(params.components)
        directions = np.broadcast_to(basis.directions, (m, *basis.directions.shape))
        arrays = counts, mu, covariance, stand_ins, np.full(m, tol), design, directions
        found = self.kernel.derivatives(*map(np.ascontiguousarray, arrays))
        score, information = (
            found[:, 2 : 2 + size],
            found[:, 2 + size : -(k**2)].reshape(m, size, size),
        )
        expected = found[:, -(k**2) :].reshape(m, k, k)
        if not self.random.is_variance.all():
            score[:, d:], expected = score[:, d:] @ back, back.T @ expected @ back
            information[:, :, d:] = information[:, :, d:] @ back
            information[:, d:] = back.T @ information[:, d:]
        return Slopes(found[:, 0], found[:, 1], score, information, expected)

    def cells(
        self, counts: Array, mu: Array, components: Array, stand_ins: Array, tol: float = SETTLED
    ) -> Cells:
        """Describe the cells, at (m, n) values of mu and ``SpeciesParams.components``."""
        arrays = counts, mu, self._rows(components), stand_ins, np.full(len(counts), tol)
        by_site, by_effect = self.kernel.cells(*map(np.ascontiguousarray, arrays))
        by_site[~np.isfinite(by_site).all(axis=(1, 2))] = 0  # a species that failed stops no other
        n_numbers = by_site.shape[2] - 2 * self.random.design.shape[1]
        numbers, vectors = by_site[..., :n_numbers], by_site[..., n_numbers:]
        parts = (
            *np.moveaxis(numbers, 2, 0),
            *np.split(vectors, 2, axis=2),
            by_effect + self._log_roots,
        )
        return Cells(*parts)

    def residuals(self, weights: Array, random: Array, columns: Array) -> Array:
        """Return (m, c, n) columns, less the effects fitted to them at (m, K) parameters.

        The weights times these are P times the columns, with P the stand-ins' inverse covariance.
        """
        arrays = weights, self._rows(np.column_stack([np.zeros(len(random)), random])), columns
        return self.kernel.residuals(*map(np.ascontiguousarray, arrays))

    def information(self, weights: Array, random: Array, design: Array) -> Array:
        """(m, d, d): X'P X."""
        left = self.residuals(weights, random, np.tile(design.T, (len(weights), 1, 1)))
        return (weights[:, None] * left) @ design

    def site_terms(self, cells: Cells) -> tuple[Array, Array]:
        """(m, 1 + K, n) twice: each site's term of a'K a and of tr(P K), for each component.

        With a the cells' scores, the score in a component is half their difference.
        """
        by_entry = np.einsum("kab,ia->kib", self.random.units_of_entries, self.random.design)
        squares = np.einsum("kib,jib->jki", by_entry, cells.pulls)
        traces = np.einsum("kib,jib->jki", by_entry, cells.traces)
        return (
            np.concatenate([cells.score[:, None], squares], axis=1) * cells.score[:, None],
            np.concatenate([cells.bend[:, None], traces], axis=1),
        )

    def _rows(self, components: Array) -> Array:
        """Return the kernel's v and Sigma, from ``SpeciesParams.components``."""
        return components @ self.random.basis.to_rows


def no_stand_ins(counts: Array) -> Array:
    return np.zeros((len(counts), 2, counts.shape[1]))


def mixed_cells(
    random: RandomTerms,
    design: Array,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    cell: Cell = Cell.COUNT,
) -> Cells:
    mu = offset + params.coef @ design.T
    return MixedLikelihood(random, cell).cells(counts, mu, params.components, no_stand_ins(counts))
