"""Covariances for species that are fitted alone, without a species by species matrix.

Each species' estimates are written as loadings on the sites or groups. A covariance is a product of
loadings, which are computed only for the species that a contrast involves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pln_cl._estimation import species
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import Derivatives
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.covariance.small_sample import widening
from pln_cl._inference.species.working_model import WorkingModel
from pln_cl._utils.typing import Array

_VALUES_AT_ONCE = 2**22


class Level(NamedTuple):
    """One source of m species' errors, such as the sites or a term's groups.

    With c the product of two species' signatures, it adds c A_j A_k' + c^2 B_j B_k' to the
    covariance of their s parameters. For one species c is 1, so the levels add up to its own.
    """

    by_unit: Array  # (m, s, units): A, from the coefficients' scores
    by_component: Array  # (m, s, any): B, from the scores of the level's variances
    signature: Array  # (m, any): the level's residuals, scaled to length one


Loadings = list[Level]


@dataclass(frozen=True, eq=False)
class BySpecies:
    """The Source for species that are fitted alone. ``loadings`` takes chunks of `arrays`."""

    problem: Problem
    theta: Array
    options: Options
    loadings: Callable[..., Loadings]

    def own(self) -> Array:
        """(p, s, s): the covariance of each species' own parameters."""
        function = partial(_reduced, self.loadings)
        return species.map_species(function, self.arrays(), self.options, "errors", self.in_step)[0]

    def cov(self, contrasts: sparse.csr_array) -> Array:
        places = self.problem.layout.species_index
        rows, members, weights = split_by_species(contrasts[:, places.ravel()], places.shape[1])
        function, arrays = partial(_reduced, self.loadings), (*self.arrays(members), weights)
        found = species.map_species(function, arrays, self.options, in_step=self.in_step)

        total = sparse.eye_array(contrasts.shape[0], format="csr")[rows]
        cov = np.zeros((contrasts.shape[0],) * 2)
        size = max(_VALUES_AT_ONCE // max(len(rows), 1), 1)
        for some in (slice(start, start + size) for start in range(0, len(rows), size)):
            for A, b, signature in zip(found[::3], found[1::3], found[2::3], strict=True):
                c = signature[some] @ signature.T
                cov += total[some].T @ (c * (A[some] @ A.T + c * (b[some] @ b.T)) @ total)
        return cov

    def variances(self, contrasts: sparse.csr_array) -> Array:
        batches = np.split(np.arange(contrasts.shape[0]), range(256, contrasts.shape[0], 256))
        return np.concatenate([np.diag(self.cov(contrasts[rows])) for rows in batches])

    @property
    def in_step(self) -> bool:
        return bool(self.problem.random)

    def arrays(self, members: Array | slice = slice(None)) -> list[Any]:
        problem, params = self.problem, self.problem.layout.own(self.theta)
        arrays = problem.counts, problem.offset, params, problem.unidentified_coef, problem.counted
        return [array[members] for array in arrays]


def split_by_species(contrasts: sparse.csr_array, width: int) -> tuple[Array, Array, Array]:
    """Return the row, the species and the weights of each contrast's part on each species."""
    entries = contrasts.tocoo()
    members, place = np.divmod(entries.col, width)
    pairs, which = np.unique(np.array([entries.row, members]), axis=1, return_inverse=True)
    weights = np.zeros((pairs.shape[1], width))
    weights[which.ravel(), place] = entries.data
    return pairs[0], pairs[1], weights


def own_covariance(levels: Loadings) -> Array:
    return np.sum([A @ A.mT + B @ B.mT for A, B, _ in levels], axis=0)


def _reduced(
    loadings: Callable[..., Loadings],
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
    counted: Array,
    weights: Array | None = None,
) -> list[Array]:
    """Return each species' own covariance, or each level's loadings of its weighted parameters."""
    levels = loadings(counts, offset, params, unidentified, counted)
    if weights is None:
        return [own_covariance(levels)]
    rows = weights[:, None]
    return [
        x for A, B, signature in levels for x in ((rows @ A)[:, 0], (rows @ B)[:, 0], signature)
    ]


def _whitening(information: Array, unidentified: Array, on_edge: Array, expected: Array) -> Array:
    """Return the inverse of the information's Cholesky root.

    On the edge of its range, a component's likelihood need not curve down. The other parameters
    then have the errors of a model in which it is known, and it has its ``expected`` information.
    """
    matrix, d = information.copy(), unidentified.shape[1]
    size = np.einsum("jaa->j", matrix[:, :d, :d])[:, None, None]
    matrix[:, :d, :d] += unidentified + (1e-12 * size + 1e-100) * np.eye(d)
    matrix[np.linalg.eigvalsh(matrix[:, :d, :d])[:, 0] <= 0] = 1e-100 * np.eye(matrix.shape[1])
    for a in range(d, matrix.shape[1]):
        row = matrix[:, a, :a]
        taken = np.vecdot(row, np.linalg.solve(matrix[:, :a, :a], row[:, :, None])[:, :, 0])
        edge = on_edge[:, a - d] | ~(matrix[:, a, a] > taken * (1 + 1e-9))
        matrix[edge, a], matrix[edge, :, a] = 0, 0
        matrix[edge, a, a] = np.maximum(expected[edge, a - d], 0) + 1e-100
    return np.linalg.inv(np.linalg.cholesky(matrix))


def _site_whitening(
    cells: Derivatives, design: Array, params: SpeciesParams, unidentified: Array
) -> Array:
    expected = (cells.mu_mu**2).sum(axis=1, keepdims=True) / 2
    return _whitening(cells.information(design), unidentified, params.components == 0, expected)


def _signature(residuals: Array) -> Array:
    residuals = residuals + 1e-100  # a species without residuals still has a length
    return residuals / np.linalg.norm(residuals, axis=1, keepdims=True)


def from_model(
    design: Array,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
    counted: Array,
) -> Loadings:
    """Write the inverse information as a sum over sites.

    Two species' scores at a site are taken to have one correlation c, the same at every site. So
    their coefficients' scores have the covariance c X' sqrt(W_j W_k) X, for the cells' weights W.
    """
    cells, d = species.derivatives(counts, offset, design, params), design.shape[1]
    whiten, roots = _site_whitening(cells, design, params, unidentified), np.sqrt(cells.mu_mu)
    n_free = d - np.einsum("jaa->j", unidentified)
    of_coef, of_variance = widening(cells.mu_mu, design, (offset > -np.inf).sum(axis=1), n_free)
    root = np.sqrt(np.column_stack([*[of_coef] * d, of_variance]))[:, :, None] * whiten.mT
    by_site = root[:, :, :d] @ (whiten[:, :d, :d] @ design.T * roots[:, None])
    residuals = np.divide(cells.mu, roots, np.zeros(roots.shape), where=roots > 0)
    return [Level(by_site, root[:, :, d:], _signature(residuals))]


def from_random_terms(
    random: RandomTerms,
    design: Array,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
    counted: Array,
) -> Loadings:
    return from_working_model(WorkingModel.of(random, design, counts, offset, params, unidentified))


def from_working_model(model: WorkingModel) -> Loadings:
    """Do as `from_model` for the sites and for each term, with REML's variances."""
    random, params, d = model.likelihood.random, model.params, model.design.shape[1]
    on_edge = np.column_stack([params.variance == 0, random.on_edge(params.random)])
    expected = np.einsum("jcc->jc", model.slopes.expected)
    root = _whitening(model.slopes.information, model.unidentified, on_edge, expected).mT
    freedom = model.freedom
    on_coef = root[:, :, :d] @ freedom.widening
    on_components = root[:, :, d:] * np.sqrt(freedom.component_bias)[:, None]
    return [
        Level(on_coef @ columns, on_components[:, :, own], _signature(residuals))
        for own, columns, residuals in model.strata()
    ]


def from_scores(
    design: Array,
    clusters: Clusters | None,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
    counted: Array,
) -> Loadings:
    """Return each site's or cluster's influence on the estimates."""
    cells, seen = species.derivatives(counts, offset, design, params), offset > -np.inf
    whiten, d = _site_whitening(cells, design, params, unidentified), design.shape[1]
    scores = species.site_scores(cells, design)
    scores[:, d] -= seen * (scores[:, d].sum(axis=1) / seen.sum(axis=1))[:, None]  # if v is zero
    if clusters is not None:
        scores = clusters.grouping.sums(scores)
        for members, own in clusters.for_species(counted):
            scores[members, :d] = own.inflated(scores[members, :d])
            scores[members, d] *= own.variance_factor
    influence = whiten.mT @ whiten @ scores
    return [Level(influence, influence[:, :, :0], np.ones((len(params), 1)))]
