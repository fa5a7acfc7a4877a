"""Scores by site, and the sums of their products that make the Godambe matrix H."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.estep import CellScores, Chunk, EStep
from pln_cl._utils.typing import Array


class SiteScores(NamedTuple):
    """What one pass over some sites gives."""

    scores: Array  # (D, n): the composite score at each site
    outer: Array  # (C, q, q): each block's sum of squared scores, the paper's H
    curvature: Array  # (C, k, d, d): minus the Hessian in each member's own coefficients


def site_scores(estep: EStep, theta: Array) -> SiteScores:
    problem, local = estep.problem, estep.problem.block_layout
    index, (k, d) = problem.block_index, local.coef_index.shape
    variances = np.diag(local.sigma_index) - local.n_coef
    scores = np.zeros((problem.layout.size + 1, problem.n_sites))
    outer = np.zeros((len(index), local.size, local.size))
    curvature = np.zeros((len(index), k, d, d))

    def work(chunk: Chunk, cells: CellScores) -> tuple[Array, Array, Array]:
        x = problem.design[chunk.sites]
        by_site = cells.by_site(x)
        products = by_site @ by_site.transpose(0, 2, 1)
        if (problem.weights != 1).any():
            by_site *= problem.weights[chunk.blocks, None, None]
        # The score in a variance is half of p'' / p, in that species' mu.
        bend = cells.mu**2 - 2 * cells.sigma[:, variances]
        squares = (x[:, :, None] * x[:, None, :]).reshape(len(x), d * d)
        return by_site, products, (bend @ squares).reshape(len(bend), k, d, d)

    for chunk, (by_site, products, bends) in estep.map_scores(theta, work):
        outer[chunk.blocks] += products
        curvature[chunk.blocks] += bends
        for places, block_scores in zip(index[chunk.blocks], by_site, strict=True):
            scores[places, chunk.sites] += block_scores
    return SiteScores(scores[:-1], outer, curvature)


class Scores:
    """Batches of scores, and their sums. Unless they are kept, each use computes them again."""

    def __init__(self, batches: Sequence[Callable[[], SiteScores]], keep: bool) -> None:
        self._batches = batches
        self._kept: list[Array] = []
        self.outer: Array = np.zeros(())
        self.curvature: Array = np.zeros(())
        for batch in batches:
            scores, outer, curvature = batch()
            self.outer, self.curvature = self.outer + outer, self.curvature + curvature
            self._kept += [scores] if keep else []

    def __iter__(self) -> Iterator[Array]:
        return iter(self._kept) if self._kept else (batch().scores for batch in self._batches)
