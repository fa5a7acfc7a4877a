"""What a reader is asked for, and what it returns."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array


@dataclass(frozen=True, kw_only=True)
class Request:
    """A file, and what the user said of it. The fields are `read_table`'s arguments."""

    path: Path
    index: bool = False
    transpose: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    long: tuple[str, ...] | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """What a file holds.

    Attributes
    ----------
    table : DataFrame
        A row for each site.
    only_counts : bool
        Whether the format says that each column is a species. A plain table may hold covariates.
    covariates : DataFrame or None
        On the rows of ``table``.
    taxonomy : DataFrame or None
        A row for each column of ``table``.
    blanks : ndarray of bool, or None
        The cells of ``table`` that were empty, as against marked as missing.
    notes : tuple of str
        The file's columns of text about the species, which are not in ``table``.
    """

    table: pd.DataFrame
    only_counts: bool = True
    covariates: pd.DataFrame | None = None
    taxonomy: pd.DataFrame | None = None
    blanks: Array | None = None
    notes: tuple[str, ...] = ()

    def whole(self) -> pd.DataFrame:
        """Return the covariates and the table side by side."""
        if self.covariates is None:
            return self.table
        if len(shared := self.covariates.columns.intersection(self.table.columns)):
            raise ValueError(f"{listing(shared)}: both a species and a covariate. Rename one.")
        return pd.concat([self.covariates, self.table], axis=1).__finalize__(self.table)
