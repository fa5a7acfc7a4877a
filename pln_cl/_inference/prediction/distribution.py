"""The distribution of one count: Poisson with a log-normal rate.

References
----------
Aitchison and Ho (1989), Biometrika 76, 643-653.
Dunn and Smyth (1996), Journal of Computational and Graphical Statistics 5, 236-244.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pln_cl._utils.typing import Array

_NODES, _WEIGHTS = special.roots_hermitenorm(40)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def tails(y: Array, mu: Array, variance: Array) -> tuple[Array, Array]:
    """Return P(Y <= y) and P(Y > y). Each is summed on its own, so both are accurate when small.

    Y <= y exactly when a Gamma(y + 1) variable exceeds the rate. Quadrature runs over whichever of
    the two is narrower on the log scale, so that the integrand is smooth.
    """
    y, mu, sd = np.broadcast_arrays(y, mu, np.sqrt(variance))
    below, above = np.zeros(y.shape), np.where(y < 0, 1.0, 0.0)
    over_rate = (y >= 0) & (sd**2 < 1 / np.maximum(y + 0.5, 0.5))
    over_gamma = (y >= 0) & ~over_rate
    shapes, which = np.unique(y[over_gamma] + 1, return_inverse=True)
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        rate = np.exp(np.minimum(mu[over_rate] + sd[over_rate] * node, 300))
        below[over_rate] += weight * special.gammaincc(y[over_rate] + 1, rate)
        above[over_rate] += weight * special.gammainc(y[over_rate] + 1, rate)
        invert = special.gammaincinv if node < 0 else special.gammainccinv
        log_gamma = np.log(invert(shapes, special.ndtr(-abs(node))))[which]
        z = (log_gamma - mu[over_gamma]) / sd[over_gamma]
        below[over_gamma] += weight * special.ndtr(z)
        above[over_gamma] += weight * special.ndtr(-z)
    unknown = np.isnan(y) | np.isnan(mu)
    return np.where(unknown, np.nan, below.clip(0, 1)), np.where(unknown, np.nan, above.clip(0, 1))


def presence(mu: Array, variance: Array) -> Array:
    """Return P(Y > 0)."""
    return tails(np.zeros(()), mu, variance)[1]


def quantile(probability: float, mu: Array, variance: Array) -> Array:
    """Return the smallest y with P(Y <= y) >= probability, by bisection."""
    rate = np.exp(np.minimum(mu + np.sqrt(variance) * special.ndtri((1 + probability) / 2), 34))
    low, high = np.full(rate.shape, -1.0), np.ceil(2 * rate + 50)
    variance = np.broadcast_to(variance, rate.shape)
    while (unsettled := high - low > 1).any():
        middle = np.floor((low + high)[unsettled] / 2)
        enough = tails(middle, mu[unsettled], variance[unsettled])[0] >= probability
        high[unsettled] = np.where(enough, middle, high[unsettled])
        low[unsettled] = np.where(enough, low[unsettled], middle)
    return np.where(np.isnan(mu), np.nan, high)


def quantile_residuals(y: Array, mu: Array, variance: Array, uniform: Array) -> Array:
    """Return Dunn and Smyth's randomised quantile residuals."""
    before, at = np.array(tails(y - 1, mu, variance)), np.array(tails(y, mu, variance))
    below, above = np.maximum(before + uniform * (at - before), 1e-300)
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def pearson_residuals(y: Array, mu: Array, variance: Array) -> Array:
    """Return (y - mean) / sd, computed so that a huge variance does not overflow."""
    log_mean = np.maximum(mu + variance / 2, -600)
    log_excess = variance + np.log(-np.expm1(-np.maximum(variance, 1e-300)))
    log_sd = np.logaddexp(log_mean, 2 * log_mean + log_excess) / 2
    return y * np.exp(-log_sd) - np.exp(log_mean - log_sd)
