"""The ways to compare one variable's values, each as weights on those values.

They are those of R's emmeans: trt.vs.ctrl, revpairwise, consec and del.eff, and poly's first.
"""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pln_cl._formula.grid import MOST_VALUES, ReferenceGrid, Variable
from pln_cl._records import Specification
from pln_cl._results.display.wording import REST, directions, sides, versus
from pln_cl._utils.typing import Array

WAYS = ("reference", "pairwise", "successive", "trend", "rest")
IN_ORDER = ("successive", "trend")
EARLIER = re.compile(r"(before|pre(treat\w*|test|op)?|baseline)(?![a-z])", re.IGNORECASE)
_NUMBER = re.compile(r"((?<![\w.])-?\d+\.?\d*|\d+\.?\d*)")


@dataclass(frozen=True, eq=False)
class Comparison:
    """The sum of ``weights`` over a variable's values, divided by ``per``.

    Attributes
    ----------
    label : str
        The variable as it is compared, such as ``log(x)``.
    levels : tuple of str
        The level, and what it is compared with. A slope or a trend has none.
    step, step_words : float, str
        For a slope or a trend, a round change to quote it for, such as "rises by 10" or "doubles".
    """

    variable: Variable
    label: str
    weights: dict[float, float]
    per: float = 1.0
    levels: tuple[str, ...] = ()
    step: float = 1.0
    step_words: str = ""

    @property
    def is_trend(self) -> bool:
        return bool(self.variable.levels) and not self.levels

    @property
    def name(self) -> str:
        return " vs ".join(self.levels) or ("trend" if self.is_trend else self.label)

    @property
    def words(self) -> str:
        return f"the trend over {self.label}" if self.is_trend else versus(self.label, self.levels)

    @property
    def change_words(self) -> str:
        """Words for it as a change, which a difference of differences then compares."""
        if self.levels:
            return (
                f"the change from {self.side_words[1].replace(' = ', ' ', 1)} to {self.levels[0]}"
            )
        return self.words if self.is_trend else f"the change with {self.label}"

    @property
    def directions(self) -> tuple[str, str]:
        """Words for a positive value, and for a negative one."""
        if self.is_trend:
            return f"rising over {self.label}", f"falling over {self.label}"
        return directions(self.label, self.levels)

    @property
    def side_words(self) -> list[str]:
        if self.is_trend:
            return sides(self.label, (self.variable.levels[-1], self.variable.levels[0]))
        name = self.variable.name
        return sides(self.label, self.levels) or [f"upper half of {name}", f"lower half of {name}"]

    @property
    def sides(self) -> tuple[Array, Array]:
        """(n,) twice: the sites on each side; the last and first level; or a number's halves."""
        x = self.variable.values
        if self.is_trend:
            return x == x.max(), x == 0
        if self.levels:
            own = [value for value, weight in self.weights.items() if weight > 0]
            return np.isin(x, own), np.isin(x, list(self.weights.keys() - own))
        middle = np.median(x)
        high = x > middle if middle < x.max() else x == middle
        return high, ~high


def of_levels(variable: Variable, way: str, reference: int) -> list[Comparison]:
    """Return a factor's comparisons in one of the ``WAYS``."""
    places = range(k := len(variable.levels))
    if way == "trend":  # the least-squares slope on the levels' places
        scores = {float(x): x - (k - 1) / 2 for x in places}
        per = sum(score**2 for score in scores.values())
        return [Comparison(variable, variable.name, scores, per, step_words="goes up one level")]
    if way == "rest":
        return [
            Comparison(
                variable,
                variable.name,
                {x: k - 1.0 if x == own else -1.0 for x in places},
                k - 1,
                (variable.levels[own], REST),
            )
            for own in places
        ]
    order = [reference, *(x for x in places if x != reference)]
    pairs = [x for x in itertools.combinations(order, 2) if way == "pairwise" or x[0] == reference]
    pairs = list(itertools.pairwise(places)) if way == "successive" else pairs
    return [difference(variable, b, a) for a, b in pairs]


def difference(variable: Variable, one: float, other: float) -> Comparison:
    levels = variable.text(one), variable.text(other)
    return Comparison(variable, variable.name, {one: 1, other: -1}, levels=levels)


