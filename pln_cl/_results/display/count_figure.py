"""Gather what plot_counts draws: counts at one exposure, and the fit on the same scale."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._plots import counts as drawing
from pln_cl._records import Fit
from pln_cl._results.display.wording import is_telling
from pln_cl._results.lookup import species_places
from pln_cl._results.species.contrasts import by_variables
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SPECIES = 24
_N_STEPS, _MOST_SITES = 40, 200  # points along a curve; sites averaged at each point


def plot_counts(
    fit: Fit, grid: ReferenceGrid, species: Any, term: Any, by: Any, ax: Axes | None
) -> Figure:
    spec, x, others = fit.spec, grid.find(term, "term"), by_variables(grid, term, by)
    if not np.size(species):
        raise ValueError("species is empty. Name one, or a few.")
    if len(places := species_places(spec, species)) > _MOST_SPECIES or len(others) > 1:
        raise ValueError(f"plot_counts draws up to {_MOST_SPECIES} species, by one variable.")
    colour = others[0] if others else None
    if colour and x.levels:  # the levels that are compared stand side by side
        x, colour = colour, x
    colours = _colours(colour) if colour else None
    groups = colours.values if colours else np.zeros(len(spec.sites))
    cells = [_cells(grid, spec.exog, x, groups == group) for group in range(len(np.unique(groups)))]

    totals = spec.prepared.whole.total_variances(fit.theta)[spec.prepared.coordinates.rank[places]]
    panels, coef = [], spec.layout.coef(fit.params)
    efforts = spec.dataset.log_effort
    if composition := spec.dataset.composition:  # the counts are drawn as they were read
        coef = coef + composition.by_taxon(composition.shift)
        totals = totals + composition.levels.var(axis=1)[composition.libraries[places], None]
    totals = np.broadcast_to(totals, (len(places), len(groups)))
    for j, variances in zip(places, totals, strict=True):
        counted, offset = ~np.isnan(spec.counts[:, j]), efforts[:, j]
        typical, fits = np.median(offset[counted]), []
        for own in cells:
            averages = [
                (at, _mean_log(typical + rows[kept] @ coef[j], variances[sites[kept]]).mean())
                for at, sites, rows in own
                if (kept := counted[sites]).any()
            ]
            across, logs = np.reshape(averages, (-1, 2)).T
            fits.append(np.array([across, np.expm1(logs)]))
        scaled = spec.counts[:, j] * np.exp(typical - np.where(counted, offset, typical))
        panels.append(drawing.Panel(spec.species[j], scaled, fits))
    is_scaled = np.ptp(efforts[:, places], axis=0).any()
    label = f"Count at median {'depth' if composition else 'exposure'}" if is_scaled else "Count"
    return drawing.plot_counts(panels, drawing.Axis(x.name, x.values, x.levels), colours, label, ax)


def _colours(variable: Variable) -> drawing.Axis:
    """Return each site's colour. A number's sites get that of the nearest typical value."""
    values = np.array(variable.typical)
    nearest = np.abs(variable.values[:, None] - values).argmin(axis=1)
    used, places = np.unique(nearest, return_inverse=True)
    sign = "=" if np.isin(variable.values, values).all() else "≈"
    texts = [variable.text(value) for value in values[used]]
    if not all(map(is_telling, texts)):
        texts = [f"{variable.name} {sign} {text}" for text in texts]
    return drawing.Axis(variable.name, places, texts)


def _cells(
    grid: ReferenceGrid, exog: Array, x: Variable, group: Array
) -> list[tuple[float, Array, Array]]:
    """Return each place on the axis, the sites that the fit there is averaged over, and their rows.

    A level has its own sites. Along a number, all the group's sites are moved to each step.
    """
    if x.levels:
        by_level = (np.flatnonzero(group & (x.values == k)) for k in range(len(x.levels)))
        return [(k, own, exog[own]) for k, own in enumerate(by_level) if len(own)]
    sites = np.flatnonzero(group)
    steps = np.linspace(x.values[sites].min(), x.values[sites].max(), _N_STEPS)
    sites = sites[:: -(-len(sites) // _MOST_SITES)]
    rows = grid.moved(exog, np.tile(sites, _N_STEPS), x.name, steps.repeat(len(sites)))
    return [(at, sites, own) for at, own in zip(steps, np.split(rows, _N_STEPS), strict=True)]


def _mean_log(mu: Array, variances: Array) -> Array:
    """Return E log(1 + Y), which is the mean height of the points that the fit would give."""
    nodes = np.linspace(-5, 5, 41)
    log_rates, weights = mu[:, None] + np.sqrt(variances)[:, None] * nodes, np.exp(-(nodes**2) / 2)
    table = _poisson_mean_logs()
    logs = np.where(log_rates > table[0][-1], log_rates, np.interp(log_rates, *table))
    return logs @ weights / weights.sum()


@cache
def _poisson_mean_logs() -> tuple[Array, Array]:
    log_rates, counts = np.linspace(-12, 6, 181), np.arange(600)
    return log_rates, stats.poisson.pmf(counts, np.exp(log_rates)[:, None]) @ np.log1p(counts)
