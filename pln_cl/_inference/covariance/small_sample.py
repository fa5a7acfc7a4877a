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
    layout, n_seen = problem.layout, problem.seen.sum(axis=1)
    excess = n_seen / np.maximum(n_seen - problem.n_free, 1) - 1
    variances = np.diag(layout.sigma(theta))
    effective = [
        effective_sites(_working_weights(mu, variance), problem.design)
        for mu, variance in zip(problem.mu(theta), variances, strict=True)
    ]
    coef = np.sqrt(1 + excess * np.maximum(n_seen / effective, 1))
    sigma = np.outer(1 + excess, 1 + excess) ** 0.25
    return layout.join(np.repeat(coef, layout.n_columns), sigma)


def effective_sites(weights: Array, design: Array) -> float:
    """Return the number of equal sites that would leave a variance as biased as these do.

    Take a regression whose sites have precisions w and leverages h. To first order, REML raises its
    variance by sum(w h) / sum(w^2), and so its coefficients' variances by a share of
    sum(w h)^2 / (d sum(w^2)). With m equal sites that share is d / m.
    """
    weights = weights / weights.max()
    inverse = np.linalg.pinv((design.T * weights) @ design, 1e-10, hermitian=True)
    leverages = weights * ((design @ inverse) * design).sum(axis=1)
    return float((leverages.sum() / (weights @ leverages)) ** 2 * (weights @ weights))


def _working_weights(mu: Array, variance: float) -> Array:
    """Return each log-count's precision, 1 / (variance + 1 / rate), averaged over the rate."""
    nodes, weights = roots_hermitenorm(_N_NODES)
    rate = np.exp(np.minimum(mu[:, None] + np.sqrt(variance) * nodes, 100))
    return rate / (1 + variance * rate) @ weights
