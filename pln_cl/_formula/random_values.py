"""Evaluate what a random term needs at each site: its effects' columns, or its coordinates."""

from __future__ import annotations

import itertools
from collections.abc import Container, Iterable
from typing import Any

import pandas as pd
import patsy

from pln_cl._formula import dates, design
from pln_cl._formula.factors import check_factors, check_packed
from pln_cl._formula.random_terms import Written
from pln_cl._inputs.groups import SiteGroups
from pln_cl._inputs.random_terms import NamedTerm

# The ways to count a coordinate. Saved fits are checked against these, so none may change.
_AS_NUMBER = "I({})"
_AS_DAYS = {
    "iso": "I(pd.to_datetime({}, utc=True, format='ISO8601').sub(pd.Timestamp(0, tz='UTC'))"
    " / pd.Timedelta(days=1))",
    **{order: f"I(_days({{}}, '{order}'))" for order in dates.ORDERS},
}


def right_side(term: Written, evaluator: design.Evaluator) -> str:
    """Return the right side of a formula for the term's values. A date counts in days."""

    def form(code: str) -> str:
        try:
            value = evaluator.value(code)
        except ValueError:  # the design reports it
            return _AS_NUMBER
        try:
            order = dates.order_of(value, term.kind == "temporal")
        except ValueError as error:
            raise ValueError(f"{term.text}: {error}") from None
        if order:
            dates.warn_if_guessed(value, order, term.text)
        return _AS_DAYS.get(order, _AS_NUMBER)

    return term.parts[0] if term.kind == "groups" else _right_side(term, map(form, term.parts))


def possible_right_sides(term: Written) -> set[str]:
    """Return all that `right_side` gives for a term, whichever of its coordinates are dates."""
    choices = itertools.product([_AS_NUMBER, *_AS_DAYS.values()], repeat=len(term.parts))
    return {term.parts[0] if term.kind == "groups" else _right_side(term, x) for x in choices}


def counts_days(code: str) -> bool:
    return any(form.partition("{}")[0] in code for form in _AS_DAYS.values())


def _right_side(term: Written, forms: Iterable[str]) -> str:
    return " + ".join(["0", *map(str.format, forms, term.parts)])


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
    fixed: Container[str] = (),
) -> NamedTerm:
    """Return the term at the sites that are kept. ``fixed`` is the code of the fixed factors."""
    info = evaluator.design_info(patsy_terms(term, code))
    if term.kind == "groups":
        check_factors(info, variables)
        for factor, about in info.factor_infos.items():
            if about.type == "numerical" and factor.code not in fixed:  # those are checked
                check_packed(factor.code, evaluator)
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
