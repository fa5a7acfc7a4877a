"""What one count says about its own species' mu and variance, with the other species left aside."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import gammaln, xlogy

from pln_cl._estimation.species import at_cells
from pln_cl._utils.typing import Array

_N_SMALL = 10  # counts below this are summed; the rest are integrated over log y
_N_LARGE = 20
_REACH = 6  # of that integral, in standard deviations
_LOG_HUGE = np.log(1e10)
_N_KNOTS = 14  # values of mu, between which a species' information is interpolated
# A cell gets no information if its mu is this far below min(the species' largest mu, -_REACH sd).
_LEAST_LOG_RATE = -20.0
_SPECIES_AT_ONCE = 256  # bounds the memory


def expected_information(mu: Array, variances: Array) -> Array:
    """(3, p, n): each cell's Fisher information in (mu, mu), (mu, variance) and the variance."""
    parts = (slice(j, j + _SPECIES_AT_ONCE) for j in range(0, len(mu), _SPECIES_AT_ONCE))
    return np.hstack([_interpolate(mu[part], variances[part]) for part in parts])


def _interpolate(mu: Array, variances: Array) -> Array:
    seen = mu > -np.inf
    top = np.where(seen.any(axis=1), mu.max(axis=1), 0)[:, None]
    least = np.minimum(top, -_REACH * np.sqrt(variances)[:, None]) + _LEAST_LOG_RATE
    seen &= mu > least
    bottom = np.where(seen, mu, top).min(axis=1, keepdims=True)
    middle, half = (top + bottom) / 2, (top - bottom) / 2 + 1e-3
    knots = chebyshev.chebpts1(_N_KNOTS)
    mu_mu, mu_v, v_v = _information_at(middle + half * knots, variances)

    # Interpolate the LDL' factors, with D as logs: they are smooth, and keep the matrix definite.
    slope = mu_v / mu_mu
    parts = np.log(mu_mu), slope, np.log(np.maximum(v_v - slope * mu_v, 1e-12 * v_v))
    series = np.stack(parts) @ np.linalg.inv(chebyshev.chebvander(knots, _N_KNOTS - 1)).T
    places = np.where(seen, (mu - middle) / half, 0)
    found = chebyshev.chebval(places, series.transpose(2, 0, 1)[..., None], tensor=False)
    mu_mu, slope, rest = np.exp(found[0]), found[1], np.exp(found[2])
    return np.stack([mu_mu, slope * mu_mu, slope**2 * mu_mu + rest]) * seen


def _information_at(mu: Array, variances: Array) -> Array:
    """(3, p, m): the mean products of the scores, over the counts at (p, m) values of mu."""
    mu, edge = mu[:, :, None], np.log(_N_SMALL - 0.5)
    reach = _REACH * np.sqrt(variances[:, None, None] + np.exp(-np.maximum(mu, edge)))
    low = np.maximum(mu - reach, edge)
    high = mu + np.hypot(np.maximum(edge - mu, 0), reach)
    nodes, weights = legendre.leggauss(_N_LARGE)
    logs, widths = low + (high - low) * (nodes + 1) / 2, (high - low) * weights / 2
    # Far enough out, a count is a log-normal observation: scaling it and its rate changes nothing.
    excess = np.maximum(logs - _LOG_HUGE, 0)
    large, shape = np.exp(logs - excess), (*mu.shape[:2], _N_SMALL)
    counts = np.concatenate([np.broadcast_to(np.arange(_N_SMALL), shape), large], axis=2)
    centres = np.concatenate([np.broadcast_to(mu, shape), mu - excess], axis=2)
    widths = np.concatenate([np.ones(shape), large * widths], axis=2)

    flat = counts.reshape(len(mu), -1), centres.reshape(len(mu), -1), variances
    loglike, in_mu, in_v = (part.reshape(counts.shape) for part in at_cells(*flat)[:3])
    chances = widths * np.exp(loglike + xlogy(counts, counts) - counts - gammaln(counts + 1))
    return (np.stack([in_mu**2, in_mu * in_v, in_v**2]) * chances).sum(axis=3) + 1e-300
