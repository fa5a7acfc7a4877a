"""Does a term affect any species? Run the permutation test, and label the outcome."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.points import Stream
from pln_cl._inference.joint.permutation import Units, permute
from pln_cl._inputs.dataset import site_codes
from pln_cl._inputs.frames import column
from pln_cl._records import Fit, Specification
from pln_cl._results.diagnostics.health import warn_of_inner_fits
from pln_cl._results.display.wording import misreadings
from pln_cl._results.joint.exchangeability import respecting_groups
from pln_cl._results.joint.outcomes import PermutationResults
from pln_cl._results.species.hypotheses import Hypothesis, hypotheses
from pln_cl._results.species.species_tests import doubts_about_random_terms, term_fits
from pln_cl._results.working import working
from pln_cl._utils.messages import check_integer, check_seed, emit, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import InterpretationWarning, SmallSampleWarning

_USEFUL_PVALUE = 0.05


@working("shuffling")
def permutation_test(
    fit: Fit, term: str, n_resamples: int, strata: Any, seed: Any
) -> PermutationResults:
    spec = fit.spec
    if not isinstance(term, str):
        raise TypeError(f"term must be one term's name, such as {spec.terms[-1].name!r}.")
    (hypothesis,) = hypotheses(spec, term)
    n_resamples = check_integer("n_resamples", n_resamples, 1)
    rng = np.random.default_rng((check_seed(seed), Stream.RESAMPLE))
    units, scheme = _units(fit, hypothesis, strata)

    found = permute(units, n_resamples, rng, fit.cov_type.units(len(spec.sites)) is not None)
    if found.least_pvalue > _USEFUL_PVALUE and n_resamples * _USEFUL_PVALUE >= 5:
        message = (
            f"Permuting {scheme} gives {term!r} too few arrangements: its p-value cannot fall "
            f"below about {found.least_pvalue:.2g}. Use species_tests."
        )
        warn(message, SmallSampleWarning, [term])
    are_groups = not scheme.startswith("sites")  # those are exchangeable whatever their slopes
    doubts = misreadings(spec, hypothesis)
    for doubt in doubts + doubts_about_random_terms(fit, [hypothesis], only_spread=are_groups):
        emit(doubt)
    table = pd.DataFrame(
        {"statistic": found.statistics, "pvalue": found.pvalues, "pvalue_adj": found.adjusted}
    )
    table = table.iloc[spec.prepared.coordinates.rank].set_axis(spec.species.rename("species"))
    return PermutationResults(term, found.statistic, found.pvalue, table, n_resamples, scheme)


def _units(fit: Fit, hypothesis: Hypothesis, strata: Any) -> tuple[Units, str]:
    """Return what is permuted, and words for it."""
    spec, term, weights = fit.spec, hypothesis.name, hypothesis.weights
    others, added = spec.design_under(weights), spec.exog @ weights.T
    if not np.allclose(others @ others.mean(axis=0), 1):
        raise ValueError(
            f"Without {term!r} the model has no intercept, so permuting cannot test it. Keep the "
            "intercept in the formula, and test another term."
        )
    codes, scheme = np.zeros(len(added), dtype=int), "sites"
    if strata is not None:
        codes, scheme = _strata(spec, strata), "sites within strata"
    fits = term_fits(fit, hypothesis)
    warn_of_inner_fits(spec, np.flatnonzero(~fits.converged), f"permutation_test({term!r})")
    added = (added - added.mean(axis=0)) / added.std(axis=0)
    scores, variances, _ = fits.at_null
    units = Units(
        scores, variances, added, others, Grouping(codes), fits.whole.seen, np.arange(len(codes))
    )
    if fit.groupings:
        units, scheme = respecting_groups(fit, hypothesis, units, fits, strata is not None)
    units = units.at(units.counted.sum(axis=0) > 0)
    n_testable = units.columns.shape[1]
    if n_testable == 0:
        raise ValueError(
            f"{term!r} cannot be tested by permuting {scheme}: once the other terms are allowed "
            "for, it does not vary there. Use species_tests"
            + (", or coarser strata." if strata is not None else ".")
        )
    if n_testable < len(weights):
        message = (
            f"Permuting {scheme} tests only {n_testable} of the {len(weights)} contrasts of "
            f"{term!r}; the others do not vary there. species_tests tests them all."
        )
        warn(message, InterpretationWarning, [term])
    return units, scheme


def _strata(spec: Specification, strata: Any) -> Array:
    """(n,): a code for each site's stratum. Several columns are crossed."""
    if isinstance(strata, str):
        strata = column(spec.frame, strata, "strata")
    elif isinstance(strata, list | tuple) and 0 < len(strata) < len(spec.sites):
        if all(isinstance(part, str) or np.ndim(part) == 1 for part in strata):
            return Grouping.by_rows(np.column_stack([_strata(spec, x) for x in strata])).codes
    elif isinstance(strata, pd.DataFrame) and strata.shape[1] > 1:
        return _strata(spec, [values for _, values in strata.items()])
    return site_codes(strata, spec.dataset, "strata")
