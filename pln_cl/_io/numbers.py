"""Tell a table's numbers from its text. For speed, each distinct cell is parsed only once."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._io.cells import as_text
from pln_cl._utils.messages import show, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import ReadingWarning

MISSING = {"", "NA", "NaN", "nan", "#N/A"}
# These are missing only among numbers. In a factor they may be levels, such as the treatment None.
_MISSING_NUMBER = {"na", "n/a", "nan", "null", "none"}
_FEW_LEVELS = 8
_GIVE_MARK = "decimal=',' or '.' in read_table, or --decimal on the command line"
_CODE = re.compile(r"\d+([.,]\d*[1-9]\d*)?")
_OTHER = {".": ",", ",": "."}
_GROUP = {mark: re.compile(f"[ {other}'’\u202f]") for mark, other in _OTHER.items()}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?((\d+|[1-9]\d{{0,2}}({group.pattern}\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, group in _GROUP.items()
}
_MARKED = {m: re.compile(rf"[-+−]?[\d .,]*\d[{m}]\d+([eE][-+]?\d+)?") for m in _OTHER}
# In 1,234 or 1,234,567 the mark may group thousands.
_GROUPED = {m: re.compile(rf"[-+−]?[1-9]\d{{0,2}}([{m}]\d{{3}})+") for m in _OTHER}


def typed(
    cells: pd.DataFrame, decimal: str | None, separator: str | None, as_written: Sequence[Any] = ()
) -> pd.DataFrame:
    """Return numbers where a whole column is numbers, and text elsewhere.

    The columns ``as_written`` are text, in which only an empty cell is missing.
    """
    if as_written:  # their codes must not sway the decimal mark
        words = {name: cells[name].map(as_text).where(cells[name] != "") for name in as_written}
        return typed(cells.assign(**dict.fromkeys(words, "")), decimal, separator).assign(**words)
    codes, distinct = pd.factorize(cells.to_numpy().ravel())
    codes = codes.reshape(cells.shape)
    decimal = decimal or _decimal_mark(codes, distinct, separator)
    parsed = [parse(cell, decimal) for cell in distinct]
    numbers = np.array(parsed, dtype=float)

    def has(flags: Any) -> Array:
        return np.array(flags, dtype=bool)[codes].any(axis=0)

    is_text = has([value is None for value in parsed])
    is_text |= ~has(~np.isnan(numbers)) & has([cell not in MISSING for cell in distinct])
    for j in np.flatnonzero(~is_text & has([str(cell).lower() == "none" for cell in distinct])):
        is_text[j] = np.isfinite(numbers[np.unique(codes[:, j])]).sum() <= _FEW_LEVELS  # doses
    for j in np.flatnonzero(~is_text & has(_respelt(distinct, numbers))):
        seen = pd.unique(codes[:, j])
        _warn_if_codes_merge(cells.columns[j], distinct[seen], numbers[seen])

    with np.errstate(invalid="ignore"):
        is_whole = ~is_text & ~has(~((numbers % 1 == 0) & (np.abs(numbers) < 2**53)))
    whole, other = np.flatnonzero(is_whole), np.flatnonzero(~is_whole & ~is_text)
    parts = [
        pd.DataFrame(numbers[codes[:, whole]].astype("int64"), cells.index, whole),
        pd.DataFrame(numbers[codes[:, other]], cells.index, other),
        pd.DataFrame({j: _words(cells.iloc[:, j]) for j in np.flatnonzero(is_text)}, cells.index),
    ]
    return pd.concat(parts, axis=1).sort_index(axis=1).set_axis(cells.columns, axis=1)


def typed_apart(cells: pd.DataFrame, decimal: str | None) -> tuple[pd.DataFrame, dict[str, str]]:
    """Convert the covariates that a file carries, without failing on one that may go unused.

    A column whose decimal mark is in doubt stays text, and is returned with the reason.
    """
    with suppress(ValueError):
        return typed(cells, decimal, None), {}
    columns, unclear = [], {}
    for name in cells:
        try:
            columns.append(typed(cells[[name]], decimal, None))
        except ValueError as error:
            columns.append(_words(cells[name]))
            unclear[name] = str(error)
    return pd.concat(columns, axis=1), unclear


def parse(cell: Any, decimal: str) -> float | None:
    """Return a cell's number, NaN if it is missing, or None if it is text."""
    if not isinstance(cell, str):
        return float(cell)
    if cell in MISSING or cell.lower() in _MISSING_NUMBER:
        return np.nan
    if _NUMBER[decimal].fullmatch(cell):
        return float(_GROUP[decimal].sub("", cell).replace(decimal, ".").replace("−", "-"))
    return None


def is_text(cell: Any) -> bool:
    """Return whether a cell is no number, with either decimal mark."""
    return all(parse(cell, mark) is None for mark in _OTHER)


