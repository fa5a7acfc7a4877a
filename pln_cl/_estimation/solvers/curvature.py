"""The curvature of the composite likelihood, summed from the blocks' (`_kernel/totals.pxi`).

It only scales the steps, so it does not affect the estimates.
"""

from __future__ import annotations

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array

# An observed curvature in Sigma may be negative. To measure a step in standard errors, it is raised
# to at least this share of a Gaussian model's.
_LEAST_SHARE = 0.1


class Curvature:
    """The sum of the blocks' curvatures, and what is derived from it.

    Parameters
    ----------
    problem : Problem
    sigma : ndarray of shape (p, p)
    by_block : ndarray of shape (C, q, q)
    precision : ndarray of shape (C, k (k + 1) / 2)
        The triangle of each block's A, summed over the sites.

    Attributes
    ----------
    metric : ndarray of shape (p, p)
        An A such that the curvature along a change E in Sigma is roughly tr(A E A E) / 2.
    coef_inverse : ndarray of shape (p, d, d)
        The inverse of the part for each species' coefficients.
    ridge : ndarray of shape (p, d)
        How far a species' best coefficients fall as its variance rises.
    along_ridge : ndarray of shape (p,)
        The curvature in its variance when they do.
    """

    def __init__(self, problem: Problem, sigma: Array, by_block: Array, precision: Array) -> None:
        layout, local, weights = problem.layout, problem.block_layout, problem.weights[:, None]
        self.problem, self._sigma, self._by_block = problem, sigma, by_block

        padded = np.hstack([np.zeros((len(precision), local.n_coef)), precision])
        metric = layout.sigma(problem.scatter(padded * weights))
        pair_weight = np.median(problem.coverage[layout.n_coef :])
        scale = (pair_weight / problem.n_sites) ** 0.25 / np.sqrt(problem.species_weight)
        metric = metric * np.outer(scale, scale)
        self.metric = metric + np.diag(1e-8 * np.diag(metric) + 1e-8)
        least = _LEAST_SHARE * np.outer(np.diag(self.metric), np.diag(self.metric))
        diagonal = layout.sigma(problem.scatter(np.einsum("caa->ca", by_block) * weights))
        self._pair_scale = np.sqrt(np.maximum(diagonal, least) / layout.sigma(problem.coverage))

        d, index = layout.n_columns, local.species_index
        by_member = by_block[:, index[:, :, None], index[:, None, :]] * weights[:, :, None, None]
        by_species = problem.sum_by_species(by_member)
        # Directions that the data cannot see have no score; any curvature keeps them still.
        largest = np.abs(by_species[:, :d, :d]).max(axis=(1, 2), initial=0, keepdims=True)
        self._floor = problem.unidentified_coef + np.eye(d) * (1e-12 + 1e-10 * largest)
        values, axes = np.linalg.eigh(by_species[:, :d, :d] + self._floor)
        self._coef_root = axes * np.sqrt(np.abs(values))[:, None, :]
        self.coef_inverse = (axes / np.abs(values)[:, None, :]) @ axes.mT
        self.ridge = (self.coef_inverse @ by_species[:, :d, d:])[:, :, 0]
        along = by_species[:, d, d] - np.einsum("ja,ja->j", self.ridge, by_species[:, :d, d])
        self.along_ridge = np.maximum(along, np.diag(least) / 2)

    def by_block(self, step: Array) -> Array:
        """(C, q): the fall in each block's score over a step."""
        return (self._by_block @ self.problem.gather(step)[:, :, None])[:, :, 0]

    def apply(self, step: Array) -> Array:
        problem, layout = self.problem, self.problem.layout
        product = problem.scatter(self.by_block(step) * problem.weights[:, None])
        product[: layout.n_coef] += (self._floor @ layout.coef(step)[:, :, None]).ravel()
        return product

    def sizes(self, step: Array) -> Array:
        """(p, p): about how many standard errors a step moves each pair's covariance.

        The diagonal has the most that it moves any of a species' own parameters.
        """
        layout = self.problem.layout
        change = layout.sigma(step)
        variances = np.diag(change)
        # At a fixed correlation a covariance moves with its variances, which the diagonal counts.
        relative = variances / np.diag(self._sigma)
        apart = change - self._sigma * (relative[:, None] + relative) / 2
        sizes = np.minimum(np.abs(change), np.abs(apart)) * self._pair_scale
        off_ridge = layout.coef(step) + self.ridge * variances[:, None]
        squares = ((off_ridge[:, None, :] @ self._coef_root) ** 2).sum(axis=(1, 2))
        squares += self.along_ridge * variances**2
        np.fill_diagonal(sizes, np.sqrt(squares / self.problem.species_weight))
        return sizes

    def block_sizes(self, step: Array) -> Array:
        """(C,): the largest of ``sizes`` within each block."""
        layout = self.problem.layout
        sizes = layout.join(np.zeros(layout.n_coef), self.sizes(step))
        return self.problem.gather(sizes).max(axis=1)
