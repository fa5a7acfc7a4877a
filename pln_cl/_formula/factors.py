"""Notice numbers or dates that were taken as factors, and factors with too few levels."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int

from pln_cl._formula import dates
from pln_cl._formula.design import Evaluator, Term, names_in
from pln_cl._formula.quoting import plain_name, quoted, unquoted
from pln_cl._inputs.groups import label_text
from pln_cl._utils.messages import listing, show, warn
from pln_cl.exceptions import FormulaWarning, LeftOutWarning, SmallSampleWarning

# A fixed factor with m sites per level makes the latent variances too small by about 1/m.
_MANY_LEVELS, _FEW_SITES_PER_LEVEL = 6, 5
_GROUPS = re.compile(r"subj|id$|plot|site|cage|mouse|patient|block|station", re.IGNORECASE)
_MOST_COMPARED = 12  # a factor with more levels is for blocks, of which some may well be small
_GAP = re.compile(
    r"|[-?.]+|n[./]?a\.?|n\.d\.?|nan|null|#n/a|<na>|-?999+(\.0)?|no[ _]data|(missing|unknown)(:.*)?"
    r"|unspecified|not[ _](collected|provided|available|applicable|recorded|reported|known)",
    re.IGNORECASE,
)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR = r"(19|20)\d\d"
_DAY_OR_MONTH_FIRST = r"[0-3]?\d([-/.])[0-3]?\d\1((19|20)?\d\d)"
_DATE = re.compile(
    rf"(?:{_DAY_OR_MONTH_FIRST}|{_YEAR}[-/.][01]?\d[-/.][0-3]?\d|{_YEAR}[-/](0\d|1[0-2])"
    rf"|[0-3]?\d[-/. ]*{_MONTH}[-/, ]*\d\d(\d\d)?|{_MONTH}[- ]([0-3]?\d,? )?{_YEAR})"
    r"([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)


def check_factors(info: patsy.DesignInfo, variables: dict[str, Any]) -> None:
    """Refuse a factor with one level, and warn of one that looks like numbers or dates."""
    for factor, about in info.factor_infos.items():
        if about.type != "categorical":
            continue
        levels = pd.Series(about.categories, dtype=object)
        if len(levels) < 2:
            raise ValueError(
                f"{factor.code!r} has the one level {listing(levels)} at the sites that are used, "
                f"so it is collinear with the intercept. Take it out: {_without(factor, info)}"
            )
        name = unquoted(factor.code)
        dtype = getattr(variables.get(name), "dtype", None)
        if not factor.code.startswith("C(") and not isinstance(dtype, pd.CategoricalDtype):
            _check_levels(factor.code, levels)


def check_levels(info: patsy.DesignInfo, evaluator: Evaluator) -> None:
    """Warn of a level that stands for a gap or has one site, and of dates packed into numbers."""
    for factor, about in info.factor_infos.items():
        name, value = plain_name(factor.code), evaluator.value(factor.code)
        if about.type != "categorical":
            check_packed(factor.code, evaluator)
            if np.ndim(value) != 1 or len(labels := np.unique(value)) != 2:
                continue
            codes = np.searchsorted(labels, value)
        else:
            labels = np.array(about.categories, dtype=object)
            codes = np.asarray(categorical_to_int(value, about.categories, patsy.NAAction()))
        sizes = np.bincount(codes, minlength=len(labels))
        is_gap = np.array([bool(_GAP.fullmatch(str(x).strip())) for x in labels])
        is_gap &= ~np.isin(labels, ["Na", "-"] if "+" in labels.tolist() else ["Na"])  # sodium
        are_numbers = pd.to_numeric(pd.Series(labels[~is_gap]), errors="coerce").notna().all()
        is_stray = are_numbers and not any(
            isinstance(x, Real) for x in labels
        )  # as in check_factors
        if is_gap.any() and not is_stray:
            message = (
                f"{name!r} has the level {listing(labels[is_gap])} at {sizes[is_gap].sum()} sites, "
                "which is compared like any other. If it marks a gap, make it NaN, or give it to "
                "--missing."
            )
            warn(message, FormulaWarning, labels[is_gap])
        is_lone = (sizes == 1) & ~is_gap
        if is_lone.any() and len(labels) <= _MOST_COMPARED and sizes.max() > 2:
            message = (
                f"Only one site has {name} = {listing(labels[is_lone])}, so a comparison with it "
                "rests on that site alone. If it is misspelt, correct it; otherwise merge it with "
                "another level, or leave the site out."
            )
            warn(message, SmallSampleWarning, labels[is_lone])


def check_packed(code: str, evaluator: Evaluator) -> None:
    """Warn of a slope on numbers such as 20200701."""
    for name in names_in([code]) if "to_datetime" not in code and "//" not in code else ():
        with suppress(ValueError):  # it is no variable, or its order is in doubt
            value = evaluator.value(quoted(name))
            is_number = isinstance(value, pd.Series) and value.dtype.kind in "iuf"
            if is_number and (form := _packed_form(value)):
                text = quoted(name) + ".map('{:08.0f}'.format)" * form.endswith("Y")
                message = (
                    f"{name!r} holds dates such as {value.iloc[0]:.0f}, which as numbers jump at "
                    f"each month's or year's end. For a trend by day, write center(pd.to_datetime("
                    f"{text}, format={form!r}).map(pd.Timestamp.toordinal))."
                )
                warn(message, FormulaWarning, [name])


def _packed_form(value: pd.Series) -> str:
    """Return the format of numbers that are all dates with a year of four digits."""
    texts = value.dropna().map(label_text)
    if not (order := dates.order_of(value, True)):
        return ""
    if texts.str.fullmatch(r"(19|20)\d\d(0\d|1[0-2])").all():
        return "%Y%m" * (texts.str[:4].nunique() > 1)
    forms = {"ymd": "%Y%m%d", "dmy": "%d%m%Y", "mdy": "%m%d%Y"}
    return forms[order] * bool(texts.str.len().isin([7, 8]).all())


def check_lost_levels(info: patsy.DesignInfo, before: dict[str, Any], used: dict[str, Any]) -> None:
    """Warn if gaps in other covariates have cost a whole level, as a control's blank dose does."""
    names = (plain_name(x.code) for x, y in info.factor_infos.items() if y.type == "categorical")
    for name in (name for name in names if isinstance(used.get(name), pd.Series)):
        levels = before[name].dropna().drop_duplicates()
        if len(lost := levels[~levels.isin(used[name])]):
            message = (
                f"The rows that were dropped are all those with {name} = {listing(lost)}, so no "
                "result is about them. If a blank there means none, as for a control's dose, "
                "write 0."
            )
            warn(message, LeftOutWarning, lost)


