"""Warnings about counts that are shares of a total, with and without ``compositional=True``."""

from __future__ import annotations

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._estimation.species import coef_information
from pln_cl._inference import centre
from pln_cl._inference.hypothesis import cautions
from pln_cl._inference.hypothesis.term_fits import TermFits
from pln_cl._inputs import depths
from pln_cl._records import Fit, Specification
from pln_cl._utils.messages import warn
from pln_cl._utils.typing import Array

_SWITCH = "Use compositional=True, or --compositional."
_FEWEST_TAXA = 8
_CLEAR, _MOST_CLEAR = 0.01, 0.4  # a p-value, and the share of the taxa that may be below it
_MOST_INFLATION = 3  # of an effect's variance, by the error of the typical taxon's effect
_FEWEST_PAIRS, _MOST_POSITIVE, _LARGEST_MEAN = 28, 0.7, 0.08


def centre_inflation(spec: Specification, fits: TermFits) -> Array:
    """(p,): how much the typical taxon's error multiplies the variance of each tested effect."""
    if spec.centre_cov is None:
        return np.ones(len(spec.species))
    information = coef_information(fits.widened, fits.small_widened, fits.null_cells[1])
    return centre.inflation(information, fits.tested, spec.centre_cov)


def doubts_about_the_table(spec: Specification) -> list[str]:
    """Return a warning if compositional=True has too few taxa, or if reads have no exposure."""
    dataset, n_taxa = spec.dataset, len(spec.species)
    if dataset.composition is not None and n_taxa < _FEWEST_TAXA:
        return [
            f"With {n_taxa} taxa there are too few to tell which is typical. If some of "
            "them changed, the others may seem to. Fit the whole table, or use a measured load or "
            "a spike-in as the exposure, without compositional=True."
        ]
    has_effort = dataset.offset is not None or dataset.exposure is not None
    if has_effort or not depths.vary_like_depths(spec.counts, spec.prepared.whole.design):
        return []
    low, high = np.quantile(np.nansum(spec.counts, axis=1), [0.05, 0.95])
    return [
        f"The rows' totals run from about {low:,.0f} to {high:,.0f}, as sequencing depths do, and "
        "no exposure is given. If these are reads, a deeper sample will seem to have more of "
        f"every taxon. {_SWITCH} If they are counts from equal efforts, pass exposure=1."
    ]


def doubt_about_effects(fit: Fit, fits: TermFits, name: str, pvalues: Array) -> str | None:
    """Return a warning if no taxon is typical; without compositional=True, if all shift alike."""
    if fit.spec.dataset.composition is None:
        share = _has_total_reads(fit.spec) and cautions.common_shift(fits, fit.groupings)
        if not share:
            return None
        return (
            f"{share:.0%} of the commoner taxa shift the same way with {name!r}, and the exposure "
            "looks like total reads. If a few abundant taxa changed, all others would seem to, "
            f"and gmpr size factors only lessen that. {_SWITCH}"
        )
    # Each of a term's q contrasts may have changed taxa of its own.
    pvalues, q = pvalues[np.isfinite(pvalues)], fits.tested.shape[1]
    is_split = (pvalues < _CLEAR).sum() >= (1 - (1 - _MOST_CLEAR) ** q) * len(pvalues) + 1
    # Half of the unchanged taxa have p > 0.5, so this is at least about their number.
    n_unchanged = 2 * (pvalues > 0.5).sum() + 2 * np.sqrt(len(pvalues))
    is_vague = np.median(centre_inflation(fit.spec, fits)) > _MOST_INFLATION
    if not (is_split or is_vague or n_unchanged < len(pvalues) / 2**q):
        return None
    return (
        f"There is no typical taxon for {name!r}: about half of the taxa or more change with it, "
        "or too few are seen. You can still compare one taxon's effect with another's, but all "
        "may be too high or too low together, so you cannot tell which taxa are unchanged. Say so "
        "when you report them. Only a measured load or a spike-in, as the exposure and without "
        "compositional=True, can settle it."
    )


def warn_of_shared_correlation(spec: Specification, corr: Array) -> None:
    """Warn if most of some pairs' correlations are positive, and total reads may be the cause."""
    corr = corr[np.isfinite(corr)]
    if len(corr) < _FEWEST_PAIRS or not _has_total_reads(spec):
        return
    if (share := (corr > 0).mean()) > _MOST_POSITIVE and corr.mean() > _LARGEST_MEAN:
        warn(
            f"{share:.0%} of the correlations are positive, and the exposure looks like total "
            "reads. When an abundant taxon rises, all others' shares fall together, which makes "
            f"them seem correlated. {_SWITCH} Then call pair_tests.",
            ValueWarning,
        )


def _has_total_reads(spec: Specification) -> bool:
    dataset = spec.dataset
    return dataset.composition is None and depths.is_total_reads(
        spec.counts, dataset.log_offset[:, 0]
    )
