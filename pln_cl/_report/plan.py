"""What a report compares. This needs no fit."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from pln_cl._formula.grid import MOST_VALUES, ReferenceGrid, Variable
from pln_cl._records import Specification
from pln_cl._results.species.comparisons import EARLIER, IN_ORDER, WAYS, combinations, has_order
from pln_cl._results.species.contrasts import Contrast, contrasts
from pln_cl._results.species.species_contrasts import check_way
from pln_cl._utils.messages import check_choice, warn
from pln_cl.exceptions import LeftOutWarning

_MOST_CONTRASTS = 100  # of one variable within the levels of others, or of one interaction
_TIME = re.compile(r"time|year|month|week|day|date|period|phase|visit|season|^age", re.IGNORECASE)
_LATER = re.compile(r"(after|post)\b|(19|20)\d\d$", re.IGNORECASE)


class Wishes(NamedTuple):
    """The user's references and ways to compare, by variable. None stands for all the others."""

    references: dict[str, Any]
    ways: dict[str | None, list[str]]

    @classmethod
    def of(cls, reference: Mapping[str, Any] | None, compare: Any, pairwise: bool) -> Wishes:
        given = compare if isinstance(compare, Mapping) else {None: compare or []}
        ways = {name: [own] if isinstance(own, str) else list(own) for name, own in given.items()}
        ways[None] = ways.get(None, []) + ["pairwise"] * bool(pairwise)
        for way in itertools.chain(*ways.values()):
            check_choice("compare", way, WAYS)
        return cls(dict(reference or {}), ways)


class Comparisons(NamedTuple):
    """The contrasts of a variable or an interaction: on average, and within other variables."""

    variables: list[Variable]
    partners: list[str]
    ways: list[str]
    contrasts: list[Contrast]

    @property
    def name(self) -> str:
        return ":".join(x.name for x in self.variables)


def curves(grid: ReferenceGrid) -> list[Variable]:
    return [variable for variable in grid.variables.values() if grid.is_curved(variable)]


def plan_comparisons(spec: Specification, wishes: Wishes) -> list[Comparisons]:
    """Return what to compare, the variables that the user named first."""
    grid = spec.grid({})
    references = {grid.find(x, "reference").name: y for x, y in wishes.references.items()}
    asked = {grid.find(x, "compare").name: own for x, own in wishes.ways.items() if x is not None}
    named = [*references, *asked]
    ways = _ways(spec, grid, references, asked, wishes.ways[None])
    order = list(dict.fromkeys([*named, *(x for x in ways if ways[x] != ["reference"]), *ways]))

    def planned(variables: list[Variable]) -> Iterator[Comparisons]:
        names = [member.name for x in variables for member in x.members]
        partners, name = grid.partners(*names), ":".join(names)
        try:
            found = contrasts(grid, variables, (), references, ways)
            by = [grid.variables[other] for other in partners]
            within = contrasts(grid, variables, by, references, ways) if by else []
        except ValueError as error:
            if name in named:
                raise
            _leave_out(name, f": {error}")
            return
        found, within = ([x for x in own if x.is_testable] for own in (found, within))
        if len(variables) > 1 and len(found) > _MOST_CONTRASTS:
            _leave_out(name, f", as there are {len(found)} of them.")
            return
        if len(within) > _MOST_CONTRASTS:
            _leave_out(name, f" within other variables, as there are {len(within)} of them.")
            within = []
        if found or within:
            own = ways.get(variables[0].name, ["reference"])
            yield Comparisons(variables, partners, own, found + within)
        elif len(variables) == 1:
            _leave_out(name, ": the design cannot give them apart from the other terms.")

    compared = []
    for variable in (grid.variables[name] for name in order):
        if variable.name not in named and len(variable.levels) > MOST_VALUES:
            _leave_out(
                variable.name, ", which has many levels. To have them, give it a --reference."
            )
        elif not grid.is_curved(variable):  # the test of a curve's terms together stands for it
            compared.append(variable)
    singles = ([x] for x in (*_with_controls(grid, compared), *compared))
    return [
        own for each in (*singles, *_interactions(grid, compared, ways)) for own in planned(each)
    ]


def _ways(
    spec: Specification,
    grid: ReferenceGrid,
    references: dict[str, Any],
    asked: dict[str, list[str]],
    general: list[str],
) -> dict[str, list[str]]:
    """Return each variable's ways to compare. A general one goes only where it means something."""
    factors = [x for x in grid.variables.values() if x.levels and x.name not in asked]
    ordered = [x for x in factors if has_order(spec, x)] or factors
    ordered = [x for x in ordered if len(x.levels) > 2] or ordered
    if not factors and not asked and set(general) - {"reference", "pairwise"}:
        raise ValueError(
            f"compare={general[0]!r} needs a factor, and the formula has none. To compare a "
            "number's values, write C(name)."
        )
    ways = {}
    for x in grid.variables.values():
        suits = {way: x in ordered if way in IN_ORDER else len(x.levels) > 2 for way in general}
        own = list(dict.fromkeys(asked.get(x.name) or (way for way in general if suits[way])))
        if not own or (x.name in references and not {"reference", "pairwise"} & set(own)):
            own.append("reference")
        for way in own:
            check_way(spec, x, way, x.name in references)
        ways[x.name] = own
    return ways


def _interactions(
    grid: ReferenceGrid, compared: list[Variable], ways: dict[str, list[str]]
) -> Iterator[list[Variable]]:
    """Yield the variables of each interaction. A time comes last, as the change to be compared."""

    def is_time(x: Variable) -> tuple[bool, bool, bool]:
        is_dated = any(EARLIER.match(level) or _LATER.match(level) for level in x.levels)
        is_in_order = bool(set(ways[x.name]) & set(IN_ORDER))
        return is_dated or bool(_TIME.search(x.name)), is_in_order, not x.levels

    sets = {frozenset(product.inputs) for product in grid.products if len(product.factors) > 1}
    found = ([x for x in compared if x.name in names] for names in sets)
    whole = {
        tuple(own) for own, names in zip(found, sets, strict=True) if len(own) == len(names) > 1
    }
    for own in sorted(whole, key=lambda own: (len(own), list(map(compared.index, own)))):
        yield sorted(own, key=is_time)


def _with_controls(grid: ReferenceGrid, compared: list[Variable]) -> Iterator[Variable]:
    """Yield the combinations of two variables, if a control has a value of both to itself."""
    few = [x for x in compared if len(np.unique(x.values)) <= MOST_VALUES] if grid.aliasing else []
    for pair in itertools.combinations(sorted(few, key=lambda x: not x.levels), 2):
        cells = np.unique(np.column_stack([x.values for x in pair]), axis=0)
        is_alone = ((cells[:, None] == cells).sum(axis=1) == 1).all(axis=1)
        if pair[0].levels and is_alone.sum() == 1:
            is_dose = any(re.match(r"[\d.]+$", level) for level in pair[0].levels)
            yield combinations(list(pair[::-1] if is_dose and pair[1].levels else pair))


def _leave_out(name: str, why: str) -> None:
    warn(f"Left out the comparisons of {name!r}{why}", LeftOutWarning, [name])
