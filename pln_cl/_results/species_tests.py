"""Which species does a term affect? A table of likelihood ratio tests, with its cautions."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._estimation.species import SpeciesFits, exact_options, fit_species
from pln_cl._inference.hypothesis import cautions
from pln_cl._inference.hypothesis.design_effect import with_design_effect
from pln_cl._inference.hypothesis.species_ratio import Reference, profile_intervals
from pln_cl._inference.hypothesis.term_fits import TermFits
from pln_cl._records import Fit, Specification
from pln_cl._results.estimate_tables import adjusted
from pln_cl._results.health import warn_of_inner_fits
from pln_cl._results.lookup import column_places, main_terms
from pln_cl._results.too_simple import missing_terms
from pln_cl._utils.messages import check_alpha, warn
from pln_cl._utils.threads import serial_blas

_COLUMNS = [
    "coef",
    "lower",
    "upper",
    "statistic",
    "df",
    "pvalue",
    "pvalue_adj",
    "n_present",
    "note",
]
_FEWEST_READS = 100  # at the median site, for an exposure to pass for a sequencing depth


def species_tests(fit: Fit, terms: Any, alpha: float, adjust: str | None) -> pd.DataFrame:
    check_alpha(alpha)
    adjusted(np.array([0.5]), adjust, alpha)
    wanted = tested_columns(fit.spec, terms)
    tables = {name: tests_of_term(fit, columns, alpha, adjust) for name, columns in wanted.items()}
    for name, columns in wanted.items():
        failed = np.flatnonzero(~term_fits(fit, columns).converged)
        warn_of_inner_fits(fit.spec, failed, f"species_tests({name!r})")
        for doubt in doubts(fit, name, columns):
            warn(doubt, ValueWarning)
    if not tables:
        return pd.DataFrame(
            [], pd.MultiIndex.from_arrays([[], []], names=["term", "species"]), _COLUMNS
        )
    return pd.concat(tables, names=["term", "species"])


def tested_columns(spec: Specification, terms: Any) -> dict[str, list[int]]:
    if terms is None:
        return {term.name: term.columns for term in main_terms(spec)}
    if not (wanted := column_places(spec, terms)):
        raise ValueError("terms is empty. Name some, or leave it out for all.")
    return wanted


@serial_blas
def term_fits(fit: Fit, columns: list[int]) -> TermFits:
    """Return each species' own fits with and without some columns. The Fit keeps them."""
    known, prepared, options = (
        fit.computed,
        fit.spec.prepared,
        exact_options(fit.options, fit.spec.prepared.whole),
    )
    if "species" not in known:
        start = None if fit.method.is_joint else fit.spec.layout.own(fit.theta)
        known["species"] = _as_fitted(fit, options.tol) or fit_species(
            prepared.reduced, options, start if fit.solution.converged else None
        )
    if (key := f"without {columns}") not in known:
        null_design, fitted = fit.spec.design_without(columns), (prepared.reduced, known["species"])
        known[key] = TermFits.of(prepared.whole, null_design, options, fitted)
    return known[key]


def _as_fitted(fit: Fit, tol: float) -> SpeciesFits | None:
    layout, extras = fit.spec.layout, fit.solution.extras
    if fit.method.is_joint or "loglike" not in extras or not (extras["distance"] < tol).all():
        return None
    params = layout.own(fit.theta)
    return SpeciesFits(params, extras["loglike"], extras["distance"], extras["n_steps"])


def tests_of_term(fit: Fit, columns: list[int], alpha: float, adjust: str | None) -> pd.DataFrame:
    """Return one term's rows, by species."""
    units = fit.cov_type.units(len(fit.spec.sites))
    key = f"tests of {columns} at {alpha} with {None if units is None else units.tolist()}"
    if key not in fit.computed:
        fit.computed[key] = _unadjusted(fit, columns, alpha)
    table = fit.computed[key].copy().set_axis(fit.spec.species.rename("species"))
    return table.assign(pvalue_adj=adjusted(table["pvalue"].to_numpy(), adjust, alpha))


@serial_blas
def _unadjusted(fit: Fit, columns: list[int], alpha: float) -> pd.DataFrame:
    spec, fits = fit.spec, term_fits(fit, columns)
    reference = Reference.under_model(fits)
    if (clusters := fit.cov_type.clusters(fits.whole)) is not None:
        reference = with_design_effect(fits, clusters)
    estimates = np.full((len(spec.species), 3), np.nan)
    if len(columns) == 1:
        critical = reference.critical_ratios(alpha)
        estimates = profile_intervals(fits, spec.exog[:, columns[0]], critical)
    pvalues = np.where(fits.converged, reference.pvalues(fits.ratio), np.nan)

    sites = cautions.decisive_sites(fits, reference, alpha)
    labels = [f"row {site}" if isinstance(site, int) else site for site in spec.sites]
    notes = [
        np.where(fits.converged, "", "not converged"),
        np.where(fits.df == 0, "no information", np.where(fits.separates, "separated", "")),
        np.where((len(columns) == 1) & np.isnan(estimates[:, 1:]).any(axis=1), "no interval", ""),
        np.array([*(f"hangs on one sample ({label})" for label in labels), ""], object)[sites],
    ]
    values = (
        *estimates.T,
        reference.adjusted(fits.ratio),
        fits.df,
        pvalues,
        pvalues,
        np.count_nonzero(fits.whole.counts, axis=1),
        ["; ".join(filter(None, row)) for row in zip(*(n.tolist() for n in notes), strict=True)],
    )
    table = pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)))
    return table.iloc[spec.prepared.coordinates.rank]


@serial_blas
def doubts(fit: Fit, name: str, columns: list[int]) -> list[str]:
    """Return a warning for each sign that a term's tests do not mean what they seem to."""
    spec, fits, found = fit.spec, term_fits(fit, columns), []
    if not np.ptp(spec.exog[:, columns], axis=0).any():
        return []
    found += missing_terms(spec, fits, name, columns)
    trusts_spread = fit.cov_type.units(len(spec.sites)) is None and not spec.random
    if trusts_spread and (effect := cautions.uneven_spread(fits)):
        found.append(
            f"The latent spread differs with {name!r}, and is widest where sites are few, so its "
            f"p-values are too small: its effects vary about {effect:.1f} times as much as the "
            "model assumes. Use cov_type='robust', in fit or get_robustcov_results."
        )
    if _is_total_reads(spec) and (share := cautions.common_shift(fits, fit.groupings)):
        found.append(
            f"{share:.0%} of the commoner taxa shift the same way with {name!r}, and the exposure "
            "looks like total reads. If a few abundant taxa changed, all others would seem to. "
            "Check with exposure=size_factors(counts, 'gmpr'), or --size-factors gmpr."
        )
    return found


def _is_total_reads(spec: Specification) -> bool:
    """Return whether the exposure is the rows' totals, or whole numbers that are no smaller."""
    depth, totals = (
        np.exp(spec.dataset.log_offset[:, 0].clip(max=700)),
        np.nansum(spec.counts, axis=1),
    )
    shares = totals / np.maximum(depth, 1e-100)
    counted = np.allclose(depth, depth.round(), rtol=1e-9) and np.median(depth) >= _FEWEST_READS
    return bool(np.allclose(shares, shares[0], atol=0) or (counted and shares.max() < 1 + 1e-9))
