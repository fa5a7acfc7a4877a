"""Test whole terms and compare nested models."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pln_cl import exceptions
from pln_cl._estimation.cost import MAX_SPECIES
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.prepared import without_separation
from pln_cl._formula.design import Term
from pln_cl._inference.covariance.godambe import AtEstimate
from pln_cl._inference.joint.bootstrap import resample
from pln_cl._inference.joint.many_constraints import JointTest
from pln_cl._inference.joint.nested_models import composite_ratio
from pln_cl._inference.joint.term_constraints import term_constraints
from pln_cl._inference.joint.wald import joint_test
from pln_cl._inputs.constraints import parse_constraints
from pln_cl._inputs.options import make_options
from pln_cl._methods import METHODS, support
from pln_cl._records import Fit, Specification
from pln_cl._results.diagnostics.health import warn_of_inner_fits
from pln_cl._results.joint import constraint_tests
from pln_cl._results.joint.outcomes import BootstrapResults, RatioTestResults, TermTestResults
from pln_cl._results.lookup import find_term, species_places
from pln_cl._results.species.hypotheses import of_columns
from pln_cl._results.species.species_tests import term_fits
from pln_cl._results.working import working
from pln_cl._utils.messages import check_integer, listing, warn
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array

_NULL_FIT_TOL = 0.03  # standard errors; a fit that is only resampled from needs no more


@working("testing the terms")
def wald_test_terms(
    fit: Fit, species: Any, skip_single: bool, extra_constraints: Any, combine_terms: Any
) -> TermTestResults:
    terms = [term for term in fit.spec.terms if len(fit.spec.estimable_from([term]))]
    chosen = np.sort(fit.spec.prepared.coordinates.rank[species_places(fit.spec, species)])
    if len(chosen) > MAX_SPECIES:
        raise ValueError(
            f"wald_test_terms takes up to {MAX_SPECIES:,} species, not {len(chosen):,}. Use "
            "permutation_test, or name some species."
        )
    columns = {t.name: t.columns for t in terms if not (skip_single and len(t.columns) == 1)}
    for word in combine_terms or []:
        combined = [column for term in terms if word in term.name for column in term.columns]
        if not combined:
            raise ValueError(f"combine_terms: no term's name holds {word!r}.")
        columns[f"{word} (combined)" if word in columns else word] = combined
    outcomes = {name: _term_test(fit, name, places, chosen) for name, places in columns.items()}
    for term in terms:
        if term.name in outcomes:
            _warn_if_absorbed(fit.spec, term, chosen)
    for name, given in extra_constraints or []:
        contrasts, values = parse_constraints(given, fit.spec.names)
        outcomes[name] = constraint_tests.constraint_test(fit, contrasts, values)
    constraint_tests.warn_if_liberal(fit, max((t.df_num for t in outcomes.values()), default=0))
    return TermTestResults(outcomes)


def _term_test(fit: Fit, name: str, columns: list[int], species: Array) -> JointTest:
    spec, prepared = fit.spec, fit.spec.prepared
    null_design = spec.design_under(of_columns(spec, name, columns).weights)
    plain = replace(prepared.whole, random=RandomTerms())
    contrasts, score_tests = term_constraints(plain, prepared.reduced, null_design, species)
    failed = [j for j, test in score_tests.items() if not test.converged]
    warn_of_inner_fits(spec, np.array(failed, dtype=int), f"the test of {name!r}")
    if score_tests and fit.groupings:
        names = spec.species[prepared.coordinates.order[list(score_tests)]]
        message = (
            f"The Wald test of {name!r} leaves out the absences that separate {listing(names)}, "
            "because a score test would ignore the groups. permutation_test and species_tests "
            "count them."
        )
        warn(message, exceptions.PartialTestWarning, names)
        score_tests = {}
    if contrasts.shape[0] == 0 and not score_tests:
        message = f"{name!r} cannot be tested: none of its coefficients has an estimate."
        warn(message, exceptions.SmallSampleWarning, [name])
        return JointTest("none", "none", np.nan, np.nan, 0, np.nan, np.nan)
    effect = contrasts @ fit.theta
    return joint_test(fit.covariance, contrasts, effect, fit.use_t, score_tests)


def _warn_if_absorbed(spec: Specification, term: Term, species: Array) -> None:
    """Warn if absences that the term would explain are explained by its interaction instead."""
    above = [t for t in spec.terms if term.factors and set(term.factors) < set(t.factors)]
    separated = species[spec.prepared.separated[species].any(axis=1)]
    if not above or len(separated) == 0:
        return
    problem = spec.prepared.whole.of_species(separated)
    interactions = [column for other in above for column in other.columns]

    def seen_without(columns: list[int]) -> Array:
        design = spec.design_under(np.eye(len(spec.columns))[columns])
        return without_separation(replace(problem, design=design)).seen

    by_term = seen_without([*interactions, *term.columns]) & ~seen_without(interactions)
    absorbed = (by_term & ~seen_without(term.columns)).any(axis=1)
    if absorbed.any():
        names = spec.species[spec.prepared.coordinates.order[separated[absorbed]]]
        message = (
            f"The test of {term.name!r} leaves out the absences that separate {listing(names)}, "
            f"because {above[0].name!r} accounts for them. Centre the other covariate, or test the "
            f"terms together with wald_test_terms(combine_terms=[{term.name!r}])."
        )
        warn(message, exceptions.PartialTestWarning, names)


@serial_blas
def bootstrap_test(
    fit: Fit, term: str, n_resamples: int, seed: Any, n_jobs: int | None, disp: bool | None
) -> BootstrapResults:
    spec, prepared = fit.spec, fit.spec.prepared
    tested = find_term(spec, term)
    n_resamples = check_integer("n_resamples", n_resamples, 1)
    support.require(fit.method.kind, "bootstrap_test")
    if fit.cov_type.units(len(spec.sites)) is not None:
        raise ValueError(
            "bootstrap_test simulates independent, equally variable sites, so it would ignore the "
            "clusters or cov_type='robust'. Use permutation_test or wald_test_terms."
        )
    _warn_if_absorbed(spec, tested, np.arange(len(spec.species)))
    options = make_options(METHODS["isem"], seed, None, _NULL_FIT_TOL, None, fit.options.n_threads)
    fits = term_fits(fit, of_columns(spec, term, tested.columns))
    found = resample(fits, n_resamples, options, n_jobs, disp)
    if not found.null_converged:
        message = f"The fit without {term!r}, which is resampled, did not converge."
        warn(message, exceptions.NotConvergedWarning, [term])
    warn_of_inner_fits(spec, found.unconverged, f"bootstrap_test({term!r})")
    columns = {"statistic": found.observed, "pvalue": found.pvalues, "pvalue_adj": found.adjusted}
    table = pd.DataFrame(columns).iloc[prepared.coordinates.rank]
    table = table.set_axis(spec.species.rename("species"))
    statistic = float(found.observed.sum())
    return BootstrapResults(term, statistic, found.joint_pvalue, table, n_resamples)


@working("comparing the models")
def compare_lr_test(fit: Fit, restricted: Fit) -> RatioTestResults:
    for each in (fit, restricted):
        support.require(each.method.kind, "compare_lr_test")
    if not (fit.solution.converged and restricted.solution.converged):
        raise ValueError("Both fits must have converged. Raise maxiter, and fit again.")
    _check_nested(fit.spec, restricted.spec)
    if fit.spec.prepared.separated.sum() > restricted.spec.prepared.separated.sum():
        message = (
            "The added terms separate some species, which makes the likelihood ratio too large. "
            "Use permutation_test."
        )
        warn(message, exceptions.SeparationWarning, fit.spec.names[fit.spec.separated])
    clusters = [fit.cov_type.groups, restricted.cov_type.groups]
    if all(codes is None for codes in clusters):
        clusters = [each.cov_type.units(len(fit.spec.sites)) for each in (fit, restricted)]
    groups = [codes for codes in clusters if codes is not None]
    if len(groups) == 2 and not np.array_equal(*(pd.factorize(codes)[0] for codes in groups)):
        raise ValueError("The fits have different clusters. Give both the same groups.")
    null = AtEstimate.of(restricted.spec.prepared.reduced, restricted.solution, restricted.options)
    design = fit.spec.prepared.whole.design
    difference = 2 * (fit.llf - restricted.llf)
    found = composite_ratio(difference, null, design, groups[0] if groups else None)
    return RatioTestResults(*found)


def _check_nested(large: Specification, small: Specification) -> None:
    one, other = large.prepared.whole, small.prepared.whole
    if one.n_sites != other.n_sites:
        raise ValueError(
            f"The fits use different data: {one.n_sites} and {other.n_sites} sites. Fit both to "
            "the same rows, leaving out of both any row with a missing covariate."
        )
    if set(large.species) != set(small.species) or not np.array_equal(one.counts, other.counts):
        raise ValueError(
            "The fits use different data. Fit both to the same counts, in the same row order."
        )
    if large.dataset.composition or small.dataset.composition:
        raise ValueError(
            "With compositional=True each fit has a common shift of its own, so their likelihoods "
            "cannot be compared. Use species_tests or permutation_test on the larger one."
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
            f"{listing(small.columns[extra])}, which the other lacks. Call this on "
            "the larger model, or compare their cl_bic."
        )
    if small.exog.shape == large.exog.shape:
        raise ValueError(
            "The models are the same, not nested: the restricted one must drop a term."
        )
