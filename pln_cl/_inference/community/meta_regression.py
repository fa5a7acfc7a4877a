"""Regress the species' estimated slopes on their traits.

The model is b = T g + u + e. The errors e have the fit's covariance V, and the species' own
departures u are independent, with variance tau^2. The weights use V's diagonal alone: with fewer
sites than species, its inverse would be mostly noise. The whole of V enters the coefficients'
variances and the estimate of tau^2, through a few contrasts, so it is never formed.

References
----------
Paule and Mandel (1982), Journal of Research of the National Bureau of Standards 87, 377-385: the
weights.
Patterson and Thompson (1971), Biometrika 58, 545-554: REML's equation for tau^2.
Knapp and Hartung (2003), Statistics in Medicine 22, 2693-2710: scaling by the residuals, and t.
Satterthwaite (1946), Biometrics Bulletin 2, 110-114: the degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from pln_cl._estimation.problem import null_basis
from pln_cl._utils.typing import Array

# The floor on an error variance in the weights, as a share of the median. Any weights are valid,
# and with very unequal ones the sums of squares would be lost in rounding.
_LEAST_VARIANCE = 1e-3


class Regression(NamedTuple):
    """For each column of the traits' design; NaN where these species do not determine it."""

    coef: Array
    se: Array
    df: Array


def meta_regression(
    slopes: Array,
    variances: Array,
    variance_of: Callable[[Array], Array],
    error_df: float,
    traits: Array,
) -> Regression:
    """Fit the model to m species.

    Parameters
    ----------
    slopes, variances : ndarray of shape (m,)
        b, and the diagonal of V.
    variance_of : callable
        Takes contrasts C, with m columns, to the diagonal of C V C'.
    error_df : float
        The degrees of freedom behind V.
    traits : ndarray of shape (m, k)
        T, with its intercept, and with columns of like size.
    """
    open_directions = null_basis(traits)
    span = null_basis(open_directions.T)
    k = span.shape[1]
    if len(slopes) <= k:
        return Regression(*np.full((3, traits.shape[1]), np.nan))
    design = traits @ span
    weights = _paule_mandel_weights(slopes, variances, design)
    root = np.sqrt(weights)
    basis, factor = np.linalg.qr(design * root[:, None])
    estimator, fitting = span @ np.linalg.solve(factor, basis.T * root), basis.T * root

    # With P = W - fitting' fitting, the weighted residuals are P b. Their sum of squares has the
    # expectation tr(P V P) + tau^2 tr(P P), which is REML's equation. A species counts in it as it
    # does in a coefficient's variance, so the level holds where rare species' errors are off.
    def times_p(rows: Array) -> Array:
        return rows * weights - rows @ fitting.T @ fitting

    differing = np.linalg.qr(fitting.T)[0].T  # P is W in all other directions
    with_p, with_w = times_p(differing), differing * weights
    errors = np.split(variance_of(np.vstack([with_p, with_w, estimator])), [k, 2 * k])
    squares = (times_p(slopes) ** 2).sum()
    from_errors = weights**2 @ variances + (errors[0] - errors[1]).sum()
    per_tau2 = weights @ weights + (with_p**2 - with_w**2).sum()
    df = (weights.sum() - (fitting**2).sum()) ** 2 / per_tau2

    # A coefficient's variance is c'Vc + tau^2 c'c. With that estimate of tau^2, it is what the
    # residuals' scatter implies, and an excess where the errors follow the trait.
    scale = (estimator**2).sum(axis=1) / per_tau2
    scatter, excess = scale * squares, errors[2] - scale * from_errors
    # Where tau^2 would be negative, V is taken to be too large, so that the sum stays positive.
    if squares < from_errors:
        excess = np.where(excess < 0, excess * squares / from_errors, excess)
    variance = scatter + excess
    with np.errstate(invalid="ignore"):  # slopes that are all the same have no scatter
        combined = variance**2 / (scatter**2 / df + excess**2 / error_df)
        found = estimator @ slopes, np.sqrt(variance), np.where(excess > 0, combined, df)
    determined = (np.abs(open_directions).sum(axis=1) < 1e-6) & (variance > 0)
    return Regression(*np.where(determined, found, np.nan))


def _paule_mandel_weights(slopes: Array, variances: Array, design: Array) -> Array:
    """Return 1 / (variances + tau^2), where the residuals' sum of squares equals its df."""
    df = design.shape[0] - design.shape[1]
    variances = np.maximum(variances, _LEAST_VARIANCE * np.median(variances))

    def surplus(tau2: float) -> float:
        return _residual_squares(slopes, design, 1 / (variances + tau2)) - df

    if surplus(0) <= 0:
        return 1 / variances
    # Half of this is the estimate if the slopes have no errors, and so is already too large.
    most = 2 * _residual_squares(slopes, design, np.ones(len(slopes))) / df
    return 1 / (variances + brentq(surplus, 0, most, xtol=1e-12 * np.median(variances)))


def _residual_squares(slopes: Array, design: Array, weights: Array) -> float:
    root = np.sqrt(weights)
    basis, response = np.linalg.qr(design * root[:, None])[0], slopes * root
    return float(((response - basis @ (basis.T @ response)) ** 2).sum())
