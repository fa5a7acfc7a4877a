"""Give a separated species finite coefficients, so that its variance can be split among terms.

Only the directions that its counts leave open are moved. They maximise the log-probability of its
separated zeros, less var(linear predictor) / (2 s^2). That penalty depends on no coding.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from pln_cl._estimation.prepared import Prepared
from pln_cl._estimation.problem import weighted_gram
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import at_cells, map_species
from pln_cl._utils.typing import Array

_SPREAD = 2.0  # s; between two groups of one size, a prior deviation of 4 on the log scale
_MOST_STEPS, _LONGEST_STEP, _TOLERANCE = 60, 3.0, 1e-3


def finite_effects(
    prepared: Prepared, theta: Array, cov: Array, options: Options
) -> tuple[Array, Array]:
    """Return the (p, d) internal coefficients, and their covariance, given the fit's (p, d, d)."""
    whole, reduced = prepared.whole, prepared.reduced
    coef, cov = whole.layout.coef(theta).copy(), cov.copy()
    if len(species := np.flatnonzero(reduced.n_free < coef.shape[1])):
        offset = np.where(prepared.separated[species], whole.offset[species], -np.inf)
        variances = np.broadcast_to(whole.total_variances(theta)[species], offset.shape)
        arrays = offset, variances, reduced.unidentified_coef[species], coef[species], cov[species]
        coef[species], cov[species] = map_species(partial(_move, whole.design), arrays, options)
    return coef, cov


def _move(
    design: Array, offset: Array, variances: Array, free: Array, coef: Array, cov: Array
) -> tuple[Array, Array]:
    identity, centred = np.eye(design.shape[1]), design - design.mean(axis=0)
    penalty, fixed = centred.T @ centred / (len(design) * _SPREAD**2), identity - free
    coef, information = coef.copy(), np.zeros(free.shape)
    inverse, moving = information.copy(), np.arange(len(coef))
    for _ in range(_MOST_STEPS):  # Newton's, on a concave function
        mu = offset[moving] + coef[moving] @ design.T
        cells, own = at_cells(np.zeros(mu.shape), mu, variances[moving]), free[moving]
        information[moving] = weighted_gram(cells.mu_mu, design)
        curvature = own @ (information[moving] + penalty + 1e-9 * identity) @ own + fixed[moving]
        inverse[moving] = own @ np.linalg.inv(curvature) @ own
        step = np.vecdot(inverse[moving], (cells.mu @ design - coef[moving] @ penalty)[:, None])
        length = np.linalg.norm(step, axis=1, keepdims=True)
        coef[moving] += step / np.maximum(length / _LONGEST_STEP, 1)
        if not len(moving := moving[length[:, 0] > _TOLERANCE]):
            break
    # Delta method: the moved directions inherit error from the others, and add that of the zeros.
    carried = (identity - inverse @ (information + penalty)) @ fixed
    return coef, carried @ cov @ carried.mT + inverse @ information @ inverse
