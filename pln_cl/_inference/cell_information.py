"""What one count says about its own species' mu, with the other species left aside."""

from __future__ import annotations

import numpy as np

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.points import Stream, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._inference.draws import smooth_draw
from pln_cl._utils.typing import Array


def cell_derivatives(counts: Array, mu: Array, variance: Array, n_particles: int) -> Array:
    """(2, p, n): the score in mu of each cell, and minus its second derivative."""
    p, n = counts.shape
    problem = Problem(counts, mu, np.empty((n, 0)), np.arange(p)[:, None], np.ones(p))
    estep = EStep(problem, sobol_sampling(problem, n_particles, 0, Stream.LIKELIHOOD), 1)
    theta = problem.layout.join(np.empty(0), np.diag(variance))
    result = np.empty((2, p, n))
    for chunk, cells in estep.map_scores(theta, lambda _, cells: cells):
        score = cells.mu[:, 0]
        result[:, chunk.blocks, chunk.sites] = score, score**2 - 2 * cells.sigma[:, 0]
    return result


def expected_information(mu: Array, variance: Array, n_simulated: int = 1000) -> Array:
    """(p, n): each cell's Fisher information in mu, from about ``n_simulated`` sites."""
    n_tables = -(-n_simulated // mu.shape[1])
    tiled = np.tile(mu, n_tables)
    counts = smooth_draw(tiled, np.diag(variance), np.random.default_rng((0, Stream.SIMULATION)))
    bend = cell_derivatives(counts, tiled, variance, 32)[1]
    return np.maximum(bend.reshape(len(mu), n_tables, -1).mean(axis=1), 0)
