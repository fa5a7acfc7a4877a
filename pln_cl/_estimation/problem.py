"""The arrays that define a composite likelihood."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.special import gammaln, xlogy

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.grouping import alike
from pln_cl._estimation.layout import DiagonalLayout, Layout
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._utils.caching import cached_property
from pln_cl._utils.typing import Array

_BY_SPECIES = "counts", "offset", "separated", "stand_ins"
_MOST_PRODUCTS = 2**17  # of a design's columns, that are held at once
_SMALL = np.arange(1001.0)
_SATURATED = xlogy(_SMALL, _SMALL) - _SMALL - gammaln(_SMALL + 1)


@dataclass(frozen=True, eq=False)
class Problem:
    """A table, a design and blocks.

    Attributes
    ----------
    offset : ndarray of shape (p, n)
        Minus infinity where the count is missing, or separation makes its rate zero.
    separated : ndarray of shape (p, n), optional
        The cells that were counted, and left out for separation.
    stand_ins : ndarray of shape (p, 2, n), optional
        With random terms, those of a nearby fit, from which the next ones settle sooner.
    """

    counts: Array  # (p, n): zero where the count is missing
    offset: Array
    design: Array  # (n, d): preferably orthogonal, with columns of mean square one
    blocks: Array  # (C, k): species, with -1 to pad a short block
    weights: Array  # (C,): the paper's lambda
    random: RandomTerms = field(default_factory=RandomTerms)
    separated: Array | None = None
    cell: Cell = Cell.COUNT  # only the tests by species take another
    stand_ins: Array | None = None

    @property
    def n_sites(self) -> int:
        return len(self.design)

    @cached_property
    def layout(self) -> Layout:
        alone = self.blocks.shape[1] == 1 < len(self.counts)
        kind = DiagonalLayout if alone else Layout
        return kind(len(self.counts), self.design.shape[1], self.random.size)

    @cached_property
    def block_layout(self) -> Layout:
        return Layout(self.blocks.shape[1], self.design.shape[1])

    @cached_property
    def block_index(self) -> Array:
        return self.layout.block_index(self.blocks)

    @cached_property
    def seen(self) -> Array:
        """(p, n): the cells that enter the likelihood."""
        return self.offset > -np.inf

    @property
    def counted(self) -> Array:
        """(p, n): the cells that are not missing."""
        return self.seen if self.separated is None else self.seen | self.separated

    @cached_property
    def coverage(self) -> Array:
        """For each parameter, the total weight of the blocks that hold it."""
        return self.scatter(np.broadcast_to(self.weights[:, None], self.block_index.shape))

    @cached_property
    def species_weight(self) -> Array:
        """(p,): the total weight of each species' blocks."""
        return np.diag(self.layout.sigma(self.coverage))

    @property
    def own_weights(self) -> Array:
        """(p,): the weight of each species' own likelihood, where the objective is their sum."""
        return np.ones(len(self.counts)) if self.layout.has_pairs else self.weights

    @cached_property
    def projector(self) -> Array:
        """(d, n): what takes a response to its least-squares coefficients."""
        return np.linalg.pinv(self.design)

    @cached_property
    def log_counts(self) -> Array:
        """(p, n): the log of each count, and zero for a zero."""
        return np.log(np.maximum(self.counts, 1))

    @cached_property
    def saturated(self) -> Array:
        """(p, n): the log-probability of each count under a Poisson with that mean."""
        return saturated_loglike(self.counts)

    @cached_property
    def unidentified_coef(self) -> Array:
        """(p, d, d): projections on the directions of a species' coefficients that no cell sees."""
        d = self.design.shape[1]
        projections = np.zeros((len(self.counts), d, d))
        for species in alike(np.flatnonzero(~self.seen.all(axis=1)), self.design, self.seen):
            basis = null_basis(self.design[self.seen[species[0]]])
            projections[species] = basis @ basis.T
        return projections

    @cached_property
    def unidentified_cells(self) -> Array:
        """(p, n): the cells whose rates those directions move."""
        found = np.zeros(self.counts.shape, dtype=bool)
        for species in alike(np.flatnonzero(~self.seen.all(axis=1)), self.design, self.seen):
            moved = self.design @ self.unidentified_coef[species[0]]
            found[species] = (moved**2).sum(axis=1) > 1e-12
        return found

    def knowing(self, unidentified_coef: Array) -> Problem:
        """Return the problem, with what another one has already shown of its directions."""
        vars(self)["unidentified_coef"] = unidentified_coef
        return self

    @property
    def first_stand_ins(self) -> Array:
        """Return (p, 2, n) stand-ins that must not be changed; without random terms, (p, 2, 0)."""
        shape = len(self.counts), 2, self.n_sites * bool(self.random)
        return np.broadcast_to(0.0, shape) if self.stand_ins is None else self.stand_ins

    @cached_property
    def n_free(self) -> Array:
        """(p,): the number of each species' coefficients that its cells determine."""
        n_unidentified = np.rint(np.einsum("jaa->j", self.unidentified_coef)).astype(int)
        return self.design.shape[1] - n_unidentified

    @cached_property
    def shared_sites(self) -> Array:
        """(p, p): the number of sites at which both species of a pair enter the likelihood."""
        seen = self.seen.astype(float)
        return seen @ seen.T

    @cached_property
    def unidentified(self) -> sparse.csr_array:
        """The projection on the directions of theta that the data say nothing about."""
        layout = self.layout
        j, a, b = np.nonzero(self.unidentified_coef)
        shared = self.shared_sites[layout.triangle] if layout.has_pairs else self.seen.sum(axis=1)
        pairs = layout.n_coef + np.flatnonzero(shared == 0)
        places = np.r_[layout.coef_index[j, a], pairs], np.r_[layout.coef_index[j, b], pairs]
        values = np.r_[self.unidentified_coef[j, a, b], np.ones(len(pairs))]
        return sparse.csr_array((values, places), shape=(layout.size, layout.size))

    @property
    def n_identified(self) -> int:
        """The number of parameters, less the unidentified directions."""
        return round(self.layout.size - self.unidentified.trace())

    def sum_blocks(self, by_block: Array) -> sparse.csr_array:
        """Sum a (C, q, q) array over the blocks, into a sparse matrix over theta."""
        size, index = self.layout.size, self.block_index.astype(np.intc)
        rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        used = (by_block != 0) & (rows < size) & (columns < size)
        return sparse.csr_array((by_block[used], (rows[used], columns[used])), shape=(size, size))

    def scatter(self, by_block: Array) -> Array:
        """Sum a (C, q) array over the blocks, into a vector like theta."""
        size = self.layout.size
        return np.bincount(self.block_index.ravel(), by_block.ravel(), size + 1)[:size]

    def sum_by_species(self, by_member: Array) -> Array:
        """Sum a (C, k, ...) array over the blocks of each species, into a (p, ...) array."""
        flat = self._membership @ by_member.reshape(self.blocks.size, -1)
        return flat.reshape(len(self.counts), *by_member.shape[2:])

    @cached_property
    def _membership(self) -> sparse.csr_array:
        (places,) = np.nonzero(self.blocks.ravel() >= 0)
        entries = np.ones(len(places)), (self.blocks.ravel()[places], places)
        return sparse.csr_array(entries, shape=(len(self.counts), self.blocks.size))

    def gather(self, theta: Array) -> Array:
        """Return each block's part of a vector like theta, as a (C, q) array."""
        return np.append(theta, 0.0)[self.block_index]

    def block_sigma(self, sigma: Array) -> Array:
        """(C, k, k): each block's Sigma, with the identity for padding."""
        padding = self.blocks < 0
        parts = sigma[self.blocks[:, :, None], self.blocks[:, None, :]]
        return np.where(padding[:, :, None] | padding[:, None, :], np.eye(parts.shape[1]), parts)

    def block_omega(self, theta: Array) -> Array:
        """(C, k, k): the inverse of each block's Sigma."""
        omega = np.linalg.inv(self.block_sigma(self.layout.sigma(theta)))
        return (omega + omega.transpose(0, 2, 1)) / 2

    def mu(self, theta: Array) -> Array:
        """(p, n): the linear predictor."""
        return self.offset + self.layout.coef(theta) @ self.design.T

    def total_variances(self, theta: Array) -> Array:
        """Return the log-rates' variances in new groups: (p, n), or without random terms (p, 1)."""
        own = self.layout.own(theta)
        return own.variance[:, None] + self.random.site_variances(own.random)

    def at_sites(self, sites: Array) -> Problem:
        """Return the problem on some sites, which may repeat. It must have no random terms."""
        separated = None if self.separated is None else self.separated[:, sites]
        counts, offset = self.counts.take(sites, axis=1), self.offset.take(sites, axis=1)
        design = self.design[sites]
        return replace(self, counts=counts, offset=offset, design=design, separated=separated)

    def of_species(self, species: Array) -> Problem:
        """Return the problem for some species, each in a block of its own."""
        blocks, weights = np.arange(len(species))[:, None], np.ones(len(species))
        rows: dict[str, Any] = {x: getattr(self, x) for x in _BY_SPECIES}
        rows = {name: None if x is None else x[species] for name, x in rows.items()}
        return self._alike(replace(self, blocks=blocks, weights=weights, **rows), species)

    def _alike(self, other: Problem, species: Array | slice = slice(None)) -> Problem:
        is_known = "unidentified_coef" in vars(self)
        return other.knowing(self.unidentified_coef[species]) if is_known else other

    def by_prevalence(self) -> Array:
        """Return the species from the commonest down. Ties are broken by where the counts lie."""
        present, totals = np.count_nonzero(self.counts, axis=1), self.counts.sum(axis=1)
        return np.lexsort([self.counts @ np.arange(self.n_sites), -totals, -present])

    def shifted(self, added: Array) -> Problem:
        """Return the problem with (n,) or (p, n) values added to its offsets."""
        offset = self.offset[:1] if self.offset.strides[0] == 0 else self.offset
        return self._alike(replace(self, offset=np.broadcast_to(offset + added, self.offset.shape)))


