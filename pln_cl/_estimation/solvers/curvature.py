"""An approximation, block by block, to minus the Hessian of the composite likelihood.

It only scales the steps, so it does not affect the estimates. It is a mix of two positive
semi-definite matrices that fail in different places: the outer product of the scores (the paper's
H), which is noisy and has rank n at most, and the information of a Gaussian working model.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from pln_cl._estimation.estep import CellScores
from pln_cl._estimation.layout import Layout
from pln_cl._utils.typing import Array

_OUTER_SHARE = 0.2  # enough to see what the working model misses, without the outer product's noise


def block_curvature(scores: CellScores, design: Array) -> Array:
    """(c, q, q): the curvature of each block."""
    by_site = scores.by_site(design)
    outer = by_site @ by_site.transpose(0, 2, 1)
    return _OUTER_SHARE * outer + (1 - _OUTER_SHARE) * _working_information(scores, design)


def _working_information(scores: CellScores, design: Array) -> Array:
    """Return the information of working responses with precision A.

    Their mean moves with mu and, by K_jj^2 / 2, with each variance. For a rare species that makes
    the ridge along which mu + sigma^2 / 2 is constant.
    """
    c, k, n = scores.mu.shape
    d = design.shape[1]
    layout, square, first, second, halves = _indices(k, d)
    variances = np.diag(layout.sigma_index)
    A, ridge = scores.precision, scores.gain**2 / 2
    information = np.zeros((c, layout.size, layout.size))
    coef, sigma = slice(layout.n_coef), slice(layout.n_coef, None)

    products = (design[:, :, None] * design[:, None, :]).reshape(n, d * d)
    by_pair = (A @ products)[:, square].reshape(c, k, k, d, d)
    information[:, coef, coef] = by_pair.transpose(0, 1, 3, 2, 4).reshape(c, k * d, k * d)

    squares = (A @ A.transpose(0, 2, 1)).reshape(c, -1)
    information[:, sigma, sigma] = (squares[:, first] + squares[:, second]) * halves

    A_ridge = A[:, square] * ridge[:, :, None, :]
    cross = (A_ridge.reshape(c, k * k, n) @ design).reshape(c, k, k * d)
    information[:, variances, coef] = cross
    information[:, coef, variances] = cross.transpose(0, 2, 1)
    information[:, variances[:, None], variances] += np.einsum("cabi,cbi->cab", A_ridge, ridge)
    return information


@cache
def _indices(k: int, d: int) -> tuple[Layout, Array, Array, Array, Array]:
    """Index A_ac A_bd + A_ad A_bc among the products of entries of A's triangle."""
    layout = Layout(k, d)
    square = layout.sigma_index - layout.n_coef
    a, b = layout.triangle
    first = square[np.ix_(a, a)] * len(a) + square[np.ix_(b, b)]
    second = square[np.ix_(a, b)] * len(a) + square[np.ix_(b, a)]
    return layout, square, first, second, np.outer(layout.multiplicity, layout.multiplicity) / 4
