"""Find the table among a file's rows as people save it: its header, and the names of its rows."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._io.cells import Grid, as_text
from pln_cl._io.numbers import MISSING
from pln_cl._utils.messages import listing, show

TOTAL = re.compile(r"((grand )?totals?|sum):?", re.IGNORECASE)
_MOST_TITLES = 20


def find_cells(grid: Grid, top: int | None = None) -> pd.DataFrame:
    """Return the cells under the header, indexed by line. ``top`` is its place, if known."""
    lines, rows = list(grid.rows), list(grid.rows.values())
    if not rows:
        raise ValueError("it is empty.")
    width = Counter(map(len, rows[top:][::-1])).most_common(1)[0][0]
    top = _header_place(rows, width) if top is None else top
    _check_merged(grid, lines[top])
    header, lines, body = [as_text(cell) for cell in rows[top]], lines[top + 1 :], rows[top + 1 :]
    if not body:
        raise ValueError("it has a header, but no rows under it.")
    if len(header) == width - 1 and 2 * sum(row[-1] != "" for row in body) > len(body):
        header.insert(0, "")  # R leaves the row names' column out of the header
    header += [""] * (width - len(header))
    while len(header) > width and header[-1] == "":
        header.pop()
    _check_rows(header, lines, body)
    values = np.full((len(body), len(header)), "", dtype=object)
    for cells, row in zip(values, body, strict=True):
        cells[: len(row)] = row[: len(header)]
    used = [j for j, name in enumerate(header) if name or (values[:, j] != "").any()]
    names = pd.Index([header[j] for j in used])
    if "" in names[1:]:
        raise ValueError(
            f"column {list(names[1:]).index('') + 2} has no name. Give the table one header row, "
            "which names each column."
        )
    if names.has_duplicates:
        raise ValueError(
            f"the columns {listing(names[names.duplicated()].unique())} are repeated. Rename or "
            "merge them."
        )
    names = pd.Index([names[0].removeprefix("#").strip(), *names[1:]])
    return pd.DataFrame(values[:, used], lines, names, dtype=object)


def known_header(grid: Grid, matches: Callable[[list[str]], Any]) -> int | None:
    """Return the place of a format's header, which users may have put titles above.

    ``matches`` is given a row's first cells, in lower case.
    """
    rows = itertools.islice(grid.rows.values(), _MOST_TITLES)
    starts = ([as_text(cell).lower() for cell in row[:4]] for row in rows)
    return next((place for place, start in enumerate(starts) if matches(start)), None)


def row_names(column: pd.Series, what: str = "the first column", advice: str = "") -> pd.Index:
    names = column.map(as_text)
    bad = names.duplicated() | (names == "")
    if bad.any():
        raise ValueError(
            f"{what} must name each row once, but line {names.index[bad][0]} has "
            f"{show(names[bad].iloc[0])}, which is empty or repeated.{advice}"
        )
    return pd.Index(names.tolist(), name=column.name or None)


def _header_place(rows: list[list[Any]], width: int) -> int:
    filled = [len(row) - row.count("") for row in rows]
    # Titles and comments above the header are rows that are mostly empty.
    typical = np.median(filled[len(rows) // 2 :])
    top = next(
        i
        for i, count in enumerate(filled)
        if count >= min(typical, max(2, 0.6 * typical)) or _blank_corner(rows[i], typical)
    )
    if len(rows[top]) < width and _names_over_numbers(rows[top + 1 : top + 3], width):
        top += 1  # a title with commas in it
    return top


def _names_over_numbers(rows: list[list[Any]], width: int) -> bool:
    """Return whether a full row of words stands over one that is partly numbers."""
    if len(rows) < 2 or len(rows[0]) != width:
        return False
    first, second = ([as_text(cell) for cell in row[1:]] for row in rows)
    number = re.compile(r"[-+−]?[\d.,]+([eE][-+]?\d+)?")
    words = not any(cell in MISSING or number.fullmatch(cell) for cell in first)
    return words and any(map(number.fullmatch, second))


def _blank_corner(row: list[Any], typical: float) -> bool:
    """Return whether a row is the header of a two-column table whose row names have none."""
    return typical == 2 and len(row) == 2 and row[0] == ""


def _check_merged(grid: Grid, header_line: int) -> None:
    """Refuse merged cells that leave gaps in the table. A merged title above it leaves none."""
    if not grid.merged:
        return
    rows = [row for line, row in grid.rows.items() if line >= header_line]
    used = {j for row in rows for j, cell in enumerate(row) if cell != ""}
    for (line, column), span in sorted(grid.merged.items()):
        if line >= header_line and column in used:
            raise ValueError(
                f"the cells {span} are merged, so only the first has a value. Unmerge them, and "
                "fill in each."
            )


def _check_rows(header: list[str], lines: list[int], body: list[list[Any]]) -> None:
    named = max(j for j, name in enumerate(header) if name) + 1
    for line, row in zip(lines, body, strict=True):
        if len(row) < named or any(cell != "" for cell in row[len(header) :]):
            raise ValueError(
                f"line {line} has {len(row)} cells, but the header has {named}. Remove notes from "
                "under the table, and quote cells that hold the separator."
            )
        if as_text(row[0]) == header[0] and [as_text(cell) for cell in row] == header:
            raise ValueError(f"line {line} is a second header. Remove it.")
    labels = [str(next(cell for cell in row if cell != "")) for row in body]
    times = Counter(labels)
    for line, label in zip(lines, labels, strict=True):
        # A label that recurs is a level, as "sum" is for summer.
        if TOTAL.fullmatch(label) and times[label] == 1:
            raise ValueError(f"line {line} is a row of totals. Remove it, or rename {label!r}.")
