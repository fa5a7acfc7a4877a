"""Comparisons of one variable or across several, each as weights on the design's columns."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._formula.quoting import quoted
from pln_cl._inputs.groups import level_place
from pln_cl._records import Specification
from pln_cl._results.display.wording import average_words
from pln_cl._results.lookup import main_terms
from pln_cl._results.species import comparisons
from pln_cl._results.species.comparisons import Comparison
from pln_cl._results.species.hypotheses import (
    Average,
    Hypothesis,
    hypotheses,
    independent,
    siblings,
    whole_variable,
)
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array

_MOST_TRIED = 1000  # sets of references


@dataclass(frozen=True, eq=False)
class Contrast(Hypothesis):
    """One comparison; or several, for a difference of differences.

    Attributes
    ----------
    at, where : dict, str
        The other variables' values, and words such as "day = 82". Both are empty for the average.
    """

    parts: tuple[Comparison, ...]
    at: dict[str, float]
    where: str

    @property
    def first(self) -> Comparison:
        return self.parts[0]

    @property
    def is_estimable(self) -> bool:
        return not np.isnan(self.weights).any()

    @property
    def is_testable(self) -> bool:
        """Whether the sites give it, and the formula does not set it to zero."""
        return self.is_estimable and bool(self.weights.any())

    @property
    def step(self) -> float:
        return math.prod(part.step for part in self.parts)

    @property
    def title(self) -> str:
        words = ", in ".join([self.first.words, *(part.change_words for part in self.parts[1:])])
        return f"{words}, where {self.where}" if self.where else words

    def averaged(self, grid: ReferenceGrid) -> list[Variable]:
        """Return the variables that it is averaged over."""
        names = [x.name for part in self.parts for x in part.variable.members]
        return [grid.variables[name] for name in grid.partners(*names) if name not in self.at]

    def averaged_title(self, grid: ReferenceGrid) -> str:
        words = average_words(self.averaged(grid))
        return f"{self.title}, {words}" if words else self.title

    @property
    def directions(self) -> tuple[str, str]:
        """Words for a positive value, and for a negative one."""
        if len(self.parts) == 1:
            return self.first.directions
        own = self.first
        where = f"in {own.side_words[0]}" if own.levels else f"with more {own.label}"
        return f"rose more or fell less {where}", f"fell more or rose less {where}"


def contrasts(
    grid: ReferenceGrid,
    variables: Sequence[Variable],
    by: Sequence[Variable] = (),
    references: Mapping[str, Any] | None = None,
    ways: Mapping[str, Sequence[str]] | None = None,
) -> list[Contrast]:
    """Return the products of some variables' comparisons, at each value of those in ``by``.

    ``references`` and ``ways`` are by the variables' names. Some results may not be testable.
    """
    references, ways, found = references or {}, ways or {}, []

    def of(x: Variable, default: int) -> list[Comparison]:
        if is_pair(x, variables):
            values = np.unique(x.values).tolist()
            texts = tuple(map(x.text, values))
            place = level_place(texts, references.get(x.name, texts[0]), x.name)
            return [comparisons.difference(x, values[1 - place], values[place])]
        if not x.levels:
            return [comparisons.slope(grid, x)]
        place = x.place(references[x.name]) if x.name in references else default
        own = (comparisons.of_levels(x, way, place) for way in ways.get(x.name, ["reference"]))
        return list({one.name: one for one in itertools.chain(*own)}.values())

    def starts(x: Variable) -> list[int]:
        usual = comparisons.baseline(x) if len(variables) > 1 else x.reference
        is_free = x.name not in references and "reference" in ways.get(x.name, ["reference"])
        return list(dict.fromkeys([usual, *range(len(x.levels) * is_free)]))

    for values in itertools.product(*(x.typical for x in by)):
        rows, tried = _Rows(grid, variables, dict(zip(by, values, strict=True))), []
        # In a nested design the usual reference is not everywhere. Another level then stands in.
        choices = itertools.product(*map(starts, variables[::-1]))
        for places in itertools.islice(choices, _MOST_TRIED):
            parts = itertools.product(*map(of, variables, places[::-1]))
            tried.append(list(map(rows.contrast, parts)))
            if any(x.is_estimable for x in tried[-1]):
                found += tried[-1]
                break
        else:
            found += tried[0]
    return found


def is_pair(variable: Variable, together: Sequence[Variable]) -> bool:
    """Return whether a number counts as two levels, as two years do in an interaction."""
    return not variable.levels and len(together) > 1 and len(np.unique(variable.values)) == 2


class _Rows:
    """The design's mean rows along some variables, with others fixed."""

    def __init__(
        self, grid: ReferenceGrid, variables: Sequence[Variable], at: dict[Variable, float]
    ) -> None:
        self.grid, self.variables = grid, variables
        self.at = {x.name: value for x, value in at.items()}
        self.where = ", ".join(f"{x.name} = {x.text(value)}" for x, value in at.items())
        self._known: dict[tuple[float, ...], Array] = {}

    def row(self, values: tuple[float, ...]) -> Array:
        if values not in self._known:
            points = (x.point(value) for x, value in zip(self.variables, values, strict=True))
            varied = {name: np.array([x]) for point in points for name, x in point.items()}
            self._known[values] = self.grid.mean_rows(self.at, varied)[0]
        return self._known[values]

    def weights(self, parts: Sequence[Comparison]) -> Array:
        """(1, d): with rounding taken out, and NaN if the sites cannot give it."""
        cells = (
            zip(*x, strict=True) for x in itertools.product(*(x.weights.items() for x in parts))
        )
        terms = np.array([self.row(values) * math.prod(weights) for values, weights in cells])
        total = terms.sum(axis=0)
        if len(parts) == 1 and self._crosses_nesting(parts[0]):
            total += np.nan
        total[np.abs(total) <= 1e-14 * np.abs(terms).sum(axis=0)] = 0
        return self.grid.aliasing.reduced(total[None] / math.prod(part.per for part in parts))

    def _crosses_nesting(self, part: Comparison) -> bool:
        """Return whether it compares stations in different zones, or zones at the same stations."""
        points = [part.variable.point(value) for value in part.weights]
        for x, fine in self.grid.absorbed:
            if (x.name in points[0]) != (fine.name in points[0]):
                value_of = dict(zip(fine.values, x.values, strict=True))
                totals: dict[float, float] = defaultdict(float)
                for point, weight in zip(points, part.weights.values(), strict=True):
                    totals[point[x.name] if x.name in point else value_of[point[fine.name]]] += (
                        weight
                    )
                if any(totals.values()):
                    return True
        return False

    def contrast(self, parts: tuple[Comparison, ...]) -> Contrast:
        inner = (
            x.name if x.levels else x.words if x.is_trend else f"the slope of {x.name}"
            for x in parts[1:]
        )
        name = ", in ".join([parts[0].name, *inner]) + f" | {self.where}" * bool(self.where)
        return Contrast(name, self.weights(parts), parts, self.at, self.where)


