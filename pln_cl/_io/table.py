"""Find the table in a file as people save it: its header, its site names and its numbers."""

from __future__ import annotations

import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._io.cells import Grid, read_grid
from pln_cl._utils.messages import check_choice, listing, show, warn

MISSING = {"", "NA", "NaN", "nan", "#N/A"}
# These are missing only among numbers. In a factor they may be levels, such as the treatment None.
_MISSING_NUMBER = {"na", "n/a", "nan", "null", "none"}
_FEW_LEVELS = 8
_DECIMAL_OPTION = "decimal=',' or '.' in read_table, or --decimal on the command line"
_CODE = re.compile(r"\d+([.,]\d*[1-9]\d*)?")
_TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)


def read_table(
    path: str | os.PathLike[str],
    *,
    index: bool = False,
    transpose: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file as people save them.

    The encoding (UTF-8, UTF-16 or Windows-1252), the separator, the decimal mark and the header's
    line are detected. Blank rows and the padding around cells are removed. An empty cell, ``NA``,
    ``NaN`` and ``#N/A`` are missing; ``None`` is a level among text, or among a few numbers.

    Parameters
    ----------
    path : str or path
    index : bool
        Whether the first column names the rows. It always does if it has no header.
    transpose : bool
        Whether species are in rows, as in an OTU table. The result has them in columns. Text
        columns, such as a taxonomy, are left out with a warning.
    decimal : {".", ","}, optional
        Needed only where the numbers do not settle it, as in 1,234.
    encoding : str, optional
        Needed only for other encodings.
    sheet : str, optional
        Needed if a workbook has several.

    Returns
    -------
    DataFrame

    Raises
    ------
    ValueError
        If the file is ambiguous. The message names the line or column, and the cause.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    try:
        grid = read_grid(Path(path).expanduser(), encoding, sheet)
        cells = _cells(grid)
        names = None
        if index or transpose or cells.columns[0] == "":
            names, cells = _row_names(cells.iloc[:, 0]), cells.iloc[:, 1:]
        if cells.shape[1] == 0:
            raise ValueError("it has only one column. Separate columns by commas or tabs.")
        table = _typed(cells, decimal or _decimal_mark(cells, grid.separator))
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)} cannot be read: {error}") from error
    table.index = pd.RangeIndex(len(table)) if names is None else names
    return _transposed(table) if transpose else table


def _cells(grid: Grid) -> pd.DataFrame:
    """Return the cells under the header, indexed by line number."""
    lines, rows = list(grid.rows), list(grid.rows.values())
    filled = [sum(cell != "" for cell in row) for row in rows]
    width = Counter(map(len, rows[::-1])).most_common(1)[0][0]
    # Titles and comments above the header are rows that are mostly empty.
    typical = np.median(filled[len(rows) // 2 :])
    top = next(
        i
        for i, count in enumerate(filled)
        if count >= min(typical, max(2, 0.6 * typical)) or _blank_corner(rows[i], typical)
    )
    if len(rows[top]) < width and _names_over_numbers(rows[top + 1 : top + 3], width):
        top += 1  # a title with commas in it
    header, lines, body = [_text(cell) for cell in rows[top]], lines[top + 1 :], rows[top + 1 :]
    if not body:
        raise ValueError("it has a header, but no rows under it.")
    if len(header) == width - 1 and 2 * sum(row[-1] != "" for row in body) > len(body):
        header.insert(0, "")  # R leaves the row names' column out of the header
    header += [""] * (width - len(header))
    while len(header) > width and header[-1] == "":
        header.pop()
    named = max(j for j, name in enumerate(header) if name) + 1
    for line, row in zip(lines, body, strict=True):
        if len(row) < named or any(cell != "" for cell in row[len(header) :]):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header has {named}. Remove notes from "
                "under the table, and quote cells that hold the separator."
            )
        if [_text(cell) for cell in row] == header:
            raise ValueError(f"line {line} is a second header. Remove it.")
    _check_totals(lines, body)
    padded = [(row + [""] * len(header))[: len(header)] for row in body]
    cells = pd.DataFrame(padded, lines, header, dtype=object)
    cells = cells.loc[:, (cells.columns != "") | (cells != "").any().to_numpy()]
    if "" in cells.columns[1:]:
        place = list(cells.columns[1:]).index("") + 2
        raise ValueError(
            f"column {place} has no name. Give the table one header row, which names each column."
        )
    if cells.columns.has_duplicates:
        raise ValueError(
            f"the columns {listing(cells.columns[cells.columns.duplicated()].unique())} are "
            "repeated. Rename or merge them."
        )
    return cells.rename(columns={cells.columns[0]: cells.columns[0].removeprefix("#").strip()})


def _names_over_numbers(rows: list[list[Any]], width: int) -> bool:
    """Return whether a full row of words stands over one that is partly numbers."""
    if len(rows) < 2 or len(rows[0]) != width:
        return False
    first, second = ([_text(cell) for cell in row[1:]] for row in rows)
    number = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)?")
    words = not any(cell in MISSING or number.fullmatch(cell) for cell in first)
    return words and any(map(number.fullmatch, second))


