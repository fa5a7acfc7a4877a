"""Gather what plot_counts draws: counts at one exposure, and their calibrated means."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pln_cl._formula.grid import ReferenceGrid
from pln_cl._plots import counts as drawing
from pln_cl._plots.style import Drawing
from pln_cl._records import Fit
from pln_cl._results.display.wording import is_telling
from pln_cl._results.lookup import species_places
from pln_cl._results.prediction.marginal_means import N_STEPS, Axis, Cells, axes_of, values_of
from pln_cl._results.species.species_tests import own_fits
from pln_cl._results.working import working
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SPECIES = 24
_ALPHA = 0.05


@working("means")
def counts_drawing(
    fit: Fit,
    grid: ReferenceGrid,
    species: Any,
    term: Any,
    by: Any,
    ax: Axes | None,
    typical: bool = False,
) -> Drawing:
    """Draw the counts and their means; if ``typical``, also the model's own curve."""
    spec = fit.spec
    if not np.size(species):
        raise ValueError("species is empty. Name one, or a few.")
    if len(places := species_places(spec, species)) > _MOST_SPECIES or np.size(by) > 1:
        raise ValueError(f"plot_counts draws up to {_MOST_SPECIES} species, by one variable.")
    *others, x = axes = axes_of(spec, grid, term, by if np.size(by) else None)
    shades, colours = _colours(others[0]) if others else (np.zeros((1, 0)), None)
    groups = colours.values if colours else np.zeros(len(spec.sites))
    steps = [_steps(x, groups == group) for group in range(len(shades))]
    cells = np.array([[*shade, at] for shade, own in zip(shades, steps, strict=True) for at in own])
    averaged, found = (
        Cells(fit, grid, axes, cells, places),
        np.full((3, len(cells), len(places)), np.nan),
    )
    found[:, averaged.used.any(axis=1)] = averaged.means(_ALPHA)
    if typical:
        coordinates, own = spec.prepared.coordinates, np.full(found[:1].shape, np.nan)
        logs = (
            coordinates.on_internal(averaged.exog)
            @ own_fits(fit).params.coef[coordinates.rank[places]].T
        )
        own[:, averaged.used.any(axis=1)] = np.exp(
            logs.clip(max=50) + spec.dataset.median_effort[places]
        )
        found = np.vstack([found, own])
    by_group = np.split(found, np.cumsum([len(own) for own in steps])[:-1], axis=1)

    efforts = spec.dataset.log_effort[:, places]
    scaled = spec.counts[:, places] * np.exp(spec.dataset.median_effort[places] - efforts)
    panels = [
        drawing.Panel(
            name,
            scaled[:, j],
            [np.vstack([at, own[..., j]]) for at, own in zip(steps, by_group, strict=True)],
        )
        for j, name in enumerate(spec.species[places])
    ]
    unit = "depth" if spec.dataset.composition else "exposure"
    label = f"Count at median {unit}" if np.ptp(efforts, axis=0).any() else "Count"
    across = drawing.Axis(x.variable.name, x.variable.values, x.variable.levels, x.is_date)
    return partial(drawing.plot_counts, panels, across, colours, label, ax)


def _colours(axis: Axis) -> tuple[Array, drawing.Axis]:
    """Return the (G, 1) values, and each site's colour: for a number, that of the nearest value."""
    variable, values = axis.variable, np.array(axis.variable.typical)
    nearest = np.abs(variable.values[:, None] - values).argmin(axis=1)
    used, places = np.unique(nearest, return_inverse=True)
    sign = "=" if np.isin(variable.values, values).all() else "≈"
    texts = [variable.text(value) for value in values[used]]
    if axis.is_date:
        texts = [str(date.date()) for date in axis.labels(values[used])]
    if not all(map(is_telling, texts)):
        texts = [f"{variable.name} {sign} {text}" for text in texts]
    return values[used, None], drawing.Axis(variable.name, places, texts)


def _steps(axis: Axis, sites: Array) -> Array:
    """Return the places on the axis where some sites' means are drawn: only where they lie."""
    own = axis.variable.values[sites]
    if axis.variable.levels:
        return np.unique(own)
    steps = (
        np.linspace(own.min(), own.max(), N_STEPS)
        if axis.over_time is None
        else values_of(axis, None)
    )
    return np.unique(steps.clip(own.min(), own.max()))