def testable(found: list[Contrast]) -> list[Contrast]:
    """Return the contrasts that can be tested, or say why none can."""
    if kept := [contrast for contrast in found if contrast.is_testable]:
        return kept
    names, own = listing(x.name for x in found), [quoted(x.variable.name) for x in found[0].parts]
    if all(contrast.is_estimable for contrast in found):
        advice = f" Write {' * '.join(own)} in the formula." * (len(own) > 1)
        raise ValueError(f"The formula sets {names} to zero, so nothing can be tested.{advice}")
    raise ValueError(
        f"{names} cannot be estimated, as the design has empty cells or nested factors. Compare "
        "within another variable, with by; or give a list of variables, to compare the "
        "combinations that the sites have."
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
    """Return a question, turned round if one of some plain contrasts is its opposite."""
    for contrast in (x for x in wanted if len(x.parts) == 1):
        if len(question.weights) == 1 and np.allclose(question.weights, -contrast.weights, atol=0):
            more: Any = {"compared": (contrast.first.label, contrast.first.levels)}
            return replace(
                question, weights=contrast.weights, **more if isinstance(question, Average) else {}
            )
    return question


def _average(grid: ReferenceGrid, variable: Variable) -> Average:
    others = [grid.variables[name] for name in grid.partners(variable.name)]
    if grid.is_curved(variable):
        (first, *values), rows = grid.spanning_values(variable), _Rows(grid, [variable], {})
        own = [rows.contrast((comparisons.difference(variable, x, first),)) for x in values]
    else:
        own = contrasts(grid, [variable])
    own = testable(own)
    is_one = len(own) == 1 and not grid.is_curved(variable)
    compared = (own[0].first.label, own[0].first.levels) if is_one else None
    weights = independent(np.vstack([contrast.weights for contrast in own]))
    return Average(f"{variable.name}, on average", weights, variable.name, compared, others)
