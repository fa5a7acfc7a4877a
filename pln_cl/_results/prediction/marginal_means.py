"""Calibrated means and presences by level or along a gradient, averaged over the study's sites."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pln_cl._estimation.grouping import Grouping
from pln_cl._formula.grid import MOST_VALUES, ReferenceGrid, Variable
from pln_cl._formula.quoting import plain_name
from pln_cl._formula.random_values import counts_days
from pln_cl._formula.responses import split_outside
from pln_cl._inference.covariance.intervals import t_quantile
from pln_cl._inference.prediction.calibration import Regression, mean_bounds
from pln_cl._records import Fit, Specification
from pln_cl._results.prediction.calibrated import Calibrated
from pln_cl._results.working import working
from pln_cl._utils.messages import check_alpha, listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import InterpretationWarning, LeftOutWarning, PredictionWarning

N_STEPS = 25  # along a gradient
_MOST_TIMES = 60  # up to this many distinct times each get a row
_FEWEST_SITES = 5  # at one value of a number, for the bounds to take in what they all show
_FEWEST_EMPTY = 10  # sites next to a value, for them to bound its mean
_MOST_BETWEEN = 0.1  # the share of the times' variance that may lie between the series
_MOST_SITES = 500  # that are averaged over


class Axis(NamedTuple):
    """A covariate, or the variable of a temporal term."""

    variable: Variable
    over_time: int | None = None  # that term's place
    is_date: bool = False

    def labels(self, values: Any) -> list[Any]:
        if self.is_date:
            return pd.to_datetime(np.multiply(values, 86400).round(), unit="s").tolist()
        return [self.variable.text(x) if self.variable.levels else float(x) for x in values]


class Averages(NamedTuple):
    """Means or presences in c cells."""

    values: Array  # (c, m)
    gradients: Array  # (c, m, k): in the regression's coefficients
    errors: Array  # (c, m)
    shrinkage: Array  # (c, m): what the ridge took off their logs


def temporal_axes(spec: Specification) -> Iterator[Axis]:
    for place, term in enumerate(spec.dataset.random):
        if term.kind == "temporal":
            name = plain_name(split_outside(term.text[len("temporal(") : -1], "|")[0].strip())
            yield Axis(Variable(name, term.values.to_numpy()[:, 0]), place, counts_days(term.code))


def find_axis(spec: Specification, grid: ReferenceGrid, name: Any, what: str) -> Axis:
    axes = sorted(temporal_axes(spec), key=lambda axis: len(_series(spec, axis).sizes))
    for axis in axes:
        fixed = grid.variables.get(axis.variable.name, axis.variable)
        if isinstance(name, str) and plain_name(name) == fixed.name and not fixed.levels:
            return axis
    try:
        return Axis(grid.find(name, what))
    except ValueError as error:
        times = f" Over time, use {listing([x.variable.name for x in axes])}." if axes else ""
        raise ValueError(f"{error}{times}") from None


def _series(spec: Specification, axis: Axis) -> Grouping:
    assert axis.over_time is not None
    return spec.random.terms[axis.over_time].units


def _curves(spec: Specification, axes: list[Axis]) -> tuple[int | None, Axis | None]:
    """Return the temporal term that is followed, and a factor whose levels each get a curve."""
    time = next((x for x in axes if x.over_time is not None), None)
    if time is None or len((series := _series(spec, time)).sizes) == 1:
        return time and time.over_time, None
    factor = next((x for x in axes if x.variable.levels), None)
    times = pd.Series(time.variable.values, copy=True)
    times -= times.groupby(factor.variable.values if factor else 0 * series.codes).transform("mean")
    if times.groupby(series.codes).transform("mean").var() > _MOST_BETWEEN * times.var():
        name = time.variable.name
        text = (
            f"The series of {spec.dataset.random[time.over_time or 0].text} cover different times, "
            "so these means also change with which series were counted. For an index that allows "
            f"for that, add temporal({name}) to the formula."
        )
        warn(text, PredictionWarning, [name])
    return time.over_time, factor


def axes_of(spec: Specification, grid: ReferenceGrid, term: Any, by: Any) -> list[Axis]:
    """Return ``by``, if it is given, and ``term``."""
    by = by[0] if isinstance(by, list | tuple) and len(by) == 1 else by
    axes = [] if by is None else [find_axis(spec, grid, by, "by")]
    axes.append(find_axis(spec, grid, term, "term"))
    if len({axis.variable.name for axis in axes}) < len(axes):
        raise ValueError(f"by must name another variable than {term!r}.")
    if sum(axis.over_time is not None for axis in axes) > 1:
        raise ValueError("Only one of term and by can be the variable of a temporal term.")
    return axes


def values_of(axis: Axis, at: Any) -> Array:
    """Return the values that ``at`` names; by default the levels, or a grid of the range."""
    x, distinct = axis.variable, np.unique(axis.variable.values)
    if at is None:
        if x.levels or len(distinct) <= (MOST_VALUES if axis.over_time is None else _MOST_TIMES):
            return distinct.astype(float)
        return np.linspace(distinct[0], distinct[-1], N_STEPS)
    given = list(at) if pd.api.types.is_list_like(at) and not isinstance(at, dict) else [at]
    if x.levels and given:
        return np.array([x.place(level) for level in given], dtype=float)
    try:
        if axis.is_date:
            dates = pd.to_datetime(given, utc=True)
            given = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"at must be a list of values of {x.name!r}, not {at!r}.")
    if (outside := (values < distinct[0]) | (values > distinct[-1])).any():
        text = (
            f"{listing(axis.labels(values[outside]))}: outside the values that {x.name!r} has in "
            "the study, so the means there are guesses, and their intervals are too narrow."
        )
        warn(text, PredictionWarning, [x.name])
    return values


class Cells:
    """Some combinations of the axes' values, as rows of a (c, len(axes)) array."""

    def __init__(
        self, fit: Fit, grid: ReferenceGrid, axes: list[Axis], cells: Array, species: Array | None
    ) -> None:
        self.axes, n = axes, len(fit.spec.sites)
        over_time, factor = _curves(fit.spec, axes)
        self.calibrated = Calibrated.of(fit)
        if species is not None or over_time is not None:
            species = self.calibrated.species if species is None else species
            self.calibrated = Calibrated(fit, species, over_time, factor and factor.variable.values)
        order = np.random.default_rng(0).permutation(n)[: None if grid.aliasing else _MOST_SITES]
        self._rows, exogs, used = [], [], []
        for cell in cells:
            at = {x.variable.name: np.full(len(order), v) for x, v in zip(axes, cell, strict=True)}
            exog = grid.moved(fit.spec.exog, order, at)
            used.append(can_move := ~np.isnan(exog).any(axis=1))
            if len(sites := np.flatnonzero(can_move)[:_MOST_SITES]):
                exogs.append(exog[sites].mean(axis=0))
                times = (at[x.variable.name][sites] for x in axes if x.over_time is not None)
                rows = self.calibrated.rows(
                    exog[sites], next(times, None), factor and at[factor.variable.name][sites]
                )
                alike = Grouping.by_rows(rows)
                self._rows.append((rows[alike.firsts], alike.sizes / len(rows)))
        self.used = np.array(used)  # (c, sites): those that each cell is averaged over
        self.cells = cells[self.used.any(axis=1)]
        if not exogs:
            raise ValueError(f"The study cannot give any of these means. {grid.aliasing.note}")
        self.exog = np.array(exogs)  # each cell's mean row
        self.df = self.calibrated.df(self.exog)
        self._known = np.where(self.calibrated.uncounted(self.exog), np.nan, 1)

    def averaged(self, is_presence: bool) -> tuple[Averages, Regression]:
        found = self.calibrated.presences if is_presence else self.calibrated.means
        values, gradients = [], []
        for rows, weights in self._rows:
            rows = np.pad(rows, [(0, 0), (0, found.coef.shape[1] - rows.shape[1])])
            eta = np.minimum(found.coef @ rows.T, found.top[:, None])
            each = special.expit(eta) if is_presence else np.exp(eta)
            values.append(each @ weights)
            gradients.append((each * (1 - each * is_presence) * weights) @ rows)
        slopes = np.array(gradients)
        variances = np.einsum("cja,jab,cjb->cj", slopes, found.cov, slopes, optimize=True)
        shrinkage = np.vecdot(slopes, found.shrinkage) / values
        return Averages(
            np.array(values) * self._known, slopes, np.sqrt(variances.clip(0)), shrinkage
        ), found

    def always(self, flags: Array) -> Array:
        """(c, m): whether a cell has counted sites of its own, and (m, n) flags hold in all."""
        values = np.transpose([axis.variable.values for axis in self.axes])
        own = (values == self.cells[:, None]).all(axis=2).astype(float)
        seen = np.isfinite(self.calibrated.log_effort)
        enough = 1 if self.axes[-1].variable.levels else _FEWEST_SITES
        return (own @ (seen & ~flags).T == 0) & (own @ seen.T >= enough)

    def means(self, alpha: float) -> tuple[Array, Array, Array]:
        """(c, m) three times: the means, and their bounds."""
        found = self.averaged(False)[0]
        lower, upper = mean_bounds(found.errors / found.values, found.shrinkage, self.df, alpha)
        is_absent = self.always(self.calibrated.counts == 0)
        # The ceiling ignores the other covariates, so it leaves at least twice the mean.
        upper = np.minimum(found.values * upper, np.maximum(self._ceiling(alpha), 2 * found.values))
        return found.values, found.values * lower * ~is_absent, upper

    def _ceiling(self, alpha: float) -> Array:
        """(c, m): the most that a mean can be, with k empty sites between it and the nearest find.

        Its chance of presence is then below 1 - (alpha / 2)^(1 / k). A spline's band knows nothing
        of that, and flares at its ends.
        """
        x, counts, efforts = (
            self.axes[-1].variable,
            self.calibrated.counts,
            self.calibrated.log_effort,
        )
        if x.levels or self.calibrated.over_time is not None:
            return np.array(np.inf)
        found, scaled = (
            counts > 0,
            counts / np.exp(efforts - self.calibrated.median_effort[:, None]).clip(1e-300),
        )
        n_empty = []
        for gaps in np.abs(self.cells[:, -1:] - x.values):
            nearest = np.where(found, gaps, np.inf).min(axis=1, keepdims=True)
            n_empty.append(((gaps < nearest) & np.isfinite(efforts)).sum(axis=1))
        k = np.array(n_empty)
        most = (1 - (alpha / 2) ** (1 / k.clip(1))) * scaled.sum(axis=1) / found.sum(axis=1)
        return np.where(k >= _FEWEST_EMPTY, most, np.inf)

    def index(self) -> pd.Index:
        labels = [axis.labels(x) for axis, x in zip(self.axes, self.cells.T, strict=True)]
        if len(labels) == 1:
            return pd.Index(labels[0], name="level")
        return pd.MultiIndex.from_arrays(labels, names=["by", "level"])


