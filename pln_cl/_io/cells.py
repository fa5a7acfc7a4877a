"""Read text as rows of cells, whatever its encoding and separator."""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from pln_cl._io.unpacking import TEXT_GROWTH, check_room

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
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1e]")
_BINARY = "it is a binary file, and not text, in no format that is known. Save it as CSV or TSV."
_ROW_BYTES = 400  # in lists and dicts, however short the row is


class Grid(NamedTuple):
    """A file's non-blank rows by line number. A cell is text, or a workbook's own number.

    ``merged`` names the range of each (line, column) that a workbook hides under another cell.
    """

    rows: dict[int, list[Any]]
    separator: str | None
    merged: Mapping[tuple[int, int], str] = {}


def decode(raw: bytes, encoding: str | None) -> str:
    check_room(TEXT_GROWTH * len(raw))
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if not marked and not encoding:
        start = raw[:4096]
        if start[:400].count(0) > len(start[:400]) / 4:
            marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        sample = start.decode(marked or "latin-1", "replace").rstrip("\x00")
        if 50 * len(_CONTROL.findall(sample)) > len(sample) or (marked and "\ufffd" in sample[:-1]):
            raise ValueError(_BINARY)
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


def text_grid(text: str) -> Grid:
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if 50 * text[:4096].count("\x00") > len(text[:4096]):
        raise ValueError(_BINARY)
    declared = re.match(r'"?sep=(.)"?[\r\n]', text)  # Excel's hint
    text = text[declared.end() - 1 :] if declared else text
    start = text[: 2**20]

    def agreement(separator: str) -> int:
        try:
            rows = _split(_lines(start), separator).values()
        except ValueError:
            return 0
        widths = Counter(len(row) for row in rows if any(map(str.strip, row)))
        return max((count for width, count in widths.items() if width > 1), default=0)

    # A tie goes to the earlier: commas in a table of semicolons are decimal.
    separator = declared[1] if declared else max("\t;,|", key=agreement)
    if not declared and not agreement(separator) and 2 * agreement(" ") > start.count("\n"):
        separator = " "  # as R's write.table has it
    check_room(_ROW_BYTES * max(text.count("\n"), text.count("\r")))
    lines = _lines(text)
    rows = _split(lines, separator)
    _check_quotes(lines, rows, separator)
    return Grid(filled(rows), separator)


def frame_grid(frame: pd.DataFrame) -> Grid:
    """Return typed columns as a workbook's cells."""
    body = frame.astype(object).where(frame.notna(), "NA").to_numpy().tolist()
    return Grid(filled(dict(enumerate([list(map(str, frame.columns)), *body]))), None)


def _lines(text: str) -> list[str]:
    return io.StringIO(text, newline="").readlines()


def _split(lines: list[str], separator: str) -> dict[int, list[str]]:
    """Return each row by the line that it starts on."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, first = {}, 1
    try:
        for row in reader:
            rows[first], first = row, reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {first} cannot be read ({error}). Look for a stray quote."
        ) from error
    return rows


def _check_quotes(lines: list[str], rows: dict[int, list[str]], separator: str) -> None:
    """Refuse a quoted cell that has swallowed rows. A note may still run over several lines."""
    if len(rows) == len(lines):
        return
    widths = Counter(len(row) for row in rows.values() if len(row) > 1)
    width = widths.most_common(1)[0][0] if widths else 2
    for first, after in itertools.pairwise([*rows, len(lines) + 1]):
        spanned = [line for line in lines[first - 1 : after - 1] if line.strip()]
        if len(spanned) < 2:
            continue
        # A quote that is never closed also takes in a line that is put after the file's last.
        unclosed = len(_split([*spanned, "\n", "end"], separator)) == 1
        like_rows = sum(line.count(separator) >= width - 1 for line in spanned)
        inside = sum(cell.count(separator) for cell in rows[first])
        if unclosed or (like_rows > max(1, len(spanned) / 2) and inside >= width - 1):
            raise ValueError(
                f"line {first} opens a quote that takes in the rows down to line {after - 1}. "
                "Close it, or remove it."
            )


def filled(rows: dict[int, list[Any]]) -> dict[int, list[Any]]:
    """Trim each cell, and leave out blank rows."""
    trimmed = {line: _trim_row(row) for line, row in rows.items()}
    return {line: row for line, row in trimmed.items() if row.count("") < len(row)}


def as_text(cell: Any) -> str:
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def _trim_row(row: list[Any]) -> list[Any]:
    with contextlib.suppress(TypeError):  # a workbook's row is not all text
        if "".join(row).isascii():
            return list(map(str.strip, row))
    return [_trim(cell) for cell in row]


def _trim(cell: Any) -> Any:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return cell
    text = "" if cell is None else str(cell).upper() if isinstance(cell, bool) else str(cell)
    if text.isascii():
        return text.strip()
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return text.strip(" \t\r\n\u200b\ufeff").strip()
