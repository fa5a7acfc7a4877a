"""Pull each species' estimate towards zero, as far as its evidence is weak.

The effects are taken to come from a mixture of normals around zero, whose weights are estimated
from all species. The result is each effect's posterior mean. It is finite also for a species that
is absent from a group, whose likelihood rises for ever.

References
----------
Stephens (2017), Biostatistics 18, 275-294: adaptive shrinkage.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pln_cl._utils.typing import Array

# The standard deviations of the mixture's normals, for effects that are logs of fold changes.
_WIDTHS = np.array([0.05, 0.25, 0.5, 1, 2, 4, 16, 64])
_IMAGINED = np.where(_WIDTHS <= 4, 0.5, 0.05)  # prior counts of species, for each width
# An infinite estimate cannot tell large effects apart, so its widths are capped at this, or at its
# interval's finite bound if that is larger.
_WIDEST_UNSEEN = 4
_NODES = np.linspace(-5, 5, 41)  # in widths
_MOST_STEPS = 100
ALPHA = 0.05  # of the intervals that `shrunk` takes
_Z = -special.ndtri(ALPHA / 2)


def shrunk(coef: Array, lower: Array, upper: Array, pvalues: Array) -> Array:
    """(p,): finite estimates. One is zero where ``coef`` is NaN, and NaN where the p-value is."""
    z, size = -special.ndtri(pvalues.clip(1e-300, 1) / 2), np.abs(coef)
    inner = np.where(coef > 0, lower, -upper)  # the bound towards zero, as if coef were positive
    finite, apart = np.isfinite(size + z) & (size > 0), np.isinf(size) & np.isfinite(z)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The error that gives the test's own p-value; for small effects, the interval's.
        by_interval = (z < _Z) & np.isfinite(inner)
        errors = np.where(by_interval, (size - inner) / _Z, size / z).clip(1e-9, 1e9)
    parts = [_normal(size[finite], errors[finite])]
    parts += [_rising(z[apart], inner[apart])] if apart.any() else []
    likelihoods, means = np.concatenate(parts, axis=1)
    order = np.r_[np.flatnonzero(finite), np.flatnonzero(apart)]
    likelihoods = np.exp(likelihoods - likelihoods.max(axis=1, keepdims=True))
    weights = _mixture_weights(likelihoods)
    found = np.where(np.isnan(pvalues), np.nan, 0)
    sizes = ((likelihoods * means) @ weights) / (likelihoods @ weights)
    found[order] = np.sign(coef[order]) * sizes
    return found


def _mixture_weights(likelihoods: Array) -> Array:
    """Maximise sum(log(L w)) + a sum(log w) - total sum(w), whose maximum has sum(w) = 1."""
    total = len(likelihoods) + _IMAGINED.sum()
    weights, prior = _IMAGINED / _IMAGINED.sum(), np.diag(_IMAGINED)
    for _ in range(2):  # EM's steps are cheaper, and come most of the way
        weights = (weights * ((1 / (likelihoods @ weights)) @ likelihoods) + _IMAGINED) / total
    for _ in range(_MOST_STEPS):  # Newton's, as relative changes
        shares = likelihoods * weights / (likelihoods @ weights)[:, None]
        curvature = shares.T @ shares + prior
        step = np.linalg.solve(curvature, shares.sum(axis=0) + _IMAGINED - total * weights)
        weights = weights * (1 + step / max(1, -step.min() / 0.7))
        if np.abs(step).max() < 1e-4:  # what is left is its square
            break
    return weights


def _normal(estimates: Array, errors: Array) -> Array:
    """(2, m, K): under each width, the log of the marginal likelihood, and the posterior mean."""
    total = _WIDTHS**2 + errors[:, None] ** 2
    loglikes = -(np.log(total) + estimates[:, None] ** 2 / total) / 2
    return np.array([loglikes, estimates[:, None] * _WIDTHS**2 / total])


def _rising(z: Array, bound: Array) -> Array:
    """Return the same where the estimate is +inf, from the deviance z^2 exp(-rate * effect).

    For Poisson counts the rate is 1. It is taken from the deviance at the interval's finite bound.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = np.nan_to_num(2 * np.log(z / _Z) / bound, nan=1).clip(0.01, 1.5)
    widest = np.fmax(np.nan_to_num(bound, posinf=0), _WIDEST_UNSEEN)
    effects = np.minimum(_WIDTHS, widest[:, None])[:, :, None] * _NODES
    logs = -(z[:, None, None] ** 2 * np.exp(-rates[:, None, None] * effects) + _NODES**2) / 2
    peaks = logs.max(axis=2)
    densities = np.exp(logs - peaks[:, :, None])
    totals = densities.sum(axis=2)
    return np.array([peaks + np.log(totals), (densities * effects).sum(axis=2) / totals])
