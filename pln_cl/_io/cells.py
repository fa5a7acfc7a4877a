"""Read a CSV, TSV or xlsx file as rows of text, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from pln_cl._utils.messages import listing

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What Windows-1252 gives for Western text. Anything else suggests another code page.
_WESTERN = re.compile(r"[\x00-\x7f\xa0-\xffŒœŠšŽž€–—‘’“”…]*")
# Signs of a double-byte code page, or of UTF-8: long runs of accents, and odd signs beside them.
_GARBLED = re.compile(
    r"[\xb0-\xba\xbc-\xff]{4}|Ã[\xa0-\xbf]|[¢¤¦¨¬¯¶¸÷][\xa1-\xff]|[\xa1-\xff][¢¤¦¨¬¯¶¸÷]"
)


class Grid(NamedTuple):
    """A file's non-blank rows by line number. A cell is text, or a workbook's own number."""

    rows: dict[int, list[Any]]
    separator: str | None


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    raw = path.read_bytes()
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF")):
        raise ValueError(
            "it is an old .xls, a compressed or a BIOM file. Save it as CSV, TSV or xlsx."
        )
    if raw.startswith(b"PK\x03\x04"):
        grid = Grid(_workbook_rows(raw, sheet), None)
    else:
        grid = _text_grid(_decode(raw, encoding))
    if not grid.rows:
        raise ValueError("it is empty.")
    return grid


def _decode(raw: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and not encoding and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        return raw.decode(marked or encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"{encoding!r} is not an encoding that Python knows.") from error
    except UnicodeError as error:
        text = raw.decode("cp1252", "replace")
        if marked or encoding or not _WESTERN.fullmatch(text) or _GARBLED.search(text):
            raise ValueError(
                f"it is not {marked or encoding or 'UTF-8 or Windows-1252'} text. Save it as "
                "UTF-8, or give its encoding."
            ) from error
        return text


def _text_grid(text: str) -> Grid:
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's hint
    text = text[declared.end() - 1 :] if declared else text

    def split(separator: str, part: str) -> dict[int, list[str]]:
        reader = csv.reader(
            io.StringIO(part, newline=""), delimiter=separator, skipinitialspace=True
        )
        rows = {}
        try:
            for row in reader:
                rows[reader.line_num] = row
        except csv.Error as error:
            raise ValueError(
                f"line {reader.line_num} cannot be read ({error}). Look for a stray quote."
            ) from error
        return _filled(rows)

    def agreement(separator: str) -> int:
        try:
            widths = Counter(len(row) for row in split(separator, text[: 2**20]).values())
        except ValueError:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    # A tie goes to the earlier: commas in a table of semicolons are decimal.
    separator = declared[1] if declared else max("\t;,|", key=agreement)
    if not declared and not agreement(separator) and 2 * agreement(" ") > text[: 2**20].count("\n"):
        separator = " "  # as R's write.table has it
    return Grid(split(separator, text), separator)


def _workbook_rows(raw: bytes, sheet: str | None) -> dict[int, list[Any]]:
    from openpyxl import load_workbook

    try:
        values, formulas = (
            load_workbook(io.BytesIO(raw), data_only=only) for only in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(
            "it is not an xlsx workbook, or is damaged. Save it again as xlsx."
        ) from error
    sheets = {
        ws.title: _filled(dict(enumerate(map(list, ws.values), 1))) for ws in values.worksheets
    }
    filled = [name for name, rows in sheets.items() if rows]
    if not filled:
        return {}
    if sheet not in filled and (sheet is not None or len(filled) > 1):
        raise ValueError(f"it has the sheets {listing(filled)}. Say which sheet to read.")
    name = sheet or filled[0]
    for row in formulas[name].iter_rows():
        for cell in row:
            stored = values[name][cell.coordinate]
            if cell.data_type == "f" and stored.value is None and stored.data_type == "n":
                raise ValueError(
                    f"cell {cell.coordinate} holds a formula with no saved value. Open the "
                    "workbook in a spreadsheet and save it."
                )
    return sheets[name]


def _filled(rows: dict[int, list[Any]]) -> dict[int, list[Any]]:
    """Trim each cell, and leave out blank rows."""
    trimmed = {line: [_trim(cell) for cell in row] for line, row in rows.items()}
    return {line: row for line, row in trimmed.items() if any(cell != "" for cell in row)}


def _trim(cell: Any) -> Any:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    text = "" if cell is None else str(cell).upper() if isinstance(cell, bool) else str(cell)
    if text.isascii():
        return text.strip()
    return (
        unicodedata.normalize("NFC", text).replace("\xa0", " ").strip(" \t\r\n\u200b\ufeff").strip()
    )
