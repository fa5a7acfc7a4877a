"""Test whole terms and compare nested models."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from pln_cl._estimation.coordinates import orthogonalise
from pln_cl._estimation.prepared import without_separation
from pln_cl._inference.bootstrap import resample
from pln_cl._inference.godambe import AtEstimate
from pln_cl._inference.joint import JointTest
from pln_cl._inference.ratio import composite_ratio
from pln_cl._inference.terms import term_constraints
from pln_cl._inference.wald import joint_test
from pln_cl._inputs.constraints import parse_constraints
from pln_cl._inputs.design import Term
from pln_cl._inputs.options import make_options
from pln_cl._messages import check_integer, listing, warn
from pln_cl._results import hypotheses
from pln_cl._results.outcomes import BootstrapResults, RatioTestResults, TermTestResults
from pln_cl._threads import serial_blas
from pln_cl._typing import Array

if TYPE_CHECKING:
    from pln_cl._model import PLN
    from pln_cl._results.results import PLNResults


@serial_blas
def wald_test_terms(
    results: PLNResults, species: Any, skip_single: bool, extra_constraints: Any, combine_terms: Any
) -> TermTestResults:
    terms = results.model._terms
    chosen = np.sort(
        results.model._prepared.coordinates.rank[hypotheses.species_places(results, species)]
    )
    columns = {t.name: t.columns for t in terms if not (skip_single and len(t.columns) == 1)}
    for word in combine_terms or []:
        combined = [column for term in terms if word in term.name for column in term.columns]
        if not combined:
            raise ValueError(f"combine_terms: no term's name holds {word!r}.")
        columns[f"{word} (combined)" if word in columns else word] = combined
    outcomes = {name: _term_test(results, name, places, chosen) for name, places in columns.items()}
    for term in terms:
        if term.name in outcomes:
            _warn_if_absorbed(results.model, term, chosen)
    for name, given in extra_constraints or []:
        outcomes[name] = hypotheses.constraint_test(
            results, *parse_constraints(given, results.params.index)
        )
    hypotheses.warn_if_liberal(results, max((t.df_num for t in outcomes.values()), default=0))
    return TermTestResults(outcomes)


def _term_test(results: PLNResults, name: str, columns: list[int], species: Array) -> JointTest:
    model, prepared = results.model, results.model._prepared
    null_design = _without(model, columns)
    contrasts, score_tests = term_constraints(
        prepared.whole, prepared.reduced, null_design, species
    )
    if score_tests and results.cov_type == "cluster":
        names = listing(model.species[prepared.coordinates.order[list(score_tests)]])
        warn(
            f"The test of {name!r} leaves out the absences that separate {names}, because a "
            "score test would ignore the clusters. It may miss an effect on those species.",
            ValueWarning,
        )
        score_tests = {}
    if contrasts.shape[0] == 0 and not score_tests:
        warn(f"{name!r} cannot be tested: none of its coefficients has an estimate.", ValueWarning)
        return JointTest("none", "none", np.nan, np.nan, 0, np.nan, np.nan)
    effect = contrasts @ results._fit.theta
    return joint_test(results._covariance, contrasts, effect, results.use_t, score_tests)


def _warn_if_absorbed(model: PLN, term: Term, species: Array) -> None:
    """Warn if absences that the term would explain are explained by its interaction instead."""
    above = [t for t in model._terms if term.factors and set(term.factors) < set(t.factors)]
    separated = species[model._prepared.separated[species].any(axis=1)]
    if not above or len(separated) == 0:
        return
    problem = model._prepared.whole.of_species(separated)
    interactions = [column for other in above for column in other.columns]

    def seen_without(columns: list[int]) -> Array:
        return without_separation(replace(problem, design=_without(model, columns))).seen

    by_term = seen_without([*interactions, *term.columns]) & ~seen_without(interactions)
    absorbed = (by_term & ~seen_without(term.columns)).any(axis=1)
    if absorbed.any():
        names = listing(model.species[model._prepared.coordinates.order[separated[absorbed]]])
        warn(
            f"The test of {term.name!r} leaves out the absences that separate {names}, because "
            f"{above[0].name!r} accounts for them. Centre the other covariate, or test the terms "
            f"together with wald_test_terms(combine_terms=[{term.name!r}]).",
            ValueWarning,
        )


@serial_blas
def bootstrap_test(
    results: PLNResults,
    term: str,
    n_resamples: int,
    seed: Any,
    n_jobs: int | None,
    disp: bool | None,
) -> BootstrapResults:
    model, prepared = results.model, results.model._prepared
    tested = hypotheses.find_term(results, term)
    null_design = _without(model, tested.columns)
    n_resamples = check_integer("n_resamples", n_resamples, 1)
    if results.cov_type == "cluster":
        raise ValueError(
            "bootstrap_test simulates independent sites, so it would ignore the clusters. Use "
            "wald_test_terms, which allows for them."
        )
    _warn_if_absorbed(model, tested, np.arange(len(model.species)))
    options = make_options("isem", seed, None, 0.03, None, results._options.n_threads)
    found = resample(prepared.whole, null_design, n_resamples, options, n_jobs, disp)
    if not found.null_converged:
        warn(f"The fit without {term!r}, which is resampled, did not converge.", ConvergenceWarning)
    columns = {
        "statistic": found.observed,
        "pvalue": found.pvalues(),
        "pvalue_adj": found.step_down(),
    }
    table = pd.DataFrame(columns).iloc[prepared.coordinates.rank]
    table = table.set_axis(model.species.rename("species"))
    return BootstrapResults(
        term, float(found.observed.sum()), found.joint_pvalue(), table, n_resamples
    )


@serial_blas
def compare_lr_test(results: PLNResults, restricted: PLNResults) -> RatioTestResults:
    if not isinstance(restricted, type(results)):
        raise TypeError("restricted must be the results of a PLN fit; call fit() on the model.")
    if "vem" in (results.method, restricted.method):
        raise ValueError("A variational fit has no likelihood to compare. Fit with method='isem'.")
    if not (results.converged and restricted.converged):
        raise ValueError("Both fits must have converged. Raise maxiter, and fit again.")
    _check_nested(results.model, restricted.model)
    if results.model._prepared.separated.sum() > restricted.model._prepared.separated.sum():
        warn(
            "The added terms separate some species, which makes the likelihood ratio too large. "
            "Use wald_test_terms or bootstrap_test.",
            ValueWarning,
        )
    clusters = [fit._errors.groups for fit in (results, restricted)]
    groups = [codes for codes in clusters if codes is not None]
    if len(groups) == 2 and not np.array_equal(*(pd.factorize(codes)[0] for codes in groups)):
        raise ValueError("The fits have different clusters. Give both the same groups.")
    options = restricted._options
    null = AtEstimate(
        restricted.model._prepared.reduced, restricted._fit.theta, options.seed, options.n_threads
    )
    design = results.model._prepared.whole.design
    difference = 2 * (results.llf - restricted.llf)
    return RatioTestResults(
        *composite_ratio(difference, null, design, groups[0] if groups else None)
    )


def _check_nested(large: PLN, small: PLN) -> None:
    one, other = large._prepared.whole, small._prepared.whole
    if large.nobs != small.nobs:
        raise ValueError(
            f"The fits use different data: {large.nobs} and {small.nobs} sites. Fit both to the "
            "same rows, leaving out of both any row with a missing covariate."
        )
    if set(large.species) != set(small.species) or not np.array_equal(one.counts, other.counts):
        raise ValueError(
            "The fits use different data. Fit both to the same counts, in the same row order."
        )
    if not np.allclose(one.offset, other.offset):
        raise ValueError("The fits have different offsets or missing counts. Give both the same.")
    if not (
        np.array_equal(one.blocks, other.blocks) and np.array_equal(one.weights, other.weights)
    ):
        raise ValueError(
            "The fits have different blocks or weights. Give both the same block_size."
        )
    outside = small.exog - one.design @ (one.projector @ small.exog)
    extra = np.linalg.norm(outside, axis=0) > 1e-8 * np.linalg.norm(small.exog, axis=0)
    if extra.any():
        raise ValueError(
            "The models are not nested: the restricted one has "
            f"{listing(np.array(small.exog_names)[extra])}, which the other lacks. Call this on "
            "the larger model, or compare their cl_bic."
        )
    if small.exog.shape == large.exog.shape:
        raise ValueError(
            "The models are the same, not nested: the restricted one must drop a term."
        )


def _without(model: PLN, columns: list[int]) -> Array:
    """Return the orthogonal design that lacks some columns."""
    return orthogonalise(np.delete(model.exog, columns, axis=1))[0]
