"""Which groups differ, and by how much? A table of contrasts, with what was seen on each side."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._formula.quoting import quoted
from pln_cl._formula.responses import split_outside
from pln_cl._inputs.offsets import compact
from pln_cl._records import Fit, Specification
from pln_cl._results.display.wording import average_words, weight_words
from pln_cl._results.species.comparisons import IN_ORDER, WAYS, combinations, has_order
from pln_cl._results.species.contrasts import Contrast, contrasts, is_pair, testable
from pln_cl._results.species.hypotheses import terms_of_variable
from pln_cl._results.species.rows import joined
from pln_cl._results.species.species_tests import tests_table
from pln_cl._utils.messages import check_choice, listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import InterpretationWarning, LeftOutWarning


def species_contrasts(
    fit: Fit,
    grid: ReferenceGrid,
    term: Any,
    by: Any,
    reference: Any,
    way: str,
    alpha: float,
    adjust: str | None,
    part: str | None,
) -> pd.DataFrame:
    wanted = requested(fit.spec, grid, term, by, reference, way)
    table = tests_table(fit, wanted, alpha, adjust, "contrast", part)
    if uneven := [x for x in wanted[0].averaged(grid) if weight_words(x)]:
        words, name = average_words(uneven), quoted(uneven[0].name)
        table["note"] = joined(np.full(len(table), words), table["note"].to_numpy())
        text = (
            f"These effects are {words}. To weigh its two values equally, write C({name}) in the "
            f"formula; for the effect at each, give by={uneven[0].name!r}."
        )
        warn(text, InterpretationWarning, [x.name for x in uneven])
    if len(wanted[0].parts) > 1 or not wanted[0].first.levels:
        return table
    sides = observed(fit.spec, grid, wanted)
    return pd.concat([table, sides.set_axis(table.index)], axis=1)


def way_of(compare: str | None, pairwise: bool) -> str:
    check_choice("compare", compare, (None, *WAYS))
    if pairwise and compare not in (None, "pairwise"):
        raise ValueError(f"pairwise=True and compare={compare!r} disagree. Keep one.")
    return "pairwise" if pairwise else compare or "reference"


def requested(
    spec: Specification, grid: ReferenceGrid, term: Any, by: Any, reference: Any, way: str
) -> list[Contrast]:
    """Return the contrasts for the arguments of ``species_contrasts``, and warn of any doubts."""
    variables = term_variables(grid, term)
    first, others = variables[0], by_variables(grid, variables, by)
    references = {} if reference is None else {first.name: reference}
    if isinstance(reference, Mapping):
        references = {grid.find(name, "reference").name: x for name, x in reference.items()}
        if stray := references.keys() - {x.name for x in variables}:
            raise ValueError(f"reference names {listing(stray)}, which {term!r} does not compare.")
    for x in variables:
        has_reference = x.name in references and not is_pair(x, variables)
        check_way(spec, x, way if x is first else "reference", has_reference)
        _warn_if_curved(spec, grid, x)
    if first.name in references and way not in ("reference", "pairwise"):
        raise ValueError(f"compare={way!r} has no reference level. Leave out reference.")

    found = contrasts(grid, variables, others, references, {first.name: [way]})
    kept = testable(found)
    partners = grid.partners(*(member.name for x in variables for member in x.members))
    if (idle := [x.name for x in others if x.name not in partners]) and len(kept) == len(found):
        warn(
            f"The model gives {first.name!r} the same effect at each value of {listing(idle)}. "
            f"To let it differ, write {quoted(first.name)} * {quoted(idle[0])} in the formula.",
            InterpretationWarning,
            [first.name, *idle],
        )
    if names := [x.name for x in found if x.is_estimable and not x.is_testable]:
        text = f"The formula sets {listing(names)} to zero, so those are left out."
        warn(text, LeftOutWarning, names)
    if names := [x.name for x in found if not x.is_estimable]:
        text = f"Left out {listing(names)}, which an empty cell leaves without an estimate."
        warn(text, LeftOutWarning, names)
    return kept


def term_variables(grid: ReferenceGrid, term: Any) -> list[Variable]:
    """Return the variables of "a" or "a:b". A list of names is one factor of their combinations."""
    is_list = isinstance(term, list | tuple) and len(term) > 0
    names = term if is_list else [term]
    if isinstance(term, str) and term not in grid.variables:
        names = [name.strip() for name in split_outside(term, ":")]
    found = [grid.find(name, "term") for name in names]
    if len(set(found)) < len(found):
        raise ValueError(f"term={term!r} names a variable twice. Name each once.")
    return [combinations(found)] if is_list and len(found) > 1 else found


def by_variables(grid: ReferenceGrid, variables: list[Variable], by: Any) -> list[Variable]:
    names = [] if by is None else by if isinstance(by, list | tuple) else [by]
    others = list(dict.fromkeys(grid.find(name, "by") for name in names))
    if both := [member.name for x in variables for member in x.members if member in others]:
        raise ValueError(f"by must name another variable than {listing(both)}.")
    return others


def check_way(spec: Specification, variable: Variable, way: str, has_reference: bool) -> None:
    """Refuse to compare a number's levels, and warn of an order that nobody chose."""
    name = quoted(variable.name)
    if not variable.levels and (has_reference or way != "reference"):
        raise ValueError(
            f"{variable.name!r} is a number, which has a slope and no levels to compare. To "
            f"compare its values, write C({name}) in the formula."
        )
    if way in IN_ORDER and variable.parts:
        raise ValueError(f"compare={way!r} needs one factor. Name one, and the other in by.")
    if way in IN_ORDER and not has_order(spec, variable):
        is_sorted = list(variable.levels) == sorted(variable.levels)
        order = "alphabetical order" if is_sorted else "the saved fit's order, its reference first"
        warn(
            f"The levels of {variable.name!r} are taken in {order}: "
            f"{listing(variable.levels, 12)}. If that is not their own, give it in the formula, as "
            f"in C({name}, levels=['first', 'second', 'third']).",
            InterpretationWarning,
            [variable.name],
        )


