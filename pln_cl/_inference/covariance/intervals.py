"""Intervals on scales where the standard error hardly depends on the estimate.

References
----------
Fisher (1921), Metron 1, 3-32: the z scale for correlations.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pln_cl._utils.typing import Array

_ALMOST_ONE = 1 - 1e-12


def t_quantile(alpha: float, df: Array) -> Array:
    """Return t's two-sided critical values. They are slow, so each distinct df is done once."""
    levels, which = np.unique(df, return_inverse=True)
    return -special.stdtrit(levels, alpha / 2)[which].reshape(np.shape(df))


def variance_interval(variance: Array, margin: Array) -> tuple[Array, Array]:
    """Return the log-scale interval, given the half-width on the raw scale.

    For a variance near zero the log scale's upper end runs off to infinity, so it is held to
    e - 1 raw half-widths above the estimate.
    """
    relative = margin / np.maximum(variance, 1e-200)
    beyond = (np.e - 1) * np.maximum(margin - variance, 0)
    upper = variance * np.exp(np.minimum(relative, 1)) + beyond
    return variance * np.exp(-np.minimum(relative, 100)), upper


def correlation_test(
    corr: Array, se: Array, null_se: Array, n_sites: Array, quantile: Array
) -> tuple[Array, Array, Array]:
    """Return the statistic and the interval for correlations, by Fisher's z.

    Poisson noise hides the latent variables, as measurement error would, so the data see a weaker
    correlation, corr / b. Fisher's z applies to that: its standard error is se0 (1 - (corr / b)^2),
    where se0 is the one at zero. With b = 1, a correlation near one would get an interval from -1
    to 1. se0 is b / sqrt(n), or ``null_se`` if that is larger, as it is for rare species.
    """
    spread = se * np.sqrt(n_sites)
    at_zero = (spread + np.sqrt(spread**2 + 4 * corr**2)) / (2 * np.sqrt(n_sites))
    at_zero = np.maximum(at_zero, null_se)
    seen = np.clip(np.sqrt(np.maximum(1 - se / at_zero, 0)), 1e-6, _ALMOST_ONE)
    b = np.maximum(np.abs(corr) / seen, 1)
    seen = np.clip(corr / b, -_ALMOST_ONE, _ALMOST_ONE)
    z, z_se = np.arctanh(seen), np.maximum(se / (1 - seen**2), null_se) / b
    lower, upper = (b * np.tanh(z + sign * quantile * z_se) for sign in (-1, 1))
    return z / z_se, np.maximum(lower, -_ALMOST_ONE), np.minimum(upper, _ALMOST_ONE)
