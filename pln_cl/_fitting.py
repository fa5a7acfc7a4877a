"""The fit, from top to bottom: each species, what they share, and a warm refit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pln_cl._compositional import centred, levelled
from pln_cl._estimation.cost import estimate_cost
from pln_cl._estimation.mixed.ranges import fit_ranges
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import SpeciesFits, exact_options, fit_species
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inference.species.pooling import FEWEST_SPECIES, estimate_prior
from pln_cl._inputs.params import as_params, check_definite, check_variances
from pln_cl._inputs.size import LONG_SECONDS, seconds_alone, seconds_in_pairs
from pln_cl._methods import Method
from pln_cl._records import Fit, Specification
from pln_cl._results.diagnostics import health
from pln_cl._results.diagnostics.reads import doubts_about_the_table
from pln_cl._utils.messages import duration, emit, warn
from pln_cl._utils.progress import progress
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array
from pln_cl.exceptions import CovarianceWarning, SlowWarning

_LONG_SECONDS = 30
_MOST_POOLED_DF = 10  # residual; with more, pooling no longer adds discoveries


@serial_blas
def settle(spec: Specification, options: Options) -> tuple[Specification, SpeciesFits]:
    """Fit each species alone, and return the model with what they share, and those fits.

    No option of a fit changes the result, so a model keeps it for all its fits.
    """
    options, start = exact_options(options, spec.prepared.reduced), None
    if spec.random.ranges:  # these come first, as a species cannot be fitted without them
        ranges, start = fit_ranges(spec.prepared.reduced, options.n_threads)
        spec = replace(spec, prepared=spec.prepared.with_ranges(ranges))
    alone = fit_species(spec.prepared.reduced, options, start)
    if spec.dataset.composition:
        spec, alone = centred(spec, alone, options)
        if spec.layout.has_pairs:
            spec = levelled(spec, alone, options)
    return replace(spec, is_settled=True), alone


def fit_model(
    spec: Specification,
    alone: SpeciesFits | None,
    method: Method,
    start_params: Any,
    options: Options,
    cov_type: CovarianceType,
) -> Fit:
    """Fit a settled model, from its species' own fits if `settle` has made them."""
    start = None if start_params is None else _start(spec, start_params)
    problem, warm = spec.prepared.reduced, alone
    if alone is None and method.is_joint:
        alone = warm = fit_species(problem, exact_options(options, problem))
    elif alone is not None and spec.for_effects is not spec.prepared:  # the site levels are new
        warm = fit_species(problem, exact_options(options, problem), alone.params)

    with progress("iterating", None, options.disp) as step:

        def report(distance: float) -> None:
            step.update(f"step {step.done + 1}, distance {distance:.2g}, stops at {options.tol:g}")

        reporting = replace(options, report=report)
        solution = None if start is None else method.solve(problem, start, reporting)
        if solution is None or health.warn_if_wild(spec, solution.theta):
            solution = (
                method.solve(problem, None, reporting)
                if warm is None
                else method.finish(problem, warm, reporting)
            )
    health.warn_unless_converged(spec, solution, options)
    return Fit.of(spec, method, solution, options, cov_type, {"species": alone} if alone else None)


def wants_pooling(spec: Specification, cov_type: CovarianceType, asked: Any) -> bool:
    """Return whether the species share a prior for their variances, or say why they cannot."""
    obstacle = ""
    if spec.random:
        obstacle = "a model with random terms has several for each species"
    elif cov_type.units(len(spec.sites)) is not None:
        obstacle = f"cov_type={cov_type.name!r} takes them from the residuals"
    if isinstance(asked, str) and asked == "auto":
        is_small = len(spec.sites) - len(spec.columns) <= _MOST_POOLED_DF
        return is_small and not spec.random and spec.dataset.composition is not None
    if not isinstance(asked, bool | np.bool_):
        raise ValueError(f"pool_variances must be 'auto', True or False, not {asked!r}.")
    if asked and obstacle:
        raise ValueError(f"The variances cannot be pooled: {obstacle}. Leave out pool_variances.")
    return bool(asked)


@serial_blas
def with_pooled_variances(fit: Fit, was_asked: bool) -> Fit:
    problem = fit.spec.for_effects.reduced
    prior = estimate_prior(problem, fit.spec.libraries, exact_options(fit.options, problem))
    if prior is None and was_asked:
        text = (
            f"The variances are not pooled: that needs {FEWEST_SPECIES} species that are found in "
            "every sample, and more samples than coefficients. Leave out pool_variances."
        )
        warn(text, CovarianceWarning)
    return replace(fit, variance_prior=prior)


def warn_beforehand(spec: Specification, method: Method, options: Options) -> None:
    """Say what is known to be wrong or slow before any work is done."""
    for doubt in doubts_about_the_table(spec):
        emit(doubt)
    if method.has_likelihood:
        health.warn_of_overfitting(spec)
    if method.has_likelihood and spec.layout.has_pairs:
        _warn_if_long(spec, options.n_threads)
    elif method.has_likelihood:
        seconds = seconds_alone(len(spec.sites), len(spec.species), len(spec.columns), spec.random)
        if (seconds := seconds / options.n_threads) > LONG_SECONDS:
            warn(f"This fit and its first test will take about {duration(seconds)}.", SlowWarning)


def _start(spec: Specification, start_params: Any) -> Array | None:
    start = spec.prepared.start(as_params(start_params, spec.names, "start_params"))
    if spec.layout.has_pairs and not spec.random:
        check_definite(spec.layout.sigma(start), "start_params")
    else:
        check_variances(spec.layout.own(start), spec.random, "start_params")
    return None if health.warn_if_wild(spec, start) else start


def _warn_if_long(spec: Specification, n_threads: int) -> None:
    (n, d), p, (n_blocks, k) = spec.exog.shape, len(spec.species), spec.prepared.whole.blocks.shape
    seconds = (
        seconds_in_pairs(n, p, spec.random)
        if spec.random
        else estimate_cost(n, p, d, k, n_blocks)[0]
    )
    seconds /= n_threads
    if seconds > _LONG_SECONDS and p > 1:
        alone = seconds_alone(n, p, d, spec.random) / n_threads
        seconds += alone if spec.random else 0
        warn(
            f"With all pairs of {p:,} species, this fit and its errors will take about "
            f"{duration(seconds)}. With block_size=1 they would take about "
            f"{duration(alone)}, and give the same species_tests and permutation_test, but no "
            "correlations.",
            SlowWarning,
        )