def _warn_if_curved(spec: Specification, grid: ReferenceGrid, variable: Variable) -> None:
    if grid.is_curved(variable):
        terms = ", ".join(term.name for term in terms_of_variable(spec, variable.name))
        warn(
            f"The effect of {variable.name!r} is a curve, and this is its slope at the mean, "
            f"{variable.mean:.4g}. To ask whether it matters at all, use species_tests({terms!r}); "
            "to see the curve, plot_counts; and for its peak, species_optima.",
            InterpretationWarning,
            [variable.name],
        )


def sites_at(grid: ReferenceGrid, at: Mapping[str, float]) -> Array:
    """(n,): the sites at some values. A number takes those nearer to it than to its other ones."""
    within = np.ones(len(next(iter(grid.variables.values())).values), dtype=bool)
    for other, value in ((grid.variables[name], value) for name, value in at.items()):
        typical = np.array(other.typical)
        within &= typical[np.abs(other.values[:, None] - typical).argmin(axis=1)] == value
    return within


def presence_and_mean(spec: Specification, sites: Array) -> list[Array]:
    """(..., p) twice: over each of some (..., n) masks, and at the median exposure."""
    dataset, sites = spec.dataset, sites.astype(float)
    scaled = spec.counts * np.exp(dataset.median_effort - compact(dataset.log_effort))
    with np.errstate(invalid="ignore"):
        n_counted = sites @ (1.0 - np.isnan(scaled))
        return [sites @ x / n_counted for x in (1.0 * (scaled > 0), np.nan_to_num(scaled))]


def observed(spec: Specification, grid: ReferenceGrid, wanted: Sequence[Contrast]) -> pd.DataFrame:
    """Return each side's share of sites with the species, and mean count at the median exposure.

    The rows are by contrast and species. For differences of differences, the columns with ``_ref``
    are at the second one's reference.
    """

    def sides_of(contrast: Contrast) -> list[Array]:
        cells = itertools.product(*(part.sides for part in contrast.parts[1::-1]))
        return [np.all([sites_at(grid, contrast.at), *cell], axis=0) for cell in cells]

    sides = np.array(list(map(sides_of, wanted))).swapaxes(0, 1)
    found = presence_and_mean(spec, sides)
    ends = ["a", "b", "a_ref", "b_ref"][: len(sides)]
    names = [f"{what}_{end}" for what in ("presence", "mean") for end in ends]
    return pd.DataFrame(np.reshape(found, (len(names), -1)).T, columns=names)
