"""Gather the tables that the plots draw."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._estimation.cost import MAX_SPECIES
from pln_cl._formula.quoting import plain_name
from pln_cl._plots import diagnostics, estimates, evidence
from pln_cl._plots import network as network_plot
from pln_cl._plots.style import Drawing
from pln_cl._records import Fit
from pln_cl._results.covariance.estimate_tables import adjusted, coef_table
from pln_cl._results.diagnostics.health import history
from pln_cl._results.display.wording import (
    column_words,
    direction_words,
    hypothesis_words,
)
from pln_cl._results.lookup import column_places, main_terms, species_places
from pln_cl._results.pairs.network import network
from pln_cl._results.pairs.pair_tests import tested_pairs
from pln_cl._results.species.contrasts import contrasts, testable
from pln_cl._results.species.hypotheses import Hypothesis, hypotheses, only_term
from pln_cl._results.species.species_tests import species_tests, tests_of, tests_table
from pln_cl._utils.linalg import from_pairs
from pln_cl._utils.messages import check_alpha, check_choice, listing
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_species(
    fit: Fit, term: str | None, alpha: float, adjust: str | None, ax: Axes | None, scope: Any
) -> Figure:
    spec = fit.spec
    if len(tested := hypotheses(spec, term)) != 1:
        known = listing([hypothesis.name for hypothesis in tested] or spec.columns)
        raise ValueError(f"plot_species draws one term. Name one of {known}.")
    (whole,), own = tested, only_term(spec, tested[0])
    is_lone = own and len(own.factors) == 1 and plain_name(whole.name) == plain_name(own.name)
    is_variable = not is_lone and whole.name in (spec.formula.variables if spec.formula else ())
    wanted = []
    if is_variable or (own and is_lone and (own.levels or own not in main_terms(spec))):
        with suppress(ValueError):  # the term has no one variable
            grid, variable = spec.grid(scope).about(own.factors[0] if own else whole.name)
            if is_variable or not grid.is_curved(variable):
                wanted = testable(contrasts(grid, [variable]))
    if wanted:
        tests_table(fit, wanted, alpha, adjust, "contrast")  # for its checks and warnings
        more = ", its slope at the mean" * grid.is_curved(variable)
        words: list[Any] = [(x.averaged_title(grid) + more, x.directions, x) for x in wanted]
    else:
        species_tests(fit, term, alpha, adjust)
        parts = (Hypothesis(whole.name, row[None]) for row in whole.weights)
        words = [(hypothesis_words(spec, x), direction_words(spec, x), x) for x in parts]
    panels = [(title, ways, tests_of(fit, x, alpha, adjust)) for title, ways, x in words]
    return evidence.volcano(panels, alpha, adjust, ax)


def convergence_drawing(fit: Fit) -> Drawing:
    labels = fit.method.objective_label, fit.method.distance_label
    return partial(diagnostics.plot_convergence, history(fit.solution), fit.options.tol, *labels)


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
    table = _finite_coef_table(fit, alpha, adjust, intercept=not varies[columns].all())
    words = [column_words(spec, column) for column in columns]
    table = table.reindex(pd.MultiIndex.from_product(rows))
    table.index = pd.MultiIndex.from_product([rows[0], words])
    if kind == "forest":
        return estimates.forest(table, alpha, adjust, ax)
    exog = spec.dataset.exog.iloc[:, columns]
    return estimates.coefficient_map(table, exog.std().where(exog.nunique() > 2), alpha, adjust, ax)


def _finite_coef_table(fit: Fit, alpha: float, adjust: str | None, intercept: bool) -> pd.DataFrame:
    """Return ``coef_table``. Where Wald's test does not exist, the likelihood ratio stands in."""
    spec, table = fit.spec, coef_table(fit, alpha, None, intercept)
    table["shown"], names = table["coef"], table.index.get_level_values("term")
    for name in names[~np.isfinite(table["coef"])].unique():
        weights = np.eye(len(spec.columns))[[spec.columns.get_loc(name)]]
        tests = tests_of(fit, Hypothesis(name, weights), alpha, None)
        tests = tests.assign(shown=tests["shrunk"].where(tests["df"] > 0))
        rows = np.flatnonzero(names == name)
        lacking = ~np.isfinite(table["coef"].to_numpy()[rows])
        filled = ["coef", "lower", "upper", "pvalue", "shown"]
        table.iloc[rows[lacking], table.columns.get_indexer(filled)] = tests[filled][lacking]
    return table.assign(pvalue_adj=adjusted(table["pvalue"].to_numpy(), adjust, alpha))


def corr_drawing(
    fit: Fit, alpha: float, adjust: str | None, species: Any, ax: Axes | None
) -> Drawing:
    chosen, names = species_places(fit.spec, species), fit.spec.species
    # The adjustment is over all pairs, as in pair_tests(), unless they are too many.
    tested = np.arange(len(names)) if len(names) <= MAX_SPECIES else np.sort(chosen)
    found = tested_pairs(fit, tested, None)[0]

    def square(by_pair: Array) -> pd.DataFrame:
        values = from_pairs(by_pair, len(tested), 1.0)
        return pd.DataFrame(values, names[tested], names[tested]).loc[names[chosen], names[chosen]]

    check_alpha(alpha)
    pvalues = square(adjusted(found.pvalue, adjust, alpha))
    return partial(estimates.correlation_map, square(found.corr), pvalues, alpha, adjust, ax)


def plot_network(fit: Fit, penalty: float | None, species: Any, ax: Axes | None) -> Figure:
    return network_plot.plot_network(network(fit, penalty, species).partial_corr, ax)
