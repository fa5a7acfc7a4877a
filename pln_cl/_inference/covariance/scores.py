"""Scores by site, and the sums of their products that make the Godambe matrix H."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pln_cl._estimation.estep import CellScores, Chunk, EStep
from pln_cl._utils.typing import Array


class SiteScores(NamedTuple):
    """What one pass over some sites gives."""

    scores: Array  # (D, n): the composite score at each site
    outer: Array  # (C, q, q): each block's sum of squared scores, the paper's H
    working: Array  # (C, k (k + 1) / 2): each covariance's information in a Gaussian working model


def site_scores(
    estep: EStep, theta: Array, weights: Array | None = None, dtype: DTypeLike = float
) -> SiteScores:
    """Score each site. Its weight, if any, multiplies the products of its scores."""
    problem, local = estep.problem, estep.problem.block_layout
    index, (rows, columns) = problem.block_index, local.triangle
    variances = np.diag(local.sigma_index) - local.n_coef
    roots = np.ones(problem.n_sites) if weights is None else np.sqrt(weights)
    scores = np.zeros((problem.layout.size + 1, problem.n_sites), dtype)
    outer = np.zeros((len(index), local.size, local.size))
    working = np.zeros((len(index), len(rows)))

    def work(chunk: Chunk, cells: CellScores) -> tuple[Array, Array, Array]:
        root = roots[chunk.sites]
        by_site = cells.by_site(problem.design[chunk.sites], root)
        products = by_site @ by_site.mT
        if (problem.weights != 1).any():
            by_site *= problem.weights[chunk.blocks, None, None]
        # With derivatives in mu, the score in a variance is p'' / 2p. So this is -(log p)''.
        bend = (cells.mu**2 - 2 * cells.sigma[:, variances]) * root
        across = np.einsum("cei,cei,i->ce", cells.precision, cells.precision, root**2)
        information = (bend @ bend.mT)[:, rows, columns] + across
        return by_site.astype(dtype, copy=False), products, information

    for chunk, (by_site, products, information) in estep.map_scores(theta, work):
        outer[chunk.blocks] += products
        working[chunk.blocks] += information
        for places, block_scores in zip(index[chunk.blocks], by_site, strict=True):
            scores[places, chunk.sites] += block_scores
    return SiteScores(scores[:-1], outer, working)


class Scores:
    """Batches of scores, and their sums. Unless they are kept, each use computes them again."""

    def __init__(self, batches: Sequence[Callable[[], SiteScores]], keep: bool) -> None:
        self._batches = batches
        self._kept: list[Array] = []
        self.outer: Array = np.zeros(())
        self.working: Array = np.zeros(())
        self.n_columns = 0
        for batch in batches:
            scores, outer, working = batch()
            self.outer, self.working = np.add(outer, self.outer, out=outer), self.working + working
            self.n_columns += scores.shape[1]
            self._kept += [scores] if keep else []

    def __iter__(self) -> Iterator[Array]:
        return iter(self._kept) if self._kept else (batch().scores for batch in self._batches)
