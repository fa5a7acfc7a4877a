"""A Gaussian field over space or time, whose correlation is exp(-distance / range).

With many places in a plane, each depends on the earlier ones only through its nearest neighbours.
The precision is then a band, and a fit takes G^2 steps where the exact field takes G^3.

References
----------
Vecchia (1988), Journal of the Royal Statistical Society B 50, 297-312.
Datta, Banerjee, Finley and Gelfand (2016), Journal of the American Statistical Association 111,
800-812.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pln_cl._estimation.grouping import Grouping
from pln_cl._utils.typing import Array

_RESOLUTION = 1e-7  # of the extent; nearer places are one, or their correlation would be singular
MOST_EXACT, N_NEIGHBOURS = 200, 20  # places in a series


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Each place's nearest earlier ones. All ranges of a field share them."""

    by_series: list[Array]  # the positions, as whole numbers

    @cached_property
    def places(self) -> Array:
        """(G, m): padded with -1."""
        starts = itertools.accumulate(map(len, self.by_series), initial=0)
        return np.vstack(list(map(_earlier_neighbours, self.by_series, starts)))


@dataclass(frozen=True, eq=False)
class Field:
    """The distinct places, sorted by series and then by position.

    Attributes
    ----------
    series : ndarray of shape (G,)
        A code from 0. The field is independent between series.
    neighbours : Neighbours, optional
        Without them the field is exact.
    """

    positions: Array  # (G, dimensions)
    series: Array
    range: float
    neighbours: Neighbours | None = None

    @classmethod
    def of(cls, positions: Array, series: Array, is_exact: bool = False) -> tuple[Field, Array]:
        """Return the field, with a first guess at its range, and each site's place in it."""
        extent = float(np.linalg.norm(np.ptp(positions, axis=0))) or 1.0
        usual = np.quantile(np.linalg.norm(positions - np.median(positions, axis=0), axis=1), 0.85)
        scale = np.clip(
            100 * usual, extent / 1000, extent
        )  # a stray site must not merge the others
        grid = np.rint((positions - positions.min(axis=0)) / (_RESOLUTION * scale))
        places = Grouping.by_rows(np.column_stack([series, grid]))
        field = cls(positions[places.firsts], series[places.firsts], extent / 5)
        if is_exact or positions.shape[1] == 1 or np.bincount(field.series).max() <= MOST_EXACT:
            return field, places.codes
        cells, starts = grid[places.firsts], np.flatnonzero(np.diff(field.series, prepend=-1))
        along = np.concatenate(list(map(_along_the_length, np.split(cells, starts[1:]))))
        order = np.lexsort([along, field.series])
        neighbours = Neighbours(np.split(cells[order], starts[1:]))
        field = replace(field, positions=field.positions[order], neighbours=neighbours)
        return field, np.argsort(order)[places.codes]

    @cached_property
    def _by_series(self) -> list[Array]:
        return np.split(self.positions, np.flatnonzero(np.diff(self.series)) + 1)

    def plausible_ranges(self) -> tuple[float, float]:
        """Return the bounds beyond which a field is like the sites' own noise, or a constant."""
        several = [places for places in self._by_series if len(places) > 1]
        gaps = np.concatenate([KDTree(places).query(places, 2)[0][:, 1] for places in several])
        extent = max(float(np.linalg.norm(np.ptp(places, axis=0))) for places in several)
        return float(np.median(gaps)) / 2, 2 * extent

    @cached_property
    def whitening(self) -> sparse.csr_array:
        """(G, G): the lower triangular R that makes the field white, so that Q = R'R."""
        if self.neighbours is not None:
            return self._from_neighbours(self.neighbours.places)
        if self.positions.shape[1] > 1:
            blocks = (sparse.csr_array(self._dense_whitening(x)) for x in self._by_series)
            return sparse.csr_array(sparse.block_diag(list(blocks)))
        # On a line the field is Markov: b[t] = rho b[t - 1] + sqrt(1 - rho^2) e[t].
        gaps = np.where(np.diff(self.series), np.inf, np.diff(self.positions[:, 0])) / self.range
        scales = 1 / np.sqrt(-np.expm1(-2 * gaps))
        diagonals = [np.r_[1, scales], -np.exp(-gaps) * scales]
        whitening = sparse.diags_array(diagonals, offsets=[0, -1], format="csr")
        whitening.eliminate_zeros()
        return whitening

    def _dense_whitening(self, positions: Array) -> Array:
        root = cholesky(self._correlation(positions, positions), lower=True)
        return solve_triangular(root, np.eye(len(root)), lower=True)

    def _from_neighbours(self, neighbours: Array) -> sparse.csr_array:
        """Return R whose row is a place's residual from its neighbours, over its deviation."""
        members = np.column_stack([neighbours, np.arange(len(neighbours))])
        near, is_real = self.positions[members], members >= 0
        gaps = np.sqrt(sum((x[:, :, None] - x[:, None]) ** 2 for x in np.moveaxis(near, 2, 0)))
        both, eye = is_real[:, :, None] & is_real[:, None], np.eye(members.shape[1])
        last = np.linalg.solve(np.where(both, np.exp(-gaps / self.range), eye), eye[None, :, -1:])
        rows = last[:, :, 0] / np.sqrt(last[:, -1])  # the last row of the members' own precision
        places = np.array([np.nonzero(is_real)[0], members[is_real]], np.intc)  # for scipy 1.15
        return sparse.csr_array((rows[is_real], tuple(places)))

    def interpolation(self, positions: Array, series: Array) -> tuple[sparse.csr_array, Array]:
        """Return the (n, G) kriging weights for new sites, and the share of variance that is left.

        A series of -1 is new.
        """
        weights = sparse.lil_array((len(positions), len(self.positions)))
        left = np.ones(len(positions))
        for code in np.unique(series[series >= 0]):
            rows, places = np.flatnonzero(series == code), np.flatnonzero(self.series == code)
            is_plane = self.positions.shape[1] > 1  # kriging is exact, however the field was fitted
            whitening = (
                self._dense_whitening(self.positions[places])
                if is_plane
                else self.whitening[places][:, places]
            )
            white = whitening @ self._correlation(self.positions[places], positions[rows])
            weights[np.ix_(rows, places)] = (whitening.T @ white).T
            left[rows] = np.maximum(1 - (white**2).sum(axis=0), 0)
        return weights.tocsr(), left

    def _correlation(self, one: Array, other: Array) -> Array:
        return np.exp(-cdist(one, other) / self.range)


def _along_the_length(cells: Array) -> Array:
    """Return whole-number places along the axis or diagonal on which they spread most.

    In that order neighbours are close, so the band is narrow. No rounding can change it.
    """
    axes = np.array(list(itertools.product([1, 0, -1], repeat=cells.shape[1])))
    axes = axes[: len(axes) // 2]  # the rest are these, turned round
    spreads = (cells @ axes.T).var(axis=0) / (axes**2).sum(axis=1)
    return cells @ axes[(spreads >= 0.99 * spreads.max()).argmax()]


def _earlier_neighbours(cells: Array, start: int) -> Array:
    """Return the nearest earlier places of a series that begins at ``start``."""
    is_later = ~np.tri(len(cells), k=-1, dtype=bool)
    gaps = np.where(is_later, np.inf, cdist(cells, cells, "sqeuclidean"))
    nearest = gaps.argsort(axis=1, kind="stable")[:, :N_NEIGHBOURS]
    found = np.where(np.take_along_axis(is_later, nearest, axis=1), -1, start + nearest)
    return np.pad(found, [(0, 0), (0, N_NEIGHBOURS - found.shape[1])], constant_values=-1)
