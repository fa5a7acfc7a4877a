"""The parameters that a species has to itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class SpeciesParams:
    """Those of m species. Indexing selects species.

    Attributes
    ----------
    random : ndarray of shape (m, K)
        The random terms' variances and covariances, in the order of ``RandomTerms.entries``.
    """

    coef: Array  # (m, d)
    variance: Array  # (m,): of a site's own latent value
    random: Array

    @classmethod
    def of(cls, rows: Array, n_columns: int) -> SpeciesParams:
        """Read the rows of `flat`."""
        return cls(rows[:, :n_columns], rows[:, n_columns], rows[:, n_columns + 1 :])

    @property
    def flat(self) -> Array:
        """(m, d + 1 + K): the order of the kernel, and of a species' information."""
        return np.column_stack([self.coef, self.variance, self.random])

    @property
    def components(self) -> Array:
        """(m, 1 + K): all that is not a coefficient."""
        return np.concatenate([self.variance[:, None], self.random], axis=1)

    def __len__(self) -> int:
        return len(self.coef)

    def __getitem__(self, species: Any) -> SpeciesParams:
        return SpeciesParams(self.coef[species], self.variance[species], self.random[species])
