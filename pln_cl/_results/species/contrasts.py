"""The comparisons that a variable allows, each as weights on the design's columns."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._formula.quoting import quoted
from pln_cl._inputs.offsets import compact
from pln_cl._records import Fit, Specification
from pln_cl._results.display.wording import average_words, versus
from pln_cl._results.lookup import main_terms, term_of
from pln_cl._results.species.hypotheses import (
    Average,
    Hypothesis,
    hypotheses,
    independent,
    siblings,
    whole_variable,
)
from pln_cl._results.species.species_tests import tests_table
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import InterpretationWarning, LeftOutWarning


@dataclass(frozen=True, eq=False)
class Contrast(Hypothesis):
    """One level against another, or a number's slope.

    Attributes
    ----------
    levels : tuple of str
        The level, and its reference. A slope has none.
    at, where : dict, str
        The other variables' values, and words such as "day = 82". Both are empty for the average.
    step, step_words : float, str
        For a slope, a round change to quote it for, such as "rises by 10" or "doubles".
    """

    variable: str
    levels: tuple[str, ...]
    at: dict[str, float]
    where: str
    step: float = 1.0
    step_words: str = ""

    @property
    def title(self) -> str:
        words = versus(self.variable, self.levels)
        return f"{words}, where {self.where}" if self.where else words

    def averaged_title(self, grid: ReferenceGrid) -> str:
        """Return the title, with what the effect is averaged over."""
        others = grid.partners(grid.find(self.variable, "term").name) if not self.where else []
        words = average_words({name: bool(grid.variables[name].levels) for name in others})
        return f"{self.title}, {words}" if words else self.title


def species_contrasts(
    fit: Fit,
    grid: ReferenceGrid,
    term: Any,
    by: Any,
    reference: Any,
    pairwise: bool,
    alpha: float,
    adjust: str | None,
    part: str | None = None,
) -> pd.DataFrame:
    wanted, variable = contrasts(grid, term, by, reference, pairwise), grid.find(term, "term")
    if grid.is_curved(variable):
        used = [p.columns.start for p in grid.products if variable.name in p.inputs]
        terms = dict.fromkeys(term_of(fit.spec, j).name for j in used)
        warn(
            f"The effect of {variable.name!r} is a curve, and this is its slope at the mean, "
            f"{variable.mean:.4g}. To ask whether it matters at all, use "
            f"species_tests({', '.join(terms)!r}); to see the curve, plot_counts.",
            InterpretationWarning,
            [variable.name],
        )
    table = tests_table(fit, wanted, alpha, adjust, "contrast", part)
    if not variable.levels:
        return table
    sides = pd.concat([observed(fit.spec, grid, contrast) for contrast in wanted])
    return pd.concat([table, sides.set_axis(table.index)], axis=1)


def contrasts(
    grid: ReferenceGrid, term: Any, by: Any = None, reference: Any = None, pairwise: bool = False
) -> list[Contrast]:
    """Return the contrasts for the arguments of ``species_contrasts``."""
    variable, others = grid.find(term, "term"), by_variables(grid, term, by)
    if idle := [x.name for x in others if x.name not in grid.partners(variable.name)]:
        warn(
            f"The model gives {variable.name!r} the same effect at each value of {listing(idle)}. "
            f"To let it differ, write {quoted(variable.name)} * {quoted(idle[0])} in the formula.",
            InterpretationWarning,
            [variable.name, *idle],
        )
    if not variable.levels and (reference is not None or pairwise):
        raise ValueError(
            f"{variable.name!r} is a number, which has a slope and no levels to compare. To "
            f"compare its values, write C({quoted(variable.name)}) in the formula."
        )
    found = []
    for values in itertools.product(*(x.typical for x in others)):
        at = {other.name: value for other, value in zip(others, values, strict=True)}
        where = ", ".join(f"{x.name} = {x.text(at[x.name])}" for x in others)
        if variable.levels:
            pairs = _pairs(variable, reference, pairwise)
            found += [_difference(grid, variable, pair, at, where) for pair in pairs]
        else:
            found.append(_slope(grid, variable, at, where))
    if fixed := [contrast.name for contrast in found if not contrast.weights.any()]:
        if len(fixed) == len(found):
            raise ValueError(
                f"The formula sets {listing(fixed)} to zero, so nothing can be tested."
            )
        warn(
            f"The formula sets {listing(fixed)} to zero, so those are left out.",
            LeftOutWarning,
            fixed,
        )
    return [contrast for contrast in found if contrast.weights.any()]


def sides_of(grid: ReferenceGrid, contrast: Contrast) -> tuple[Array, Array]:
    """(n,) twice: the sites at the level and at its reference, or above and below the median.

    A number in ``at`` takes the sites that are nearer to that value than to its other ones.
    """
    variable = grid.find(contrast.variable, "term")
    within = np.ones(len(variable.values), dtype=bool)
    for other, value in ((grid.variables[name], value) for name, value in contrast.at.items()):
        typical = np.array(other.typical)
        within &= typical[np.abs(other.values[:, None] - typical).argmin(axis=1)] == value
    if contrast.levels:
        a, b = (variable.values == variable.levels.index(x) for x in contrast.levels)
        return a & within, b & within
    middle = np.median(variable.values)
    high = variable.values > middle if middle < variable.values.max() else variable.values == middle
    return high & within, ~high & within


def observed(spec: Specification, grid: ReferenceGrid, contrast: Contrast) -> pd.DataFrame:
    """Return each side's share of sites with the species, and mean count at the median exposure."""
    dataset, sides = spec.dataset, np.array(sides_of(grid, contrast), dtype=float)
    scaled = spec.counts * np.exp(dataset.median_effort - compact(dataset.log_effort))
    with np.errstate(invalid="ignore"):
        n_counted = sides @ ~np.isnan(scaled)
        found = [*(sides @ (scaled > 0) / n_counted), *(sides @ np.nan_to_num(scaled) / n_counted)]
    return pd.DataFrame(
        np.transpose(found), spec.species, ["presence_a", "presence_b", "mean_a", "mean_b"]
    )


