"""What a compositional result is relative to, and what its share says instead."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pln_cl._inference.composition import centre
from pln_cl._inference.diagnostics.cautions import HARMFUL_EFFECT
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._inputs import depths
from pln_cl._records import Fit, Specification
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array

_MINOR_SHARE = 0.05  # below it, `_squeezing` cannot be harmful
DEPENDS = "depends on the reference"
OUTDATED = (
    "This fit's common shift was found by version 0.2, which can reverse the effects where most "
    "taxa change, as in dysbiosis. Its results are as they were saved. Fit the model again, and "
    "compare."
)


def taken_off(spec: Specification, weights: Array) -> Array:
    """(L, q): what each library's shift took off some (q, d) contrasts, without its rounding."""
    shift = spec.dataset.composition.shift if spec.dataset.composition else 0 * weights[:1]
    taken = shift @ weights.T
    return np.where(np.abs(taken) > 1e-7 * np.abs(shift) @ np.abs(weights).T, taken, 0)


def shift_inflation(
    fit: Fit, fits: TermFits, species: Array | slice = slice(None), scale: float = 1
) -> Array:
    """(p,): how much taking off the shift multiplies the variance of each tested effect.

    ``fits`` may be of some internal ``species``, and have a column for the depth, with no shift.
    Their design is ``scale`` times the model's.
    """
    if (composition := (spec := fit.spec).dataset.composition) is None:
        return np.ones(len(fits.df))
    more = (0, len(fits.tested) - len(spec.columns))
    cov = np.pad(spec.shift_cov / scale**2, ((0, 0), more, more))
    is_shifted = np.abs(fits.tested.T @ cov @ fits.tested).max(axis=(1, 2)) > 1e-14
    if not is_shifted.any():
        return np.ones(len(fits.df))
    libraries = spec.libraries[species]
    found = centre.inflation(fits.null_cov, fits.tested, cov[libraries])
    if composition.is_outdated:  # such a fit keeps its results
        return found
    if "squeezing" not in fit.computed:
        fit.computed["squeezing"] = _squeezing(spec)
    # Both count the other taxa's noise, so they are not added.
    dominant = fit.computed["squeezing"][species] * is_shifted[libraries]
    return np.where(dominant > HARMFUL_EFFECT * found, dominant, found)


def _squeezing(spec: Specification) -> Array:
    """(p,): how many times more each internal taxon varies beside the others than as a share.

    A share cannot pass one, so a dominant taxon's own noise goes into the total. The other taxa
    then show it as a shift, and taking that off gives it back. So the effect varies as the log odds
    of the share do, and not as its log. For a minor taxon the two are the same.
    """
    found, whole = np.ones(len(spec.species)), spec.prepared.whole
    for taxa, totals in _totals_as_exposure(spec):
        shares = (whole.counts[taxa] + 0.5) / (totals + 1)
        large = np.flatnonzero(shares.max(axis=1) > _MINOR_SHARE)
        for j, own in zip(taxa[large], shares[large], strict=True):
            design, own = whole.design[whole.seen[j]], own[whole.seen[j]]
            logs = np.log(np.column_stack([own / (1 - own), own]))
            logs -= design @ np.linalg.lstsq(design, logs, rcond=None)[0]
            as_odds, as_share = (logs**2).sum(axis=0) + 1e-12
            found[j] = as_odds / as_share
    return found


def _totals_as_exposure(spec: Specification) -> Iterator[tuple[Array, Array]]:
    """Yield each library whose exposure is its total reads: its internal taxa, and (n,) totals."""
    offsets, order = spec.dataset.log_effort, spec.prepared.coordinates.order
    for taxa in spec.library_members:
        totals = np.maximum(spec.prepared.whole.counts[taxa].sum(axis=0), 0.5)
        efforts = offsets[:, order[taxa[0]]]
        if depths.follows_totals(np.log(totals), efforts):
            is_unfiltered = not (np.exp(efforts) < 0.999 * totals).any()
            yield taxa, np.fmax(np.exp(efforts), totals) if is_unfiltered else totals


def reference_notes(table: Mapping[str, Array], alpha: float) -> Array:
    """(p,): what a taxon's share does, where that is another verdict than the table's."""
    coef, share = table["coef"], table["coef_share"]
    is_clear, share_is_clear = table["pvalue_adj"] < alpha, table["pvalue_adj_share"] < alpha
    differs = (is_clear != share_is_clear) | is_clear & (np.sign(coef) * np.sign(share) < 0)
    verdicts = np.select(
        [~share_is_clear, share > 0, share < 0],
        ["shows no clear change", "is clearly higher", "is clearly lower"],
        "clearly changes",
    )
    return np.where(differs, np.char.add(f"{DEPENDS}: its share ", verdicts), "")


def tally(table: pd.DataFrame, alpha: float, suffix: str = "") -> tuple[int, int, int]:
    """Return the numbers of discoveries: all, up and down. The suffix may be "_share"."""
    coef = table[f"coef{suffix}"][table[f"pvalue_adj{suffix}"] < alpha]
    return len(coef), int((coef > 0).sum()), int((coef < 0).sum())


def share_words(spec: Specification) -> str:
    """Return what an effect is with nothing taken off."""
    if len(list(_totals_as_exposure(spec))) < len(spec.library_members):
        return "relative to the exposure"
    return "as shares of the reads"


def reference_words(spec: Specification) -> str:
    """Return a sentence on what a compositional fit's effects are relative to."""
    assert spec.dataset.composition is not None
    shift, labels = spec.dataset.composition.shift, spec.dataset.composition.labels
    start = "" if labels is None else f"Each library ({listing(labels)}) has its own total. "
    if not shift.any():
        return (
            f"{start}Effects are given {share_words(spec)}: no unchanged majority of the taxa "
            "called for another reference."
        )
    return (
        f"{start}Where a clear majority of the taxa changed alike, they are taken to be unchanged, "
        f"and effects are relative to them. Other effects are given {share_words(spec)}."
    )
