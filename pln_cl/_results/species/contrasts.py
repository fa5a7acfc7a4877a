"""The comparisons that a variable allows, each as weights on the design's columns."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._formula.quoting import quoted
from pln_cl._inputs.groups import label_text
from pln_cl._records import Fit
from pln_cl._results.display.wording import versus
from pln_cl._results.lookup import term_of
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._results.species.species_tests import tests_table
from pln_cl._utils.messages import listing, show, suggestion, warn
from pln_cl._utils.typing import Array

MOST_VALUES = 12  # a number in ``by`` with more distinct values is taken at three quantiles
_TYPICAL = 0.1, 0.5, 0.9


@dataclass(frozen=True, eq=False)
class Contrast(Hypothesis):
    """One level against another, or a number's slope.

    Attributes
    ----------
    variable : str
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


def species_contrasts(
    fit: Fit,
    grid: ReferenceGrid,
    term: Any,
    by: Any,
    reference: Any,
    pairwise: bool,
    alpha: float,
    adjust: str | None,
) -> pd.DataFrame:
    wanted, variable = contrasts(grid, term, by, reference, pairwise), grid.find(term, "term")
    if is_curved(grid, variable):
        used = [p.columns.start for p in grid.products if variable.name in p.inputs]
        terms = dict.fromkeys(term_of(fit.spec, j).name for j in used)
        warn(
            f"The effect of {variable.name!r} is a curve, and this is its slope at the mean, "
            f"{variable.values.mean():.4g}. To ask whether it matters at all, use "
            f"species_tests({', '.join(terms)!r}); to see the curve, plot_counts.",
            ValueWarning,
        )
    return tests_table(fit, wanted, alpha, adjust, "contrast")


def contrasts(
    grid: ReferenceGrid, term: Any, by: Any = None, reference: Any = None, pairwise: bool = False
) -> list[Contrast]:
    """Return the contrasts for the arguments of ``species_contrasts``."""
    variable, others = grid.find(term, "term"), by_variables(grid, term, by)
    if idle := [x.name for x in others if x.name not in grid.partners(variable.name)]:
        warn(
            f"The model gives {variable.name!r} the same effect at each value of {listing(idle)}. "
            f"To let it differ, write {quoted(variable.name)} * {quoted(idle[0])} in the formula.",
            ValueWarning,
        )
    if not variable.levels and (reference is not None or pairwise):
        raise ValueError(
            f"{variable.name!r} is a number, which has a slope and no levels to compare. To "
            f"compare its values, write C({quoted(variable.name)}) in the formula."
        )
    found = []
    for values in itertools.product(*map(by_values, others)):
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
        warn(f"The formula sets {listing(fixed)} to zero, so those are left out.", ValueWarning)
    return [contrast for contrast in found if contrast.weights.any()]


def by_variables(grid: ReferenceGrid, term: Any, by: Any) -> list[Variable]:
    if by is None:
        by = []
    names = by if isinstance(by, list | tuple) else [by]
    others = list(dict.fromkeys(grid.find(name, "by") for name in names))
    if grid.find(term, "term") in others:
        raise ValueError(f"by must name another variable than {term!r}.")
    return others


def by_values(variable: Variable) -> list[float]:
    """Return the levels, a number's few values, or its typical low, middle and high ones."""
    values = np.unique(variable.values)
    if not variable.levels and len(values) > MOST_VALUES:
        digits = 1 - int(np.floor(np.log10(variable.values.std())))
        values = np.quantile(variable.values, _TYPICAL).round(digits).clip(*values[[0, -1]])
    return np.unique(values).tolist()


def level_place(levels: tuple[str, ...], level: Any, name: str) -> int:
    """Return where a level stands. 82, 82.0 and "82" are the same."""
    for text in (label_text(level), str(level).removesuffix(".0")):
        if text in levels:
            return levels.index(text)
    raise ValueError(
        f"{name!r} has no level {show(level)}. Its levels are {listing(levels, 12)}."
        f"{suggestion(level, levels)}"
    )


def _pairs(variable: Variable, reference: Any, pairwise: bool) -> list[tuple[int, int]]:
    first = variable.reference
    if reference is not None:
        first = level_place(variable.levels, reference, variable.name)
    order = [first, *(place for place in range(len(variable.levels)) if place != first)]
    return [(b, a) for a, b in itertools.combinations(order, 2) if pairwise or a == first]


def _difference(
    grid: ReferenceGrid, variable: Variable, pair: tuple[int, int], at: dict[str, float], where: str
) -> Contrast:
    levels = tuple(variable.levels[place] for place in pair)
    name, weights = " vs ".join(levels), _change(grid, variable, pair, at)
    return Contrast(_label(name, where), weights, variable.name, levels, at, where)


def is_curved(grid: ReferenceGrid, variable: Variable) -> bool:
    """Return whether a number's effect has no one slope, as with a square or a spline."""
    own = [factor for factor in grid.factors if variable.name in factor.inputs]
    if variable.levels or all(f.is_linear or len(f.inputs) > 1 for f in own):
        return False
    return len(own) > 1 or own[0].n_columns > 1


def _slope(grid: ReferenceGrid, variable: Variable, at: dict[str, float], where: str) -> Contrast:
    """Return the slope on the number itself, or on its one transformation, such as its log."""
    (factor, *more), x = [f for f in grid.factors if variable.name in f.inputs], variable.values
    is_alone = not more and len(factor.inputs) == 1 and factor.n_columns == 1
    is_transformed = is_alone and not factor.is_linear
    name = factor.name if is_transformed else variable.name
    values = factor.evaluate({variable.name: x})[:, 0] if is_transformed else x
    if is_alone:  # the columns are linear in the values, so any two give the slope
        ends = x[[values.argmax(), values.argmin()]]
        weights = _change(grid, variable, ends, at) / np.ptp(values)
    else:
        ends = x.mean() + 1e-4 * x.std() * np.array([1, -1])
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
