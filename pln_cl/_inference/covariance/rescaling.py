"""Linear maps of theta that act on each species' own parameters, and on each covariance, apart."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pln_cl._estimation.layout import Layout
from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array


def matching(source: Array, target: Array, most: float = np.inf) -> Array:
    """Return the stack of matrices M nearest the identity with M' source M = target.

    No direction is scaled by more than the root of ``most``, up or down.
    """
    root = np.linalg.cholesky(source)
    inverse = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse @ target @ inverse.mT)
    scales = np.sqrt(np.clip(ratios, 1 / most, most))
    return inverse.mT @ (axes * scales[:, None, :]) @ axes.mT @ root.mT


def ridge(problem: Problem, information: Array) -> Array:
    """Return what makes each species' own (d + 1, d + 1) matrix invertible, and no more."""
    d = problem.layout.n_columns
    diagonal = np.einsum("jaa->ja", information).copy()
    diagonal[:, :d] = diagonal[:, :d].sum(axis=1, keepdims=True)
    added = (1e-10 * diagonal + 1e-30)[:, :, None] * np.eye(d + 1)
    added[:, :d, :d] += diagonal[:, :d, None] * problem.unidentified_coef
    return added


def rescaling(layout: Layout, own: Array, pairs: Array) -> sparse.csr_array:
    """Return the map with (p, d + 1, d + 1) blocks, and a factor for each pair, by rows."""
    index, places = layout.species_index, layout.sigma_index[np.triu_indices(layout.n_species, 1)]
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    where = np.r_[rows.ravel(), places], np.r_[columns.ravel(), places]
    return sparse.csr_array((np.r_[own.ravel(), pairs], where), shape=(layout.size, layout.size))