def saturated_loglike(counts: Array) -> Array:
    """Return the log-probability of each count under a Poisson with that mean."""
    result = _SATURATED[np.minimum(counts, len(_SATURATED) - 1).astype(np.intp)]
    y = counts[is_large := counts >= len(_SATURATED)]
    result[is_large] = -np.log(2 * np.pi * y) / 2 - 1 / (12 * y)  # Stirling; exact terms cancel
    return result


def weighted_gram(weights: Array, design: Array) -> Array:
    """(m, d, d): X'WX, for each row of (m, n) weights."""
    if len(weights) < design.shape[1]:
        return (weights[:, None] * design.T) @ design
    n, d = design.shape
    if n * d * d <= _MOST_PRODUCTS:
        return (weights @ (design[:, :, None] * design[:, None]).reshape(n, d * d)).reshape(
            len(weights), d, d
        )
    gram = np.empty((len(weights), d, d))
    for a, column in enumerate(design.T):
        gram[:, a] = weights @ (design * column[:, None])
    return gram


def null_basis(rows: Array) -> Array:
    """Return orthonormal columns that span the null space of some rows of a scaled design.

    This runs for every species, so it calls LAPACK's pivoted QR itself. scipy's null_space takes
    many times as long, and would find rank in rows that are all rounding error.
    """
    n, d = rows.shape
    if not n or not d:
        return np.eye(d)
    factor, _, scales, *_ = lapack.dgeqp3(rows.T)
    sizes = np.abs(factor.diagonal())
    least = 1e-8 * max(sizes[0], 1)
    if ((least / 100 < sizes) & (sizes < 100 * least)).any():  # too close for QR to call
        _, sizes, right = np.linalg.svd(np.vstack([rows, np.zeros((max(d - n, 0), d))]), False)
        return right[sizes <= 1e-8 * max(sizes[0], 1)].T
    if (rank := np.count_nonzero(sizes > least)) == d:
        return np.empty((d, 0))
    square = np.zeros((d, d), order="F")
    square[:, : len(scales)] = factor[:, : len(scales)]
    return lapack.dorgqr(square, scales)[0][:, rank:]


def complement(rows: Array) -> Array:
    """Return orthonormal columns that complete some orthonormal rows."""
    if len(rows) + 1 != rows.shape[1]:
        return null_basis(rows)
    left = np.eye(rows.shape[1]) - rows.T @ rows  # the projection on the one that is wanted
    place = left.diagonal().argmax()
    return left[:, [place]] / np.sqrt(left[place, place])
