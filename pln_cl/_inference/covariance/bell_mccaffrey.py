"""Bell and McCaffrey's small-sample correction for clusters, with the design's own leverages.

A fit pulls each cluster's scores towards zero, the more so the more leverage the cluster has. A
covariate that varies between clusters also leaves far fewer degrees of freedom than there are
clusters.

References
----------
Bell and McCaffrey (2002), Survey Methodology 28, 169-181.
Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.layout import Layout
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Clusters:
    """A code from 0 for each site, and the orthogonal design."""

    groups: Array
    design: Array

    @cached_property
    def _leverage(self) -> Array:
        """(G, d, d): each cluster's share of X'X."""
        n, d = self.design.shape
        shares = np.zeros((self.groups.max() + 1, d, d))
        np.add.at(shares, self.groups, self.design[:, :, None] * self.design[:, None, :] / n)
        return shares

    @cached_property
    def _inflation(self) -> Array:
        """(G, d, d): (I - leverage)^(-1/2), and zero along what one cluster alone determines."""
        values, axes = np.linalg.eigh(self._leverage)
        scale = np.where(values < 1 - 1e-8, 1 / np.sqrt(np.maximum(1 - values, 1e-8)), 0)
        return (axes * scale[:, None, :]) @ axes.mT

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.groups)

    def species_df(self, seen: Array) -> Array:
        """(p,): one less than the clusters in which each species has a cell."""
        return np.maximum(self.grouping.any(seen).sum(axis=1) - 1, 1)

    def inflated(self, scores: Array, which: Array | slice = slice(None)) -> Array:
        """Inflate the (p, d, m) summed scores of the coefficients, in the clusters ``which``."""
        return (self._inflation[which] @ scores.T).T

    def corrected(self, scores: Array, which: Array, layout: Layout) -> Array:
        """Inflate the (D, m) summed scores of the clusters ``which``."""
        n_groups = len(self._leverage)
        coef = scores[: layout.n_coef].reshape(layout.n_species, layout.n_columns, -1)
        inflated = self.inflated(coef, which).reshape(layout.n_coef, -1)
        return np.vstack([inflated, scores[layout.n_coef :] * np.sqrt(n_groups / (n_groups - 1))])

    def df(self, directions: Array) -> Array:
        """Return Satterthwaite's degrees of freedom for each row's contrast of the coefficients."""
        inflated = self._inflation @ directions.T
        pulled = self._leverage @ inflated
        raw, overlap = (inflated * pulled).sum(axis=1), (pulled**2).sum(axis=1)
        cross = np.einsum("gam,gbm->mab", pulled, pulled)
        squares = (raw**2 - 2 * raw * overlap).sum(axis=0) + (cross**2).sum(axis=(1, 2))
        return np.maximum((raw - overlap).sum(axis=0) ** 2 / np.maximum(squares, 1e-300), 1)

    def determined_by_one(self) -> Array:
        """(d, d): the projection on the directions that a single cluster determines."""
        values, axes = np.linalg.eigh(self._leverage)
        return ((axes * (values >= 1 - 1e-8)[:, None, :]) @ axes.mT).sum(axis=0)
