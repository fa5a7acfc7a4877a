"""The design's row at any values of the variables, so that a comparison is a difference of rows.

This is the reference grid of Searle, Speed and Milliken (1980), The American Statistician 34,
216-221, as R's emmeans builds it: other factors are averaged with equal weights, and other numbers
are held at their means.

It is plain data, so a saved fit keeps it. Only a curve at new values needs the formula's code.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int

from pln_cl._formula.aliasing import Aliasing
from pln_cl._formula.design import names_in
from pln_cl._formula.quoting import plain_name
from pln_cl._inputs.groups import label_text, level_place
from pln_cl._utils.messages import listing, suggestion
from pln_cl._utils.typing import Array

Points = Mapping[str, Array]  # for each variable, (m,) numbers or places among its levels
MOST_VALUES = 12  # a number with more distinct values is taken at three quantiles
_MOST_TABULATED = 10_000


@dataclass(frozen=True, eq=False)
class Variable:
    """A factor with its ``levels``, or a number, which has none."""

    name: str
    values: Array  # (n,): at the fitted sites: the number, or the place of the level
    levels: tuple[str, ...] = ()
    reference: int = 0  # the place of the level that the formula compares the others with
    parts: tuple[Variable, ...] = ()  # if its levels are the combinations of other variables

    @property
    def members(self) -> tuple[Variable, ...]:
        return self.parts or (self,)

    def point(self, value: float) -> dict[str, float]:
        """Return what one of its values is, in the formula's own variables."""
        site = (self.values == value).argmax() if self.parts else 0
        return {x.name: x.values[site] for x in self.parts} or {self.name: value}

    def text(self, value: float) -> str:
        return self.levels[int(value)] if self.levels else f"{value:.10g}"

    def place(self, level: Any) -> int:
        return level_place(self.levels, level, self.name)

    @property
    def mean(self) -> float:
        return float(self.values.mean())

    @property
    def beside_the_mean(self) -> Array:
        """Two values that give a curve's slope there."""
        return self.mean + 1e-4 * self.values.std() * np.array([1, -1])

    @property
    def typical(self) -> list[float]:
        """The levels, a number's few values, or its low, middle and high ones."""
        values = np.unique(self.values)
        if not self.levels and len(values) > MOST_VALUES:
            digits = 1 - int(np.floor(np.log10(self.values.std())))
            values = np.quantile(self.values, [0.1, 0.5, 0.9]).round(digits).clip(*values[[0, -1]])
        return np.unique(values).tolist()


class Factor(NamedTuple):
    """What a piece of the formula, such as ``log(x)``, makes of some variables.

    Attributes
    ----------
    kind : {"levels", "line", "curve"}
    points, values : ndarray of shapes (m, len(inputs)) and (m, k)
        A curve's table. A line has one point, and two rows: its values there, and its slopes.
    """

    name: str
    inputs: list[str]
    kind: str
    points: Array = np.empty((0, 1))
    values: Array = np.empty((0, 1))
    fitted: Array = np.empty((0, 1))  # (n, k)
    run: Callable[[Points], Array] | None = None  # a curve's code, which is not saved

    @property
    def n_columns(self) -> int:
        return self.values.shape[1] if self.kind == "curve" else 1

    def evaluate(self, at: Points) -> Array:
        """Return (m, k) numbers, or (m,) places among levels."""
        if not self.inputs:
            return self.values
        points = np.column_stack([at[name] for name in self.inputs])
        if self.kind == "levels":
            return points[:, 0].astype(int)
        if self.kind == "line":
            found = self.values[0] + (points - self.points) * self.values[1]
            return np.where(np.abs(found) > 1e-12 * np.abs(self.values[0]), found, 0)  # rounding
        if len(self.points) and (self.run is None or len(points) * len(self.points) < 1e5):
            gaps = np.abs(points[:, None] - self.points) / (np.ptp(self.points, axis=0) + 1e-300)
            if (gaps := gaps.max(axis=2)).min(axis=1).max() < 1e-9:
                return self.values[gaps.argmin(axis=1)]
        if self.run is None:
            raise _not_computable(self.name)
        return self.run(at)


