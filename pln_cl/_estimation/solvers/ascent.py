"""Accelerated EM: the same E-step, with the step scaled by the observed information.

EM scales the score by the complete-data information, which for an abundant species is so large
that its coefficients barely move. Here the scale is the curvature of ``curvature.py``, corrected by
the last few changes in the score (L-BFGS). Lengths are in standard errors throughout.

Most species settle in a few steps, and the last steps move only a handful. A block that a step
hardly moves is not sampled again: its curvature says how its score has changed.

References
----------
Nocedal (1980), Mathematics of Computation 35, 773-782: L-BFGS.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pln_cl._estimation.estep import EStep, Totals
from pln_cl._estimation.solvers.barrier import STRENGTH, Barrier
from pln_cl._estimation.solvers.curvature import Curvature
from pln_cl._estimation.solvers.newton import NewtonSystem
from pln_cl._utils.typing import Array

_MEMORY = 4
_LONGEST_SECANT = 0.3  # a longer step says little about the curvature where it ends
_MAX_BACKTRACKS = 8
# A block is sampled again once it has moved by this share of the latest step. Its extrapolated
# score is then off by less than Newton's method is.
_STALE_AFTER = 0.1
# A block that moves this far gets the expected curvature, which is safe; one at rest, the observed.
_FAR = 16.0
# The tolerances of conjugate gradients: after a long step, after a short one, and for the last.
# Looser ones can miss the flat direction along which two nearly identical species move together.
_RTOL_FAR, _RTOL_NEAR, _RTOL_LAST = 0.2, 0.1, 0.015


@dataclass(frozen=True, eq=False)
class Point:
    """The composite likelihood and its score at some parameters, with each block's part."""

    theta: Array
    loglike: float
    score: Array
    block_loglike: Array  # (C,)
    block_score: Array  # (C, q)


