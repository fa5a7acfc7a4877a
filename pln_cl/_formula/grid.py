"""The design's row at any values of the variables, so that a comparison is a difference of rows.

This is the reference grid of Searle, Speed and Milliken (1980), The American Statistician 34,
216-221, as R's emmeans builds it: other factors are averaged with equal weights, and other numbers
are held at their means.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import categorical_to_int

from pln_cl._formula.design import names_in
from pln_cl._formula.quoting import plain_name
from pln_cl._inputs.groups import label_text
from pln_cl._utils.messages import listing, suggestion
from pln_cl._utils.typing import Array

Points = Mapping[str, Array]  # for each variable, (m,) numbers or places among its levels


@dataclass(frozen=True, eq=False)
class Variable:
    """A factor with its ``levels``, or a number, which has none.

    Attributes
    ----------
    values : ndarray of shape (n,)
        At the fitted sites: the number, or the place of the level.
    reference : int
        The place of the level that the formula compares the others with.
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()
    reference: int = 0

    def text(self, value: float) -> str:
        return self.levels[int(value)] if self.levels else f"{value:.10g}"


class Factor(NamedTuple):
    """What a piece of the formula, such as ``log(x)``, makes of some variables."""

    name: str
    inputs: list[str]
    evaluate: Callable[[Points], Array]  # (m, k) numbers, or (m,) places among levels
    is_linear: bool = True
    n_columns: int = 1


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
    """A design, as a function of its variables."""

    variables: dict[str, Variable]
    products: list[Product]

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
    def of_formula(cls, info: patsy.DesignInfo, data: dict[str, Any]) -> ReferenceGrid:
        variables: dict[str, Variable] = {}
        every = sorted(info.factor_infos.values(), key=lambda about: about.type != "categorical")
        factors = {about.factor: _factor(info, about, data, variables) for about in every}
        products, start = [], 0
        for part in itertools.chain(*info.term_codings.values()):
            codings = {factor: coding.matrix for factor, coding in part.contrast_matrices.items()}
            own = [(factors[factor], codings.get(factor)) for factor in part.factors]
            products.append(Product(slice(start, start := start + part.num_columns), own))
        order = dict.fromkeys(name for product in products for name in product.inputs)
        return cls({name: variables[name] for name in order}, products)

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
            hint = " For an interaction, name one of its variables, and the other in by."
        raise ValueError(
            f"{what}={name!r} is not among the model's covariates, which are "
            f"{listing(self.variables, 12) or 'none'}.{hint}"
        )

    @property
    def factors(self) -> list[Factor]:
        return list({f.name: f for part in self.products for f, _ in part.factors}.values())

    def partners(self, name: str) -> list[str]:
        """Return the variables that one interacts with."""
        shared = {other for p in self.products if name in p.inputs for other in p.inputs}
        return [other for other in self.variables if other in shared and other != name]

    def mean_row(self, at: Mapping[str, float], varied: str) -> Array:
        """(d,): the row with some variables fixed, and the others averaged over.

        Columns that do not depend on ``varied`` would cancel in a comparison, and are left at zero.
        """

        def choices(name: str) -> Any:
            variable = self.variables[name]
            return [at[name]] if name in at else range(len(variable.levels)) or [_mean(variable)]

        row = np.zeros(self.products[-1].columns.stop)
        for product in (product for product in self.products if varied in product.inputs):
            cells = np.array(list(itertools.product(*map(choices, product.inputs))), dtype=float)
            points = dict(zip(product.inputs, cells.T, strict=True))
            row[product.columns] = product.at(points).mean(axis=0)
        return row

    def moved(self, exog: Array, sites: Array, name: str, values: Array) -> Array:
        """(m, d): the rows of some fitted sites, which may repeat, with one variable changed."""
        points = {key: x.values[sites] for key, x in self.variables.items()} | {name: values}
        rows = exog[sites]
        for product in (product for product in self.products if name in product.inputs):
            rows[:, product.columns] = product.at(points)
        return rows


def _mean(variable: Variable) -> float:
    return float(variable.values.mean())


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
        return Factor(name, [name], lambda points: points[name].astype(int))

    values = np.asarray(values, dtype=float).reshape(-1, about.num_columns)
    if not inputs or not all(used in variables or _is_number(data[used]) for used in inputs):
        return _as_it_is(name, values, variables)
    for used in inputs:
        if used not in variables:
            variables[used] = Variable(used, np.asarray(data[used], dtype=float))
    first = variables[inputs[0]]
    if len(inputs) == 1 and not first.levels and np.ptp(first.values) > 0:
        centred = first.values - _mean(first)
        slope, mean = centred @ values / (centred @ centred), values.mean(axis=0)
        is_single = data[first.name].dtype == np.float32
        rounding = 1e-5 * np.abs(values).max() if is_single else 1e-10 * np.ptp(values)
        if np.abs(mean + np.outer(centred, slope) - values).max() <= rounding:
            return Factor(
                name, inputs, lambda at: mean + np.outer(at[first.name] - _mean(first), slope)
            )
    own = [variables[used] for used in inputs]
    return Factor(
        name, inputs, partial(_beside_the_fitted, about, own, data, values), False, values.shape[1]
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "iuf"


def _as_it_is(name: str, values: Array, variables: dict[str, Variable]) -> Factor:
    """Take a factor's one column for a variable. Several columns are held at their means."""
    if values.shape[1] > 1 or not np.ptp(values):
        return Factor(name, [], lambda _: values.mean(axis=0, keepdims=True))
    variables[name] = Variable(name, values[:, 0])
    return Factor(name, [name], lambda points: points[name][:, None])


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
        raise ValueError(
            f"{about.factor.code!r} cannot be computed at other values than the fitted ones, as "
            "this needs. Use center() or scale(), or make it a column of the data; then fit again."
        )
    return found
