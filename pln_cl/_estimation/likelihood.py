"""The composite likelihood at any parameters, with many more points than a fit's passes use."""

from __future__ import annotations

import numpy as np

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.points import Stream, affordable_particles, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array


def precise_estep(problem: Problem, n_threads: int, budget: int = 2**25) -> EStep:
    """Return an E-step whose points depend on the table's shape and blocks alone.

    Models that are compared then share their Monte Carlo error, and most of it cancels.
    """
    n_particles = affordable_particles(problem, budget, 256, 16384)
    return EStep(problem, sobol_sampling(problem, n_particles, 0, Stream.LIKELIHOOD), n_threads)


def site_loglikes(problem: Problem, theta: Array, n_threads: int) -> Array:
    """(n,): each site's term of the composite log-likelihood."""
    total = np.zeros(problem.n_sites)
    estep = precise_estep(problem, n_threads)
    for chunk, loglike in estep.map_scores(theta, lambda _, cells: cells.loglike):
        total[chunk.sites] += problem.weights[chunk.blocks] @ loglike
    return total