class Product(NamedTuple):
    """Some of the design's columns: the products of factors, each with any coding of its levels."""

    columns: slice
    factors: list[tuple[Factor, Array | None]]

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for factor, _ in self.factors for name in factor.inputs))

    def at(self, points: Points) -> Array:
        found = np.ones((1, 1))
        for factor, coding in self.factors:
            values = factor.evaluate(points)
            values = values if coding is None else coding[values]
            found = values[:, :, None] * found[:, None]  # the first factor varies fastest
            found = found.reshape(len(found), -1)
        return found


@dataclass(frozen=True, eq=False)
class ReferenceGrid:
    """A design, as a function of its variables. The products cover all of patsy's columns."""

    variables: dict[str, Variable]
    products: list[Product]
    aliasing: Aliasing = field(default_factory=Aliasing)

    @classmethod
    def of_columns(cls, exog: pd.DataFrame) -> ReferenceGrid:
        """Return the grid of a design without a formula, in which each column is a number."""
        variables: dict[str, Variable] = {}
        products = []
        for j, (name, column) in enumerate(exog.items()):
            factor = _as_it_is(str(name), column.to_numpy()[:, None], variables)
            products.append(Product(slice(j, j + 1), [(factor, None)]))
        return cls(variables, products)

    @classmethod
    def of_formula(
        cls, info: patsy.DesignInfo, data: dict[str, Any], aliasing: Aliasing
    ) -> ReferenceGrid:
        variables: dict[str, Variable] = {}
        every = sorted(info.factor_infos.values(), key=lambda about: about.type != "categorical")
        factors = {about.factor: _factor(info, about, data, variables) for about in every}
        products, start = [], 0
        for part in itertools.chain(*info.term_codings.values()):
            codings = {factor: coding.matrix for factor, coding in part.contrast_matrices.items()}
            own = [(factors[factor], codings.get(factor)) for factor in part.factors]
            products.append(Product(slice(start, start := start + part.num_columns), own))
        order = dict.fromkeys(name for product in products for name in product.inputs)
        grid = cls({name: variables[name] for name in order}, products, aliasing)
        return grid.with_factors(map(grid._tabulated, grid.factors))

    def with_factors(self, factors: Iterable[Factor]) -> ReferenceGrid:
        new = {factor.name: factor for factor in factors}
        products = [Product(at, [(new[f.name], c) for f, c in own]) for at, own in self.products]
        return replace(self, products=products)

    def about(self, code: str) -> tuple[ReferenceGrid, Variable]:
        """Return a term's variable, and a grid with it: ``I(x * z)`` is taken for a variable."""
        for f in (f for f in self.factors if f.name == plain_name(code) and len(f.inputs) > 1):
            variables = dict(self.variables)
            own = _as_it_is(f.name, f.fitted, variables)
            grid = replace(self, variables=variables)
            return grid.with_factors([*self.factors, own]), grid.find(f.name, "term")
        return self, self.find(code, "term")

    def without_code(self) -> ReferenceGrid:
        return self.with_factors(factor._replace(run=None) for factor in self.factors)

    def _tabulated(self, factor: Factor) -> Factor:
        """Return a curve with its values at all the points that a comparison uses."""
        if factor.run is None:
            return factor
        ends, marks = [factor.fitted[:, 0].argmax(), factor.fitted[:, 0].argmin()], []
        for x in (self.variables[name] for name in factor.inputs):
            more = [] if x.levels else [x.mean, *x.beside_the_mean, *x.values[ends]]
            marks.append(np.unique([*x.typical, *self.spanning_values(x), *more]))
        with suppress(ValueError):  # a comparison that needs the points will say why it failed
            if math.prod(map(len, marks)) <= _MOST_TABULATED:
                points = np.array(list(itertools.product(*marks)), dtype=float)
                values = factor.run(dict(zip(factor.inputs, points.T, strict=True)))
                return factor._replace(points=points, values=values)
        return factor

    def spanning_values(self, variable: Variable) -> list[float]:
        """Return the levels; or a number's values, two for a line and one more for each bend."""
        if variable.levels:
            return list(range(len(variable.levels)))
        n_columns = sum(f.n_columns for f in self.factors if variable.name in f.inputs)
        low, high = np.quantile(variable.values, [0.1, 0.9])
        low, high = (low, high) if low < high else (variable.values.min(), variable.values.max())
        return np.linspace(low, high, n_columns + 1).tolist()

    def is_curved(self, variable: Variable) -> bool:
        """Return whether a number's effect has no one slope, as with a square or a spline."""
        own = [factor for factor in self.factors if variable.name in factor.inputs]
        if variable.levels or all(f.kind == "line" or len(f.inputs) > 1 for f in own):
            return False
        return len(own) > 1 or own[0].n_columns > 1

    def find(self, name: Any, what: str) -> Variable:
        """Return the variable that the argument ``what`` names, plainly or as the formula does."""
        if not isinstance(name, str):
            raise TypeError(f"{what} must be a variable's name: one of {listing(self.variables)}.")
        aliases = {f.name: f.inputs[0] for f in self.factors if len(f.inputs) == 1}
        aliases |= {known.replace(" ", ""): known for known in self.variables}
        plain = plain_name(name)
        for known in (name, plain, aliases.get(plain), aliases.get(plain.replace(" ", ""))):
            if known in self.variables:
                return self.variables[known]
        hint = suggestion(name, self.variables)
        if ":" in name or "*" in name:
            hint = " Name one variable. Only species_contrasts takes an interaction, as 'a:b'."
        raise ValueError(
            f"{what}={name!r} is not among the model's covariates, which are "
            f"{listing(self.variables, 12) or 'none'}.{hint}"
        )

    @property
    def factors(self) -> list[Factor]:
        return list({f.name: f for part in self.products for f, _ in part.factors}.values())

    def partners(self, *names: str) -> list[str]:
        """Return the variables that interact with some others, taken together."""
        shared = {x for p in self.products if set(names) <= set(p.inputs) for x in p.inputs}
        return [other for other in self.variables if other in shared and other not in names]

    @cached_property
    def absorbed(self) -> list[tuple[Variable, Variable]]:
        """Each variable that has no term of its own, with a factor whose levels fix its value.

        In ``station + year:zone`` the stations stand in for the zones, though no column is lost.
        """
        alone = {product.inputs[0] for product in self.products if len(product.inputs) == 1}
        return [
            (x, fine)
            for x, fine in itertools.permutations(self.variables.values(), 2)
            if x.name not in alone and fine.name in alone and fine.levels
            if len(set(zip(fine.values, x.values, strict=True))) == len(fine.levels)
        ]

    def mean_rows(self, at: Mapping[str, float], varied: Points) -> Array:
        """(m, D): the rows at m points, with those in ``at`` fixed, and other variables averaged.

        Columns that do not depend on ``varied`` would cancel in a comparison, and are left at zero.
        """

        def choices(name: str) -> Any:
            variable = self.variables[name]
            return [at[name]] if name in at else range(len(variable.levels)) or [variable.mean]

        m = len(next(iter(varied.values())))
        rows = np.zeros((m, self.products[-1].columns.stop))
        for product in (product for product in self.products if varied.keys() & product.inputs):
            others = [name for name in product.inputs if name not in varied]
            cells = np.array(list(itertools.product(*map(choices, others))), dtype=float)
            points = {name: np.repeat(x, len(cells)) for name, x in varied.items()}
            points |= {name: np.tile(x, m) for name, x in zip(others, cells.T, strict=True)}
            rows[:, product.columns] = product.at(points).reshape(m, len(cells), -1).mean(axis=1)
        return rows

    def moved(self, exog: Array, sites: Array, at: Points) -> Array:
        """(m, d): some fitted sites' rows, with some variables changed; NaN in an empty cell."""
        points = {key: x.values[sites] for key, x in self.variables.items()} | dict(at)
        rows = self.aliasing.expanded(exog[sites])
        for product in (product for product in self.products if at.keys() & product.inputs):
            rows[:, product.columns] = product.at(points)
        return self.aliasing.reduced(rows)


