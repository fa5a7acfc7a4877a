"""Bell and McCaffrey's small-sample correction for clusters, with the design's own leverages.

A fit pulls each cluster's scores towards zero, the more so the more leverage the cluster has. A
covariate that varies between clusters also leaves far fewer degrees of freedom than there are
clusters. Both depend on where a species was counted, so a missing count acts as a dropped row.

References
----------
Bell and McCaffrey (2002), Survey Methodology 28, 169-181.
Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pln_cl._estimation.grouping import Grouping, by_pattern
from pln_cl._utils.typing import Array

_N_HEAVIEST = 10


@dataclass(frozen=True, eq=False)
class Clusters:
    """A code from 0 for each site, the orthogonal design, and an (n,) mask of sites in use."""

    groups: Array
    design: Array
    seen: Array

    def for_species(self, seen: Array) -> Iterator[tuple[Array, Clusters]]:
        """Yield the species that share a row of the (p, n) ``seen``, with their own clusters."""
        for species, sites in by_pattern(seen):
            yield species, self if np.array_equal(sites, self.seen) else replace(self, seen=sites)

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.groups)

    @cached_property
    def size(self) -> int:
        """The number of clusters that have a site in use."""
        return len(np.unique(self.groups[self.seen]))

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        """The symmetric root of X'X over the sites in use, and its pseudo-inverse."""
        sizes, axes = np.linalg.eigh(self.design[self.seen].T @ self.design[self.seen])
        roots = np.sqrt(sizes * (sizes > 1e-14 * len(self.design)))
        inverses = np.divide(1, roots, np.zeros(len(roots)), where=roots > 0)
        return (axes * roots) @ axes.T, (axes * inverses) @ axes.T

    @cached_property
    def _leverage(self) -> Array:
        """(G, d, d): each cluster's share of X'X, in coordinates where that is the identity."""
        white = self._roots[1] @ self.design.T * self.seen
        return self.grouping.sums(white[:, None] * white).T

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self._leverage)

    @cached_property
    def _inflation(self) -> Array:
        """(G, d, d): (I - leverage)^(-1/2), and zero along what one cluster alone determines."""
        values, axes = self._spectrum
        scale = np.where(values < 1 - 1e-8, 1 / np.sqrt(np.maximum(1 - values, 1e-8)), 0)
        return (axes * scale[:, None, :]) @ axes.mT

    def inflated(self, scores: Array, which: Array | slice = slice(None)) -> Array:
        """Inflate the (p, d, m) summed scores of the coefficients, in the clusters ``which``."""
        root, inverse = self._roots
        return (root @ self._inflation[which] @ inverse @ scores.T).T

    @property
    def variance_factor(self) -> float:
        """What inflates the scores of a variance."""
        return float(np.sqrt(self.size / max(self.size - 1, 1)))

    def df(self, directions: Array) -> Array:
        """Return Satterthwaite's degrees of freedom for each row's contrast of the coefficients."""
        inflated = self._inflation @ (self._roots[1] @ directions.T)
        pulled = self._leverage @ inflated
        raw, overlap = (inflated * pulled).sum(axis=1), (pulled**2).sum(axis=1)
        cross = np.einsum("gam,gbm->mab", pulled, pulled)
        squares = (raw**2 - 2 * raw * overlap).sum(axis=0) + (cross**2).sum(axis=(1, 2))
        return np.maximum((raw - overlap).sum(axis=0) ** 2 / np.maximum(squares, 1e-300), 1)

    def rest_on_one(self, directions: Array) -> Array:
        """Return whether a single cluster determines part of each row's contrast."""
        (values, axes), white = self._spectrum, directions @ self._roots[1]
        alone = ((axes * (values >= 1 - 1e-8)[:, None, :]) @ axes.mT).sum(axis=0)
        return np.abs(white @ alone).sum(axis=1) > 1e-6 * np.abs(white).sum(axis=1)

    def regressors(self, tested: Array) -> tuple[Array, Array]:
        """Return (any, d) contrasts among (d, q) tested ones, and the (n, q') tested columns.

        The columns are what the tested terms add to the others, with a mean square of one. The
        contrasts are those that lean most on single clusters, so have the fewest degrees of
        freedom. Neither depends on how the terms are coded.
        """
        root, inverse = self._roots
        axes, lengths, _ = np.linalg.svd(inverse @ tested, full_matrices=False)
        axes = axes[:, lengths > 1e-9 / np.sqrt(len(self.design))]
        columns = self.design @ inverse @ axes * self.seen[:, None] * np.sqrt(self.seen.sum())
        if axes.shape[1] > 1:
            leverages, directions = np.linalg.eigh(axes.T @ self._leverage @ axes)
            heaviest = np.argsort(-leverages[:, -1])[: min(_N_HEAVIEST, self.size)]
            axes = axes @ directions[heaviest, :, -1].T
        return (root @ axes).T, columns
