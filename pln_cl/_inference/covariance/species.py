"""The covariance types for species that are fitted alone. None forms a species by species matrix.

Each species' estimates are written as loadings on the sites or clusters. A covariance is a product
of loadings, which are computed only for the species that a contrast involves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.species import (
    Derivatives,
    derivatives,
    information,
    map_species,
    site_scores,
)
from pln_cl._inference.covariance import cluster, sandwich
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._utils.typing import Array

_VALUES_AT_ONCE = 2**22


class Loadings(NamedTuple):
    """For species j and k with correlation r, the covariance is r A_j A_k' + r^2 b_j b_k'."""

    on_units: Array  # A: (m, d + 1, G)
    on_variance: Array  # b: (m, d + 1)
    signature: Array  # (m, any): vectors of length one, whose product is r


@dataclass(frozen=True, eq=False)
class BySpecies:
    """A Source, given a function of some species' cells and their information's Cholesky root."""

    problem: Problem
    theta: Array
    options: Options
    loadings: Callable[[Derivatives, Array, Array], Loadings]

    def own(self) -> Array:
        """(p, d + 1, d + 1): the covariance of each species' own parameters."""
        function = partial(_own, self.loadings, self.problem.design)
        return map_species(function, self._arrays(slice(None)), self.options, "errors")[0]

    def cov(self, contrasts: sparse.csr_array) -> Array:
        # A part is one contrast's weights on one species.
        places = self.problem.layout.species_index
        entries = contrasts[:, places.ravel()].reshape(-1, places.shape[1]).tocoo()
        used, compact = np.unique(entries.row, return_inverse=True)
        parts = np.zeros((len(used), places.shape[1]))
        parts[compact, entries.col] = entries.data
        rows, species = np.divmod(used, len(places))
        function = partial(_of_parts, self.loadings, self.problem.design)
        A, b, signature = map_species(function, (*self._arrays(species), parts), self.options)

        shape = len(used), contrasts.shape[0]
        total = sparse.csr_array((np.ones(len(used)), (np.arange(len(used)), rows)), shape)
        cov, size = np.zeros((shape[1], shape[1])), max(_VALUES_AT_ONCE // len(used), 1)
        for some in (slice(start, start + size) for start in range(0, len(used), size)):
            r = signature[some] @ signature.T
            between = r * (A[some] @ A.T + r * np.outer(b[some], b))
            cov += total[some].T @ (between @ total)
        return cov

    def variances(self, contrasts: sparse.csr_array) -> Array:
        batches = np.split(np.arange(contrasts.shape[0]), range(256, contrasts.shape[0], 256))
        return np.concatenate([np.diag(self.cov(contrasts[rows])) for rows in batches])

    def _arrays(self, species: Array | slice) -> list[Array]:
        problem = self.problem
        params = self.theta[problem.layout.species_index]
        return [
            a[species] for a in (problem.counts, problem.offset, params, problem.unidentified_coef)
        ]


def _evaluate(
    loadings: Callable[..., Loadings],
    design: Array,
    counts: Array,
    offset: Array,
    params: Array,
    unidentified: Array,
) -> Loadings:
    cells = derivatives(counts, offset, design, params)
    matrix, d = information(cells, design), design.shape[1]
    matrix[:, :d, :d] += 1e-12 * np.einsum("jaa->j", matrix[:, :d, :d])[:, None, None] * np.eye(d)
    matrix[:, :d, :d] += unidentified + 1e-100 * np.eye(d)
    # At a variance of zero the likelihood need not curve down. The coefficients then have a Poisson
    # regression's errors, and the variance has its expected information.
    taken = (matrix[:, d:, :d] @ np.linalg.solve(matrix[:, :d, :d], matrix[:, :d, d:]))[:, 0, 0]
    edge = (params[:, d] == 0) | ~(matrix[:, d, d] > taken * (1 + 1e-9))
    matrix[edge, d], matrix[edge, :, d] = 0, 0
    matrix[edge, d, d] = (cells.mu_mu[edge] ** 2).sum(axis=1) / 2 + 1e-100
    return loadings(cells, np.linalg.inv(np.linalg.cholesky(matrix)), offset > -np.inf)


def _own(loadings: Callable[..., Loadings], design: Array, *arrays: Array) -> tuple[Array]:
    A, b, _ = _evaluate(loadings, design, *arrays)
    return (A @ A.mT + b[:, :, None] * b[:, None],)


def _of_parts(loadings: Callable[..., Loadings], design: Array, *arrays: Array) -> list[Array]:
    A, b, signature = _evaluate(loadings, design, *arrays[:-1])
    return [np.einsum("ja,jag->jg", arrays[-1], A), (arrays[-1] * b).sum(axis=1), signature]


def _from_model(design: Array, cells: Derivatives, whiten: Array, seen: Array) -> Loadings:
    """Load the inverse information so that two species' scores correlate alike at every site."""
    d, roots = design.shape[1], np.sqrt(cells.mu_mu)
    whitened = whiten[:, :d, :d] @ design.T * roots[:, None]
    leverages, n_seen = (whitened**2).sum(axis=1), seen.sum(axis=1)
    excess = n_seen / np.maximum(n_seen - leverages.sum(axis=1), 1) - 1
    weights = cells.mu_mu / cells.mu_mu.max(axis=1, keepdims=True)
    effective = (leverages.sum(axis=1) / (weights * leverages).sum(axis=1)) ** 2 * (weights**2).sum(
        axis=1
    )
    factors = np.empty(whiten.shape[:2])
    factors[:, :d] = np.sqrt(1 + excess * np.maximum(n_seen / effective, 1))[:, None]
    factors[:, d] = np.sqrt(1 + excess)
    root = factors[:, :, None] * whiten.mT

    residuals = np.divide(cells.mu, roots, np.zeros(roots.shape), where=roots > 0)
    residuals[:, 0] += 1e-100  # a species without residuals still has a length
    signature = residuals / np.linalg.norm(residuals, axis=1, keepdims=True)
    return Loadings(root[:, :, :d] @ whitened, root[:, :, d], signature)


def _from_scores(
    design: Array, clusters: Clusters | None, cells: Derivatives, whiten: Array, seen: Array
) -> Loadings:
    """Return each site's or cluster's influence on the estimates."""
    scores = site_scores(cells, design)
    scores[:, -1] -= seen * (scores[:, -1].sum(axis=1) / seen.sum(axis=1))[:, None]  # if v is zero
    if clusters is not None:
        scores = clusters.grouping.sums(scores)
        scores[:, :-1] = clusters.inflated(scores[:, :-1])
        scores[:, -1] *= np.sqrt(scores.shape[2] / (scores.shape[2] - 1))
    influence = whiten.mT @ whiten @ scores
    return Loadings(influence, np.zeros(whiten.shape[:2]), np.ones((len(whiten), 1)))


class Model(CovarianceType):
    """Each species' observed information, widened for its variance's bias."""

    name = "model"
    small_sample = True
    from_model = True

    def source(self, problem: Problem, solution: Solution, options: Options) -> BySpecies:
        return BySpecies(problem, solution.theta, options, partial(_from_model, problem.design))


class Sandwich(sandwich.Sandwich):
    """J from the observed scores, with a normal reference."""

    caveat = "The sandwich errors are too small with few sites, or for rare species."

    def source(self, problem: Problem, solution: Solution, options: Options) -> BySpecies:
        loadings = partial(_from_scores, problem.design, None)
        return BySpecies(problem, solution.theta, options, loadings)


class Cluster(cluster.Cluster):
    """J from the observed scores summed by cluster, with Bell and McCaffrey's correction."""

    takes: ClassVar[tuple[str, ...]] = ("groups",)

    def source(self, problem: Problem, solution: Solution, options: Options) -> BySpecies:
        loadings = partial(_from_scores, problem.design, self.clusters(problem))
        return BySpecies(problem, solution.theta, options, loadings)


class Robust(Cluster, cluster.Robust):
    """Each site as its own cluster."""

    takes = ()
