"""What a site's counts say about its latent vector, and so about its other species."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.particles import block_particles
from pln_cl._estimation.points import Stream, affordable_particles, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.species import at_cells
from pln_cl._inference.prediction.distribution import presence
from pln_cl._inference.prediction.propagation import propagate
from pln_cl._utils.typing import Array

WHICH = ("mean", "linear", "presence")
# Beyond this many species the importance weights collapse, and expectation propagation takes over.
_MOST_SAMPLED = 40


def latent_means(counts: Array, mu: Array, sigma: Array, n_threads: int) -> Array:
    """(n, p): E[z | y], as Sigma times the score in mu. ``counts`` and ``mu`` are (n, p)."""
    if len(sigma) > _MOST_SAMPLED:
        return propagate(counts, mu, sigma, n_threads).mean
    estep, theta = _one_block(counts, mu, sigma, n_threads)
    score = np.empty(counts.shape)
    for chunk, part in estep.map_scores(theta, lambda _, cells: cells.mu[0].T):
        score[chunk.sites] = part
    return score @ sigma


def own_latent_means(counts: Array, mu: Array, variances: Array) -> Array:
    """(n, p): E[z | y], given each species' own count alone."""
    arrays = np.nan_to_num(counts).T, np.where(np.isnan(counts), -np.inf, mu).T, variances
    return at_cells(*arrays).mu.T * variances


def predict_given(counts: Array, mu: Array, sigma: Array, which: str, n_threads: int) -> Array:
    """(n, p): each species' mean, linear predictor or presence, given the known counts."""
    result = np.empty(mu.shape)
    known = ~np.isnan(counts) & np.isfinite(mu)
    patterns, pattern_of = np.unique(known, axis=0, return_inverse=True)
    for number, given in enumerate(patterns):
        sites = np.flatnonzero(pattern_of.ravel() == number)
        result[sites] = _predict(counts[sites], mu[sites], sigma, given, which, n_threads)
    return result


def predict_marginal(mu: Array, variance: Array, which: str) -> Array:
    """Return the mean, linear predictor or presence of a count with latent N(mu, variance)."""
    if which == "presence":
        return presence(mu, variance)
    with np.errstate(over="ignore"):
        return mu if which == "linear" else np.exp(mu + variance / 2)


def _predict(
    counts: Array, mu: Array, sigma: Array, given: Array, which: str, n_threads: int
) -> Array:
    """Sample the given species' latent values; the others' are Gaussian given those."""
    if not given.any():
        return predict_marginal(mu, np.diag(sigma), which)
    if given.sum() > _MOST_SAMPLED:
        posterior = propagate(np.where(given, counts, np.nan), mu, sigma, n_threads)
        result = predict_marginal(mu + posterior.mean, posterior.variance, which)
        if which == "linear":
            return result
        own = posterior.rate if which == "mean" else posterior.presence
        return np.where(posterior.counted, own, result)  # a counted species' posterior is skewed
    among = sigma[np.ix_(given, given)]
    slopes = np.linalg.solve(among, sigma[given]).T
    variance = np.maximum(np.diag(sigma) - (slopes * sigma[:, given]).sum(axis=1), 1e-12)
    if which == "linear":
        return mu + latent_means(counts[:, given], mu[:, given], among, n_threads) @ slopes.T

    grid = np.linspace(-40, 40, 1601)
    table = presence(grid, variance[:, None]) if which == "presence" else None
    estep, theta = _one_block(counts[:, given], mu[:, given], among, n_threads)
    result = np.empty(mu.shape)
    for chunk, cells in block_particles(estep, theta, lambda cells: cells):
        for j in range(len(sigma)):
            centre = mu[chunk.sites, j, None] + slopes[j] @ cells.z
            if table is None:
                values = np.exp(np.minimum(centre + variance[j] / 2, 700))
            else:
                values = np.interp(centre, grid, table[j], left=0)
            result[chunk.sites, j] = (values * cells.weights).sum(axis=1)
    return result


def _one_block(counts: Array, mu: Array, sigma: Array, n_threads: int) -> tuple[EStep, Array]:
    n, p = counts.shape
    offset = np.where(np.isnan(counts), -np.inf, mu).T
    design, blocks = np.empty((n, 0)), np.arange(p)[None]
    problem = Problem(np.nan_to_num(counts).T, offset, design, blocks, np.ones(1))
    n_particles = affordable_particles(problem, 2**24, 1024, 8192)
    sampling = sobol_sampling(problem, n_particles, 0, Stream.LIKELIHOOD)
    # The same points at every site, so that a prediction does not depend on its row's place.
    sampling = replace(sampling, first_tile=np.zeros_like(sampling.first_tile))
    return EStep(problem, sampling, n_threads), problem.layout.join(np.empty(0), sigma)
