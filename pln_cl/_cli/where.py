"""``--where``: keep the samples whose columns compare as asked. The text is read, and never run."""

from __future__ import annotations

import operator
import re
from typing import Any

import pandas as pd

from pln_cl._formula import dates
from pln_cl._inputs.groups import label_text
from pln_cl._utils.messages import listing, suggestion, warn
from pln_cl.exceptions import LeftOutWarning

_TOKEN = re.compile(
    r"""Q\((?:"[^"]*"|'[^']*')\)|"[^"]*"|'[^']*'|`[^`]*`|%in%|[=!<>]=|&&?|\|\|?|\bc\("""
    r"""|[=<>!()\[\],]|[^\s=<>!()\[\],&|"`]+|\S"""
)
_DAY = re.compile(r"\d{4}-\d\d-\d\d")
_SPELLINGS = {"=": "==", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in"}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGNS = {"==", "!=", "in", "not", "and", "or", "(", ")", "[", "]", "c(", ",", "", *_ORDERS}
_EXAMPLE = """Write comparisons such as "diagnosis == CD and age >= 18" or "site in (A, B)"."""


def matching(data: pd.DataFrame, conditions: list[str]) -> pd.Series:
    """Return which rows meet all the conditions. One whose answer is unknown does not."""
    found = pd.Series(True, data.index, "boolean")
    for text in conditions:
        try:
            found &= _Reader(text, data).whole()
        except ValueError as error:
            raise ValueError(f"--where {text!r}: {error}") from error
    kept, words = found.fillna(False).astype(bool), together(conditions)
    if not kept.any():
        raise ValueError(f"--where: none of the {len(data)} samples has {words}.")
    unknown = f" Of the others, {found.isna().sum()} lack a value to compare." * found.hasnans
    text = f"Kept the {kept.sum()} of {len(kept)} samples where {words}.{unknown}"
    warn(text, LeftOutWarning, data.index[~kept])
    return kept


def together(conditions: list[str]) -> str:
    return " and ".join(f"({x})" if len(conditions) > 1 else x for x in conditions)


def columns_in(text: str, known: pd.Index) -> list[str]:
    """Return the columns that a condition may name."""
    return [name for name in known if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", text)]


class _Reader:
    """Recursive descent, in which ``not`` binds before ``and``, and ``and`` before ``or``."""

    def __init__(self, text: str, data: pd.DataFrame) -> None:
        self._tokens, self._data = _TOKEN.findall(text), data

    def whole(self) -> pd.Series:
        found = self._any()
        self._expect("")
        return found

    def _next(self) -> str:
        token = "".join(self._tokens[:1])
        return _SPELLINGS.get(token, token.lower() if token in ("AND", "OR", "NOT") else token)

    def _takes(self, *wanted: str) -> str:
        if (token := self._next()) in wanted:
            del self._tokens[:1]
            return token or "the end"
        return ""

    def _expect(self, *wanted: str) -> str:
        if not (token := self._takes(*wanted)):
            raise self._stuck()
        return token

    def _stuck(self) -> ValueError:
        place = f"at {self._tokens[0]!r}" if self._tokens else "to its end"
        return ValueError(f"it cannot be read {place}. {_EXAMPLE} Quote a value that has signs.")

    def _any(self) -> pd.Series:
        found = self._all()
        while self._takes("or"):
            found = found | self._all()
        return found

    def _all(self) -> pd.Series:
        found = self._one()
        while self._takes("and"):
            found = found & self._one()
        return found

    def _one(self) -> pd.Series:
        if self._takes("not"):
            return ~self._one()
        if self._takes("("):
            found = self._any()
            self._expect(")")
            return found
        if (name := self._words()) not in self._data:
            hint = suggestion(name, self._data) or f" {_EXAMPLE}"
            raise ValueError(f"{name!r} is no column.{hint}")
        column, is_turned = self._data[name], bool(self._takes("not"))
        sign = self._expect("in") if is_turned else self._expect("==", "!=", "in", *_ORDERS)
        if sign in _ORDERS:
            found = _ordered(column, _ORDERS[sign], self._words())
        else:
            found = _among(column, self._listed() if sign == "in" else [self._words()])
        found = found.astype("boolean").mask(column.isna())
        return ~found if is_turned or sign == "!=" else found

    def _listed(self) -> list[str]:
        self._expect("(", "[", "c(")
        values = [self._words()]
        while self._takes(",") and self._next() not in (")", "]"):
            values.append(self._words())
        self._expect(")", "]")
        return values

    def _words(self) -> str:
        """Take a name or a value: in quotes, or as many words as stand together."""
        words = []
        while self._next() not in _SIGNS:
            words.append(self._tokens.pop(0))
        if not words:
            raise self._stuck()
        quoted = re.fullmatch(r"""(?:Q\()?(["'`])(.*)\1\)?""", words[0], re.DOTALL)
        return quoted[2] if quoted and len(words) == 1 else " ".join(words)


def _among(column: pd.Series, values: list[str]) -> pd.Series:
    """Refuse a level that no sample has, as with != a misspelt one would change nothing."""
    if (column := _as_dates(column, values)).dtype.kind in "iufM":
        return column.isin([_like(column, value) for value in values])
    texts = column.astype(object).map(label_text, na_action="ignore")
    if column.dtype.kind == "b":
        values = [value.capitalize() for value in values]
    levels = sorted(texts.dropna().unique())
    for value in (value for value in values if value not in levels):
        raise ValueError(
            f"no sample has {column.name} = {value!r}. Its values are {listing(levels, 12)}."
            f"{suggestion(value, levels)}"
        )
    return texts.isin(values)


def _ordered(column: pd.Series, compare: Any, value: str) -> pd.Series:
    if getattr(column.dtype, "ordered", False):
        _among(column, [value])
        return compare(column.cat.codes, [*map(label_text, column.cat.categories)].index(value))
    if (column := _as_dates(column, [value])).dtype.kind not in "iufM":
        known = column.dropna().astype(str)
        if len(words := known[pd.to_numeric(known, errors="coerce").isna()]):
            raise ValueError(
                f"{column.name!r} holds text, such as {words.iloc[0]!r}, which has no order. Use "
                "== or in; or if that word marks a gap among numbers, give it to --missing."
            )
        column = pd.to_numeric(column.astype(object))
    return compare(column, _like(column, value))


def _as_dates(column: pd.Series, values: list[str]) -> pd.Series:
    """Return dates as such, and without their times if the values are whole days."""
    if all(map(_DAY.match, values)) and (order := dates.order_of(column, True)):
        if order == "iso":
            column = pd.to_datetime(column.astype(object), format="ISO8601")
        else:
            column = (
                pd.to_datetime(dates.days(column, order), unit="D")
                .set_axis(column.index)
                .rename(column.name)
            )
        return column.dt.normalize() if all(map(_DAY.fullmatch, values)) else column
    return column


def _like(column: pd.Series, value: str) -> Any:
    """Return a value as a number or a date, as its column has them."""
    is_date = column.dtype.kind == "M"
    form = r"\d{4}-\d\d-\d\d([ T][\d:]+)?" if is_date else r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
    if not re.fullmatch(form, value):
        kind = "dates, written as 2024-05-31" if is_date else "numbers"
        raise ValueError(f"{column.name!r} holds {kind}, and {value!r} is none.")
    if is_date:
        return pd.Timestamp(value, tz=column.dt.tz)
    return column.dtype.type(value) if column.dtype == "float32" else float(value)
