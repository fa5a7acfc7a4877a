"""Tables of no particular format: a header over rows of sites, or of species."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pln_cl._io import headings
from pln_cl._io.cells import Grid, as_text
from pln_cl._io.formats.long import advice_if_long
from pln_cl._io.header import TOTAL, find_cells, row_names
from pln_cl._io.numbers import MISSING, typed
from pln_cl._io.study import Request, Study
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import LeftOutWarning

_IDENTIFIER = re.compile(r"#?((sample|feature|otu)[ _-]?)?id|sample_name", re.IGNORECASE)
_NAMES = re.compile(r"(otu|asv|feature|gene|sample|site)?[ _.-]?(id|name)?", re.IGNORECASE)
_NOT_A_SITE = re.compile(
    r"((gene|effective|transcript)[ _]?)?length|(ncbi[ _]?)?tax(on|onomy)?[ _]?id"
    r"|confidence|entrez[ _]?(gene)?[ _]?(id)?",
    re.IGNORECASE,
)
_POSITION = re.compile(r"chr(om(osome)?)?|start|end|stop|strand|width", re.IGNORECASE)


def read(grid: Grid, request: Request) -> Study:
    if (cells := find_cells(grid)).shape[1] > 1:
        _check_header(cells)
        if request.transpose:
            _check_names(cells.iloc[:, 0], cells.columns[1])
    return from_cells(cells, grid.separator, request)


def from_cells(
    cells: pd.DataFrame, separator: str | None, request: Request, as_written: Sequence[str] = ()
) -> Study:
    names, first = pd.RangeIndex(len(cells)), cells.iloc[:, 0]
    is_named = request.index or request.transpose or cells.columns[0] == ""
    if is_named:
        advice = advice_if_long(cells) if first.duplicated().any() else ""
        names, cells = row_names(first, advice=advice or _advice_on_id(request)), cells.iloc[:, 1:]
    if cells.shape[1] == 0:
        raise ValueError("it has only one column. Separate columns by commas or tabs.")
    as_written = [*as_written, *cells.columns.intersection([request.id])]
    if not is_named and _are_identifiers(first):
        as_written = [*as_written, cells.columns[0]]
    table = typed(cells, request.decimal, separator, as_written).set_axis(names)
    study = Study(table, only_counts=False, blanks=cells.to_numpy() == "")
    return _transposed(study) if request.transpose else study


def from_frame(frame: pd.DataFrame, request: Request) -> Study:
    """Read a table whose columns have types already, as R's and Parquet's do."""
    is_numbered = request.is_joined and not request.transpose and _has_no_names(frame)
    if request.transpose and isinstance(frame.index, pd.RangeIndex) and frame.shape[1] > 1:
        _check_names(frame.iloc[:, 0], str(frame.columns[1]))
    by_first_column = (request.index and not is_numbered) or request.transpose
    frame = named_rows(frame, by_first_column, _advice_on_id(request))
    frame = frame.set_axis((frame.index + 1).map(str)) if is_numbered else frame
    blanks = np.zeros(frame.shape, dtype=bool)
    study = Study(frame, only_counts=False, blanks=blanks, is_numbered=is_numbered)
    return _transposed(study) if request.transpose else study


def _advice_on_id(request: Request) -> str:
    may_choose = request.is_joined and request.wanted == "covariates"
    return " If another column names the samples, give its name to --id." * may_choose


def _has_no_names(frame: pd.DataFrame) -> bool:
    if frame.empty or not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        return False
    first = frame.iloc[:, 0]
    return not (_NAMES.fullmatch(str(first.name)) or (first.dtype.kind == "O" and first.is_unique))


def _check_names(first: pd.Series, second: str) -> None:
    """Refuse a sample's counts as the species' names."""
    name, texts = str(first.name), first.dropna().astype(object).map(as_text).tolist()
    if headings.holds_a_sample(name, texts, second):
        raise ValueError(
            f"its first column, {name!r}, holds numbers, and so seems to be a sample and not "
            "the species' names. Put a column of names first; or if these are identifiers, "
            "call the column 'id'."
        )


def _check_header(cells: pd.DataFrame) -> None:
    name, *others = cells.columns
    if not all(map(str.isdecimal, others)):
        return
    below, has_digit = cells.iloc[:, 0].map(as_text).tolist(), headings.has_digit(name)
    if has_digit and set(map(headings.form, below)) == {headings.form(name)} != {""}:
        raise ValueError(
            f"it has no header: its first line, which starts with {name!r}, is like the others. "
            "Put a line with the columns' names above it."
        )
    if (has_digit or headings.has_heading_word(name)) and not headings.is_heading(name, below):
        headings.warn_of_header(name, others)


def named_rows(frame: pd.DataFrame, by_first_column: bool, advice: str = "") -> pd.DataFrame:
    """Return a frame with text for its names. Rows that are only numbered may get names."""
    if frame.empty:
        raise ValueError(f"it is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    if isinstance(frame.columns, pd.RangeIndex):
        frame = frame.rename(columns=lambda place: f"V{place + 1}")  # as R does
    if isinstance(frame.index, pd.MultiIndex):
        frame = frame.reset_index()
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()].unique())
        raise ValueError(f"the columns {repeated} are repeated. Rename or merge them.")
    frame, first = frame.rename(columns=str), frame.iloc[:, 0]
    lines = pd.RangeIndex(1, len(frame) + 1)
    is_numbered = isinstance(frame.index, pd.RangeIndex) and not frame.index.name
    if by_first_column and _NAMES.fullmatch(frame.columns[0]) and not frame.index.name:
        is_numbered |= all(str(x).isdecimal() for x in frame.index)  # left by sorting or filtering
    if not is_numbered:
        return frame.set_axis(row_names(frame.index.to_series(lines), "the row names"))
    if not by_first_column:
        return frame
    return frame.iloc[:, 1:].set_axis(
        row_names(first.astype(object).set_axis(lines), advice=advice)
    )


def species_in_rows(cells: pd.DataFrame, separator: str | None, request: Request) -> Study:
    """Read the cells of a format that has a row for each species."""
    return replace(from_cells(cells, separator, replace(request, transpose=True)), only_counts=True)


def _are_identifiers(column: pd.Series) -> bool:
    """Return whether a first column holds names that numbers would spoil, as 007 and 10.50."""
    texts = column.map(as_text)
    if _IDENTIFIER.fullmatch(str(column.name)):
        return bool((~texts.str.fullmatch(r"[1-9]\d{0,14}|0") & ~texts.isin(MISSING)).any())
    return bool(texts.is_unique and texts.str.fullmatch(r"0\d{2,}|\d{16,}").any())


def _transposed(study: Study) -> Study:
    table = study.table
    is_note = np.array([dtype.kind not in "iuf" for dtype in table.dtypes])
    for j in np.flatnonzero(is_note):
        # A sample with a stray word among its counts stays, to be reported with its cell.
        words = table.iloc[:, j].dropna().astype(object)
        is_note[j] = not pd.to_numeric(words, errors="coerce").notna().mean() >= 0.5
        is_note[j] &= len(words) > 0
    describes = _describes_species(table)
    if (describes & ~is_note).any():
        names = table.columns[describes & ~is_note]
        message = f"Left out {listing(names)}: numbers about the species, not sites."
        warn(message, LeftOutWarning, names)
    counts = table.loc[:, ~(is_note | describes)]
    for name in filter(TOTAL.fullmatch, counts.columns):
        raise ValueError(f"{name!r} is a column of totals, and not a site. Remove or rename it.")
    if counts.shape[1] == 0:
        raise ValueError("it has no column of counts.")
    assert study.blanks is not None
    return Study(
        counts.T.rename_axis(index=None, columns=None),
        only_counts=False,
        about=table.loc[:, is_note],
        blanks=study.blanks[:, ~(is_note | describes)].T,
        notes=tuple(table.columns[is_note]),
    )


def _describes_species(table: pd.DataFrame) -> np.ndarray:
    names = table.columns
    is_position = np.array([bool(_POSITION.fullmatch(name)) for name in names])
    is_other = np.array([bool(_NOT_A_SITE.fullmatch(name)) for name in names])
    ends = table.loc[:, names.str.lower().isin(["start", "end", "stop"])].select_dtypes("number")
    # "Start" and "End" may be two visits, unless each row ends after it starts.
    are_ends = ends.shape[1] == 2 < len(names) and (ends.iloc[:, 0] < ends.iloc[:, 1]).all()
    return is_other | (is_position & (are_ends or (is_position | is_other).sum() > 2))
