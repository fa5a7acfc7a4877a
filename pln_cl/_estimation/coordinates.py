"""The coordinates that estimation works in, and the way back to the user's.

Species are sorted by their counts and the design is made orthogonal. So neither the order of the
table's columns, nor the units and origin of a covariate, can change a result.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from pln_cl._estimation.layout import Layout
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A linear map between two layouts of theta.

    Attributes
    ----------
    random_factor : ndarray of shape (K, K)
        What takes a species' parameters of the random terms from the user's to the internal ones.
    """

    order: Array  # (p,): the table's column for each internal species
    factor: Array  # (d, d): the upper triangular R with ``exog = design @ R``
    layout: Layout
    random_factor: Array

    @cached_property
    def rank(self) -> Array:
        """(p,): the internal species for each of the table's columns."""
        return np.argsort(self.order)

    @cached_property
    def to_user(self) -> sparse.csr_array:
        """The matrix that takes an internal theta to the user's."""
        return self._map(self.rank, self._inverse, np.linalg.inv(self.random_factor))

    @cached_property
    def to_internal(self) -> sparse.csr_array:
        """The inverse of ``to_user``. Its transpose takes an internal score to the user's."""
        return self._map(self.order, self.factor, self.random_factor)

    @cached_property
    def _inverse(self) -> Array:
        return solve_triangular(self.factor, np.eye(len(self.factor)))

    def on_internal(self, weights: Array) -> Array:
        """Return (q, d) weights on a species' coefficients as weights on its internal ones."""
        return weights @ self._inverse

    def _map(self, source: Array, on_coef: Array, on_random: Array) -> sparse.csr_array:
        layout = self.layout
        (a, b), (c, e) = np.triu_indices(len(on_coef)), np.nonzero(on_random)
        first, second = layout.triangle
        rows = np.r_[
            layout.coef_index[:, a].ravel(),
            layout.n_coef + np.arange(layout.n_sigma),
            layout.random_index[:, c].ravel(),
        ]
        columns = np.r_[
            layout.coef_index[source][:, b].ravel(),
            layout.places(source[first], source[second]),
            layout.random_index[source][:, e].ravel(),
        ]
        values = np.r_[
            np.tile(on_coef[a, b], len(source)),
            np.ones(layout.n_sigma),
            np.tile(on_random[c, e], len(source)),
        ]
        return sparse.csr_array((values, (rows, columns)), shape=(layout.size, layout.size))


def canonical_order(counts: Array) -> Array:
    """Sort the columns of an (n, p) table by their contents alone, most abundant first."""
    filled = np.nan_to_num(counts, nan=-1)
    summaries = (filled > 0).sum(axis=0), filled.max(axis=0), filled.sum(axis=0)
    return np.lexsort(-np.vstack([filled[::-1], *summaries]))


def orthogonalise(exog: Array) -> tuple[Array, Array]:
    """Return orthogonal columns of mean square one, and the R that turns them into ``exog``."""
    design, factor = np.linalg.qr(exog)
    scale = np.sqrt(len(exog)) * np.where(np.diag(factor) < 0, -1, 1)
    return design * scale, factor / scale[:, None]
