"""Draw tables from the model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._utils.linalg import symmetric_root
from pln_cl._utils.typing import Array

MAX_LOG_RATE = np.log(1e12)
_LARGE_RATE = 25


def latent_draw(sigma: Array, n_sites: int, rng: np.random.Generator) -> Array:
    """(p, n): Gaussian vectors. A vector stands for a diagonal Sigma."""
    normal = rng.standard_normal((len(sigma), n_sites))
    return np.sqrt(sigma)[:, None] * normal if sigma.ndim == 1 else symmetric_root(sigma) @ normal


def effects_draw(
    random: RandomTerms, values: Array, correlations: Sequence[Array], rng: np.random.Generator
) -> Array:
    """(p, n): what new random effects add, given (p, K) parameters and each term's correlations."""
    total, roots = np.zeros((len(values), len(random.design))), random.roots(values)
    for term, at, corr in zip(random, random.columns, correlations, strict=True):
        white = latent_draw(corr, term.width * term.n_levels, rng)
        effects = roots[:, at, at] @ term.coloured(white.reshape(len(values), term.width, -1))
        total += np.einsum("jai,ia->ji", effects[..., term.levels], term.design)
    return total


def smooth_draw(mu: Array, sigma: Array, rng: np.random.Generator) -> Array:
    """(p, n): counts by inverting the Poisson distribution, for use inside covariances and tests.

    numpy's sampler uses a varying number of random bits, so a change of rounding in one rate would
    change every later count, and with them the standard errors. Rates are capped at 1e12.
    """
    return smooth_counts(mu + latent_draw(sigma, mu.shape[1], rng), rng)


def smooth_counts(log_rate: Array, rng: np.random.Generator) -> Array:
    """Return the counts of ``smooth_draw``, given the latent values."""
    rate = np.exp(np.minimum(log_rate, MAX_LOG_RATE))
    return poisson_quantile(rate, rng.standard_normal(rate.shape))


def poisson_quantile(rate: Array, z: Array) -> Array:
    """Return the Poisson quantile at the probability whose normal quantile is z."""
    counts = np.zeros(rate.size)
    large = rate.ravel() >= _LARGE_RATE
    # The Cornish-Fisher expansion, which at such rates misses the exact count once in a thousand.
    mean, w = rate.ravel()[large], z.ravel()[large]
    root = np.sqrt(mean)
    quantile = mean + root * w + (2 + w * w) / 6 - w * (2 + w * w) / (72 * root)
    counts[large] = np.maximum(np.floor(quantile), 0)

    places = np.flatnonzero(~large)
    mean = rate.ravel()[places]
    term = np.exp(-mean)
    left = ndtr(z.ravel()[places]) - term
    for count in range(1, 4 * _LARGE_RATE):
        more = np.flatnonzero(left > 0)
        if len(more) == 0:
            break
        places, mean = places[more], mean[more]
        counts[places] = count
        term = term[more] * mean / count
        left = left[more] - term
    return counts.reshape(rate.shape)


def poisson_draw(mu: Array, sigma: Array, rng: np.random.Generator) -> Array:
    """(p, n): exact draws, as integers unless some mu is NaN."""
    log_rate = mu + latent_draw(sigma, mu.shape[1], rng)
    unknown = np.isnan(log_rate)
    if (log_rate > 43).any():
        raise ValueError(
            f"A simulated rate is exp({np.nanmax(log_rate):.0f}), too large for an integer count. "
            "Check that the offset is logged, and the size of the coefficients and variances."
        )
    counts = rng.poisson(np.exp(np.where(unknown, 0, log_rate)))
    return np.where(unknown, np.nan, counts) if unknown.any() else counts
