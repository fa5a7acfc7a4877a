"""Which species does a term affect? A table of likelihood ratio tests, with its cautions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.species import SpeciesFits, exact_options, fit_species
from pln_cl._inference.diagnostics import cautions
from pln_cl._inference.species.full_fits import FullFits
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._inputs.size import LONG_SECONDS, seconds_in_tests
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
from pln_cl._results.working import working
from pln_cl._utils.messages import check_choice, duration, emit, merged, warn
from pln_cl._utils.parallel import has_workers
from pln_cl._utils.progress import progress
from pln_cl._utils.threads import serial_blas, thread_map
from pln_cl._utils.typing import Array, Result
from pln_cl.exceptions import (
    CompositionWarning,
    CovarianceWarning,
    PLNWarning,
    SlowWarning,
    UnequalSpreadWarning,
)

_MOST_KEPT, _MOST_CELLS_KEPT = 64, 2**21  # of null fits: pairwise contrasts make many
# Cells of the hypotheses that run side by side. With fewer, the threads only wait for each other.
_FEWEST_CELLS, _MOST_AT_ONCE = 2**13, 2**23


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
    found = each(fit, wanted, partial(_examined, fit, alpha, adjust, part))
    for hypothesis, table in zip(wanted, found, strict=True):
        tables[hypothesis.name] = table
        is_fitted = table["df"] > 0 if part else True
        failed = spec.prepared.coordinates.rank[np.isnan(table["pvalue"]) & is_fitted]
        warn_of_inner_fits(spec, failed, f"the test of {hypothesis.name!r}")
        term = term_of(spec, hypothesis.columns[0]).name
        for doubt in doubts(fit, hypothesis, alpha):
            said.setdefault((type(doubt), term), []).append(doubt)
    for doubt in doubts_about_random_terms(fit, wanted):
        emit(doubt)
    for doubt in {str(alike[0]): merged(alike) for alike in said.values()}.values():
        emit(doubt)
    if not tables:
        index = pd.MultiIndex.from_arrays([[], []], names=[level, "species"])
        return pd.DataFrame([], index, columns(spec))
    places = np.indices((len(tables), len(spec.species))).reshape(2, -1)
    index = pd.MultiIndex([list(tables), spec.species], list(places), names=[level, "species"])
    stacked = {name: np.concatenate([x[name] for x in tables.values()]) for name in columns(spec)}
    return pd.DataFrame(stacked, index)


def each(
    fit: Fit,
    wanted: Sequence[Hypothesis],
    work: Callable[[Hypothesis], Result],
    description: str = "testing",
) -> list[Result]:
    """Do some work for each hypothesis, side by side if they are many. It must not warn."""
    spec, options = fit.spec, full_fits(fit).options
    warn_if_long(fit, wanted)
    # Otherwise the threads or workers share out the species of one hypothesis.
    is_many = len(wanted) >= 1.5 * options.n_threads and not has_workers(options.n_jobs)
    n_cells = spec.counts.size * (10 if spec.random else 1)
    is_many &= n_cells >= _FEWEST_CELLS and spec.counts.size * options.n_threads <= _MOST_AT_ONCE
    with serial_blas, progress(description, len(wanted), options.disp) as step:
        if is_many:
            full_fits(fit).prepare()
        found = []
        for result in thread_map(work, wanted, options.n_threads if is_many else 1):
            found.append(result)
            step.update()
    return found


def warn_if_long(fit: Fit, wanted: Sequence[Hypothesis], times: float = 1) -> None:
    """Say so if some tests will take minutes, or ``times`` their work will. None counts twice."""
    spec, known = fit.spec, fit.computed.setdefault("announced", set())
    known |= (new := {hypothesis.key for hypothesis in wanted} - known)
    (n, p), d = spec.counts.shape, len(spec.columns)
    seconds = times * len(new) * seconds_in_tests(n, p, d, spec.random)
    if (seconds := seconds / fit.options.n_threads) > LONG_SECONDS:
        text = f"This will take about {duration(seconds)}, for {len(new):,} tests of each species."
        warn(text, SlowWarning)


def _examined(
    fit: Fit, alpha: float, adjust: str | None, part: str | None, hypothesis: Hypothesis
) -> dict[str, Array]:
    table = _columns_of(fit, hypothesis, alpha, adjust, part, np.arange(len(fit.spec.species)))
    doubts(fit, hypothesis, alpha)
    return table


@working("fitting")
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


def full_fits(fit: Fit) -> FullFits:
    if "full" not in fit.computed:
        problem = fit.spec.for_effects.reduced
        fit.computed["full"] = FullFits(problem, own_fits(fit), exact_options(fit.options, problem))
    return fit.computed["full"]


@serial_blas
def term_fits(fit: Fit, hypothesis: Hypothesis) -> TermFits:
    """Return each species' own fits, free and under a hypothesis. The Fit keeps the latest."""
    known, full = fit.computed, full_fits(fit)
    if (found := known.get("hypotheses", {}).get(hypothesis.key)) is None:
        null_design = fit.spec.design_under(hypothesis.weights)
        found = TermFits.of(fit.spec.for_effects.whole, null_design, full.options, full)
        size = fit.spec.counts.size + 2 * len(fit.spec.species) * len(fit.spec.columns) ** 2
        most = max(min(_MOST_CELLS_KEPT // size, _MOST_KEPT), 1)
        kept = list(known.get("hypotheses", {}).items())[-most:]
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
    table = _columns_of(fit, hypothesis, alpha, adjust, part, places)
    return pd.DataFrame(table, fit.spec.species[places].rename("species"))


def _columns_of(
    fit: Fit,
    hypothesis: Hypothesis,
    alpha: float,
    adjust: str | None,
    part: str | None,
    places: Array,
) -> dict[str, Array]:
    if part:
        key = "part", hypothesis.key, alpha, units_key(fit), part, places.tobytes()
        if key not in fit.computed:
            fit.computed[key] = part_rows(fit, hypothesis, alpha, part, places)
        table = {name: x.copy() for name, x in fit.computed[key].items()}
    else:
        table = {name: x[places] for name, x in _whole_rows(fit, hypothesis, alpha).items()}
    is_tested = table["df"] > 0  # the others must not weigh on the adjustment
    for name in table.keys() & {"pvalue_adj", "pvalue_adj_share"}:
        table[name][is_tested] = adjusted(table[name][is_tested], adjust, alpha)
    if composition := fit.spec.dataset.composition:
        moved = taken_off(fit.spec, hypothesis.weights)[composition.libraries[places]].any(axis=1)
        if moved.any():
            notes = np.where(moved, reference_notes(table, alpha), "")
            table["note"] = joined(table["note"], notes)
    return table


@serial_blas
def _whole_rows(fit: Fit, hypothesis: Hypothesis, alpha: float) -> dict[str, Array]:
    if (key := ("tests", hypothesis.key, alpha, units_key(fit))) not in fit.computed:
        fits, coordinates = term_fits(fit, hypothesis), fit.spec.prepared.coordinates
        weights, species = coordinates.on_internal(hypothesis.weights), np.arange(len(fits.df))
        rows = rows_of(fit, hypothesis, alpha, fits, weights, species, fit.prior_in_use)
        fit.computed[key] = {name: x[coordinates.rank] for name, x in rows.items()}
        doubts(fit, hypothesis, alpha, fits)  # as the fits may not be kept
    return fit.computed[key]


@working("checking the random terms")
def doubts_about_random_terms(
    fit: Fit, wanted: Sequence[Hypothesis], only_spread: bool = False
) -> list[PLNWarning]:
    return missing_terms(fit, own_fits(fit), wanted, only_spread) if fit.spec.random else []


def doubts(
    fit: Fit, hypothesis: Hypothesis, alpha: float, fits: TermFits | None = None
) -> list[PLNWarning]:
    """Return a warning for each sign that its tests mislead, judged on the whole counts."""
    table = _whole_rows(fit, hypothesis, alpha)
    key = "doubts", hypothesis.title, hypothesis.key, fit.cov_type.name, units_key(fit)
    if key not in fit.computed:
        fit.computed[key] = _doubts(
            fit, hypothesis, fits or term_fits(fit, hypothesis), table["pvalue"][table["df"] > 0]
        )
    return fit.computed[key]


@serial_blas
def _doubts(fit: Fit, hypothesis: Hypothesis, fits: TermFits, pvalues: Array) -> list[PLNWarning]:
    spec, name = fit.spec, hypothesis.title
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
