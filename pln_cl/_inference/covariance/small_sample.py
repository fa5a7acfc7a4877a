"""Allow for the latent variances' downward bias, as dividing by n - d does in least squares.

References
----------
Patterson and Thompson (1971), Biometrika 58, 545-554: REML.
"""

from __future__ import annotations

import numpy as np
from scipy.special import roots_hermitenorm

from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array

_N_NODES = 9


def error_factors(problem: Problem, theta: Array) -> Array:
    """(D,): the factor on each parameter's standard error.

    For Sigma it is sqrt(n / (n - d)), over each species' own cells. For the coefficients it is
    larger where a species' information comes from few of its sites.
    """
    layout = problem.layout
    weights = _working_weights(problem.mu(theta), np.diag(layout.sigma(theta)))
    coef, variance = widening(weights, problem.design, problem.seen.sum(axis=1), problem.n_free)
    sigma = np.outer(variance, variance) ** 0.25
    return layout.join(np.repeat(np.sqrt(coef), layout.n_columns), sigma)


def widening(weights: Array, design: Array, n_seen: Array, n_free: Array) -> tuple[Array, Array]:
    """Return the (p,) factors on the squared errors of the coefficients, and of the variance."""
    excess = n_seen / np.maximum(n_seen - n_free, 1) - 1
    return 1 + excess * np.maximum(n_seen / effective_sites(weights, design), 1), 1 + excess


def effective_sites(weights: Array, design: Array) -> Array:
    """Return the number of equal sites that would leave a variance as biased as these do.

    ``weights`` has a value for each site, or a row of them for each species.

    Take a regression whose sites have precisions w and leverages h. To first order, REML raises its
    variance by sum(w h) / sum(w^2), and so its coefficients' variances by a share of
    sum(w h)^2 / (d sum(w^2)). With m equal sites that share is d / m.
    """
    n, d = design.shape
    weights = weights / weights.max(axis=-1, keepdims=True)
    squares = (design[:, :, None] * design[:, None, :]).reshape(n, d * d)
    gram = (weights @ squares).reshape(*weights.shape[:-1], d, d)
    inverse = np.linalg.pinv(gram, 1e-10, hermitian=True).reshape(*weights.shape[:-1], d * d)
    leverages = weights * (inverse @ squares.T)
    squared = np.vecdot(weights, weights)
    return (leverages.sum(axis=-1) / np.vecdot(weights, leverages)) ** 2 * squared


def _working_weights(mu: Array, variances: Array) -> Array:
    """(p, n): each log-count's precision, 1 / (variance + 1 / rate), averaged over the rate."""
    total, variances = np.zeros(mu.shape), variances[:, None]
    for node, weight in zip(*roots_hermitenorm(_N_NODES), strict=True):
        rate = np.exp(np.minimum(mu + np.sqrt(variances) * node, 100))
        total += weight * rate / (1 + variances * rate)
    return total