def _factor(
    info: patsy.DesignInfo,
    about: patsy.FactorInfo,
    data: dict[str, Any],
    variables: dict[str, Variable],
) -> Factor:
    """Describe one of patsy's factors, and add the variables that it is the first to use."""
    code, name = about.factor.code, plain_name(about.factor.code)
    inputs = [used for used in names_in([code]) if used in data]
    with np.errstate(all="ignore"):
        values = about.factor.eval(about.state, data)
    if about.type == "categorical":
        places = np.asarray(categorical_to_int(values, about.categories, patsy.NAAction()))
        levels = tuple(map(label_text, about.categories))
        variables[name] = Variable(name, places, levels, _reference(info, about.factor))
        return Factor(name, [name], "levels")

    values = np.asarray(values, dtype=float).reshape(-1, about.num_columns)
    if not inputs or not all(used in variables or _is_number(data[used]) for used in inputs):
        return _as_it_is(name, values, variables)
    for used in inputs:
        if used not in variables:
            variables[used] = Variable(used, np.asarray(data[used], dtype=float))
    first = variables[inputs[0]]
    if len(inputs) == 1 and not first.levels and np.ptp(first.values) > 0:
        centred = first.values - first.mean
        slope, mean = centred @ values / (centred @ centred), values.mean(axis=0)
        is_single = data[first.name].dtype == np.float32
        rounding = 1e-5 * np.abs(values).max() if is_single else 1e-10 * np.ptp(values)
        if np.abs(mean + np.outer(centred, slope) - values).max() <= rounding:
            return Factor(name, inputs, "line", np.array([[first.mean]]), np.array([mean, slope]))
    run = partial(_beside_the_fitted, about, [variables[used] for used in inputs], data, values)
    return Factor(name, inputs, "curve", np.empty((0, len(inputs))), values[:0], values, run)


