"""What one count says about its own species' mu, with the other species left aside."""

from __future__ import annotations

import numpy as np

from pln_cl._estimation.points import Stream
from pln_cl._inference.draws import smooth_draw
from pln_cl._kernel import count_derivatives
from pln_cl._utils.typing import Array


def expected_information(mu: Array, variance: Array, n_simulated: int = 1000) -> Array:
    """(p, n): each cell's Fisher information in mu, from about ``n_simulated`` sites."""
    n_tables = -(-n_simulated // mu.shape[1])
    result = np.empty(mu.shape)
    for j, spread in enumerate(variance[:, None].copy()):
        tiled = np.tile(mu[j], (1, n_tables))
        counts = smooth_draw(tiled, spread[None], np.random.default_rng((0, Stream.SIMULATION)))
        result[j] = count_derivatives(counts, tiled, spread)[3].reshape(n_tables, -1).mean(axis=0)
    return result
