"""The distribution of one count: Poisson with a log-normal rate.

References
----------
Aitchison and Ho (1989), Biometrika 76, 643-653.
Dunn and Smyth (1996), Journal of Computational and Graphical Statistics 5, 236-244.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from pln_cl._estimation.problem import saturated_loglike
from pln_cl._estimation.species import at_cells
from pln_cl._utils.typing import Array

_SURE_PRESENCE = 1e-3  # above it, the kernel's chance of a zero leaves enough digits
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
    counts, by_rate, spread = y[over_rate] + 1, mu[over_rate], sd[over_rate]
    by_gamma, scale = mu[over_gamma], 1 / sd[over_gamma]
    first, second = np.zeros((2, len(counts))), np.zeros((2, len(scale)))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        rate = np.exp(np.minimum(by_rate + spread * node, 300))
        is_low, smaller = rate > counts, np.empty(len(rate))
        smaller[is_low] = special.gammaincc(counts[is_low], rate[is_low])
        smaller[~is_low] = special.gammainc(counts[~is_low], rate[~is_low])
        first += weight * _both(smaller, is_low)
        invert = special.gammaincinv if node < 0 else special.gammainccinv
        z = (np.log(invert(shapes, special.ndtr(-abs(node))))[which] - by_gamma) * scale
        second += weight * _both(special.ndtr(-np.abs(z)), z < 0)
    (below[over_rate], above[over_rate]), (below[over_gamma], above[over_gamma]) = first, second
    unknown = np.isnan(y) | np.isnan(mu)
    return np.where(unknown, np.nan, below.clip(0, 1)), np.where(unknown, np.nan, above.clip(0, 1))


def _both(smaller: Array, is_lower: Array) -> Array:
    """Return the lower and the upper tail, from the smaller of them."""
    return np.where([is_lower, ~is_lower], smaller, 1 - smaller)


def presence(mu: Array, variance: Array) -> Array:
    """Return P(Y > 0)."""
    mu, variance = np.broadcast_arrays(mu, variance)
    centres, spreads = (np.array(x, float).reshape(1, -1) for x in (mu, variance))
    found = -np.expm1(at_cells(np.zeros(centres.shape), centres, spreads).loglike)
    rest = ~(found > _SURE_PRESENCE) | np.isnan(centres + spreads)
    found[rest] = tails(np.zeros(()), centres[rest], spreads[rest])[1]
    return found.reshape(mu.shape)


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
    y, mu, variance = np.broadcast_arrays(y, mu, variance)
    known = np.isfinite(y) & np.isfinite(mu)
    counts, centres, spreads = (np.where(known, x, 0).reshape(1, -1) for x in (y, mu, variance))
    own = at_cells(counts, centres, spreads).loglike
    chance = np.exp(own.reshape(y.shape) + saturated_loglike(np.nan_to_num(y))).clip(max=1)
    chance[~known] = (y == 0)[~known]  # at a rate of zero
    below, above = chance.copy(), 1 - chance
    rest = ~(known & (y == 0))
    below[rest], above[rest] = tails(y[rest], mu[rest], variance[rest])
    below = np.maximum(np.maximum(below - (1 - uniform) * chance, uniform * chance), 1e-300)
    above = np.maximum(above + (1 - uniform) * chance, 1e-300)
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


def pearson_residuals(y: Array, mu: Array, variance: Array) -> Array:
    """Return (y - mean) / sd, computed so that a huge variance does not overflow."""
    log_mean = np.maximum(mu + variance / 2, -600)
    log_excess = variance + np.log(-np.expm1(-np.maximum(variance, 1e-300)))
    log_sd = np.logaddexp(log_mean, 2 * log_mean + log_excess) / 2
    return y * np.exp(-log_sd) - np.exp(log_mean - log_sd)
