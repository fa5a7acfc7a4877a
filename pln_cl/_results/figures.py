"""Gather the tables that the plots draw."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._plots import diagnostics, estimates, evidence
from pln_cl._records import Fit
from pln_cl._results import checking, prediction
from pln_cl._results.estimate_tables import coef_table, corr_table
from pln_cl._results.lookup import column_places, species_places
from pln_cl._results.species_tests import species_tests, tested_columns, tests_of_term
from pln_cl._utils.messages import check_choice, listing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MOST_CELLS = 200_000  # in the diagnostics; more would only blacken the plots


def plot_species(
    fit: Fit, term: str | None, alpha: float, adjust: str | None, ax: Axes | None
) -> Figure:
    tested = tested_columns(fit.spec, term)
    if len(tested) != 1:
        known = listing(tested or fit.spec.columns)
        raise ValueError(f"plot_species draws one term. Name one of {known}.")
    species_tests(fit, list(tested), alpha, adjust)  # for its checks and warnings
    (columns,) = tested.values()
    tables = {fit.spec.columns[j]: tests_of_term(fit, [j], alpha, adjust) for j in columns}
    return evidence.volcano(tables, alpha, adjust, ax)


def plot_diagnostics(fit: Fit) -> Figure:
    shown = slice(None, None, -(-fit.spec.counts.size // _MOST_CELLS))
    predictor = prediction.predict(fit, prediction.sites_for(fit), "linear")
    residuals = checking.resid_quantile(fit, shown)
    zeros = checking.check_zeros(fit, shown)
    return diagnostics.plot_diagnostics(residuals, predictor[residuals.columns], zeros)


def plot_coef(
    fit: Fit, alpha: float, adjust: str | None, kind: str, terms: Any, species: Any, ax: Axes | None
) -> Figure:
    check_choice("kind", kind, ("map", "forest"))
    spec, varies = fit.spec, np.ptp(fit.spec.exog, axis=0) > 0
    if terms is None:
        columns = np.flatnonzero(varies).tolist() or [0]
    else:
        columns = list(dict.fromkeys(j for js in column_places(spec, terms).values() for j in js))
    rows = [spec.species[species_places(spec, species)], spec.columns[columns]]
    table = coef_table(fit, alpha, adjust, intercept=not varies[columns].all())
    table = table.reindex(pd.MultiIndex.from_product(rows))
    if kind == "forest":
        return estimates.forest(table, alpha, adjust, ax)
    exog = spec.dataset.exog.iloc[:, columns]
    return estimates.coefficient_map(table, exog.std().where(exog.nunique() > 2), alpha, adjust, ax)


def plot_corr(fit: Fit, alpha: float, adjust: str | None, species: Any, ax: Axes | None) -> Figure:
    fit.spec.require_pairs("plot_corr")
    table, names = corr_table(fit, alpha, adjust), fit.spec.species
    chosen, (a, b) = species_places(fit.spec, species), np.triu_indices(len(names), 1)

    def square(column: str) -> pd.DataFrame:
        values = np.eye(len(names))
        values[a, b] = values[b, a] = table[column]
        return pd.DataFrame(values, names, names).iloc[chosen, chosen]

    return estimates.correlation_map(square("coef"), square("pvalue_adj"), alpha, adjust, ax)