def questions(spec: Specification) -> list[Hypothesis]:
    """Return the tests to lead with.

    They are the default ones, with a curve's terms together, and the averages in interactions.
    """
    found, main, grid = {}, main_terms(spec), spec.known_grid
    for term in spec.terms:
        if term in main:
            (question,) = hypotheses(spec, ", ".join(x.name for x in whole_variable(spec, term)))
            found[question.name] = question
        elif grid and len(term.factors) == 1 and not any(x in main for x in siblings(spec, term)):
            with suppress(ValueError):  # the term has no one variable, or cannot be computed
                question = _average(*grid.about(term.factors[0]))
                found[question.name] = question
    return list(found.values())


def oriented(question: Hypothesis, wanted: Iterable[Contrast]) -> Hypothesis:
    """Return a question, turned round if one of some contrasts is its opposite."""
    for contrast in wanted:
        if len(question.weights) == 1 and np.allclose(question.weights, -contrast.weights, atol=0):
            more: Any = {"compared": (contrast.variable, contrast.levels)}
            return replace(
                question, weights=contrast.weights, **more if isinstance(question, Average) else {}
            )
    return question


def _average(grid: ReferenceGrid, variable: Variable) -> Average:
    others = {name: bool(grid.variables[name].levels) for name in grid.partners(variable.name)}
    if grid.is_curved(variable):
        first, *values = grid.spanning_values(variable)
        compared, rows = None, [_change(grid, variable, (x, first), {}) for x in values]
    else:
        own = contrasts(grid, variable.name)
        compared = (own[0].variable, own[0].levels) if len(own) == 1 else None
        rows = [contrast.weights for contrast in own]
    weights = independent(np.vstack(rows))
    return Average(f"{variable.name}, on average", weights, variable.name, compared, others)


def by_variables(grid: ReferenceGrid, term: Any, by: Any) -> list[Variable]:
    if by is None:
        by = []
    names = by if isinstance(by, list | tuple) else [by]
    others = list(dict.fromkeys(grid.find(name, "by") for name in names))
    if grid.find(term, "term") in others:
        raise ValueError(f"by must name another variable than {term!r}.")
    return others


def _pairs(variable: Variable, reference: Any, pairwise: bool) -> list[tuple[int, int]]:
    first = variable.reference if reference is None else variable.place(reference)
    order = [first, *(place for place in range(len(variable.levels)) if place != first)]
    return [(b, a) for a, b in itertools.combinations(order, 2) if pairwise or a == first]


def _difference(
    grid: ReferenceGrid, variable: Variable, pair: tuple[int, int], at: dict[str, float], where: str
) -> Contrast:
    levels = tuple(variable.levels[place] for place in pair)
    name, weights = " vs ".join(levels), _change(grid, variable, pair, at)
    return Contrast(_label(name, where), weights, variable.name, levels, at, where)


def _slope(grid: ReferenceGrid, variable: Variable, at: dict[str, float], where: str) -> Contrast:
    """Return the slope on the number itself, or on its one transformation, such as its log."""
    (factor, *more), x = [f for f in grid.factors if variable.name in f.inputs], variable.values
    is_alone = not more and len(factor.inputs) == 1 and factor.n_columns == 1
    is_transformed = is_alone and factor.kind == "curve"
    name = factor.name if is_transformed else variable.name
    values = factor.fitted[:, 0] if is_transformed else x
    if is_alone:  # the columns are linear in the values, so any two give the slope
        ends = x[[values.argmax(), values.argmin()]]
        weights = _change(grid, variable, ends, at) / np.ptp(values)
    else:
        ends = variable.beside_the_mean
        weights = _change(grid, variable, ends, at) / (ends[0] - ends[1])

    label = _label(name, where)
    if is_transformed and x.min() > 0:
        doubling, rest = np.polyfit(np.log2(x), values, 1)
        if doubling > 0 and np.allclose(values, doubling * np.log2(x) + rest):
            return Contrast(label, weights, variable.name, (), at, where, doubling, "doubles")
    step = np.ptp(values) if len(np.unique(values)) == 2 else 10 ** np.log10(values.std()).round()
    return Contrast(label, weights, name, (), at, where, float(step), f"rises by {step:g}")


def _label(name: str, where: str) -> str:
    return f"{name} | {where}" if where else name


def _change(grid: ReferenceGrid, variable: Variable, ends: Any, at: dict[str, float]) -> Array:
    """(1, d): the difference between the mean rows at two values, with rounding taken out."""
    one, other = (grid.mean_row(at | {variable.name: end}, variable.name) for end in ends)
    unchanged = np.abs(one - other) <= 1e-14 * np.maximum(np.abs(one), np.abs(other))
    return np.where(unchanged, 0, one - other)[None]
