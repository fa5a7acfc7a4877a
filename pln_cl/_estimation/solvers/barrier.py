"""Keep Sigma positive definite as a whole, with the barrier mu log det Sigma.

On real tables the composite likelihood often peaks where Sigma is singular, or beyond. The barrier
has weight STRENGTH for each block that a species is in, which moves an interior maximum by about a
hundredth of a standard error.
"""

from __future__ import annotations

import numpy as np

from pln_cl._utils.typing import Array

STRENGTH = 0.01


def smooth_positive(y: Array, floor: Array | float) -> Array:
    """Return the positive x with x - floor / x = y."""
    larger = (np.abs(y) + np.sqrt(y**2 + 4 * floor)) / 2
    return np.where(y > 0, larger, floor / larger)


class Barrier:
    """The barrier at one Sigma, in a basis where it and the likelihood's curvature are diagonal.

    Parameters
    ----------
    sigma : ndarray of shape (p, p)
    weight : float
        The barrier's mu.
    metric : ndarray of shape (p, p)
        An A such that the likelihood's curvature along a change E is roughly tr(A E A E) / 2.

    Attributes
    ----------
    basis, values : ndarray
        Sigma = basis diag(values) basis', and basis' A basis = I.
    """

    def __init__(self, sigma: Array, weight: float, metric: Array) -> None:
        root = np.linalg.cholesky(metric)
        self.values, rotation = np.linalg.eigh(root.T @ sigma @ root)
        self.basis = np.linalg.solve(root.T, rotation)
        self._dual = root @ rotation
        self.omega = (self._dual / self.values) @ self._dual.T
        self.weight = weight

    def curvature(self, change: Array) -> Array:
        """Apply minus the barrier's Hessian to a change in Sigma, or to a stack of them."""
        return self.weight * (self.omega @ change @ self.omega)

    def move(self, change: Array) -> Array:
        """Return a positive definite matrix that is Sigma + change to first order.

        The step is taken in Y = Sigma - 2 mu inv(Sigma), which is unconstrained. An eigenvalue
        that would cross zero comes to rest where the barrier balances the likelihood, so the
        boundary never shortens a step.
        """
        floor = 2 * self.weight
        scaled = self._dual.T @ change @ self._dual
        free = scaled * (1 + floor / np.outer(self.values, self.values))
        values, rotation = np.linalg.eigh(free + np.diag(self.values - floor / self.values))
        root = self.basis @ rotation * np.sqrt(smooth_positive(values, floor))
        return root @ root.T
