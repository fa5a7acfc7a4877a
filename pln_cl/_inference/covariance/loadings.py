"""Covariances for species that are fitted alone, without a species by species matrix.

Each species' estimates are written as loadings on the sites or groups. A covariance is a product of
loadings, which are computed only for the species that a contrast involves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from pln_cl._estimation import species
from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.covariance.small_sample import widening
from pln_cl._inference.levels import Levels
from pln_cl._utils.typing import Array

_VALUES_AT_ONCE = 2**22

# For each level, (m, d + r, units) loadings A of the coefficients' scores, (m, d + r) loadings b of
# the variance's, and (m, any) signatures of length one. With c the product of two species'
# signatures, the level adds c A_j A_k' + c^2 b_j b_k' to their covariance.
Loadings = list[tuple[Array, Array, Array]]


@dataclass(frozen=True, eq=False)
class BySpecies:
    """A Source, from a function of some species' counts, offsets, params and unidentified_coef."""

    problem: Problem
    theta: Array
    options: Options
    loadings: Callable[..., Loadings]

    def own(self) -> Array:
        """(p, d + r, d + r): the covariance of each species' own parameters."""
        function = partial(_own, self.loadings)
        return species.map_species(function, self.arrays(), self.options, "errors")[0]

    def cov(self, contrasts: sparse.csr_array) -> Array:
        places = self.problem.layout.species_index
        rows, members, weights = split_by_species(contrasts[:, places.ravel()], places.shape[1])
        function, arrays = partial(_of_parts, self.loadings), (*self.arrays(members), weights)
        found = species.map_species(function, arrays, self.options)

        total = sparse.eye_array(contrasts.shape[0], format="csr")[rows]
        cov, size = (
            np.zeros((contrasts.shape[0],) * 2),
            max(_VALUES_AT_ONCE // max(len(rows), 1), 1),
        )
        for some in (slice(start, start + size) for start in range(0, len(rows), size)):
            for A, b, signature in zip(found[::3], found[1::3], found[2::3], strict=True):
                c = signature[some] @ signature.T
                cov += total[some].T @ (c * (A[some] @ A.T + c * np.outer(b[some], b)) @ total)
        return cov

    def variances(self, contrasts: sparse.csr_array) -> Array:
        batches = np.split(np.arange(contrasts.shape[0]), range(256, contrasts.shape[0], 256))
        return np.concatenate([np.diag(self.cov(contrasts[rows])) for rows in batches])

    def arrays(self, members: Array | slice = slice(None)) -> list[Array]:
        problem, params = self.problem, self.theta[self.problem.layout.species_index]
        arrays = problem.counts, problem.offset, params, problem.unidentified_coef
        return [array[members] for array in arrays]


def split_by_species(contrasts: sparse.csr_array, width: int) -> tuple[Array, Array, Array]:
    """Return the row, the species and the weights of each contrast's part on each species."""
    entries = contrasts.tocoo()
    members, place = np.divmod(entries.col, width)
    pairs, which = np.unique(np.array([entries.row, members]), axis=1, return_inverse=True)
    weights = np.zeros((pairs.shape[1], width))
    weights[which.ravel(), place] = entries.data
    return pairs[0], pairs[1], weights


def _own(loadings: Callable[..., Loadings], *arrays: Array) -> tuple[Array]:
    return (
        np.sum([A @ A.mT + b[:, :, None] * b[:, None] for A, b, _ in loadings(*arrays)], axis=0),
    )


def _of_parts(loadings: Callable[..., Loadings], *arrays: Array) -> list[Array]:
    weights = arrays[-1]
    return [
        part
        for A, b, signature in loadings(*arrays[:-1])
        for part in (np.einsum("ja,jag->jg", weights, A), (weights * b).sum(axis=1), signature)
    ]


def _whitening(information: Array, params: Array, unidentified: Array, *weights: Array) -> Array:
    """Return the inverse of the information's Cholesky root, given each variance's units' weights.

    At a variance of zero the likelihood need not curve down. The other parameters then have the
    errors of a model without it, and it has its expected information.
    """
    matrix, d = information.copy(), unidentified.shape[1]
    size = np.einsum("jaa->j", matrix[:, :d, :d])[:, None, None]
    matrix[:, :d, :d] += unidentified + (1e-12 * size + 1e-100) * np.eye(d)
    for a, unit_weights in enumerate(weights, d):
        taken = matrix[:, a : a + 1, :a] @ np.linalg.solve(
            matrix[:, :a, :a], matrix[:, :a, a : a + 1]
        )
        edge = (params[:, a] == 0) | ~(matrix[:, a, a] > taken[:, 0, 0] * (1 + 1e-9))
        matrix[edge, a], matrix[edge, :, a] = 0, 0
        matrix[edge, a, a] = (unit_weights[edge] ** 2).sum(axis=1) / 2 + 1e-100
    return np.linalg.inv(np.linalg.cholesky(matrix))


def _signature(scores: Array, weights: Array) -> Array:
    residuals = np.divide(scores, np.sqrt(weights), np.zeros(scores.shape), where=weights > 0)
    residuals[:, 0] += 1e-100  # a species without residuals still has a length
    return residuals / np.linalg.norm(residuals, axis=1, keepdims=True)


def from_model(
    design: Array, counts: Array, offset: Array, params: Array, unidentified: Array
) -> Loadings:
    """Load the inverse information so that two species' scores correlate alike at every site."""
    cells, d = species.derivatives(counts, offset, design, params), design.shape[1]
    whiten = _whitening(cells.information(design), params, unidentified, cells.mu_mu)
    whitened = whiten[:, :d, :d] @ design.T * np.sqrt(cells.mu_mu)[:, None]
    n_free = d - np.einsum("jaa->j", unidentified)
    of_coef, of_variance = widening(cells.mu_mu, design, (offset > -np.inf).sum(axis=1), n_free)
    factors = np.sqrt(np.column_stack([*[of_coef] * d, of_variance]))
    root = factors[:, :, None] * whiten.mT
    return [(root[:, :, :d] @ whitened, root[:, :, d], _signature(cells.mu, cells.mu_mu))]


def from_levels(
    design: Array,
    groups: Grouping,
    counts: Array,
    offset: Array,
    params: Array,
    unidentified: Array,
) -> Loadings:
    """Do likewise within and between groups, widening each level for its variance's bias."""
    cells, d = (
        species.group_derivatives(counts, offset, design, groups.codes, params),
        design.shape[1],
    )
    levels = Levels.of(design, groups, cells.mu_mu, params[:, -1], unidentified)
    root = _whitening(cells.information, params, unidentified, cells.mu_mu, levels.group_weights).mT
    totals = groups.sums(cells.mu)
    means = totals / (groups.sums(cells.mu_mu) + 1e-300)
    signatures = (
        _signature(cells.mu - cells.mu_mu * means[:, groups.codes], cells.mu_mu),
        _signature(totals, levels.group_weights),
    )
    return [
        (
            np.sqrt(bias)[:, None, None] * root[:, :, :d] @ levels.whiten @ units,
            np.sqrt(bias)[:, None] * root[:, :, d + k],
            signatures[k],
        )
        for k, (units, bias) in enumerate(
            zip((levels.within, levels.between), levels.bias.T, strict=True)
        )
    ]


def from_scores(
    design: Array,
    clusters: Clusters | None,
    counts: Array,
    offset: Array,
    params: Array,
    unidentified: Array,
) -> Loadings:
    """Return each site's or cluster's influence on the estimates."""
    cells, seen = species.derivatives(counts, offset, design, params), offset > -np.inf
    whiten = _whitening(cells.information(design), params, unidentified, cells.mu_mu)
    scores = species.site_scores(cells, design)
    scores[:, -1] -= seen * (scores[:, -1].sum(axis=1) / seen.sum(axis=1))[:, None]  # if v is zero
    if clusters is not None:
        scores = clusters.grouping.sums(scores)
        scores[:, :-1] = clusters.inflated(scores[:, :-1])
        scores[:, -1] *= np.sqrt(scores.shape[2] / (scores.shape[2] - 1))
    return [(whiten.mT @ whiten @ scores, np.zeros(params.shape), np.ones((len(params), 1)))]
