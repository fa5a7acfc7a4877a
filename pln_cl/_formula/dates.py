"""Dates as people write them, in days. An order of day and month is never guessed."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.groups import label_text
from pln_cl._utils.messages import warn
from pln_cl.exceptions import FormulaWarning

ORDERS = ("ymd", "dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(r"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d*)?))?\s*([ap]m)?$", re.IGNORECASE)
_FIRST_YEAR, _LAST_YEAR = 1800, 2100
_FEWEST_PACKED = 3  # distinct numbers that all read as dates, before that is no chance
_FEWEST_DIGITS = 6  # a spreadsheet's days since 1900 have five
_REWRITE = "Write them as 2024-05-31."


def order_of(value: Any, may_be_packed: bool) -> str:
    """Return "iso" or one of ORDERS; or nothing for values that are no dates.

    With ``may_be_packed``, whole numbers such as 20240531 count too.
    """
    if getattr(value, "ndim", 0) != 1 or (values := pd.Series(value).dropna()).empty:
        return ""
    texts = pd.Series([label_text(x).strip() for x in values.unique()])
    if may_be_packed and _is_year_dot_month(values):
        raise ValueError(
            f"{texts[0]} seems to be a year and a month, which as a number jumps at each new "
            f"year. Count from the study's start, or give dates. {_REWRITE}"
        )
    if values.dtype.kind == "M" or texts.str.match(r"\d{4}-\d\d-\d\d").all():
        return "iso"
    are_digits = texts.str.isdecimal().all()
    if (values.dtype.kind in "biuf" or are_digits) and not (
        are_digits and may_be_packed and len(texts) >= _FEWEST_PACKED
    ):
        return ""
    if are_digits and texts.str.len().max() < _FEWEST_DIGITS:
        return ""
    readings = {order: tuple(_day(text, order) for text in texts) for order in ORDERS}
    valid = {days: order for order, days in reversed(readings.items()) if not np.isnan(days).any()}
    if len(valid) > 1:
        raise ValueError(
            f"in dates such as {texts[0]!r}, the order of day, month and year is in doubt. "
            f"{_REWRITE}"
        )
    if not valid:
        _check_others(texts, bool(are_digits), readings)
    return next(iter(valid.values()), "")


def warn_if_guessed(value: Any, order: str, term: str) -> None:
    """Say how short numbers were read, since they may be no dates at all."""
    texts = pd.Series(value).dropna().map(label_text)
    if order in ORDERS and texts.str.fullmatch(r"\d{5,6}").all():
        first, last = pd.to_datetime(days(texts, order).agg(["min", "max"]), unit="D").dt.date
        message = (
            f"In {term}, numbers such as {texts.iloc[0]} are read as dates, from {first} to "
            f"{last}. If they are plain numbers, subtract the least of them."
        )
        warn(message, FormulaWarning, [term])


def _is_year_dot_month(values: pd.Series) -> bool:
    """Return whether numbers such as 2020.07 and 2021.01 are months, in more than one year."""
    if values.dtype.kind != "f":
        return False
    years, months = np.divmod((100 * values).round(6), 100)
    are_months = years.between(_FIRST_YEAR, _LAST_YEAR).all() and months.isin(range(1, 13)).all()
    return bool(are_months and years.nunique() > 1 and months.nunique() > 1)


def days(values: Any, order: str) -> pd.Series:
    """Return the days since 1970."""
    values = pd.Series(values)
    known = {x: _day(label_text(x).strip(), order) for x in values.dropna().unique()}
    if wrong := [x for x, day in known.items() if np.isnan(day)]:
        raise ValueError(f"{wrong[0]!r} is no date like the fitted ones. {_REWRITE}")
    return values.astype(object).map(known).astype(float)


def _check_others(texts: pd.Series, are_digits: bool, readings: dict[str, Any]) -> None:
    """Refuse what is mostly dates, months without years, and years joined to weeks or days."""
    wrong = min((np.isnan(days) for days in readings.values()), key=np.sum)
    if wrong.mean() < (0.1 if are_digits else 0.5):
        raise ValueError(f"{texts[wrong].iloc[0]!r} is no date, though the rest are. Correct it.")
    if texts.map(_month).all():
        raise ValueError(f"months such as {texts[0]!r} need their year and a day. {_REWRITE}")
    if texts.str.fullmatch(r"\d{4}[- ]?W\d\d?(-?\d)?", case=False).all():
        raise ValueError(
            f"{texts[0]!r} is a year and a week. Count weeks from the study's start, or give each "
            f"week's first day. {_REWRITE}"
        )
    words = texts.str.findall(r"\d+|[^\W\d_]+")
    if words.map(lambda x: len(x) == 2 and sum(map(bool, map(_month, x))) == 1).all():
        raise ValueError(
            f"in {texts[0]!r}, the number beside the month may be a year or a day. {_REWRITE}"
        )
    parts = texts.str.extract(r"^((?:19|20)\d\d)([0-5]\d|[0-3]\d\d)$").astype(float)
    if parts.notna().all(axis=None) and parts[0].nunique() > 1 and parts[1].between(1, 366).all():
        raise ValueError(
            f"{texts[0]} seems to be a year and then a week or a day, which as a number jumps at "
            f"each new year. Count from the study's start, or give dates. {_REWRITE}"
        )


def _month(word: str) -> int:
    start = word[:3].lower()
    return _MONTHS.index(start) + 1 if start in _MONTHS and word.rstrip(".").isalpha() else 0


def _day(text: str, order: str) -> float:
    """Return one date's days since 1970, or NaN if it cannot be read in that order."""
    order, share = "ymd" if re.match(r"\d{4}-\d\d-\d\d", text) else order, 0.0
    if text.isdecimal() and len(text) in (10, 12, 14):
        text = f"{text[:8]} {text[8:10]}:{text[10:12] or '00'}:{text[12:] or '00'}"
    if clock := _CLOCK.search(text):
        hours = int(clock[1]) % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else int(clock[1])
        share, text = (
            (hours + int(clock[2]) / 60 + float(clock[3] or 0) / 3600) / 24,
            text[: clock.start()],
        )
    fields = _fields(text, order)
    if fields.keys() != set("ymd") or not (fields["y"] + fields["d"]).isdecimal():
        return np.nan
    year, month = int(fields["y"]), _month(fields["m"]) or fields["m"]
    year += {2: 2000 - 100 * (year > 68), 4: 0}.get(len(fields["y"]), -9999)
    try:
        date = datetime.date(year, int(month), int(fields["d"]))
    except ValueError:
        return np.nan
    is_plausible = _FIRST_YEAR <= year <= _LAST_YEAR and len(fields["d"]) <= 2
    return (date - datetime.date(1970, 1, 1)).days + share if is_plausible else np.nan


def _fields(text: str, order: str) -> dict[str, str]:
    """Return a date's year, month and day as text. A month alone stands for its first day."""
    if text.isdecimal():
        text = text.zfill(len(text) + len(text) % 2)  # a number has lost its leading zero
        if re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])", text):
            return {"y": text[:4], "m": text[4:], "d": "1"}
        widths = [len(text) - 4 if field == "y" else 2 for field in order]
        pieces = re.fullmatch("".join(rf"(\d{{{max(k, 2)}}})" for k in widths), text)
        return dict(zip(order, pieces.groups(), strict=True)) if pieces else {}
    words = re.findall(r"\d+|[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(words) == 2 and sum(x.isdecimal() and len(x) == 4 for x in words) == 1:
        year, month = sorted(words, key=lambda x: not (x.isdecimal() and len(x) == 4))
        return {"y": year, "m": month, "d": "1"}
    if len(words) == 3 and order == "ymd" and len(words[0]) < 4 and _month(words[1]):
        return {}  # 01-Mar-21 is the first of March, as spreadsheets write it
    return dict(zip(order, words, strict=True)) if len(words) == 3 else {}