def _cells(fit: Fit, grid: ReferenceGrid, term: Any, by: Any, at: Any, alpha: float) -> Cells:
    check_alpha(alpha)
    *others, axis = axes = axes_of(fit.spec, grid, term, by)
    if isinstance(at, dict) and list(at) == [term]:
        at = at[term]
    values = np.meshgrid(*(x.variable.typical for x in others), values_of(axis, at), indexing="ij")
    cells = Cells(fit, grid, axes, wanted := np.column_stack([x.ravel() for x in values]), None)
    exists = cells.used.any(axis=1)
    if not exists.all():
        labels = (axis.labels(x) for axis, x in zip(axes, wanted[~exists].T, strict=True))
        names = [", ".join(map(str, cell)) for cell in zip(*labels, strict=True)]
        warn(f"Left out {listing(names)}: the study has no such sites.", LeftOutWarning, names)
    if (cells.used[exists] != cells.used[exists][0]).any():
        text = (
            f"With empty cells or nested factors, each mean of {axis.variable.name!r} is over the "
            "sites that could have that value, which are not the same for all. To compare the "
            "levels, use species_contrasts."
        )
        warn(text, InterpretationWarning, [axis.variable.name])
    return cells


@working("means")
def species_means(
    fit: Fit, grid: ReferenceGrid, term: Any, by: Any, at: Any, alpha: float
) -> pd.DataFrame:
    cells = _cells(fit, grid, term, by, at, alpha)
    (chance, _, errors, _), counts = cells.averaged(True)[0], cells.calibrated.counts
    margin = t_quantile(alpha, cells.df) * errors / (chance * (1 - chance) + 1e-300)
    lower, upper = (special.expit(special.logit(chance) + s * margin) for s in (-1, 1))
    lower, upper = lower * ~cells.always(counts == 0), np.maximum(upper, cells.always(counts > 0))
    names = "mean", "lower", "upper", "presence", "presence_lower", "presence_upper"
    columns = (x.ravel() for x in (*cells.means(alpha), chance, lower, upper))
    outer, species = cells.index(), fit.spec.species
    levels = [outer.get_level_values(k).repeat(len(species)) for k in range(outer.nlevels)]
    index = pd.MultiIndex.from_arrays(
        [*levels, species.take(np.tile(range(len(species)), len(outer))).rename("species")]
    )
    return pd.DataFrame(dict(zip(names, columns, strict=True)), index)