def _check_totals(lines: list[int], body: list[list[Any]]) -> None:
    """Refuse a row of totals. A label that recurs is a level, as "sum" is for summer."""
    labels = [str(next(cell for cell in row if cell != "")) for row in body]
    for line, label in zip(lines, labels, strict=True):
        if _TOTAL.fullmatch(label) and labels.count(label) == 1:
            raise ValueError(f"line {line} is a row of totals. Remove it, or rename {label!r}.")


def _blank_corner(row: list[Any], typical: float) -> bool:
    """Return whether a row is the header of a two-column table whose row names have none."""
    return typical == 2 and len(row) == 2 and row[0] == ""


def _text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _row_names(column: pd.Series) -> pd.Index:
    names = column.map(_text)
    bad = names.duplicated() | (names == "")
    if bad.any():
        raise ValueError(
            f"the first column must name each row once, but line {names.index[bad][0]} has "
            f"{show(names[bad].iloc[0])}, which is empty or repeated."
        )
    return pd.Index(names.tolist(), name=column.name or None)


def _decimal_mark(cells: pd.DataFrame, separator: str | None) -> str:
    """Return the mark that the numbers prove, or that the separator implies."""
    texts = pd.Series(
        [cell for cell in pd.unique(cells.to_numpy().ravel()) if isinstance(cell, str)],
        dtype=object,
    )
    marked = {
        mark: texts[texts.str.fullmatch(rf"[-+−]?[\d .,]*\d[{mark}]\d+([eE][-+]?\d+)?")]
        for mark in ".,"
    }
    # In 1,234 or 1,234,567 the mark may group thousands.
    proof = {
        m: found[~found.str.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}([{m}]\d{{3}})+")]
        for m, found in marked.items()
    }
    proof = {m: found[found.str.count(f"[{m}]") == 1] for m, found in proof.items()}
    if len(proof["."]) and len(proof[","]):
        raise ValueError(
            f"it has both {proof['.'].iloc[0]!r} and {proof[','].iloc[0]!r}. Use one decimal "
            f"mark, or give it: {_DECIMAL_OPTION}."
        )
    if len(proof["."]) or len(proof[","]):
        return "." if len(proof["."]) else ","
    doubtful = [*marked[","], *(marked["."] if separator == ";" else [])]
    if doubtful:
        raise ValueError(
            f"in {doubtful[0]!r} the mark may be decimal or may group thousands. Give the decimal "
            f"mark: {_DECIMAL_OPTION}."
        )
    return "."


def _typed(cells: pd.DataFrame, decimal: str) -> pd.DataFrame:
    """Return numbers where a whole column is numbers, and text elsewhere."""
    group = "[ ,'’\u202f]" if decimal == "." else "[ .'’\u202f]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
    number = re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?")

    def parse(cell: Any) -> float | None:
        if not isinstance(cell, str):
            return float(cell)
        if cell in MISSING or cell.lower() in _MISSING_NUMBER:
            return np.nan
        if number.fullmatch(cell):
            return float(re.sub(group, "", cell).replace(decimal, ".").replace("−", "-"))
        return None

    columns = {}
    for name, column in cells.items():
        parsed = {cell: parse(cell) for cell in column.unique()}
        text = [cell for cell, value in parsed.items() if value is None]
        n_numbers = sum(value is not None and not np.isnan(value) for value in parsed.values())
        doses = n_numbers <= _FEW_LEVELS and "none" in map(str.lower, map(str, parsed))
        if not text and not doses and (n_numbers or parsed.keys() <= MISSING):
            _warn_if_codes_merge(name, parsed)
            values = column.map(parsed).astype(float)
            whole_numbers = ((values % 1 == 0) & (values.abs() < 2**53)).all()
            columns[name] = values.astype("int64") if whole_numbers else values
        else:
            columns[name] = column.map(_text).where(~column.isin(MISSING))
    return pd.DataFrame(columns, cells.index)


def _warn_if_codes_merge(name: str, parsed: dict[Any, Any]) -> None:
    """Warn of codes such as 1.1 and 1.10, or 01 and 1. No code is spelt 2.0, so that passes."""
    spellings: dict[float, str] = {}
    for cell, value in parsed.items():
        if not (isinstance(cell, str) and _CODE.fullmatch(cell)):
            continue
        if (other := spellings.setdefault(value, cell)) != cell:
            warn(
                f"In column {show(name)}, {other} and {cell} are read as the same number. If they "
                "are different codes, put a letter before the codes.",
                ValueWarning,
            )
            return


def _transposed(table: pd.DataFrame) -> pd.DataFrame:
    # A sample with a stray word among its counts stays, to be reported with its cell.
    share = table.apply(
        lambda column: pd.to_numeric(column.dropna(), errors="coerce").notna().mean()
    )
    text = table.columns[share < 0.5]
    if len(text):
        warn(f"Left out {listing(text)}: text about the species, not counts.", ValueWarning)
    return table.drop(columns=text).T.rename_axis(index=None, columns=None)
