"""A Gaussian field over space or time, whose correlation is exp(-distance / range)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pln_cl._estimation.grouping import Grouping
from pln_cl._utils.typing import Array

_RESOLUTION = 1e-7  # of the extent; nearer places are one, or their correlation would be singular


@dataclass(frozen=True, eq=False)
class Field:
    """The distinct places, sorted by series and then by position.

    Attributes
    ----------
    series : ndarray of shape (G,)
        A code from 0. The field is independent between series.
    """

    positions: Array  # (G, dimensions)
    series: Array
    range: float

    @classmethod
    def of(cls, positions: Array, series: Array) -> tuple[Field, Array]:
        """Return the field, with a first guess at its range, and each site's place in it."""
        extent = float(np.linalg.norm(np.ptp(positions, axis=0))) or 1.0
        usual = np.quantile(np.linalg.norm(positions - np.median(positions, axis=0), axis=1), 0.85)
        scale = np.clip(
            100 * usual, extent / 1000, extent
        )  # a stray site must not merge the others
        grid = np.rint((positions - positions.min(axis=0)) / (_RESOLUTION * scale))
        places = Grouping.by_rows(np.column_stack([series, grid]))
        return cls(positions[places.firsts], series[places.firsts], extent / 5), places.codes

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
        if self.positions.shape[1] > 1:
            roots = (cholesky(self._correlation(x, x), lower=True) for x in self._by_series)
            blocks = [solve_triangular(root, np.eye(len(root)), lower=True) for root in roots]
            return sparse.csr_array(sparse.block_diag([sparse.csr_array(x) for x in blocks]))
        # On a line the field is Markov: b[t] = rho b[t - 1] + sqrt(1 - rho^2) e[t].
        gaps = np.where(np.diff(self.series), np.inf, np.diff(self.positions[:, 0])) / self.range
        scales = 1 / np.sqrt(-np.expm1(-2 * gaps))
        diagonals = [np.r_[1, scales], -np.exp(-gaps) * scales]
        whitening = sparse.diags_array(diagonals, offsets=[0, -1], format="csr")
        whitening.eliminate_zeros()
        return whitening

    def interpolation(self, positions: Array, series: Array) -> tuple[sparse.csr_array, Array]:
        """Return the (n, G) kriging weights for new sites, and the share of variance that is left.

        A series of -1 is new.
        """
        weights = sparse.lil_array((len(positions), len(self.positions)))
        left = np.ones(len(positions))
        for code in np.unique(series[series >= 0]):
            rows, places = np.flatnonzero(series == code), np.flatnonzero(self.series == code)
            whitening = self.whitening[places][:, places]
            white = whitening @ self._correlation(self.positions[places], positions[rows])
            weights[np.ix_(rows, places)] = (whitening.T @ white).T
            left[rows] = np.maximum(1 - (white**2).sum(axis=0), 0)
        return weights.tocsr(), left

    def _correlation(self, one: Array, other: Array) -> Array:
        return np.exp(-cdist(one, other) / self.range)
