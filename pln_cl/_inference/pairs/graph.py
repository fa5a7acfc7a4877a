"""Find which correlations are direct, by a graphical lasso that knows how sure each one is.

A rare pair's correlation is mostly noise. So the lasso is given w times the estimate plus 1 - w
times its own last fit, where w = sqrt(the pair's information / the best pair's). An edge then needs
the same evidence, in standard errors, whichever species it joins.

The lasso shrinks the true edges, so they explain too little, and it adds edges between a species'
neighbours to make up for that. Each edge must therefore also survive a regression, without any
penalty, of one of its species on that species' neighbours.

References
----------
Friedman, Hastie and Tibshirani (2008), Biostatistics 9, 432-441: the graphical lasso.
Wasserman and Roeder (2009), Annals of Statistics 37, 2178-2201: screen, then clean.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import special

from pln_cl._utils.linalg import from_pairs
from pln_cl._utils.typing import Array

_N_ROUNDS, _MOST_STEPS = 3, 3000
_LEAST_EIGENVALUE = 0.05
_CHANCE_EDGES = 0.5  # for each species: the pairs that pass the default penalty by chance
# What an edge needs, in units of the penalty: in the regression, and as the lasso's estimate.
_IN_REGRESSION, _IN_LASSO = 1.4, 0.55


def best_information(information: Array) -> float:
    """Return the information of the best-measured pair, which is at most the number of sites."""
    return float(information.max()) or 1.0


def default_penalty(information: Array, n_species: int) -> float:
    level = min(2 * _CHANCE_EDGES / n_species, 0.05)
    return min(float(-special.ndtri(level / 2) / np.sqrt(best_information(information))), 1.0)


def partial_correlations(corr: Array, information: Array, n_species: int, penalty: float) -> Array:
    """(p, p): zero off the graph. The pairs' arrays are in the order of ``triu_indices``."""
    try:
        from sklearn.covariance import graphical_lasso
        from sklearn.exceptions import ConvergenceWarning
    except ImportError as error:
        raise ImportError("network needs scikit-learn: run `pip install scikit-learn`.") from error

    def square(values: Array) -> Array:
        return from_pairs(values, n_species, 1.0)

    information = np.where(np.isnan(corr), 0, information)
    weights = square(np.minimum(np.sqrt(information / best_information(information)), 1))
    estimates, fitted = square(np.nan_to_num(corr)), np.eye(n_species)
    for _ in range(_N_ROUNDS):
        target = _definite(weights * estimates + (1 - weights) * fitted)
        # max_iter also bounds the inner lassos, and ones that stop short make the result singular.
        with warnings.catch_warnings():  # a few of them may still not reach so strict a tolerance
            warnings.simplefilter("ignore", ConvergenceWarning)
            try:
                fitted, precision = graphical_lasso(
                    target, penalty, tol=1e-3, enet_tol=1e-9, max_iter=_MOST_STEPS
                )
            except FloatingPointError as error:
                raise ValueError(
                    f"The species covary too closely for a network with the penalty {penalty:.2g}. "
                    "Give a larger one, or fewer species."
                ) from error
    scale = np.sqrt(np.diag(precision))
    partial = -(precision + precision.T) / (2 * np.outer(scale, scale))
    unit = min(penalty, default_penalty(information, n_species))  # a larger one is strict enough
    partial[np.abs(partial) < _IN_LASSO * unit] = 0
    np.fill_diagonal(partial, 0)

    # A pair's estimate has about the variance V_j V_k / n, for V one plus a species' noise.
    n, by_species = best_information(information), square(information).sum(axis=1) - 1
    noise = np.sqrt(n * by_species.sum()) / (by_species + 1e-9)
    noise = np.maximum(noise - 1, 0)
    kept = np.zeros(partial.shape, dtype=bool)
    for j, row in enumerate(partial):
        kept[j, _needed(j, np.flatnonzero(row), estimates, noise, _IN_REGRESSION * unit)] = True
    return np.where(kept | kept.T, partial, np.eye(n_species))


def _needed(j: int, neighbours: Array, corr: Array, noise: Array, least: float) -> Array:
    """Drop a species' neighbours one by one, until each slope has |t| / sqrt(n) >= ``least``."""
    members = np.r_[j, neighbours]
    local, own = _definite(corr[np.ix_(members, members)]), noise[members]
    while len(members) > 1:
        inverse = np.linalg.inv(local[1:, 1:])
        slopes = inverse @ local[1:, 0]
        left = local[0, 0] - slopes @ local[1:, 0] + own[0] + slopes**2 @ own[1:]
        sizes = np.abs(slopes) / np.sqrt(left * (np.diag(inverse) + inverse**2 @ own[1:]))
        if sizes.min() >= least:
            break
        rest = np.arange(len(members)) != 1 + sizes.argmin()
        members, local, own = members[rest], local[np.ix_(rest, rest)], own[rest]
    return members[1:]


def _definite(corr: Array) -> Array:
    """Return correlations that are safe to invert, which `nearest_definite`'s are not."""
    values, axes = np.linalg.eigh(corr)
    if values[0] >= _LEAST_EIGENVALUE:
        return corr
    raised = (axes * np.maximum(values, _LEAST_EIGENVALUE)) @ axes.T
    return raised / np.sqrt(np.outer(np.diag(raised), np.diag(raised)))
