"""Solve for a Newton step without forming a matrix of all the parameters."""

from __future__ import annotations

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solvers.barrier import Barrier
from pln_cl._utils.typing import Array


class Curvature:
    """The sum of the blocks' curvatures, and what is derived from it.

    Parameters
    ----------
    problem : Problem
    by_block : ndarray of shape (C, q, q)
    precision : ndarray of shape (C, k (k + 1) / 2)
        The triangle of each block's A, summed over the sites.

    Attributes
    ----------
    by_species : ndarray of shape (p, d + 1, d + 1)
        The part for each species' coefficients and variance.
    metric : ndarray of shape (p, p)
        An A such that the curvature in Sigma is roughly A x A / 2.
    """

    def __init__(self, problem: Problem, by_block: Array, precision: Array) -> None:
        layout, local = problem.layout, problem.block_layout
        self.problem = problem
        self.by_block = by_block * problem.weights[:, None, None]
        self.diagonal = problem.scatter(np.einsum("caa->ca", self.by_block))

        d, index = layout.n_columns, local.species_index
        by_member = self.by_block[:, index[:, :, None], index[:, None, :]]
        # Directions that the data cannot see have no score; any curvature keeps them still.
        self._ridge = problem.unidentified_coef + np.eye(d) * (
            1e-12 + 1e-10 * layout.coef(self.diagonal).max(axis=1, initial=0)[:, None, None]
        )
        self.by_species = problem.sum_by_species(by_member)
        self.by_species[:, :d, :d] += self._ridge
        self.coef_inverse = np.linalg.inv(self.by_species[:, :d, :d])

        padded = np.hstack([np.zeros((len(precision), local.n_coef)), precision])
        metric = layout.sigma(problem.scatter(padded * problem.weights[:, None]))
        pair_weight = np.median(problem.coverage[layout.n_coef :])
        scale = (pair_weight / problem.n_sites) ** 0.25 / np.sqrt(problem.species_weight)
        metric = metric * np.outer(scale, scale)
        self.metric = metric + np.diag(1e-8 * np.diag(metric) + 1e-8)

    def apply(self, step: Array) -> Array:
        problem, layout = self.problem, self.problem.layout
        product = problem.scatter(self.by_block @ problem.gather(step)[:, :, None])
        product[: layout.n_coef] += (self._ridge @ layout.coef(step)[:, :, None]).ravel()
        return product

    def species_sizes(self, step: Array) -> Array:
        """(p,): about how many standard errors a step moves a species' own parameters, at most."""
        moved = step[self.problem.layout.species_index]
        squares = np.einsum("ja,jab,jb->j", moved, self.by_species, moved)
        return np.sqrt(np.abs(squares) / self.problem.species_weight)

    def size(self, step: Array) -> float:
        """Return about how many standard errors a step moves any one parameter, at most."""
        squares = step**2 * self.diagonal / self.problem.coverage
        squares[self.problem.layout.species_index] = 0
        return float(max(self.species_sizes(step).max(), np.sqrt(squares.max())))


class NewtonSystem:
    """The likelihood's curvature plus the barrier's, solved by conjugate gradients.

    The preconditioner eliminates each species' coefficients. What is left for Sigma is taken as
    metric x metric / 2 plus the barrier, which is diagonal in the barrier's basis, plus the extra
    curvature of the p variances, which Woodbury's identity adds.
    """

    def __init__(self, curvature: Curvature, barrier: Barrier) -> None:
        self.curvature, self.barrier = curvature, barrier
        self.layout = layout = curvature.problem.layout
        d, by_species = layout.n_columns, curvature.by_species
        self._ridge = (curvature.coef_inverse @ by_species[:, :d, d:])[:, :, 0]
        variance = by_species[:, d, d] - np.einsum("ja,ja->j", self._ridge, by_species[:, :d, d])
        extra = np.sqrt(np.maximum(variance - np.diag(curvature.metric) ** 2 / 2, 0))

        products = np.outer(barrier.values, barrier.values)
        self._spectrum = products / (products / 2 + barrier.weight)
        # The spectrum has low rank, which brings the capacitance from p^4 down to p^3.
        sizes, shapes = np.linalg.eigh(self._spectrum)
        large = np.abs(sizes) > 1e-9 * np.abs(sizes).max()
        capacitance = np.zeros_like(products)
        for size, shape in zip(sizes[large], shapes.T[large], strict=True):
            capacitance += size * ((barrier.basis * shape) @ barrier.basis.T) ** 2
        scale = np.outer(extra, extra)
        self._woodbury = scale * np.linalg.inv(np.eye(len(extra)) + scale * capacitance)

    def barrier_curvature(self, step: Array) -> Array:
        """Apply minus the barrier's Hessian to a step, or to a stack of steps."""
        return self.layout.gradient(self.barrier.curvature(self.layout.sigma(step)))

    def solve(self, score: Array, rtol: float = 0.1, maxiter: int = 200) -> Array:
        """Return the step for a score. Every iterate is an ascent direction.

        The residual is measured through the preconditioner, which is in standard errors. scipy's
        cg measures it plainly, and would let the abundant species decide when to stop.
        """
        step, residual = np.zeros_like(score), score.copy()
        direction = self._precondition(residual)
        norm = first = residual @ direction
        for _ in range(maxiter):
            if not norm > rtol**2 * first:
                break
            product = self.curvature.apply(direction) + self.barrier_curvature(direction)
            length = norm / (direction @ product)
            step += length * direction
            residual -= length * product
            preconditioned = self._precondition(residual)
            norm, previous = residual @ preconditioned, norm
            direction = preconditioned + norm / previous * direction
        return step

    def _precondition(self, residual: Array) -> Array:
        layout, basis = self.layout, self.barrier.basis
        coef = layout.coef(residual)
        matrix = layout.sigma(residual) / 2
        matrix.flat[:: len(matrix) + 1] = 2 * np.diag(matrix) - (self._ridge * coef).sum(axis=1)
        rotated = (basis.T @ matrix @ basis) * self._spectrum
        variances = ((basis @ rotated) * basis).sum(axis=1)
        rotated -= ((basis.T * (self._woodbury @ variances)) @ basis) * self._spectrum
        sigma = basis @ rotated @ basis.T
        coef = (self.curvature.coef_inverse @ coef[:, :, None])[:, :, 0]
        return layout.join(coef - self._ridge * np.diag(sigma)[:, None], sigma)
