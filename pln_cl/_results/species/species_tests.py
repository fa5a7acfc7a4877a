"""Which species does a term affect? A table of likelihood ratio tests, with its cautions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.species import SpeciesFits, exact_options, fit_species
from pln_cl._inference.diagnostics import cautions
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._records import Fit
from pln_cl._results.composition.shift import reference_notes, taken_off
from pln_cl._results.covariance.estimate_tables import adjusted, check_adjustment
from pln_cl._results.diagnostics.health import warn_of_inner_fits
from pln_cl._results.diagnostics.missing_terms import missing_terms
from pln_cl._results.diagnostics.reads import doubt_about_effects
from pln_cl._results.display.wording import misreadings
from pln_cl._results.lookup import term_of
from pln_cl._results.species.hypotheses import Hypothesis, hypotheses
from pln_cl._results.species.parts import PARTS, part_rows
from pln_cl._results.species.rows import columns, joined, rows_of
from pln_cl._utils.messages import check_choice, emit, merged
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array
from pln_cl.exceptions import (
    CompositionWarning,
    CovarianceWarning,
    PLNWarning,
    UnequalSpreadWarning,
)

_MOST_CELLS_KEPT = 2**21  # limits the cache of null fits: pairwise contrasts make many


def species_tests(
    fit: Fit, terms: Any, alpha: float, adjust: str | None, part: str | None = None
) -> pd.DataFrame:
    wanted = hypotheses(fit.spec, terms)
    table = tests_table(fit, wanted, alpha, adjust, "term", part)
    for hypothesis in wanted:
        for doubt in misreadings(fit.spec, hypothesis):
            emit(doubt)
    return table


def tests_table(
    fit: Fit,
    wanted: Sequence[Hypothesis],
    alpha: float,
    adjust: str | None,
    level: str,
    part: str | None = None,
) -> pd.DataFrame:
    """Return rows (``level``, species), and give each kind of warning once for each term."""
    check_adjustment(adjust, alpha)
    check_choice("part", part, (None, *PARTS))
    spec, tables = fit.spec, {}
    said: dict[Any, list[PLNWarning]] = {}
    for hypothesis in wanted:
        tables[hypothesis.name] = table = tests_of(fit, hypothesis, alpha, adjust, part)
        is_fitted = table["df"].to_numpy() > 0 if part else True
        failed = spec.prepared.coordinates.rank[table["pvalue"].isna().to_numpy() & is_fitted]
        warn_of_inner_fits(spec, failed, f"the test of {hypothesis.name!r}")
        term = term_of(spec, hypothesis.columns[0]).name
        # The doubts are about the model, and so are judged on the whole counts.
        whole = tests_of(fit, hypothesis, alpha, None) if part else table
        for doubt in doubts(fit, hypothesis, whole):
            said.setdefault((type(doubt), term), []).append(doubt)
    for doubt in doubts_about_random_terms(fit, wanted):
        emit(doubt)
    for doubt in {str(alike[0]): merged(alike) for alike in said.values()}.values():
        emit(doubt)
    if not tables:
        index = pd.MultiIndex.from_arrays([[], []], names=[level, "species"])
        return pd.DataFrame([], index, columns(spec))
    return pd.concat(tables, names=[level, "species"])


@serial_blas
def own_fits(fit: Fit) -> SpeciesFits:
    """Return each species' fit alone, which depends on neither the seed nor the blocks."""
    if "species" not in fit.computed:
        problem = fit.spec.for_effects.reduced
        options = exact_options(fit.options, problem)
        is_start = fit.solution.converged and not fit.method.is_joint
        start = fit.spec.layout.own(fit.theta) if is_start else None
        fit.computed["species"] = _as_fitted(fit, options.tol) or fit_species(
            problem, options, start
        )
    return fit.computed["species"]


