"""The principal axes of the latent layer.

References
----------
Gabriel (1971), Biometrika 58, 453-467: the biplot, and the scaling of its two sets of points.
Hui et al. (2015), Methods in Ecology and Evolution 6, 399-411: ordination from a latent layer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._utils.typing import Array


class PrincipalAxes(NamedTuple):
    """``scores @ loadings.T`` is the latent values' projection on the k leading axes."""

    scores: Array  # (n, k)
    loadings: Array  # (p, k)
    shares: Array  # (k,)


def principal_axes(sigma: Array, latent: Array, n_axes: int) -> PrincipalAxes:
    """Return Sigma's leading axes, and the (n, p) latent values on them.

    Each axis points towards the species that loads most on it.
    """
    variances, axes = np.linalg.eigh(sigma)
    variances, axes = variances[::-1][:n_axes].clip(min=0), axes[:, ::-1][:, :n_axes]
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(n_axes)])
    spread = np.sqrt(variances)
    scores = np.divide(latent @ axes, spread, np.zeros((len(latent), n_axes)), where=spread > 0)
    return PrincipalAxes(scores, axes * spread, variances / (np.trace(sigma) or np.nan))
