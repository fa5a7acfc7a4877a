"""Find the zeros that a species' coefficients can fit exactly, by going to infinity.

A direction c separates if x'c is zero wherever the species is present, nowhere positive, and
somewhere negative. The likelihood's supremum gives the cells with x'c < 0 probability one, so the
other parameters are estimated exactly by leaving those cells out.

References
----------
Albert and Anderson (1984), Biometrika 71, 1-10.
Lawson and Hanson (1974), Solving Least Squares Problems, chapter 23.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import orth
from scipy.optimize import linprog, nnls

from pln_cl._estimation.grouping import Grouping, by_pattern
from pln_cl._estimation.problem import null_basis, weighted_gram
from pln_cl._utils.typing import Array

_TOLERANCE = 1e-7


def separated_cells(counts: Array, observed: Array, design: Array) -> Array:
    """(p, n): the cells whose fitted rate is zero. ``counts`` and ``observed`` are (p, n) too."""
    cells, present = np.zeros(counts.shape, dtype=bool), counts > 0
    # Presences that span the design leave no direction free, which settles most species at once.
    spans = np.linalg.eigvalsh(weighted_gram(present.astype(np.float64), design))
    doubtful = np.flatnonzero((spans <= _TOLERANCE * np.maximum(spans[:, -1:], 1)).any(axis=1))
    if len(doubtful) == 0:
        return cells
    rows = Grouping.of_design(design)
    distinct, marks = design[rows.firsts], rows.any(np.stack([present, observed])[:, doubtful])
    size = len(distinct)
    for members, own in by_pattern(np.hstack([*marks])):
        species, found = doubtful[members], _separated(own[:size], own[size:], distinct)
        cells[species] = found[rows.codes] & observed[species]
    return cells


def _separated(present: Array, observed: Array, design: Array) -> Array:
    """Return the separated rows of one species."""
    cells, zeros = np.zeros(len(design), dtype=bool), np.flatnonzero(observed & ~present)
    rows = design[zeros] @ null_basis(design[present])
    lengths = np.linalg.norm(rows, axis=1)
    moves = lengths > _TOLERANCE
    zeros, rows = zeros[moves], rows[moves] / lengths[moves, None]
    if 0 < len(rows) <= rows.shape[1] and np.linalg.svd(rows, compute_uv=False)[-1] > 1e-3:
        cells[zeros] = True  # independent rows can each be moved alone
        return cells
    while len(zeros) and (pushed := _some_separated(rows)).any():
        cells[zeros[pushed]] = True
        zeros, rows = zeros[~pushed], rows[~pushed]
    return cells


def shortest_escape(rows: Array) -> Array:
    """Return the shortest c with ``rows @ c <= -1`` (Lawson and Hanson's least distance).

    Rows that can hardly be moved, as in the tail of a spline, may fall short of -1.
    """
    d = rows.shape[1]
    direction = _left_over(np.column_stack([-rows, np.ones(len(rows))]), np.eye(d + 1)[d])[:d]
    if not (rows @ direction < 0).all():
        direction = _push_down(rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(_TOLERANCE))
    slopes = -rows @ direction
    return direction / max(slopes.min(), _TOLERANCE * slopes.max(), np.finfo(float).tiny)


def _some_separated(rows: Array) -> Array:
    """Return some of the unit rows that a direction separates, or none if there are none.

    By Stiemke's lemma, either positive weights sum the rows to zero, or what the best weights leave
    over is (minus) a separating direction. nnls finds them quickly but can fail on degenerate rows,
    so its answer is checked.
    """
    left_over = _left_over(rows, -rows.mean(axis=0))
    length = np.linalg.norm(left_over)
    if length * len(rows) < _TOLERANCE:  # this bounds every row's slope along any direction
        return np.zeros(len(rows), dtype=bool)
    slopes = rows @ left_over / length
    if slopes.min() > -1e-11 and slopes.max() > 1e-4:
        return slopes > 1e-4
    return rows @ _push_down(rows) < -0.5


def _push_down(rows: Array) -> Array:
    """Return a c with ``rows @ c <= 0``, and <= -1 in as many rows as can be."""
    # Outside the rows' span there is only rounding error, which the solver would try to exploit.
    span = orth(rows.T, 1e-9)
    n, d = len(rows), span.shape[1]
    constraints = sparse.hstack([sparse.csr_array(rows @ span), sparse.eye_array(n)])
    cost = np.r_[np.zeros(d), -np.ones(n)]
    for reach in (1e6, 1e4, 1e2):
        bounds = [(-reach, reach)] * d + [(0, 1)] * n
        solution = linprog(cost, constraints, np.zeros(n), bounds=bounds)
        if solution.success:
            return span @ solution.x[:d]
    # Any margin is lost in rounding. Such cells stay in the fit, and show as huge errors.
    return np.zeros(rows.shape[1])


def limit(rows: Array, contrast: Array) -> float:
    """Return the limit of ``contrast @ c`` as all ``rows @ c`` go to -inf; NaN if it has none."""
    if len(rows):
        unit = contrast / np.linalg.norm(contrast)
        for sign in (1, -1):
            if np.linalg.norm(_left_over(rows, sign * unit)) < 1e-6:
                return -sign * np.inf
    return np.nan


def _left_over(rows: Array, target: Array) -> Array:
    """Return the rows' non-negative combination that is nearest the target, less the target."""
    # A factor repeats rows many times, which only slows the solver.
    rows = rows[Grouping.of_design(rows).firsts]
    return nnls(rows.T, target, maxiter=30 * len(rows) + 100)[0] @ rows - target
