"""Gather what plot_diagnostics draws: residuals, and those of tables simulated from the fit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.points import Stream
from pln_cl._estimation.species import at_cells
from pln_cl._formula.grid import Variable
from pln_cl._inference.prediction.draws import effects_draw
from pln_cl._plots import diagnostics
from pln_cl._plots.style import Drawing
from pln_cl._records import Fit
from pln_cl._results.prediction import checking, expected
from pln_cl._results.prediction.calibrated import Calibrated
from pln_cl._results.prediction.marginal_means import Axis, temporal_axes
from pln_cl._results.working import working
from pln_cl._utils.typing import Array

_MOST_CELLS = 200_000  # more would only blacken the plots
_MOST_SIMULATED, _N_TABLES = 30_000, 39  # cells; the range of 39 tables is a 95% envelope
_MOST_PANELS, _MOST_LEVELS, _N_BINS = 7, 30, 8
_NARROWEST = 0.02  # of a band: along a fitted factor the simulated means are all but zero


@working("residuals")
def diagnostics_drawing(fit: Fit) -> Drawing:
    spec = fit.spec
    shown = slice(None, None, -(-spec.counts.size // _MOST_CELLS))
    residuals = checking.resid_quantile(fit, shown)
    places = spec.species.get_indexer(residuals.columns)
    linear = expected.linear_predictor(fit, expected.sites_for(fit))[:, places]

    some = np.argsort(-spec.n_present[places], kind="stable")[
        : max(_MOST_SIMULATED // len(linear), 1)
    ]
    observed = residuals.to_numpy()[:, some]
    tables = _simulated(fit, places[some], observed)
    chances = np.linspace(0.5, np.isfinite(observed).sum() - 0.5, 200) / np.isfinite(observed).sum()
    ordered = np.sort(tables[1:, np.isfinite(observed)])
    quantiles = ordered[:, (chances * ordered.shape[1]).astype(int)]
    envelope = np.array([special.ndtri(chances), quantiles.min(axis=0), quantiles.max(axis=0)])

    grid, axes = spec.known_grid, {x.variable.name: x for x in temporal_axes(spec)}
    columns = (Variable(str(k), x.to_numpy()) for k, x in spec.dataset.exog.items())
    for variable in grid.variables.values() if grid else columns:
        axes.setdefault(variable.name, Axis(variable))
    along = [
        _along(x, tables)
        for x in axes.values()
        if len(set(x.variable.values)) > 1 and len(x.variable.levels) <= _MOST_LEVELS
    ]
    return partial(
        diagnostics.plot_diagnostics,
        residuals,
        pd.DataFrame(linear),
        checking.check_zeros(fit, shown),
        envelope,
        _binned_means(fit, places, linear),
        along[:_MOST_PANELS],
    )


def _simulated(fit: Fit, places: Array, observed: Array) -> Array:
    """(1 + T, n, m): the residuals, and then tables of residuals as the fit would give them.

    Quantile residuals are normal, so they are drawn directly, with the species' observed
    correlations and the fit's random terms. A projection stands in for fitting each table again.
    """
    spec, rng = fit.spec, np.random.default_rng((fit.options.seed, Stream.RESIDUALS, 1))
    species, design = spec.prepared.coordinates.rank[places], spec.prepared.whole.design
    problem, own = spec.prepared.reduced.of_species(species), spec.layout.own(fit.theta)[species]
    total = spec.prepared.whole.total_variances(fit.theta)[species].mean(axis=1)
    # The share of a residual's variance that is latent, and not the chance of counting.
    cells = at_cells(problem.counts, problem.offset + own.coef @ design.T, total)
    latent = (total * cells.mu_mu.mean(axis=1)).clip(0, 1)
    # The draw among tied zeros has about this sd, and no fit takes it out.
    drawn = (problem.counts == 0).mean(axis=1) ** 0.75
    known = np.nan_to_num(observed)
    root = np.linalg.qr(known / (np.linalg.norm(known, axis=0) + 1e-300))[1]
    scale, tables = np.sqrt(latent / (total + 1e-300)), [observed]
    for _ in range(_N_TABLES):
        table = rng.standard_normal((len(design), len(root))) @ root
        table *= np.sqrt(1 - (total - own.variance) * scale**2)
        if spec.random:
            correlations = [root.T @ root] * len(spec.random)
            table += effects_draw(spec.random, own.random, correlations, rng).T * scale
        fitted = design @ (design.T @ table) / len(design)
        table -= fitted * (1 - drawn)
        tables.append(
            np.where(np.isnan(observed), np.nan, table / np.sqrt((table**2).mean(axis=0) + 1e-300))
        )
    return np.array(tables)


def _along(axis: Axis, tables: Array) -> diagnostics.Along:
    x = axis.variable
    codes = np.unique(x.values, return_inverse=True)[1]
    if not x.levels and codes.max() >= _N_BINS:
        edges = np.quantile(x.values, np.linspace(0, 1, _N_BINS + 1)[1:-1])
        codes = np.unique(np.searchsorted(edges, x.values), return_inverse=True)[1]
    bins, by_site = Grouping(codes), tables.mT
    means = bins.sums(np.nan_to_num(by_site)) / np.maximum(bins.sums(1.0 * np.isfinite(by_site)), 1)
    parts: Any = []
    for values in (means.mean(axis=1), np.sqrt((means**2).mean(axis=1))):
        low, high = values[1:].min(axis=0), values[1:].max(axis=0)
        spare = np.maximum(_NARROWEST - (high - low), 0) / 2
        parts += [values[0], np.array([low - spare, high + spare])]
    places = bins.sums(x.values.astype(float)) / bins.sizes
    return diagnostics.Along(
        x.name, places, x.levels, parts[0], parts[1], parts[2], parts[3], axis.is_date
    )


def _binned_means(fit: Fit, places: Array, linear: Array) -> Array:
    """(3, b): the mean count, and both fitted means, in bins of the calibrated one."""
    spec, calibrated = fit.spec, Calibrated(fit, places)
    found = calibrated.regressed(False, np.ones(len(linear), dtype=bool))
    mean = calibrated.log_means(spec.exog, calibrated.log_effort.T, found)
    variances = spec.prepared.whole.total_variances(fit.theta)[
        spec.prepared.coordinates.rank[places]
    ]
    cells = np.array(
        [spec.counts[:, places], np.exp(mean), np.exp(np.minimum(linear + variances.T / 2, 100))]
    )
    cells = cells[:, np.isfinite(cells).all(axis=0)]
    bins = np.array_split(np.argsort(cells[1]), int(np.clip(cells.shape[1] // 20, 1, 25)))
    return np.transpose([cells[:, own].mean(axis=1) for own in bins])
