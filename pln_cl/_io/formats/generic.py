"""Tables of no particular format: a header over rows of sites, or of species."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from pln_cl._io.cells import Grid
from pln_cl._io.formats.long import advice_if_long
from pln_cl._io.header import TOTAL, find_cells, row_names
from pln_cl._io.lineages import find_taxonomy
from pln_cl._io.numbers import typed
from pln_cl._io.study import Request, Study


def read(grid: Grid, request: Request) -> Study:
    return from_cells(find_cells(grid), grid.separator, request)


def from_cells(cells: pd.DataFrame, separator: str | None, request: Request) -> Study:
    names = pd.RangeIndex(len(cells))
    if request.index or request.transpose or cells.columns[0] == "":
        advice = advice_if_long(cells) if cells.iloc[:, 0].duplicated().any() else ""
        names, cells = row_names(cells.iloc[:, 0], advice=advice), cells.iloc[:, 1:]
    if cells.shape[1] == 0:
        raise ValueError("it has only one column. Separate columns by commas or tabs.")
    table = typed(cells, request.decimal, separator).set_axis(names)
    blanks = cells.to_numpy() == ""
    study = Study(table, only_counts=False, blanks=blanks)
    return _transposed(study) if request.transpose else study


def species_in_rows(cells: pd.DataFrame, separator: str | None, request: Request) -> Study:
    """Read the cells of a format that has a row for each species."""
    return replace(from_cells(cells, separator, replace(request, transpose=True)), only_counts=True)


def _transposed(study: Study) -> Study:
    table = study.table
    is_note = np.array([dtype.kind not in "if" for dtype in table.dtypes])
    for j in np.flatnonzero(is_note):
        # A sample with a stray word among its counts stays, to be reported with its cell.
        is_note[j] = pd.to_numeric(table.iloc[:, j].dropna(), errors="coerce").notna().mean() < 0.5
    counts = table.loc[:, ~is_note]
    for name in filter(TOTAL.fullmatch, counts.columns):
        raise ValueError(f"{name!r} is a column of totals, and not a site. Remove or rename it.")
    if counts.shape[1] == 0:
        raise ValueError("it has no column of counts.")
    assert study.blanks is not None
    return Study(
        counts.T.rename_axis(index=None, columns=None),
        only_counts=False,
        taxonomy=find_taxonomy(table.loc[:, is_note]),
        blanks=study.blanks[:, ~is_note].T,
        notes=tuple(table.columns[is_note]),
    )
