"""Designs with empty cells or nested factors, in which some columns follow from the others.

Those columns are left out, as R does. A row of weights on all of patsy's columns can then be
estimated only if it obeys the same rule as every site's row: Searle (1971), Linear Models, 5.4.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._utils.typing import Array

_DEPENDENT = 1e-10  # of a column's length


def _empty() -> Array:
    return np.empty(0, dtype=np.intp)


@dataclass(frozen=True, eq=False)
class Aliasing:
    """The k of patsy's D columns that are left out, beside the d that are fitted."""

    dropped: Array = field(default_factory=_empty)  # (k,): places among the D
    owners: Array = field(default_factory=_empty)  # (k,): the place of each one's term
    implied: Array = field(default_factory=_empty)  # (d, k): each as a sum of the fitted columns
    note: str = ""  # why, in the user's words

    def __bool__(self) -> bool:
        return len(self.dropped) > 0

    @classmethod
    def of(cls, exog: Array, owners: Array) -> Aliasing:
        """Find the columns that earlier ones imply. ``owners`` gives each column's term."""
        dropped = dependent_columns(exog)
        if not len(dropped):
            return cls()
        lengths = np.linalg.norm(exog, axis=0) + 1e-300
        kept, scaled = np.delete(np.arange(len(lengths)), dropped), exog / lengths
        shares = np.linalg.lstsq(scaled[:, kept], scaled[:, dropped], rcond=None)[0]
        shares[np.abs(shares) < 1e-8] = 0
        return cls(dropped, owners[dropped], shares * lengths[dropped] / lengths[kept, None])

    def fitted(self, exog: pd.DataFrame) -> pd.DataFrame:
        """Return a design without the columns that are left out."""
        return exog.drop(columns=exog.columns[self.dropped[self.dropped < exog.shape[1]]])

    def kept(self, n_fitted: int) -> Array:
        """(d,): the fitted columns' places among the D."""
        return np.delete(np.arange(n_fitted + len(self.dropped)), self.dropped)

    def is_entangled(self, columns: Any) -> bool:
        """Return whether some fitted columns' coefficients take in those of columns left out."""
        return bool(self) and bool(self.implied[columns].any())

    def expanded(self, rows: Array) -> Array:
        """(m, D): sites' rows or weights, from their (m, d) fitted columns."""
        if not self:
            return rows
        return np.insert(rows, self.dropped - np.arange(len(self.dropped)), rows @ self.implied, 1)

    def reduced(self, rows: Array) -> Array:
        """(m, d): the fitted columns of (m, D) rows, and NaN for one that cannot be estimated."""
        if not self:
            return rows
        own, rest = np.delete(rows, self.dropped, 1), rows[:, self.dropped]
        size = np.abs(own) @ np.abs(self.implied) + np.abs(rest)
        is_off = (np.abs(own @ self.implied - rest) > 1e-6 * size).any(axis=1)
        return np.where(is_off[:, None], np.nan, own)

    def estimable(self, columns: list[int], terms: list[int], n_fitted: int) -> Array:
        """(q, d): a basis for what can be estimated from some columns and whole terms alone.

        Setting it to zero is the same as taking them out of the formula.
        """
        weights = np.eye(n_fitted)[columns]
        if not self or not columns:
            return weights
        others = self.implied[columns][:, ~np.isin(self.owners, terms)].T
        # Solve for the first columns in terms of the later, so that a row is a plain difference.
        free = dependent_columns(others)
        bound = np.delete(np.arange(len(columns)), free)
        solved = np.linalg.lstsq(others[:, bound], others[:, free], rcond=None)[0]
        return weights[free] - solved.T @ weights[bound]


def dependent_columns(values: Array) -> Array:
    """Return the places of the columns that are linear combinations of earlier ones."""
    scaled = values / (np.linalg.norm(values, axis=0) + 1e-300)
    n, d = scaled.shape
    if n >= d and (np.abs(np.diag(np.linalg.qr(scaled, "r"))) > _DEPENDENT).all():
        return _empty()
    basis, rank, found = np.empty((min(n, d), n)), 0, []
    for j, column in enumerate(scaled.T):
        for _ in range(2):  # one pass of Gram and Schmidt leaves too much rounding
            column = column - basis[:rank] @ column @ basis[:rank]
        if rank < n and (length := np.linalg.norm(column)) > _DEPENDENT:
            basis[rank], rank = column / length, rank + 1
        else:
            found.append(j)
    return np.array(found, dtype=np.intp)
