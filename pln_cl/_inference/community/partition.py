"""Share the variance of each species' linear predictor among the terms.

Correlated terms share by proportional values. Those average a term's sequential sum of squares over
the orders of the terms, with more weight on the orders that put the needed terms first. Unlike
equal weights, that gives nothing to a term that has no effect and only follows another. Unlike each
term's own variance, it does not let two terms that nearly cancel crowd out a third.

References
----------
Ortmann (2000), Mathematical Methods of Operations Research 51, 235-248: the recursion.
Grömping (2007), The American Statistician 61, 139-147: its use in regression, as PMVD.
Hooker (2007), Journal of Computational and Graphical Statistics 16, 709-732: interactions that are
orthogonal to their main effects.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pln_cl._utils.linalg import column_basis
from pln_cl._utils.typing import Array

MOST_TERMS = 16  # every subset of the terms is visited
_VALUES_AT_ONCE = 2**23
# Of a species' largest loss. It stands for zero, and its power of MOST_TERMS does not underflow.
_LEAST_LOSS = 1e-12
_LEAST_SHARE = 1e-8  # a smaller one comes from _LEAST_LOSS alone
_RANK_TOLERANCE = 1e-10  # for columns of length one


def term_variances(
    design: Array, coef: Array, cov: Array, terms: Sequence[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Return the (p, T) variances that the terms explain, and the (p,) variance that is error.

    Parameters
    ----------
    design : ndarray of shape (n, d)
    coef, cov : ndarray of shapes (p, d) and (p, d, d)
        Each species' coefficients, and their covariance.
    terms : list of (ndarray, ndarray)
        Each term's columns, and those of the terms that it contains. All have n rows.
    """
    axes = _centred_basis(design)
    spans = []
    for columns, contained in terms:
        own, lower = _centred_basis(columns), _centred_basis(contained)
        spans.append(axes.T @ column_basis(own - lower @ (lower.T @ own), _RANK_TOLERANCE))
    to_axes = axes.T @ design / np.sqrt(len(design))
    effects, errors = coef @ to_axes.T, to_axes @ cov @ to_axes.T
    # An estimate's square exceeds the true square by its variance, on average.
    squares = effects[:, :, None] * effects[:, None] - errors

    n_chunks = max(-(-len(coef) * 2 ** len(terms) // _VALUES_AT_ONCE), 1)
    chunks = np.array_split(squares, n_chunks)
    shares = np.vstack([proportional_shares(_losses(chunk, spans)) for chunk in chunks])
    explained = np.maximum(np.einsum("jaa->j", squares), 0)
    return shares * explained[:, None], (effects**2).sum(axis=1) - explained


def proportional_shares(losses: Array) -> Array:
    """(p, T): each term's share, from the (2^T, p) variance lost without each set of terms.

    A set's row has the bits of its terms.
    """
    sets = np.arange(len(losses))
    bits = 1 << np.arange(len(losses).bit_length() - 1)
    largest = losses.max(axis=0)
    potential = np.maximum(losses / np.where(largest > 0, largest, 1), _LEAST_LOSS)
    potential[0] = 1
    for chosen in sets[1:]:
        potential[chosen] /= (1 / potential[chosen ^ bits[chosen & bits > 0]]).sum(axis=0)
    inverse = 1 / potential[sets[-1] ^ bits].T
    inverse[inverse < _LEAST_SHARE * inverse.sum(axis=1, keepdims=True)] = 0
    return inverse / inverse.sum(axis=1, keepdims=True)


def _losses(squares: Array, spans: Sequence[Array]) -> Array:
    """(2^T, p): the variance that the other terms cannot make up for, for each set of terms."""
    n_species, rank, _ = squares.shape
    flat, losses = squares.reshape(n_species, rank**2), np.zeros((2 ** len(spans), n_species))
    for dropped in range(1, len(losses)):
        others = [span for t, span in enumerate(spans) if not dropped >> t & 1]
        kept = column_basis(np.hstack([np.empty((rank, 0)), *others]), _RANK_TOLERANCE)
        losses[dropped] = flat @ (np.eye(rank) - kept @ kept.T).ravel()
    return losses


def _centred_basis(columns: Array) -> Array:
    # A design's constant column varies by rounding, which must not be scaled up to length one.
    centred = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    varies = lengths > 1e-13 * np.linalg.norm(columns, axis=0)
    return column_basis(centred[:, varies] / lengths[varies], _RANK_TOLERANCE)
