"""Does a term affect any species? Choose what may be permuted, and label the outcome."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.points import Stream
from pln_cl._inference.hypothesis.permutation import Units, permute
from pln_cl._inference.hypothesis.term_fits import TermFits
from pln_cl._inputs.dataset import site_codes
from pln_cl._inputs.frames import column
from pln_cl._records import Fit
from pln_cl._results.health import warn_of_inner_fits
from pln_cl._results.lookup import column_places
from pln_cl._results.outcomes import PermutationResults
from pln_cl._results.species_tests import term_fits
from pln_cl._utils.messages import check_integer, check_seed, warn
from pln_cl._utils.threads import serial_blas

_LEAST_SHARE_WITHIN = 0.25  # of a term's variance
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
    units = Units(fits.null_scores, fits.null_cells[1], added, others, Grouping(codes))

    if fit.groups is not None:
        units, scheme = _respecting_groups(fit, term, units, fits, strata is not None)
    n_testable = units.columns.shape[1]
    if n_testable == 0:
        raise ValueError(
            f"{term!r} cannot be tested by permuting {scheme}: once the other terms are allowed "
            "for, it does not vary there. Use coarser strata, or species_tests."
        )
    if n_testable < len(columns):
        warn(
            f"Permuting {scheme} tests only {n_testable} of the {len(columns)} contrasts of "
            f"{term!r}; the others do not vary there. species_tests tests them all.",
            ValueWarning,
        )
    return units, scheme


def _respecting_groups(
    fit: Fit, term: str, units: Units, fits: TermFits, stratified: bool
) -> tuple[Units, str]:
    assert fit.groups is not None
    groups, word = Grouping(fit.groups), "groups" if fit.spec.layout.has_groups else "clusters"
    if not groups.is_constant(units.added.T):
        if (share := (groups.centred(units.added.T) ** 2).mean()) < _LEAST_SHARE_WITHIN:
            warn(
                f"{term!r} varies mostly between {word}, but is not constant in them, so only its "
                f"{share:.0%} within {word} can be permuted. That may miss an effect: use "
                "species_tests, or enter the groups' means as a term of their own.",
                ValueWarning,
            )
        within = Grouping.by_rows(np.column_stack([groups.codes, units.strata.codes]))
        return replace(units, strata=within), f"sites within {word}" + " and strata" * stratified
    if not groups.is_constant(units.strata.codes):
        raise ValueError(
            f"{term!r} varies between {word} only, so whole {word} are permuted, but some lie in "
            "several strata. Give each one stratum, or leave out strata."
        )
    units = units.merged(groups)
    if fit.spec.layout.has_groups:  # a group's score varies less than its sites' weights add up to
        units = replace(
            units, weights=1 / (fits.small.params[:, -1:] + 1 / (units.weights + 1e-300))
        )
    return units, f"whole {word}" + " within strata" * stratified