def not_numbers(cells: pd.Series) -> pd.Series:
    """Return the cells that keep a column from being numbers."""
    for is_word in (
        is_text,
        lambda cell: cell not in MISSING and str(cell).lower() in _MISSING_NUMBER,
    ):
        if len(words := cells[cells.map(is_word).astype(bool)]):
            return words
    return cells[cells != ""]


def _words(column: pd.Series) -> pd.Series:
    return column.map(as_text).where(~column.isin(MISSING))


def _decimal_mark(codes: Array, distinct: Array, separator: str | None) -> str:
    """Return the mark that the numbers prove, or that the separator implies."""
    proof, doubtful, settled = {}, {}, {}
    readings = {m: np.array([parse(cell, m) for cell in distinct], object) for m in _OTHER}
    is_text = np.array([a is None and b is None for a, b in zip(*readings.values(), strict=True)])
    is_filled = np.array([cell not in MISSING for cell in distinct], bool)
    # A number in a column of notes says nothing of the other columns.
    numeric = 2 * is_text.astype(bool)[codes].sum(axis=0) <= is_filled[codes].sum(axis=0)
    used = distinct[pd.unique(codes[:, numeric].ravel())]
    found = [cell for cell in used if isinstance(cell, str)]
    for mark in _OTHER:
        marked = list(filter(_MARKED[mark].fullmatch, found))
        grouped = list(filter(_GROUPED[mark].fullmatch, marked))
        proof[mark] = [c for c in marked if c.count(mark) == 1 and not _GROUPED[mark].fullmatch(c)]
        doubtful[mark] = grouped
        # 1.234,5 shows both roles at once, and 1.234.567 has no decimal point.
        settled[_OTHER[mark]] = any(cell.count(mark) > 1 for cell in grouped)
    if proof["."] and proof[","]:
        raise ValueError(
            f"it has both {proof['.'][0]!r} and {proof[','][0]!r}. Use one decimal mark, or give "
            f"it: {_GIVE_MARK}."
        )
    for mark, other in _OTHER.items():
        if proof[mark]:
            if doubtful[other] and not settled[mark] and not any(other in c for c in proof[mark]):
                _check_grouping(mark, proof[mark], doubtful[other][0], separator)
            return mark
    unsettled = [*doubtful[","], *(doubtful["."] if separator == ";" else [])]
    if unsettled:
        raise ValueError(
            f"in {unsettled[0]!r} the mark may be decimal or may group thousands. Give the "
            f"decimal mark: {_GIVE_MARK}."
        )
    return "."


def _check_grouping(mark: str, proof: list[str], grouped: str, separator: str | None) -> None:
    """Question reading 1.500 as 1500 only because another cell holds 1,2."""
    expected = "," if separator == ";" else "."
    if mark == expected == ".":
        return
    doubt = f"{grouped!r} is in the thousands if {proof[0]!r} is a decimal number"
    if mark == separator or all(map(may_be_a_list, proof)):
        raise ValueError(
            f"{doubt}, but that may be a list or a code. Give the decimal mark: {_GIVE_MARK}."
        )
    if mark != expected:
        warn(f"{doubt}, and is read so. To be sure, give {_GIVE_MARK}.", ReadingWarning)


def may_be_a_list(cell: str) -> bool:
    """Return whether a cell is small numbers in rising order, as 1,2 is."""
    if not re.fullmatch(r"[1-9]\d?([.,][1-9]\d?)+", cell):
        return False
    numbers = list(map(int, re.split("[.,]", cell)))
    return numbers == sorted(set(numbers))


def _respelt(distinct: Array, numbers: Array) -> Array:
    """Return which cells are codes whose number is also spelt in another way."""
    places = defaultdict(list)
    for i, cell in enumerate(distinct):
        if isinstance(cell, str) and _CODE.fullmatch(cell):
            places[numbers[i]].append(i)
    flags = np.zeros(len(distinct), dtype=bool)
    for same in places.values():
        flags[sorted(same, key=lambda i: len(distinct[i]))[1:]] = True
    return flags


def _warn_if_codes_merge(name: str, cells: Array, numbers: Array) -> None:
    """Warn of codes such as 1.1 and 1.10, or 01 and 1. No code is spelt 2.0, so that passes."""
    spellings: dict[float, str] = {}
    for cell, value in zip(cells, numbers, strict=True):
        if not (isinstance(cell, str) and _CODE.fullmatch(cell)):
            continue
        if (other := spellings.setdefault(value, cell)) != cell:
            message = (
                f"In column {show(name)}, {other} and {cell} are read as the same number. If they "
                "are different codes, put a letter before the codes."
            )
            warn(message, ReadingWarning, [name])
            return
