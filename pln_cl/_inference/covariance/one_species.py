"""What each species' own counts say about its coefficients and variance."""

from __future__ import annotations

import numpy as np

from pln_cl import _kernel
from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array


def cell_scores(counts: Array, mu: Array, variances: Array) -> Array:
    """(2, p, n): each count's score in its mu and in its species' variance."""
    arrays = map(np.ascontiguousarray, (counts, mu, variances))
    return _kernel.count_derivatives(*arrays)[1:3]


def by_species(cells: Array, design: Array) -> Array:
    """(p, d + 1, d + 1): sum (3, p, n) entries for (mu, mu), (mu, variance) and the variance."""
    n, d = design.shape
    total = np.empty((cells.shape[1], d + 1, d + 1))
    squares = (design[:, :, None] * design[:, None, :]).reshape(n, d * d)
    total[:, :d, :d] = (cells[0] @ squares).reshape(len(total), d, d)
    total[:, :d, d] = total[:, d, :d] = cells[1] @ design
    total[:, d, d] = cells[2].sum(axis=1)
    return total


def ridge(problem: Problem, information: Array) -> Array:
    """Return what makes the result of ``by_species`` invertible, and changes nothing else."""
    d = problem.layout.n_columns
    diagonal = np.einsum("jaa->ja", information).copy()
    diagonal[:, :d] = diagonal[:, :d].sum(axis=1, keepdims=True)
    added = (1e-10 * diagonal + 1e-30)[:, :, None] * np.eye(d + 1)
    added[:, :d, :d] += diagonal[:, :d, None] * problem.unidentified_coef
    return added
