"""Find which correlations are direct, by a graphical lasso that knows how sure each one is.

A rare pair's correlation is mostly noise. So each estimate counts by w, its precision's root over
the best pairs', and the rest of it is filled in from the graph so far. An edge then needs the same
evidence, in standard errors, whichever species it joins.

References
----------
Friedman, Hastie and Tibshirani (2008), Biostatistics 9, 432-441: the graphical lasso.
Fan, Feng and Wu (2009), Annals of Applied Statistics 3, 521-541: its bias adds small false edges.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy import special

from pln_cl._utils.typing import Array

_N_ROUNDS = 3
_LEAST_EIGENVALUE = 0.05
_CHANCE_EDGES = 0.5  # for each species: the pairs that pass the default penalty by chance
_WEAKEST = 0.7  # of the penalty: the least partial correlation that is kept


def best_information(information: Array) -> float:
    """Return the information of the well-measured pairs, which is nearly the number of sites."""
    known = information[information > 0]
    return float(np.quantile(known, 0.9)) if len(known) else 1.0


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
        matrix = np.eye(n_species)
        first, second = np.triu_indices(n_species, 1)
        matrix[first, second] = matrix[second, first] = values
        return matrix

    information = np.where(np.isnan(corr), 0, information)
    weights = square(np.minimum(np.sqrt(information / best_information(information)), 1))
    estimates, fitted = square(np.nan_to_num(corr)), np.eye(n_species)
    for _ in range(_N_ROUNDS):
        target = _definite(weights * estimates + (1 - weights) * fitted)
        with warnings.catch_warnings():  # its test of the duality gap is far stricter than needed
            warnings.simplefilter("ignore", ConvergenceWarning)
            fitted, precision = graphical_lasso(
                target, penalty, tol=1e-3, enet_tol=1e-6, max_iter=30
            )
    scale = np.sqrt(np.diag(precision))
    partial = -(precision + precision.T) / (2 * np.outer(scale, scale))
    partial[np.abs(partial) < _WEAKEST * penalty * (1 - penalty) ** 2 / 2] = 0
    np.fill_diagonal(partial, 1)
    return partial


def _definite(corr: Array) -> Array:
    """Return a nearby correlation matrix. Pairs that are estimated one by one need not form one."""
    values, axes = np.linalg.eigh(corr)
    if values[0] >= _LEAST_EIGENVALUE:
        return corr
    raised = (axes * np.maximum(values, _LEAST_EIGENVALUE)) @ axes.T
    return raised / np.sqrt(np.outer(np.diag(raised), np.diag(raised)))