@working("means")
def community_means(
    fit: Fit, grid: ReferenceGrid, term: Any, by: Any, at: Any, alpha: float
) -> pd.DataFrame:
    cells, columns = _cells(fit, grid, term, by, at, alpha), dict[str, Array]()
    calibrated, df = cells.calibrated, np.median(cells.df, axis=1)
    n, k = calibrated.design.shape
    units = [x.units for x in calibrated.spread.random if len(x.units.sizes) > 2]
    for name, design in (("total", calibrated.design), ("richness", calibrated.presence_design)):
        averages, found = cells.averaged(name == "richness")
        pulls = np.einsum("cja,jab->cjb", averages.gradients, found.inverse)
        influence = np.array([np.vecdot(found.scores.T @ x, design) for x in pulls])
        # Sites' influences show how the species covary. Each species' own error is the floor.
        variances = [
            (averages.errors**2).sum(axis=1),
            (influence**2).sum(axis=1) * n / max(n - k, n / 3),
        ]
        for own in units:
            sums = own.sums(influence) ** 2
            variances.append(sums.sum(axis=1) * len(own.sizes) / (len(own.sizes) - 2))
        total = averages.values.sum(axis=1)
        reach = np.exp(t_quantile(alpha, df) * np.sqrt(np.max(variances, axis=0)) / total)
        most = len(fit.spec.species) if name == "richness" else np.inf
        unshrunk = (
            averages.values * np.exp(averages.shrinkage) * ~cells.always(calibrated.counts == 0)
        )
        columns |= {name: total, f"{name}_lower": np.minimum(unshrunk.sum(axis=1), total) / reach}
        columns[f"{name}_upper"] = np.minimum(total * reach, most)
    return pd.DataFrame(columns, cells.index())