def _without(factor: Any, info: patsy.DesignInfo) -> str:
    """Return what the terms come to, once a factor is taken out of each."""
    terms = (":".join(x.code for x in term.factors if x != factor) for term in info.terms)
    return f"the terms are then {' + '.join(filter(None, dict.fromkeys(terms))) or '1'}"


def _check_levels(code: str, levels: pd.Series) -> None:
    text = levels[pd.to_numeric(levels.astype(str), errors="coerce").isna()]
    start = f"{code!r} is taken as a factor with {len(levels)} levels, because"
    if 2 * sum(map(_is_date, levels)) > len(levels):
        message = (
            f"{start} it holds dates. For a trend by day, write {_days(code, levels)}; to keep the "
            f"factor, write C({code})."
        )
        warn(message, FormulaWarning, [code])
    elif levels.astype(str).str.fullmatch(r"[-+]?\d+(,\d+)?").all() and len(text):
        message = (
            f"{start} it holds {show(text.iloc[0])}. If that is a number, read the file with "
            f"decimal=',' or --decimal; if it is a code, write C({code})."
        )
        warn(message, FormulaWarning, [code])
    elif len(text) < len(levels) / 2:
        cause = f"it holds {show(text.iloc[0])}" if len(text) else "its numbers are stored as text"
        message = f"{start} {cause}. Convert it to numbers, or write C({code}) if it is a factor."
        warn(message, FormulaWarning, [code])
    alike = levels[levels.astype(str).str.casefold().str.strip(" .").duplicated(keep=False)]
    if len(alike):
        message = (
            f"{code!r} has the levels {listing(alike)}, which differ only in case or padding. "
            f"Spell them alike, or write C({code}) if they are distinct."
        )
        warn(message, FormulaWarning, alike)


def _is_date(level: Any) -> bool:
    if isinstance(level, str):
        return _DATE.fullmatch(level.strip()) is not None
    return isinstance(level, datetime.date | np.datetime64 | pd.Period)


def _days(code: str, levels: pd.Series) -> str:
    """Return a term for a date's number of days, which new data would code alike."""
    if isinstance(levels.iloc[0], pd.Period):
        return f"center(pd.PeriodIndex({code}).asfreq('D', 'start').asi8)"
    fields = [re.split("[-/.]", str(x)) for x in levels if re.match(_DAY_OR_MONTH_FIRST, str(x))]
    day_first = bool(fields) and all(int(field[1]) <= 12 for field in fields)
    option = ", dayfirst=True" if day_first else ""
    term = f"center(pd.to_datetime({code}{option}).map(pd.Timestamp.toordinal))"
    doubtful = day_first and all(int(field[0]) <= 12 for field in fields)
    return term + (", without dayfirst if the month comes first" if doubtful else "")


def hint_at_groups(terms: list[Term], n_sites: int) -> None:
    """Notice a factor, such as a subject, that spends a coefficient on every few sites."""
    for term in terms:
        if len(term.levels) >= _MANY_LEVELS and n_sites <= _FEW_SITES_PER_LEVEL * len(term.levels):
            name, n_levels = plain_name(term.factors[0]), len(term.levels)
            remedy = f"For subjects, plots or the like, write (1 | {term.factors[0]}) instead."
            if _are_measured(term):
                remedy = (
                    "Its levels are numbers. If they are measurements, make it a number: write "
                    f"pd.to_numeric({quoted(name)}.astype(object), errors='coerce') in its place."
                )
            message = (
                f"{term.name!r} has {n_levels} levels for {n_sites} sites. As a fixed term that "
                f"makes the latent variances too small, and p-values too small. {remedy}"
            )
            warn(message, FormulaWarning, [term.name])


def _are_measured(term: Term) -> bool:
    """Return whether a factor's levels are numbers that no C() asked for, and no serial ones."""
    numbers = pd.to_numeric(pd.Series(term.levels), errors="coerce").dropna()
    if term.factors[0].startswith("C(") or len(numbers) < 0.8 * len(term.levels):
        return False
    return not _GROUPS.search(term.name) and not (np.diff(np.sort(numbers)) == 1).all()