class Ascent:
    """Climb the composite likelihood plus the barrier, one step at a time.

    Parameters
    ----------
    estep : EStep
    theta : ndarray of shape (D,)
    secants : ndarray of shape (m, 2, D), optional
        Those of a climb that ended at ``theta``.

    Attributes
    ----------
    ess : ndarray of shape (C, n)
    distance : float
        The length of the next step, which estimates the distance to the maximum.
    secants : ndarray of shape (m, 2, D)
        The last steps, newest first, each with the fall in the score over it.
    """

    def __init__(self, estep: EStep, theta: Array, secants: Array | None = None) -> None:
        problem, n_blocks = estep.problem, len(estep.problem.blocks)
        self.estep = estep
        self.secants = np.empty((0, 2, len(theta))) if secants is None else secants
        self._layout = problem.layout
        self._blocks_per_species = float(problem.species_weight.mean())
        self._reach = np.inf  # the longest step to try
        self._rtol = _RTOL_FAR if secants is None else _RTOL_NEAR
        self._observed = np.full(n_blocks, float(secants is not None))
        self._moved = np.zeros(n_blocks)  # since each block was sampled
        self._totals = self._sample_or_raise(theta, np.arange(n_blocks))
        self._settle(self._point(theta, self._totals.loglike, self._totals.score))

    @property
    def ess(self) -> Array:
        return self._totals.ess

    def is_within(self, tol: float) -> bool:
        """Return whether the maximum is nearer than ``tol``, checked by a more exact step."""
        if self.distance < tol and self._rtol > _RTOL_LAST:
            self._rtol = _RTOL_LAST
            self._plan()
        return self.distance < tol

    def resample(self, estep: EStep) -> Array:
        """Go on with other particle counts, and return the blocks that they change."""
        changed = estep.sampling.differs_from(self.estep.sampling)
        self.estep, self._reach = estep, np.inf
        self._refresh(changed)
        return changed

    def advance(self) -> bool:
        """Try to step uphill. Return False if there is nothing left to try."""
        old, layout = self.point, self._layout
        length = min(1.0, self._reach / self.distance)
        for _ in range(_MAX_BACKTRACKS):
            step, size = length * self._step, length * self.distance
            sigma = self._system.barrier.move(layout.sigma(step))
            theta = layout.join(layout.coef(old.theta + step), sigma)
            sizes = self.curvature.block_sizes(theta - old.theta)
            observed = np.maximum(1 - np.sqrt(sizes / _FAR), 0)
            stale = np.flatnonzero(~(self._moved + sizes < _STALE_AFTER * min(size, 1)))
            totals = self._sample(theta, stale, observed)
            if totals is not None:
                new = self._extrapolate(theta, stale, totals)
                if self._gain(old, new) > 0:
                    self._reach = np.inf if length == 1 else 2 * size
                    self._moved, self._observed = self._moved + sizes, observed
                    self._remember(old, new, size)
                    self._keep(stale, totals)
                    self._settle(new)
                    return True
            if self._moved.max() > size:  # the extrapolated scores may be at fault
                self._refresh(np.flatnonzero(self._moved > 0))
                return True
            length /= 3
        had_secants = len(self.secants) > 0
        self.secants, self._reach = self.secants[:0], np.inf
        self._settle(old)
        return had_secants

    def solve(self, score: Array) -> Array:
        """Return the step that a score calls for, by L-BFGS's two loops."""
        shares = []
        for step, change, bend in self._pairs:
            shares.append(step @ score / bend)
            score = score - shares[-1] * change
        direction = self._system.solve(score, self._rtol)
        for (step, change, bend), share in zip(self._pairs[::-1], shares[::-1], strict=True):
            direction += (share - change @ direction / bend) * step
        return direction

    def _sample(self, theta: Array, blocks: Array, observed: Array) -> Totals | None:
        try:
            totals = self.estep.totals(theta, blocks, observed)
        except np.linalg.LinAlgError:  # a wild step made some block's Sigma singular
            return None
        return totals if all(np.isfinite(part.sum()) for part in totals) else None

    def _sample_or_raise(self, theta: Array, blocks: Array) -> Totals:
        totals = self._sample(theta, blocks, self._observed)
        if totals is None:
            raise ValueError(
                "The likelihood is not finite at the starting values. Check that the offset is on "
                "the log scale, and leave out start_params if you gave them."
            )
        return totals

    def _refresh(self, blocks: Array) -> None:
        """Sample some blocks again, without moving."""
        if len(blocks):
            totals = self._sample_or_raise(self.point.theta, blocks)
            point = self._extrapolate(self.point.theta, blocks, totals)
            self._keep(blocks, totals)
            self._settle(point)

    def _extrapolate(self, theta: Array, blocks: Array, totals: Totals) -> Point:
        """Return the point at ``theta``, where only some blocks have been sampled."""
        old, step = self.point, theta - self.point.theta
        score = old.block_score - self.curvature.by_block(step)
        rise = np.einsum("cq,cq->c", old.block_score + score, self.estep.problem.gather(step)) / 2
        loglike = old.block_loglike + rise
        loglike[blocks], score[blocks] = totals.loglike, totals.score
        return self._point(theta, loglike, score)

    def _point(self, theta: Array, loglike: Array, score: Array) -> Point:
        problem = self.estep.problem
        total = problem.scatter(score * problem.weights[:, None])
        return Point(theta, float(problem.weights @ loglike), total, loglike, score)

    def _keep(self, blocks: Array, totals: Totals) -> None:
        self._moved[blocks] = 0
        self._totals.ess[blocks] = totals.ess
        self._totals.precision[blocks] = totals.precision
        self._totals.curvature[blocks] = totals.curvature

    def _remember(self, old: Point, new: Point, size: float) -> None:
        if size < _LONGEST_SECANT:
            secant = [[new.theta - old.theta, old.score - new.score]]
            self.secants = np.concatenate([secant, self.secants[: _MEMORY - 1]])
            self._rtol = min(self._rtol, _RTOL_NEAR)
        else:
            self.secants, self._rtol = self.secants[:0], _RTOL_FAR

    def _gain(self, old: Point, new: Point) -> float:
        """Return the rise in the objective. A small one is read off the less noisy scores."""
        gain = new.loglike - old.loglike
        if abs(gain) < 2 * self._blocks_per_species:
            gain = (old.score + new.score) @ (new.theta - old.theta) / 2
        before, after = (np.linalg.slogdet(self._layout.sigma(at.theta))[1] for at in (old, new))
        return gain + self._system.barrier.weight * (after - before)

    def _settle(self, point: Point) -> None:
        """Stand at a point, and plan the next step."""
        sigma, totals = self._layout.sigma(point.theta), self._totals
        self.point = point
        self.curvature = Curvature(self.estep.problem, sigma, totals.curvature, totals.precision)
        barrier = Barrier(sigma, STRENGTH * self._blocks_per_species, self.curvature.metric)
        self._system = NewtonSystem(self.curvature, barrier, self.estep.n_threads)
        # The barrier's curvature changes fast, so its part of each pair is taken at this Sigma.
        steps = self.secants[:, 0]
        changes = self.secants[:, 1] + self._system.barrier_curvature(steps)
        bends = np.einsum("md,md->m", steps, changes)
        self._pairs = [pair for pair in zip(steps, changes, bends, strict=True) if pair[2] > 0]
        self._plan()

    def _plan(self) -> None:
        barrier = self._system.barrier
        push = self._layout.gradient(barrier.weight * barrier.omega)
        self._step = self.solve(self.point.score + push)
        self.distance = float(self.curvature.sizes(self._step).max())