def slope(grid: ReferenceGrid, variable: Variable) -> Comparison:
    """Return the slope on the number itself, or on its one transformation, such as its log."""
    (factor, *more), x = [f for f in grid.factors if variable.name in f.inputs], variable.values
    is_alone = not more and len(factor.inputs) == 1 and factor.n_columns == 1
    is_transformed = is_alone and factor.kind == "curve"
    name = factor.name if is_transformed else variable.name
    values = factor.fitted[:, 0] if is_transformed else x
    if is_alone:  # the columns are linear in the values, so any two give the slope
        ends, per = x[[values.argmax(), values.argmin()]], np.ptp(values)
    else:
        ends, per = variable.beside_the_mean, np.ptp(variable.beside_the_mean)

    step = np.ptp(values) if len(np.unique(values)) == 2 else 10 ** np.log10(values.std()).round()
    words = f"rises by {step:g}"
    if is_transformed and x.min() > 0:
        doubling, rest = np.polyfit(np.log2(x), values, 1)
        if doubling > 0 and np.allclose(values, doubling * np.log2(x) + rest):
            step, words = doubling, "doubles"
    weights = dict(zip(ends.tolist(), (1.0, -1.0), strict=True))
    label = variable.name if words == "doubles" else name
    return _Slope(variable, label, weights, float(per), (), float(step), words, name)


@dataclass(frozen=True, eq=False)
class _Slope(Comparison):
    """A slope is named for its unit, as ``log(x)``, also where it is quoted for a doubling of x."""

    unit: str = ""

    @property
    def name(self) -> str:
        return self.unit


def combinations(variables: list[Variable]) -> Variable:
    """Return one factor whose levels are those combinations of some variables that sites have.

    Its reference is a control: the only level of the first variable that is in one combination.
    """
    for x in variables:
        if not x.levels and len(np.unique(x.values)) > MOST_VALUES:
            raise ValueError(f"{x.name!r} has too many values to be combined with a factor.")
    values = np.column_stack([x.values for x in variables])
    cells, codes = np.unique(values, axis=0, return_inverse=True)
    firsts, times = np.unique(cells[:, 0], return_counts=True)
    lone = firsts[times == 1].tolist()

    def label(cell: Array) -> str:
        others = zip(variables[1:], cell[1:], strict=True) if cell[0] not in lone else ()
        more = " and ".join(f"{x.name} = {x.text(value)}" for x, value in others)
        return variables[0].text(cell[0]) + f" at {more}" * bool(more)

    first = lone[0] if len(lone) == 1 else variables[0].reference
    reference = int((cells[:, 0] == first).argmax())
    name = " and ".join(x.name for x in variables)
    return Variable(name, codes.ravel(), tuple(map(label, cells)), reference, tuple(variables))


def has_order(spec: Specification, variable: Variable) -> bool:
    """Return whether a factor's levels were put in order, and not just sorted by their letters."""
    data, levels = spec.formula.variables if spec.formula else {}, list(variable.levels)
    codes = (code for term in spec.terms for code in term.factors if variable.name in code)
    if getattr(getattr(data.get(variable.name), "dtype", None), "ordered", False):
        return True
    if _rise(levels) or any(re.search(r"\blevels\s*=", code) for code in codes):
        return True
    # The command line saves its fits with each --reference moved to the front.
    rest = levels[1:] if spec.frame is None and len(levels) > 2 else levels
    return rest != sorted(rest) and not _rise(rest)


def _rise(levels: list[str]) -> bool:
    """Return whether labels such as "day 2" or a date differ only in numbers, which rise."""
    parts: list[list[Any]] = [_NUMBER.split(level) for level in levels]
    numbers = [tuple(map(float, own[1::2])) for own in parts]
    if len({tuple(own[::2]) for own in parts}) > 1 or numbers != sorted(numbers):
        return False
    # In 01/2021 before 10/2020, the number that matters most comes last.
    varied = [own for own in zip(*numbers, strict=True) if len(set(own)) > 1]
    return len(varied) < 2 or min(varied[0]) > 1000 or all(x == tuple(sorted(x)) for x in varied)


def baseline(variable: Variable) -> int:
    """Return the level that a change starts from. By their letters, "after" precedes "before"."""
    if variable.reference == 0 and variable.levels == tuple(sorted(variable.levels)):
        earlier = [k for k, level in enumerate(variable.levels) if EARLIER.match(level)]
        return earlier[0] if len(earlier) == 1 else 0
    return variable.reference
