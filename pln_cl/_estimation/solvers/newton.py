"""Solve for a Newton step without forming a matrix of all the parameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.solvers.barrier import Barrier
from pln_cl._estimation.solvers.curvature import Curvature
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array

# From this many species, products of p by p matrices take most of a step's time. The step need not
# be exact, so they are then in single precision, and shared among threads in panels of rows.
_MANY_SPECIES = 100
_PANEL_ROWS = 160
# Woodbury's identity cancels digits, so it may stiffen a variance by only this share of 1 / eps.
_MOST_STIFFENING = 1e-3
_N_SHAPES = 48  # more than the spectrum's rank


class _Rotated(NamedTuple):
    """A step or a score, with its part for Sigma in the barrier's basis."""

    coef: Array  # (p, d)
    sigma: Array  # (p, p)

    def dot(self, other: _Rotated) -> float:
        return float(np.vdot(self.coef, other.coef) + np.vdot(self.sigma, other.sigma))

    def plus(self, length: float, other: _Rotated) -> _Rotated:
        return _Rotated(self.coef + length * other.coef, self.sigma + length * other.sigma)


class NewtonSystem:
    """The likelihood's curvature plus the barrier's, solved by conjugate gradients.

    The preconditioner eliminates each species' coefficients. What is left for Sigma is taken as
    kron(metric, metric) / 2 plus the barrier, which is diagonal in the barrier's basis, plus the
    extra curvature of the p variances, which Woodbury's identity adds. ``spectrum`` is the inverse
    of the diagonal part, laid out as a (p, p) matrix.
    """

    def __init__(self, curvature: Curvature, barrier: Barrier, n_threads: int) -> None:
        self.curvature, self.barrier, self._n_threads = curvature, barrier, n_threads
        self.layout = curvature.problem.layout
        dtype = np.float64 if self.layout.n_species < _MANY_SPECIES else np.float32
        products = np.outer(barrier.values, barrier.values)
        spectrum = products / (products / 2 + barrier.weight)
        self._basis, self._spectrum = barrier.basis.astype(dtype), spectrum.astype(dtype)
        self._stiffness = (barrier.weight / products).astype(dtype)

        # The spectrum has low rank, so Woodbury's capacitance matrix costs p^3 instead of p^4.
        eps = float(np.finfo(dtype).eps)
        self._capacitance = np.zeros_like(products)
        for size, shape in _leading_shapes(spectrum, barrier.values, max(1e-9, 10 * eps)):
            part = self._product(self._basis * shape.astype(dtype), self._basis.T)
            self._capacitance += size * np.square(part, dtype=float)
        extra = np.maximum(curvature.along_ridge - np.diag(curvature.metric) ** 2 / 2, 0)
        extra = np.sqrt(np.minimum(extra, _MOST_STIFFENING / eps / np.diag(self._capacitance)))
        scale = np.outer(extra, extra)
        self._woodbury = scale * np.linalg.inv(np.eye(len(extra)) + scale * self._capacitance)

    def barrier_curvature(self, step: Array) -> Array:
        """Apply minus the barrier's Hessian to a step, or to a stack of steps."""
        return self.layout.gradient(self.barrier.curvature(self.layout.sigma(step)))

    def solve(self, score: Array, rtol: float, maxiter: int = 200) -> Array:
        """Return the step for a score. Every iterate is an ascent direction.

        The residual is measured through the preconditioner, which is in standard errors. scipy's
        cg measures it plainly, and would let the abundant species decide when to stop.
        """
        residual = self._rotate(score)
        direction = self._precondition(residual)
        step = _Rotated(*map(np.zeros_like, direction))
        norm = first = residual.dot(direction)
        for iteration in range(maxiter):
            if not norm > rtol**2 * first:
                break
            product = self._rotate(self.curvature.apply(self._unrotate(direction, self._basis)))
            product.sigma[:] += self._stiffness * direction.sigma
            bend = direction.dot(product)
            if not bend > 0:  # the likelihood is not concave here
                step = step if iteration else direction
                break
            step, residual = step.plus(norm / bend, direction), residual.plus(-norm / bend, product)
            preconditioned = self._precondition(residual)
            norm, previous = residual.dot(preconditioned), norm
            direction = preconditioned.plus(norm / previous, direction)
        # In double precision: rounding would swamp the step in Sigma's smallest eigenvalues.
        return self._unrotate(step, self.barrier.basis)

    def _rotate(self, score: Array) -> _Rotated:
        matrix = self.layout.sigma((score / 2).astype(self._basis.dtype))
        matrix.flat[:: len(matrix) + 1] *= 2
        rotated = self._product(self._product(self._basis.T, matrix), self._basis)
        return _Rotated(self.layout.coef(score), rotated)

    def _unrotate(self, step: _Rotated, basis: Array) -> Array:
        return self.layout.join(step.coef, self._product(self._product(basis, step.sigma), basis.T))

    def _precondition(self, residual: _Rotated) -> _Rotated:
        basis, ridge = self._basis, self.curvature.ridge
        taken = (ridge * residual.coef).sum(axis=1)
        variances = (self._product(basis, residual.sigma * self._spectrum) * basis).sum(axis=1)
        variances = variances - self._capacitance @ taken
        held = self._woodbury @ variances
        variances -= self._capacitance @ held
        on_diagonal = self._product(basis.T * (taken + held).astype(basis.dtype), basis)
        coef = (self.curvature.coef_inverse @ residual.coef[:, :, None])[:, :, 0]
        sigma = (residual.sigma - on_diagonal) * self._spectrum
        return _Rotated(coef - ridge * variances[:, None], sigma)

    def _product(self, left: Array, right: Array) -> Array:
        n_panels = len(left) // _PANEL_ROWS
        if n_panels < 2:
            return left @ right
        panels = np.array_split(left, 2 * (n_panels // 2))
        return np.vstack(list(thread_map(lambda rows: rows @ right, panels, self._n_threads)))


def _leading_shapes(spectrum: Array, values: Array, rtol: float) -> list[tuple[float, Array]]:
    """Return the spectrum's larger eigenvalues with their vectors.

    It is smooth in the logs of the sorted ``values``, so columns evenly spread on those span it.
    """
    span = np.eye(len(values))
    if len(values) > 2 * _N_SHAPES:
        places = np.searchsorted(values, np.geomspace(values[0], values[-1], _N_SHAPES))
        span = np.linalg.qr(spectrum[:, np.minimum(places, len(values) - 1)])[0]
    sizes, shapes = np.linalg.eigh(span.T @ spectrum @ span)
    large = np.abs(sizes) > rtol * np.abs(sizes).max()
    return list(zip(sizes[large], (span @ shapes[:, large]).T, strict=True))
