"""Each cluster's influence on a joint fit's estimates, from the species' own fits.

The joint sandwich multiplies the few clusters' large scores by the noise of a simulated H, so its
errors move with the seed. These need no simulation. With the same design for all species, a joint
estimate is nearly the species' own, and exactly so for large counts (Zellner 1962, Journal of the
American Statistical Association 57, 348-368).

A covariance's influence is that of its moment equation. With a and w the cells' scores and weights,
the sum of a_j a_k rises with Sigma_jk at the rate sum(w_j w_k).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.layout import Layout
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import cell_scores, exact_options, fit_species
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.covariance.loadings import from_scores
from pln_cl._utils.typing import Array

_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Influences:
    """A Source whose covariance is U U', for (D, G) influences that are made as they are wanted."""

    layout: Layout
    grouping: Grouping
    own: Array  # (p, d + 1, G)
    scores: Array  # (p, n)
    weights: Array  # (p, n)
    factors: Array  # (p,): on a variance's influence, for few clusters

    @classmethod
    def of(cls, problem: Problem, clusters: Clusters, options: Options) -> Influences:
        options = exact_options(options, problem)
        params, factors = fit_species(problem, options).params, np.empty(len(problem.counts))
        for species, own in clusters.for_species(problem.counted):
            factors[species] = own.variance_factor
        arrays = problem.counts, problem.offset, params, problem.unidentified_coef, problem.counted
        (level,) = from_scores(problem.design, clusters, *arrays)
        scores, weights = cell_scores(problem, params, options)
        return cls(problem.layout, clusters.grouping, level.by_unit, scores, weights, factors)

    def cov(self, contrasts: sparse.csr_array) -> Array:
        influences = self._of(contrasts)
        return influences @ influences.T

    def variances(self, contrasts: sparse.csr_array) -> Array:
        starts = range(0, contrasts.shape[0], self._batch)
        parts = ((self._of(contrasts[at : at + self._batch]) ** 2).sum(axis=1) for at in starts)
        return np.concatenate([np.empty(0), *parts])

    @property
    def _batch(self) -> int:
        return max(_VALUES_AT_ONCE // self.scores.shape[1], 1)

    def _of(self, contrasts: sparse.csr_array) -> Array:
        own_places = self.layout.species_index.ravel()
        found = contrasts[:, own_places] @ self.own.reshape(len(own_places), -1)
        pairs = np.setdiff1d(contrasts.indices, own_places)
        for places in np.split(pairs, range(self._batch, len(pairs), self._batch)):
            j, k = (side[places] for side in self.layout.species)
            products, rates = self.scores[j] * self.scores[k], self.weights[j] * self.weights[k]
            total = rates.sum(axis=1, keepdims=True) + 1e-300
            products -= rates * products.sum(axis=1, keepdims=True) / total
            factors = np.maximum(self.factors[j], self.factors[k])[:, None]
            found += contrasts[:, places] @ self.grouping.sums(products * factors / total)
        return found
