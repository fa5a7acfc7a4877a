"""Evaluate what a random term needs at each site: its effects' columns, or its coordinates."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import patsy

from pln_cl._formula import design
from pln_cl._formula.factors import check_factors
from pln_cl._formula.quoting import unquoted
from pln_cl._formula.random_terms import Written
from pln_cl._inputs.groups import SiteGroups
from pln_cl._inputs.random_terms import NamedTerm


def right_side(term: Written, variables: Mapping[str, Any]) -> str:
    """Return the right side of a formula for the term's values. A date counts in days."""
    return _right_side(term, (_are_dates(variables.get(unquoted(code))) for code in term.parts))


def possible_right_sides(term: Written) -> set[str]:
    """Return all that `right_side` gives for a term, whichever of its coordinates are dates."""
    choices = itertools.product([False, True], repeat=len(term.parts))
    return {_right_side(term, are_dates) for are_dates in choices}


def _right_side(term: Written, are_dates: Iterable[bool]) -> str:
    # Saved fits are checked against this text, so a change to it needs a migration.
    if term.kind == "groups":
        return term.parts[0]
    columns = [
        f"I(pd.to_datetime({code}, utc=True, format='ISO8601').sub(pd.Timestamp(0, tz='UTC'))"
        " / pd.Timedelta(days=1))"
        if is_date
        else f"I({code})"
        for code, is_date in zip(term.parts, are_dates, strict=True)
    ]
    return " + ".join(["0", *columns])


def patsy_terms(term: Written, code: str) -> list[patsy.Term]:
    terms, offsets = design.parse(code)
    if offsets or not terms:
        fault = "an offset" if offsets else "no effect"
        raise ValueError(f"{term.text} has {fault} before its bar. Write (1 | name) or the like.")
    return terms


def named_term(
    term: Written,
    code: str,
    evaluator: design.Evaluator,
    variables: dict[str, Any],
    sites: pd.Index,
    labels: pd.Series | None,
) -> NamedTerm:
    """Return the term at the sites that are kept."""
    info = evaluator.design_info(patsy_terms(term, code))
    if term.kind == "groups":
        check_factors(info, variables)
    elif len(info.column_names) != len(term.parts) or any(
        about.type != "numerical" for about in info.factor_infos.values()
    ):
        raise ValueError(
            f"{term.text} needs a different number for each coordinate, and not "
            "text or categories. Convert them to numbers; dates may be written as 2024-05-31."
        )
    groups = None if labels is None else SiteGroups.of(labels, term.grouping)
    values = evaluator.matrix(info, sites)
    return NamedTerm(term.text, term.kind, code, values, groups, term.correlated)


def _are_dates(value: Any) -> bool:
    if value is None or getattr(value, "ndim", 1) != 1:
        return False
    values = pd.Series(value).dropna()
    if values.dtype.kind in "biufM":
        return values.dtype.kind == "M"
    return bool(values.astype(str).str.match(r"\d{4}-\d\d-\d\d").all())
