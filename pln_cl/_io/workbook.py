"""Read a sheet of an xlsx workbook as rows of cells."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from typing import Any

from pln_cl._io.cells import Grid, filled
from pln_cl._io.unpacking import check_room, check_shape
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import ReadingWarning

_GROWTH = 15  # from a cell's XML to its two objects, one for the value and one for the formula
_RECALCULATE = "Open the workbook in a spreadsheet, recalculate it (Ctrl+Shift+F9) and save it."


def workbook_grid(raw: bytes, archive: zipfile.ZipFile, sheet: str | None) -> Grid:
    from openpyxl import load_workbook

    parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
    check_room(_GROWTH * sum(part.file_size for part in parts))
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it cannot keep
            values = load_workbook(io.BytesIO(raw), data_only=True)
            formulas = load_workbook(io.BytesIO(raw), data_only=False)
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            "it is not an xlsx workbook, or is damaged. Save it again as xlsx."
        ) from error
    sheets = {ws.title: _rows(ws) for ws in values.worksheets}
    used = [name for name, rows in sheets.items() if rows]
    if not used:
        return Grid({}, None)
    if sheet not in used and (sheet is not None or len(used) > 1):
        raise ValueError(f"it has the sheets {listing(used)}. Say which sheet to read.")
    name = sheet or used[0]
    stored = [values[name][c.coordinate] for c in _cells(formulas[name]) if c.data_type == "f"]
    _check_formulas(stored, _awaits_calculation(archive))
    return Grid(sheets[name], None, _hidden_by_merging(values[name], sheets[name]))


def _cells(sheet: Any) -> list[Any]:
    # The public iterators make every cell up to the farthest one that has so much as a colour.
    return [cell for cell in sheet._cells.values() if cell.value is not None]


def _rows(sheet: Any) -> dict[int, list[Any]]:
    cells = [cell for cell in _cells(sheet) if str(cell.value).strip()]
    lines, width = sorted({c.row for c in cells}), max((c.column for c in cells), default=0)
    check_shape(len(lines), width)
    rows: dict[int, list[Any]] = {line: [""] * width for line in lines}
    for cell in cells:
        rows[cell.row][cell.column - 1] = cell.value
    return filled(rows)


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """Return whether the workbook asks to be calculated, as one that a program wrote does."""
    books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
    # openpyxl reports this flag as set when the file does not mention it.
    flag = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
    return any(flag.search(archive.read(name)) for name in books)


def _check_formulas(stored: list[Any], awaits_calculation: bool) -> None:
    """Refuse formulas without results. Some programs store a zero in the place of each."""
    for cell in stored:
        if cell.value is None and cell.data_type == "n":
            raise ValueError(
                f"cell {cell.coordinate} holds a formula with no saved value. {_RECALCULATE}"
            )
    zeros = [cell.coordinate for cell in stored if cell.value == 0 and cell.data_type == "n"]
    all_zero = 0 < len(zeros) == len(stored)
    if all_zero and awaits_calculation:
        raise ValueError(
            f"cell {zeros[0]} holds a formula that was never calculated, and is stored as 0. "
            f"{_RECALCULATE}"
        )
    if (zeros and awaits_calculation) or (all_zero and len(zeros) > 1):
        message = (
            f"The formulas in cells {listing(zeros)} are stored as 0, and may never have been "
            f"calculated. {_RECALCULATE}"
        )
        warn(message, ReadingWarning, zeros)


def _hidden_by_merging(sheet: Any, rows: dict[int, list[Any]]) -> dict[tuple[int, int], str]:
    return {
        (line, column - 1): span.coord
        for span in sheet.merged_cells.ranges
        if sheet.cell(span.min_row, span.min_col).value is not None
        for line, column in span.cells
        if line in rows and (line, column) != (span.min_row, span.min_col)
    }
