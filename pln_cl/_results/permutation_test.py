"""Does a term affect any species? Run the permutation test, and label the outcome."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.points import Stream
from pln_cl._inference.hypothesis.permutation import Units, permute
from pln_cl._inputs.dataset import site_codes
from pln_cl._inputs.frames import column
from pln_cl._records import Fit
from pln_cl._results.exchangeability import respecting_groups
from pln_cl._results.health import warn_of_inner_fits
from pln_cl._results.lookup import column_places
from pln_cl._results.outcomes import PermutationResults
from pln_cl._results.species_tests import term_fits
from pln_cl._results.too_simple import missing_terms
from pln_cl._utils.messages import check_integer, check_seed, warn
from pln_cl._utils.threads import serial_blas

_USEFUL_PVALUE = 0.05


@serial_blas
def permutation_test(
    fit: Fit, term: str, n_resamples: int, strata: Any, seed: Any
) -> PermutationResults:
    spec = fit.spec
    if not isinstance(term, str):
        raise TypeError(f"term must be one term's name, such as {spec.terms[-1].name!r}.")
    columns = column_places(spec, term)[term]
    n_resamples = check_integer("n_resamples", n_resamples, 1)
    rng = np.random.default_rng((check_seed(seed), Stream.RESAMPLE))
    units, scheme = _units(fit, term, columns, strata)

    found = permute(units, n_resamples, rng, fit.cov_type.units(len(spec.sites)) is not None)
    if found.least_pvalue > _USEFUL_PVALUE and n_resamples * _USEFUL_PVALUE >= 5:
        warn(
            f"Permuting {scheme} gives {term!r} too few arrangements: its p-value cannot fall "
            f"below about {found.least_pvalue:.2g}. Use species_tests.",
            ValueWarning,
        )
    if scheme.startswith("sites"):  # whole groups are exchangeable whatever their slopes
        for doubt in missing_terms(spec, term_fits(fit, columns), term, columns):
            warn(doubt, ValueWarning)
    table = pd.DataFrame(
        {"statistic": found.statistics, "pvalue": found.pvalues, "pvalue_adj": found.adjusted}
    )
    table = table.iloc[spec.prepared.coordinates.rank].set_axis(spec.species.rename("species"))
    return PermutationResults(term, found.statistic, found.pvalue, table, n_resamples, scheme)


def _units(fit: Fit, term: str, columns: list[int], strata: Any) -> tuple[Units, str]:
    """Return what is permuted, and words for it."""
    spec, others, added = fit.spec, fit.spec.design_without(columns), fit.spec.exog[:, columns]
    if not np.allclose(others @ others.mean(axis=0), 1):
        raise ValueError(
            f"Without {term!r} the model has no intercept, so permuting cannot test it. Keep the "
            "intercept in the formula, and test another term."
        )
    codes, scheme = np.zeros(len(added), dtype=int), "sites"
    if strata is not None:
        labels = column(spec.frame, strata, "strata") if isinstance(strata, str) else strata
        codes, scheme = site_codes(labels, spec.dataset, "strata"), "sites within strata"
    fits = term_fits(fit, columns)
    warn_of_inner_fits(spec, np.flatnonzero(~fits.converged), f"permutation_test({term!r})")
    added = (added - added.mean(axis=0)) / added.std(axis=0)
    scores, weights = fits.null_cells
    units = Units(
        scores, weights, added, others, Grouping(codes), fits.whole.seen, np.arange(len(codes))
    )
    if fit.groupings:
        units, scheme = respecting_groups(fit, term, columns, units, fits, strata is not None)
    units = units.at(units.counted.sum(axis=0) > 0)
    n_testable = units.columns.shape[1]
    if n_testable == 0:
        raise ValueError(
            f"{term!r} cannot be tested by permuting {scheme}: once the other terms are allowed "
            "for, it does not vary there. Use species_tests"
            + (", or coarser strata." if strata is not None else ".")
        )
    if n_testable < len(columns):
        warn(
            f"Permuting {scheme} tests only {n_testable} of the {len(columns)} contrasts of "
            f"{term!r}; the others do not vary there. species_tests tests them all.",
            ValueWarning,
        )
    return units, scheme