@serial_blas
def term_fits(fit: Fit, hypothesis: Hypothesis) -> TermFits:
    """Return each species' own fits, free and under a hypothesis. The Fit keeps the latest."""
    known, prepared = fit.computed, fit.spec.for_effects
    options = exact_options(fit.options, prepared.whole)
    latest = known.get("hypotheses", {})
    if (found := latest.get(hypothesis.key)) is None:
        null_design = fit.spec.design_under(hypothesis.weights)
        fitted = prepared.reduced, own_fits(fit)
        found = TermFits.of(prepared.whole, null_design, options, fitted)
        kept = list(latest.items())[-max(_MOST_CELLS_KEPT // fit.spec.counts.size, 1) :]
        known["hypotheses"] = dict([*kept, (hypothesis.key, found)])
    return found


def _as_fitted(fit: Fit, tol: float) -> SpeciesFits | None:
    layout, extras = fit.spec.layout, fit.solution.extras
    if fit.spec.for_effects is not fit.spec.prepared:
        return None
    if fit.method.is_joint or "loglike" not in extras or not (extras["distance"] < tol).all():
        return None
    params = layout.own(fit.theta)
    return SpeciesFits(params, extras["loglike"], extras["distance"], extras["n_steps"])


def units_key(fit: Fit) -> bytes | None:
    units = fit.cov_type.units(len(fit.spec.sites))
    return None if units is None else units.tobytes()


def tests_of(
    fit: Fit,
    hypothesis: Hypothesis,
    alpha: float,
    adjust: str | None,
    part: str | None = None,
    species: Sequence[int] | Array | None = None,
) -> pd.DataFrame:
    """Return one hypothesis' rows, by species.

    ``species`` are places in the user's order. The adjustment is then over those alone, and so is
    a part's ``shrunk``.
    """
    places = np.arange(len(fit.spec.species)) if species is None else np.asarray(species, np.intp)
    key = "tests", hypothesis.key, alpha, units_key(fit), part, places.tobytes() if part else None
    if key not in fit.computed:
        fit.computed[key] = (
            part_rows(fit, hypothesis, alpha, part, places)
            if part
            else _whole_rows(fit, hypothesis, alpha)
        )
    table = fit.computed[key] if part else fit.computed[key].iloc[places]
    table = table.copy().set_axis(fit.spec.species[places].rename("species"))
    is_tested = table["df"].to_numpy() > 0  # the others must not weigh on the adjustment
    for name in table.columns.intersection(["pvalue_adj", "pvalue_adj_share"]):
        pvalues = table[name].to_numpy(float, copy=True)
        pvalues[is_tested] = adjusted(pvalues[is_tested], adjust, alpha)
        table[name] = pvalues
    if composition := fit.spec.dataset.composition:
        moved = taken_off(fit.spec, hypothesis.weights)[composition.libraries[places]].any(axis=1)
        notes = np.where(moved, reference_notes(table, alpha), "")
        table["note"] = joined(table["note"].to_numpy(), notes)
    return table


@serial_blas
def _whole_rows(fit: Fit, hypothesis: Hypothesis, alpha: float) -> pd.DataFrame:
    fits, coordinates = term_fits(fit, hypothesis), fit.spec.prepared.coordinates
    weights, species = coordinates.on_internal(hypothesis.weights), np.arange(len(fits.df))
    rows = rows_of(fit, hypothesis, alpha, fits, weights, species, fit.prior_in_use)
    return rows.iloc[coordinates.rank]


@serial_blas
def doubts_about_random_terms(fit: Fit, wanted: Sequence[Hypothesis]) -> list[PLNWarning]:
    return missing_terms(fit, own_fits(fit), wanted) if fit.spec.random else []


def doubts(fit: Fit, hypothesis: Hypothesis, table: pd.DataFrame) -> list[PLNWarning]:
    """Return a warning for each sign that its ``table`` of tests misleads."""
    key = "doubts", hypothesis.title, hypothesis.key, fit.cov_type.name, units_key(fit)
    if key not in fit.computed:
        fit.computed[key] = _doubts(fit, hypothesis, table["pvalue"][table["df"] > 0].to_numpy())
    return fit.computed[key]


@serial_blas
def _doubts(fit: Fit, hypothesis: Hypothesis, pvalues: Array) -> list[PLNWarning]:
    spec, fits, name = fit.spec, term_fits(fit, hypothesis), hypothesis.title
    if not np.ptp(spec.exog[:, hypothesis.columns], axis=0).any():
        return []
    found, by_model = list[PLNWarning](), units_key(fit) is None
    if by_model and fit.cov_type.name not in ("model", fit.method.kind.cov_type):
        text = (
            f"The tests by species ignore cov_type={fit.cov_type.name!r}, which serves the Wald "
            "tests only. To allow for sites that vary more than others, use cov_type='robust'."
        )
        found.append(CovarianceWarning(text))
    if by_model and not spec.random and (effect := cautions.uneven_spread(fits)):
        text = (
            f"The latent spread differs with {name!r}, and is widest where sites are few, so its "
            f"p-values are too small: its effects vary about {effect:.1f} times as much as the "
            "model assumes. (The latent spread is the variation between sites that the formula "
            "does not explain.) Use cov_type='robust', in fit or get_robustcov_results "
            "(--cov-type robust)."
        )
        found.append(UnequalSpreadWarning(text, [name]))
    if text := doubt_about_effects(fit, fits, name, hypothesis.weights, pvalues):
        found.append(CompositionWarning(text, [name]))
    return found
