"""One hypothesis' row for each species, from its fits with and without the effect."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._inference.covariance.intervals import t_quantile
from pln_cl._inference.diagnostics import cautions
from pln_cl._inference.species import shrinkage
from pln_cl._inference.species.design_effect import with_design_effect
from pln_cl._inference.species.pooling import VariancePrior, pooled
from pln_cl._inference.species.species_ratio import Reference, profile_intervals
from pln_cl._inference.species.term_fits import TermFits, gap
from pln_cl._records import Fit, Specification
from pln_cl._results.composition.shift import shift_inflation, taken_off
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._utils.typing import Array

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
    "shrunk",
]
_OF_SHARES = ["coef_share", "pvalue_adj_share"]


def columns(spec: Specification) -> list[str]:
    return _COLUMNS + _OF_SHARES * bool(spec.dataset.composition)


def joined(*notes: Array) -> Array:
    """Join each row's notes that are not empty."""
    found = notes[0].astype(object)
    for more in notes[1:]:
        for row in np.flatnonzero(more != "").tolist():
            found[row] = f"{found[row]}; {more[row]}" if found[row] else str(more[row])
    return found


def _reference(fit: Fit, fits: TermFits) -> Reference:
    return with_design_effect(fits, fit.cov_type.clusters(fits.whole))


def _pvalues(fits: TermFits, reference: Reference) -> Array:
    return np.where(fits.converged, reference.pvalues(fits.ratio), np.nan)


def _as_tested(
    fit: Fit, fits: TermFits, species: Array | slice, prior: VariancePrior | None
) -> tuple[TermFits, float, Reference, Reference]:
    """Return any pooled fits, their scale, and the reference with and without the shift's error."""
    fits, scale = pooled(fits, *prior) if prior else (fits, 1.0)
    plain = _reference(fit, fits)
    if fits.whole.cell is Cell.PRESENCE:  # log odds have no offset to shift
        return fits, scale, plain, plain
    inflation = plain.inflation * shift_inflation(fit, fits, species, scale)
    return fits, scale, replace(plain, inflation=inflation), plain


def t_values(fit: Fit, fits: TermFits, alpha: float) -> tuple[Array, Array]:
    """(p,) twice: the size of t for one contrast, and the size that has the p-value ``alpha``."""
    fits, _, reference, _ = _as_tested(fit, fits, slice(None), fit.prior_in_use)
    t = reference.as_t(reference.adjusted(fits.ratio))
    return np.where(fits.converged, t, np.nan), t_quantile(alpha, reference.df_denom)


def brief_rows(fit: Fit, fits: TermFits, contrast: Array) -> dict[str, Array]:
    """Return only the estimates and p-values, of fits with no pooling, shift or separation."""
    pvalues = _pvalues(fits, _reference(fit, fits))
    return {"coef": fits.large.params.coef @ contrast, "df": fits.df, "pvalue": pvalues}


def rows_of(
    fit: Fit,
    hypothesis: Hypothesis,
    alpha: float,
    fits: TermFits,
    weights: Array,
    species: Array,
    prior: VariancePrior | None,
) -> dict[str, Array]:
    """Return unadjusted rows, as columns, for the internal ``species`` of ``fits``.

    ``weights`` are the hypothesis' on the columns of ``fits``, and ``prior`` is for its species.
    """
    spec, libraries = fit.spec, fit.spec.libraries[species]
    n_present = np.count_nonzero(fits.whole.counts, axis=1)
    fits, scale, reference, plain = _as_tested(fit, fits, species, prior)
    is_shifted = fits.whole.cell is not Cell.PRESENCE
    pvalues = _pvalues(fits, reference)
    estimates, is_single = np.full((4, len(species)), np.nan), len(hypothesis.weights) == 1
    if is_single:
        estimates = _estimates(fits, reference, weights[0] * scale, pvalues, alpha)
    coef, lower, upper, shrunk = estimates

    sites = cautions.decisive_sites(fits, reference, alpha, len(spec.sites))
    hangs = np.full(len(sites), "", dtype=object)
    if (sites >= 0).any():
        labels = (f"row {x}" if isinstance(x, int) else x for x in spec.sites[sites[sites >= 0]])
        hangs[sites >= 0] = [f"hangs on one sample ({label})" for label in labels]
    notes = [
        np.where(fits.converged, "", "not converged"),
        np.where(fits.df == 0, "no information", np.where(fits.separates, "separated", "")),
        np.where(is_single & (np.isnan(lower) | np.isnan(upper)), "no interval", ""),
        hangs,
    ]
    values = (
        *(coef, lower, upper),
        reference.adjusted(fits.ratio),
        fits.df,
        pvalues,
        pvalues,
        n_present,
        joined(*notes),
        shrunk,
    )
    table = dict(zip(_COLUMNS, values, strict=True))
    if composition := spec.dataset.composition:
        if (taken := taken_off(spec, hypothesis.weights) * is_shifted).any():
            shifts = composition.shift @ spec.prepared.coordinates.factor.T / scale
            shifts = np.pad(shifts, ((0, 0), (0, weights.shape[1] - shifts.shape[1])))
            fits = fits.without_shift(shifts if len(shifts) == 1 else shifts[libraries])
            plain = _reference(fit, fits)
        table["coef_share"] = coef + taken[libraries, 0]
        table["pvalue_adj_share"] = _pvalues(fits, plain)
    return table


def _estimates(
    fits: TermFits, reference: Reference, contrast: Array, pvalues: Array, alpha: float
) -> Array:
    """(4, p): a (d,) internal contrast's estimate, its bounds, and its shrunk estimate."""
    found = {
        level: profile_intervals(fits, contrast, reference.critical_ratios(level)).T
        for level in {alpha, shrinkage.ALPHA}
    }
    # One unit of the contrast makes this log fold change between the sites on its two sides.
    reach = gap(fits.added[:, 0]) / abs(contrast @ fits.tested[:, 0])
    coef, lower, upper = found[shrinkage.ALPHA] * reach
    return np.vstack([found[alpha], shrinkage.shrunk(coef, lower, upper, pvalues) / reach])