def _is_number(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "iuf"


def _as_it_is(name: str, values: Array, variables: dict[str, Variable]) -> Factor:
    """Take a factor's one column for a variable. Several columns are held at their means."""
    if values.shape[1] > 1 or not np.ptp(values):
        return Factor(name, [], "line", values=values.mean(axis=0, keepdims=True))
    variables[name] = Variable(name, values[:, 0])
    return Factor(name, [name], "line", np.zeros((1, 1)), np.array([[0.0], [1.0]]))


def _reference(info: patsy.DesignInfo, factor: Any) -> int:
    for part in itertools.chain(*info.term_codings.values()):
        coding = part.contrast_matrices.get(factor)
        if coding is not None and (is_zero := ~coding.matrix.any(axis=1)).sum() == 1:
            return int(is_zero.argmax())
    return 0


def _beside_the_fitted(
    about: patsy.FactorInfo,
    inputs: list[Variable],
    data: dict[str, Any],
    fitted: Array,
    points: Points,
) -> Array:
    """Run a factor's code at some points, together with the data, in case it uses all its rows."""
    both = {}
    for variable in inputs:
        old, new = data[variable.name], points[variable.name]
        if variable.levels:
            new = old.iloc[np.unique(variable.values, return_index=True)[1][new.astype(int)]]
        both[variable.name] = pd.concat([old, pd.Series(new)], ignore_index=True)
    with np.errstate(all="ignore"):
        values = np.asarray(about.factor.eval(about.state, both), dtype=float)
    again, found = np.split(values.reshape(-1, about.num_columns), [len(fitted)])
    if not (np.allclose(again, fitted, 1e-7, 1e-9 * np.ptp(fitted)) and np.isfinite(found).all()):
        raise _not_computable(about.factor.code)
    return found


def _not_computable(code: str) -> ValueError:
    return ValueError(
        f"{code!r} cannot be computed at other values than the fitted ones, as this needs. Use "
        "center() or scale(), or make it a column of the data; then fit again."
    )
