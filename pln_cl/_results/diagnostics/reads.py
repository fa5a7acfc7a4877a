"""Warnings about counts that are shares of a total, with and without ``compositional=True``."""

from __future__ import annotations

import re

import numpy as np

from pln_cl._formula.responses import split_formula, split_outside
from pln_cl._inference.composition import centre
from pln_cl._inference.diagnostics import cautions
from pln_cl._inference.diagnostics.joined_libraries import two_libraries
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._inputs import depths
from pln_cl._records import Fit, Specification
from pln_cl._results.composition.shift import share_words, shift_inflation, taken_off
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import CompositionWarning, ExposureWarning, PLNWarning

_SWITCH = "Use compositional=True, or --compositional."
_FEWEST_TAXA = 8
_CLEAR, _MOST_CLEAR = 0.01, 0.4  # a p-value, and the share of the taxa that may be below it
_MOST_INFLATION = 3  # of an effect's variance, by the error of the shift
_FEWEST_PAIRS, _MOST_POSITIVE, _LARGEST_MEAN = 28, 0.7, 0.08


def doubts_about_the_table(spec: Specification) -> list[PLNWarning]:
    """Return warnings of too few taxa, of reads without an exposure, and of joined libraries."""
    dataset, n_taxa = spec.dataset, min(map(len, spec.library_members))
    if dataset.composition is not None and n_taxa < _FEWEST_TAXA:
        text = (
            f"With {n_taxa} taxa there are too few to tell an unchanged majority. If some of "
            "them changed, the others may seem to. Fit the whole table, or use a measured load or "
            "a spike-in as the exposure, without compositional=True."
        )
        return [CompositionWarning(text)]
    if dataset.has_effort:
        return _joined_libraries(spec)
    if not depths.vary_like_depths(spec.counts, spec.prepared.whole.design):
        return []
    low, high = np.quantile(np.nansum(spec.counts, axis=1), [0.05, 0.95])
    text = (
        f"The rows' totals run from about {low:,.0f} to {high:,.0f}, as sequencing depths do, and "
        "no exposure is given. If these are reads, a deeper sample will seem to have more of "
        f"every taxon. {_SWITCH} If they are counts from equal efforts, pass exposure=1."
    )
    return [ExposureWarning(text)]


def _joined_libraries(spec: Specification) -> list[PLNWarning]:
    composition, offsets = spec.dataset.composition, spec.dataset.log_offset
    is_undivided = composition.labels is None if composition else _has_total_reads(spec)
    if not is_undivided or np.ptp(offsets, axis=1).any():
        return []
    if len(tables := _joined_tables(spec)) > 1:
        sign = f"The formula joins {listing(tables)}, and gives them one depth."
    elif sides := two_libraries(spec.counts, spec.prepared.whole.design):
        first, second = (listing(spec.species[taxa], 3) for taxa in sides)
        tables = spec.species[np.concatenate(sides)].tolist()
        sign = f"The taxa {first} rise and fall as one against {second}."
    else:
        return []
    switch = "" if composition else "compositional=True, no exposure and "
    text = (
        f"{sign} If those were sequenced apart, as 16S and ITS are, the ratio of their depths will "
        f"pass for effects and correlations. Fit with {switch}libraries=, a label for each taxon, "
        "or with --libraries. If they were sequenced together, give them all one label."
    )
    return [ExposureWarning(text, tables)]


def _joined_tables(spec: Specification) -> list[str]:
    """Return the tables on a formula's left side, or its ranges that are numbered apart."""
    left = split_formula(spec.formula.text)[0] if spec.formula else ""
    if call := re.fullmatch(r"(?:cbind|pd\.concat)?\s*\(\s*\[?([^][()]*)(?:].*)?\)", left):
        left = call[1]
    names, found = set(map(str, spec.species)), {}
    for piece in (x.strip() for x in split_outside(left.replace(".join(", ",").rstrip(")"), "+,")):
        if numbered := re.fullmatch(r"(\w*\D)\d+\s*:\s*\1\d+", piece):
            found[numbered[1]] = piece
        elif piece.isidentifier() and piece not in names:
            found[piece] = piece
    return list(found.values())


def doubt_about_effects(fit: Fit, fits: TermFits, name: str, weights: Array, pvalues: Array) -> str:
    """Return a warning if no majority is unchanged, or if compositional=True would find one."""
    if fit.spec.dataset.composition is None:
        if "total reads" not in fit.computed:
            fit.computed["total reads"] = _has_total_reads(fit.spec)
        share = fit.computed["total reads"] and cautions.common_shift(fits, fit.groupings)
        if not share or not _would_move(fit, fits):
            return ""
        return (
            f"{share:.0%} of the commoner taxa shift the same way with {name!r}, most by the same "
            "amount, and the exposure looks like total reads. That is what a change in a few "
            f"abundant taxa does to all others' shares, and gmpr size factors only lessen it. "
            f"{_SWITCH} It gives both answers."
        )
    # Each of a term's q contrasts may have changed taxa of its own.
    pvalues, q = pvalues[np.isfinite(pvalues)], fits.tested.shape[1]
    is_split = (pvalues < _CLEAR).sum() >= (1 - (1 - _MOST_CLEAR) ** q) * len(pvalues) + 1
    if not (is_split or np.median(shift_inflation(fit, fits)) > _MOST_INFLATION):
        return ""
    words = share_words(fit.spec)
    said = f"Its effects are given {words}, which may differ from changes in absolute abundance."
    if taken_off(fit.spec, weights).any():
        said = f"Its shift is doubtful, so also read coef_share, which gives its effects {words}."
    return (
        f"There is no typical taxon for {name!r}: about half of the taxa or more change with it, "
        f"or too few are seen. {said} Say so when you report them. Only a measured load or a "
        "spike-in, as the exposure and without compositional=True, can settle it."
    )


def _would_move(fit: Fit, fits: TermFits) -> bool:
    """Return whether compositional=True would take off over half of the taxa's median effect."""
    if "shift" not in fit.computed:
        contrasts = fit.spec.spanning_contrasts()
        shift, _ = centre.common_shift(fits.full, fits.large.params, contrasts, fits.options)
        fit.computed["shift"] = shift
    median = np.median(fits.large.params.coef[cautions.commonest(fits.whole)] @ fits.tested, axis=0)
    return bool(fit.computed["shift"] @ fits.tested @ median > median @ median / 2)


def warn_of_shared_correlation(spec: Specification, corr: Array) -> None:
    """Warn if most of some pairs' correlations are positive, and total reads may be the cause."""
    corr = corr[np.isfinite(corr)]
    if len(corr) < _FEWEST_PAIRS or not _has_total_reads(spec):
        return
    if (share := (corr > 0).mean()) > _MOST_POSITIVE and corr.mean() > _LARGEST_MEAN:
        warn(
            f"{share:.0%} of the correlations are positive, and the exposure looks like total "
            "reads. When an abundant taxon rises, all others' shares fall together, which makes "
            f"them seem correlated. For the pairs, use compositional=True, or --compositional.",
            CompositionWarning,
        )


def _has_total_reads(spec: Specification) -> bool:
    dataset = spec.dataset
    return dataset.composition is None and depths.is_total_reads(
        spec.counts, dataset.log_offset[:, 0]
    )
