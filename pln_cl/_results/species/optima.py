"""Where does each species peak along a gradient? A table of optima, with their intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._formula.quoting import quoted
from pln_cl._inference.species.optima import Peak, peak
from pln_cl._records import Fit
from pln_cl._results.species.hypotheses import Hypothesis, independent
from pln_cl._results.species.rows import t_values
from pln_cl._results.species.species_contrasts import by_variables, sites_at
from pln_cl._results.species.species_tests import (
    doubts,
    doubts_about_random_terms,
    each,
    own_fits,
    term_fits,
    tests_of,
    units_key,
)
from pln_cl._results.working import working
from pln_cl._utils.messages import check_alpha, emit, listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import InterpretationWarning, LeftOutWarning, PLNWarning

_N_TESTED, _BETWEEN = 17, 25  # places at which the slope is tested, and grid steps between them


@working("optima")
def species_optima(fit: Fit, grid: ReferenceGrid, term: Any, by: Any, alpha: float) -> pd.DataFrame:
    check_alpha(alpha)
    variable = grid.find(term, "term")
    if not grid.is_curved(variable):
        name = quoted(variable.name)
        raise ValueError(
            f"An optimum needs a curve along a number, and {variable.name!r} has none. Write "
            f"{name} + I({name}**2) in the formula, or for a freer shape bs({name}, df=4)."
        )
    others = by_variables(grid, [variable], by)
    if len(others) > 1:
        raise ValueError("by takes one variable.")
    if not others and (partners := grid.partners(variable.name)):
        warn(
            f"The curve along {variable.name!r} differs with {listing(partners)}, and these are "
            f"the peaks of its average. For each one's own, give by={partners[0]!r}.",
            InterpretationWarning,
            [variable.name, *partners],
        )
    places = {x.text(value): {x.name: value} for x in others for value in x.typical} or {"": {}}
    found = {}
    for label, at in places.items():
        key = "optima", variable.name, *at.items(), alpha, units_key(fit)
        if key not in fit.computed:
            fit.computed[key] = _peaks(fit, grid, variable, at, alpha)
        peaks, said = fit.computed[key]
        for doubt in said:
            emit(doubt)
        if peaks:
            found[label] = pd.DataFrame(peaks, fit.spec.species.rename("species"))
    if not found:
        raise ValueError(
            f"The curve along {variable.name!r} cannot be estimated, as the design has empty "
            "cells. Give by, or fit a simpler curve."
        )
    if lacking := [label for label in places if label not in found]:
        text = f"Left out {listing(lacking)}: the sites there are too few for a curve."
        warn(text, LeftOutWarning, lacking)
    return pd.concat(found, names=["by", "species"]) if others else found[""]


def _peaks(
    fit: Fit, grid: ReferenceGrid, variable: Variable, at: dict[str, float], alpha: float
) -> tuple[list[Peak], list[PLNWarning]]:
    """Return each species' peak, or none if the sites give no curve; and any doubts about them."""
    spec, coordinates = fit.spec, fit.spec.prepared.coordinates
    if len(values := np.unique(variable.values[sites_at(grid, at)])) < 2:
        return [], []
    x = _steps(values)
    rows = grid.mean_rows(at, {variable.name: x})
    if np.isnan(rows := grid.aliasing.reduced(rows - rows[0])).any():
        return [], []
    slopes, tested = np.gradient(rows, x, axis=0, edge_order=2), np.arange(0, len(x), _BETWEEN)

    whole = Hypothesis(variable.name, independent(rows[tested]))
    tests = tests_of(fit, whole, alpha, None)

    def flatness(slope: Hypothesis) -> Any:
        if not slope.weights.any():
            return np.zeros((2, len(spec.species)))
        return t_values(fit, term_fits(fit, slope), alpha)

    asked = [Hypothesis(variable.name, weights[None]) for weights in slopes[tested]]
    t, critical = np.stack(each(fit, asked, flatness, "optima"), axis=1)

    coef, internal = own_fits(fit).params.coef, coordinates.on_internal(rows)
    curves, gradients = coef @ internal.T, coef @ coordinates.on_internal(slopes).T
    unseen = spec.prepared.reduced.unidentified_coef @ internal[tested].T
    levels = np.median(critical, axis=0)
    t *= levels / np.maximum(critical, 1e-300)  # degrees of freedom can differ along the curve
    found, sites = [], sites_at(grid, at)
    places, sampled, least = x[tested], variable.values[sites], 1e-7 * np.abs(internal).max()
    for j, pvalue, y in zip(coordinates.rank, tests["pvalue"], spec.counts[sites].T, strict=True):
        among = _within(places, sampled[~np.isnan(y)])
        if not (y > 0).any():
            found.append(Peak(np.nan, np.nan, np.nan, "never seen here"))
        elif np.isnan(pvalue):
            found.append(Peak(np.nan, np.nan, np.nan, "not converged"))
        elif len(among) < 2 or np.ptp(unseen[j][:, among], axis=1).max() > least:
            found.append(Peak(np.nan, np.nan, np.nan, "found at too few values for a curve"))
        else:
            own = slice(tested[among[0]], tested[among[-1]] + 1)
            curve = x[own], curves[j, own], gradients[j, own]
            found.append(peak(*curve, tested[among] - own.start, t[among, j], levels[j]))
    return found, doubts(fit, whole, alpha) + doubts_about_random_terms(fit, [whole])


def _within(x: Array, counted: Array) -> Array:
    """Return the places among those where a species was counted. Its curve is known no further."""
    return np.flatnonzero((x >= counted.min(initial=np.inf)) & (x <= counted.max(initial=-np.inf)))


def _steps(values: Array) -> Array:
    """Return a grid over sorted values, half by their range and half by their ranks."""
    shares = (values - values[0]) / np.ptp(values) + np.linspace(0, 1, len(values))
    return np.interp(np.linspace(0, 2, (_N_TESTED - 1) * _BETWEEN + 1), shares, values)
