"""Make one positive definite matrix of correlations that were estimated pair by pair.

References
----------
Higham (2002), IMA Journal of Numerical Analysis 22, 329-343.
"""

from __future__ import annotations

import numpy as np

from pln_cl._utils.typing import Array

_LEAST_EIGENVALUE = 1e-3
_MAX_PROJECTIONS, _TOLERANCE = 300, 0.01  # of the diagonal, which is then rescaled


def nearest_definite(corr: Array, weights: Array) -> Array:
    """Return the nearest positive definite correlations. Species of little weight move the most."""
    if np.linalg.eigvalsh(corr)[0] > _LEAST_EIGENVALUE:
        return corr
    matrix, correction = corr * np.sqrt(np.outer(weights, weights)), np.zeros(corr.shape)
    for _ in range(_MAX_PROJECTIONS):
        np.fill_diagonal(matrix, weights)
        values, axes = np.linalg.eigh(before := matrix - correction)
        matrix = (axes * values.clip(0)) @ axes.T
        correction = matrix - before
        if np.abs(np.diag(matrix) / weights - 1).max() < _TOLERANCE:
            break
    size = np.sqrt(np.diag(matrix) + 1e-300)
    matrix = (1 - _LEAST_EIGENVALUE) * (matrix + matrix.T) / (2 * np.outer(size, size))
    np.fill_diagonal(matrix, 1)
    return matrix
