"""P-values from resampled statistics.

References
----------
Westfall and Young (1993), Resampling-Based Multiple Testing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pln_cl._utils.typing import Array

_VALUES_AT_ONCE = 2**16


def pvalues(observed: Array, resampled: Array) -> Array:
    """Return the share of statistics that reach the observed one, which counts as one of them.

    The resamples lie along the last axis.
    """
    reached = np.count_nonzero(resampled >= np.asarray(observed)[..., None], axis=-1)
    return (1 + reached) / (1 + resampled.shape[-1])


def step_down(
    observed: Array, resampled: Callable[[Array], Array], n_resamples: int
) -> tuple[Array, Array, Array]:
    """Return p-values, adjusted ones that hold the family-wise error, and each resample's maximum.

    ``resampled`` gives some species' (m, B) statistics, so that they are never all held at once.
    """
    order = np.argsort(observed, kind="stable")
    raw, adjusted, maximum = np.empty(len(order)), np.empty(len(order)), np.zeros(n_resamples)
    size = max(_VALUES_AT_ONCE // n_resamples, 1)
    for species in np.split(order, range(size, len(order), size)):
        statistics = resampled(species)
        raw[species] = pvalues(observed[species], statistics)
        for row in statistics:  # several times faster than accumulating down the columns
            maximum = np.maximum(row, maximum, out=row)
        adjusted[species] = pvalues(observed[species], statistics)
    adjusted[order] = np.maximum.accumulate(adjusted[order][::-1])[::-1]
    return raw, adjusted, maximum
