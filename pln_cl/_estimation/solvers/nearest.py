"""Make one positive definite matrix of correlations that were estimated pair by pair.

References
----------
Higham (2002), IMA Journal of Numerical Analysis 22, 329-343: the problem.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from pln_cl._utils.typing import Array

_LEAST_EIGENVALUE = 1e-3
_MAX_STEPS, _TOLERANCE = 100, 0.01  # of the diagonal, which is then rescaled


def nearest_definite(corr: Array, weights: Array) -> Array:
    """Return the nearest positive definite correlations. Species of little weight move the most."""
    if np.linalg.eigvalsh(corr)[0] > _LEAST_EIGENVALUE:
        return corr
    matrix = target = corr * np.sqrt(np.outer(weights, weights))

    def dual(shift: Array) -> tuple[float, Array]:
        """Return the dual and its slope. The answer is the positive part of a shifted target."""
        nonlocal matrix
        values, axes = np.linalg.eigh(target + np.diag(shift))
        matrix = (axes * values.clip(0)) @ axes.T
        return (matrix**2).sum() / 2 - weights @ shift, np.diag(matrix) - weights

    settings = {"maxfun": _MAX_STEPS, "gtol": _TOLERANCE * weights.min(), "ftol": 0}
    minimize(dual, 0 * weights, jac=True, method="L-BFGS-B", options=settings)
    size = np.sqrt(np.diag(matrix) + 1e-300)
    matrix = (1 - _LEAST_EIGENVALUE) * (matrix + matrix.T) / (2 * np.outer(size, size))
    np.fill_diagonal(matrix, 1)
    return matrix
