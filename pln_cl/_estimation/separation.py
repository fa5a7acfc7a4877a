"""Find the zeros that a species' coefficients can fit exactly, by going to infinity.

A direction c separates if x'c is zero wherever the species is present, nowhere positive, and
somewhere negative. The likelihood's supremum gives the cells with x'c < 0 probability one, so the
other parameters are estimated exactly by leaving those cells out.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import nnls

from pln_cl._estimation.problem import null_basis
from pln_cl._typing import Array

_TOLERANCE = 1e-7


def separated_cells(counts: Array, observed: Array, design: Array) -> Array:
    """(p, n): the cells whose fitted rate is zero. ``counts`` and ``observed`` are (p, n) too."""
    cells = np.zeros(counts.shape, dtype=bool)
    for species, present in enumerate(counts > 0):
        zeros = np.flatnonzero(observed[species] & ~present)
        if len(zeros) == 0:
            continue
        rows = design[zeros] @ null_basis(design[present])
        lengths = np.linalg.norm(rows, axis=1)
        moves = lengths > _TOLERANCE
        zeros, rows = zeros[moves], rows[moves] / lengths[moves, None]
        # By Stiemke's lemma, either positive weights sum the rows to zero, or what the best
        # weights leave over is (minus) a separating direction.
        while len(zeros):
            left_over = _left_over(rows, -rows.mean(axis=0))
            pushed = rows @ left_over > _TOLERANCE * np.maximum(np.linalg.norm(left_over), 1e-3)
            if not pushed.any():
                break
            cells[species, zeros[pushed]] = True
            zeros, rows = zeros[~pushed], rows[~pushed]
    return cells


def shortest_escape(rows: Array) -> Array:
    """Return the shortest c with ``rows @ c <= -1`` (Lawson and Hanson's least distance)."""
    d = rows.shape[1]
    residual = _left_over(np.column_stack([-rows, np.ones(len(rows))]), np.eye(d + 1)[d])
    direction = residual[:d]
    return direction / -(rows @ direction).max()


def limit(rows: Array, contrast: Array) -> float:
    """Return where ``contrast @ c`` goes as all ``rows @ c`` go to -inf; NaN if it depends."""
    if len(rows):
        unit = contrast / np.linalg.norm(contrast)
        for sign in (1, -1):
            if np.linalg.norm(_left_over(rows, sign * unit)) < 1e-6:
                return -sign * np.inf
    return np.nan


def _left_over(rows: Array, target: Array) -> Array:
    """Return the non-negative combination of the rows that is nearest the target, less the target."""
    # A factor repeats rows many times, which only slows the solver.
    rows = rows[np.unique(rows.round(10), axis=0, return_index=True)[1]]
    return nnls(rows.T, target, maxiter=30 * len(rows) + 100)[0] @ rows - target
