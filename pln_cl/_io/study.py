"""What a reader is asked for, and what it returns."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from pln_cl._io.taxonomies import find_taxonomy
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array


@dataclass(frozen=True)
class Files:
    """One file, or several that hold a sample each."""

    paths: tuple[Path, ...]

    @classmethod
    def of(cls, given: Any) -> Files:
        """Take a path or several. A folder stands for the files in it."""
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        paths: list[Path] = []
        for path in map(Path, [given] if is_one else given):
            is_folder = path.expanduser().is_dir()
            inside = sorted(path.expanduser().glob("[!.]*")) if is_folder else []
            paths += filter(Path.is_file, inside) if is_folder else [path]
        if not paths:
            raise ValueError(f"There is no file to read in {given!r}.")
        return cls(tuple(paths))

    @property
    def name(self) -> str:
        return self._with_the_rest(self.paths[0].name)

    def __str__(self) -> str:
        return self._with_the_rest(str(self.paths[0]))

    def _with_the_rest(self, first: str) -> str:
        return f"{first} and {len(self.paths) - 1} more" if len(self.paths) > 1 else first


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user said of some files. The fields are `read_table`'s arguments."""

    files: Files
    index: bool = False
    transpose: bool = False
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    long: tuple[str, ...] | None = None
    round: bool = False
    has_shares: bool = False  # whether totals are given
    is_joined: bool = False  # to another file, by its first column only if that looks like names
    id: str | None = None  # the column that names the rows, if it is not the first
    wanted: Literal["counts", "covariates", "lineages"] = "counts"  # if a file has several parts


@dataclass(frozen=True, eq=False)
class Study:
    """What a file holds.

    Attributes
    ----------
    only_counts : bool
        Whether the format says that each column is a species. A plain table may hold covariates.
    about : DataFrame or None
        What the file says of each species, such as its lineage, with the species as the index.
    blanks : ndarray of bool, or None
        The cells of ``table`` that were empty, as against marked as missing.
    notes : tuple of str
        The file's columns of text about the species, which are not in ``table``.
    unclear : dict
        The covariates that cannot be typed without the user's word, each with the reason.
    is_numbered : bool
        Whether the file names no rows, so that those of ``table`` are only their places.
    """

    table: pd.DataFrame  # a row for each site
    only_counts: bool = True
    covariates: pd.DataFrame | None = None  # on the rows of ``table``
    about: pd.DataFrame | None = None
    blanks: Array | None = None
    notes: tuple[str, ...] = ()
    unclear: Mapping[str, str] = field(default_factory=dict)
    is_numbered: bool = False

    def whole(self) -> pd.DataFrame:
        """Return the covariates and the table side by side."""
        if self.covariates is None:
            return self.table
        if len(shared := self.covariates.columns.intersection(self.table.columns)):
            raise ValueError(f"{listing(shared)}: both a species and a covariate. Rename one.")
        return pd.concat([self.covariates, self.table], axis=1).__finalize__(self.table)

    def for_left_side(self) -> tuple[pd.DataFrame, dict[str, pd.DataFrame]]:
        """Return the data and the names for a left side, where no covariate hides ``counts``."""
        rest = self.covariates
        rest = None if rest is None else rest.drop(columns="counts", errors="ignore")
        return replace(self, covariates=rest).whole(), {"counts": self.table}

    def check_clear(self, used: Iterable[Any]) -> None:
        for name in (name for name in used if isinstance(name, str) and name in self.unclear):
            raise ValueError(f"The covariate {name!r} cannot be read: {self.unclear[name]}")

    @property
    def about_or_names(self) -> pd.DataFrame:
        """``about``, or else the species' names alone, which may be lineages."""
        return pd.DataFrame(index=self.table.columns) if self.about is None else self.about

    def taxonomy(self, ranks: Sequence[str] | None = None) -> pd.DataFrame | None:
        """Return species by ranks, from ``about`` or else from the species' names."""
        return find_taxonomy(self.about_or_names, ranks)

    def of_sites(self, kept: Array) -> Study:
        """Return the study with some of its rows, by a mask."""
        covariates = None if self.covariates is None else self.covariates[kept]
        blanks = None if self.blanks is None else self.blanks[kept]
        return replace(self, table=self.table[kept], covariates=covariates, blanks=blanks)

    def of_species(self, kept: Array) -> Study:
        """Return the study with some of the table's columns, by a mask."""
        blanks = None if self.blanks is None else self.blanks[:, kept]
        return replace(self, table=self.table.loc[:, kept], blanks=blanks)
