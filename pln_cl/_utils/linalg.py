"""Small matrix routines that several layers share."""

from __future__ import annotations

import numpy as np

from pln_cl._utils.typing import Array


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric square root of a matrix or a stack of them, which may be singular."""
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(values.clip(0))[..., None, :]) @ axes.mT


def column_basis(columns: Array, tolerance: float) -> Array:
    """Return an orthonormal basis for columns that had length one before they were projected.

    The tolerance is absolute. That of scipy's orth is relative, and finds rank in pure rounding.
    """
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, lengths > tolerance]


def from_pairs(values: Array, size: int, diagonal: float) -> Array:
    """Return the symmetric matrix with ``values`` off its diagonal, in ``triu_indices`` order."""
    matrix, pairs = np.full((size, size), diagonal), np.triu_indices(size, 1)
    matrix[pairs] = matrix.T[pairs] = values
    return matrix
