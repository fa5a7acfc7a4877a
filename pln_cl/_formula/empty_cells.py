"""Say why a design's columns are collinear: a gap in the study, or a mistake in the formula."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int

from pln_cl._formula.aliasing import Aliasing, dependent_columns
from pln_cl._formula.design import Evaluator, column_owners
from pln_cl._formula.quoting import plain_name
from pln_cl._inputs.dataset import check_independent
from pln_cl._inputs.groups import label_text
from pln_cl._utils.messages import listing, show, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import DesignWarning

_MOST_NAMED = 12


class _Levels(NamedTuple):
    name: str
    labels: tuple[Any, ...]
    codes: Array


def checked_aliasing(info: patsy.DesignInfo, evaluator: Evaluator, exog: pd.DataFrame) -> Aliasing:
    """Return the columns that empty cells or nesting make needless, and warn. Refuse any others."""
    values, owners = exog.to_numpy(), column_owners(info)
    if not np.isfinite(values).all() or not (found := Aliasing.of(values, owners)):
        return Aliasing()
    if len(exog) <= len(found.implied):  # the model says that the sites are too few
        return Aliasing()
    factors = {
        factor: _Levels(
            plain_name(factor.code),
            about.categories,
            np.asarray(
                categorical_to_int(evaluator.value(factor.code), about.categories, patsy.NAAction())
            ),
        )
        for factor, about in info.factor_infos.items()
        if about.type == "categorical"
    }
    _check_numbers(info, factors, exog)
    _check_twins(info, factors, exog)
    _check_fixed_by_levels(info, factors, found)

    causes: dict[str, list[str]] = {}
    for own in _involved(info, factors, found):
        causes |= _cause(own)
    names = exog.columns[found.dropped]
    lost = f"Part of the design is empty: the sites cannot tell {listing(names)} from the rest."
    note = (
        f"{' '.join(causes) or lost} Comparisons that the sites cannot give are left out. The "
        f"design is fitted without {len(names)} of its columns, as in R, so a single coefficient "
        "may not mean what its name says: read the contrasts."
    )
    warn(note, DesignWarning, [*itertools.chain(*causes.values())] or names)
    return replace(found, note=note)


def _check_numbers(info: patsy.DesignInfo, factors: dict[Any, _Levels], exog: pd.DataFrame) -> None:
    """Refuse numbers that are collinear among themselves."""
    own = [t for t in info.terms if factors.keys().isdisjoint(t.factors)]
    numbers = pd.concat([exog.iloc[:, :0], *(exog.iloc[:, info.slice(t)] for t in own)], axis=1)
    has_levels = any(t.factors and factors.keys() >= set(t.factors) for t in info.terms)
    if patsy.INTERCEPT not in own and has_levels:
        numbers.insert(0, "Intercept", 1.0)
    if 0 < numbers.shape[1] <= len(numbers):
        check_independent(numbers)


def _check_twins(info: patsy.DesignInfo, factors: dict[Any, _Levels], exog: pd.DataFrame) -> None:
    """Refuse two covariates that say the same, however each is coded."""
    ones = np.ones((len(exog), 1))

    def rank(*terms: Any) -> int:
        columns = np.hstack([ones, *(exog.iloc[:, info.slice(t)] for t in terms)])
        return columns.shape[1] - len(dependent_columns(columns))

    ranks = {t: rank(t) for t in info.terms if len(t.factors) == 1}
    for one, other in itertools.combinations(ranks, 2):
        if ranks[one] == ranks[other] == rank(one, other):
            raise ValueError(
                f"The design's columns are collinear: {one.name()!r} and {other.name()!r} are the "
                "same covariate under two names. Drop one of them."
            )


def _check_fixed_by_levels(
    info: patsy.DesignInfo, factors: dict[Any, _Levels], found: Aliasing
) -> None:
    """Refuse a number that the other terms imply, unless an interaction gives it a part."""
    owners = np.delete(column_owners(info), found.dropped)
    for place, term in enumerate(info.terms):
        is_inner = any(set(term.factors) < set(other.factors) for other in info.terms)
        if is_inner or not term.factors or factors.keys() & term.factors:
            continue
        columns = np.flatnonzero(owners == place).tolist()
        if not len(found.estimable(columns, [place], len(owners))):
            linked = {k for terms in _linked(info, found) if place in terms for k in terms}
            others = [info.terms[k].name() for k in sorted(linked - {place})]
            raise ValueError(
                f"The design's columns are collinear: {term.name()!r} is a linear combination of "
                f"{listing(others)}, so it has no effect of its own. Drop it; or if it is constant "
                "in each plot or subject, make those a random term, as in (1 | plot)."
            )


def _linked(info: patsy.DesignInfo, found: Aliasing) -> list[list[int]]:
    """Return, for each column that is left out, the terms that its rule spans."""
    owners = np.delete(column_owners(info), found.dropped)
    rules = zip(found.owners.tolist(), found.implied.T, strict=True)
    return [sorted({own, *owners[shares != 0].tolist()}) for own, shares in rules]


def _involved(
    info: patsy.DesignInfo, factors: dict[Any, _Levels], found: Aliasing
) -> Iterator[list[_Levels]]:
    """Yield the sets of factors in which an empty cell may be the cause, the smallest first."""
    sets: dict[frozenset[Any], list[Any]] = {}
    for places in _linked(info, found):
        own = [[f for f in info.terms[k].factors if f in factors] for k in places]
        pairs = itertools.combinations(dict.fromkeys(itertools.chain(*own)), 2)
        for some in (*map(list, pairs), *own):
            sets.setdefault(frozenset(some), some)
    crossed = [set(term.factors) for term in info.terms]
    said: list[frozenset[Any]] = []
    for key in sorted((key for key in sets if len(key) > 1), key=len):
        levels = [factors[factor] for factor in sets[key]]
        matters = any(key <= term for term in crossed) or _falls_apart(*levels)
        if matters and _cause(levels) and not any(smaller < key for smaller in said):
            said.append(key)
            yield levels


def _falls_apart(one: _Levels, other: _Levels) -> bool:
    """Return whether some levels of two factors are found only with each other."""
    columns = np.hstack([np.eye(len(x.labels))[x.codes] for x in (one, other)])
    return len(dependent_columns(columns)) > 1


def _cause(factors: list[_Levels]) -> dict[str, list[str]]:
    """Return a sentence on some factors' empty cells, with its subjects; or nothing."""
    seen = set(zip(*(x.codes.tolist() for x in factors), strict=True))
    n_empty = math.prod(len(x.labels) for x in factors) - len(seen)
    inner, *outer = sorted(factors, key=lambda x: -len(x.labels))
    if n_empty > _MOST_NAMED / 2 and len(outer) == 1 and len(seen) == len(inner.labels):
        text = f"{inner.name!r} is nested in {outer[0].name!r}: each of its levels is in only one."
        return {text: [inner.name, outer[0].name]}

    def label(value: Any) -> str:
        return show(value) if isinstance(value, str) else label_text(value)

    cells = itertools.product(*(range(len(x.labels)) for x in factors))
    empty = [
        " and ".join(f"{x.name} = {label(x.labels[k])}" for x, k in zip(factors, cell, strict=True))
        for cell in cells
        if cell not in seen
    ]
    more = f"; nor {n_empty - _MOST_NAMED} other combinations" * (n_empty > _MOST_NAMED)
    text = f"Some cells are empty: no site has {'; nor '.join(empty[:_MOST_NAMED])}{more}."
    return {text: empty} if empty else {}
