"""Accelerated EM: the same E-step, with the step scaled by the observed information.

EM scales the score by the complete-data information, which for an abundant species is so large
that its coefficients barely move. Here the scale is the curvature of ``curvature.py``, corrected by
the last few changes in the score (L-BFGS). Lengths are in standard errors throughout.

References
----------
Nocedal (1980), Mathematics of Computation 35, 773-782: L-BFGS.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pln_cl._estimation.estep import CellScores, EStep
from pln_cl._estimation.solvers.barrier import STRENGTH, Barrier
from pln_cl._estimation.solvers.curvature import block_curvature
from pln_cl._estimation.solvers.newton import Curvature, NewtonSystem
from pln_cl._utils.typing import Array

_MEMORY = 20
_LONGEST_SECANT = 2.0  # a longer step says little about the curvature where it ends
_STALE_AFTER = 1.0  # how far to go before computing the curvature again
_MAX_BACKTRACKS = 8


@dataclass(frozen=True, eq=False)
class Point:
    """The result of one pass over the data."""

    theta: Array
    loglike: float
    score: Array
    ess: Array
    curvature: Curvature


class Ascent:
    """Climb the composite likelihood plus the barrier, one step at a time.

    Attributes
    ----------
    point : Point
    distance : float
        The length of the next step, which estimates the distance to the maximum.
    secants : ndarray of shape (m, 2, D)
        The last steps, newest first, each with the fall in the score over it.
    """

    def __init__(self, estep: EStep, theta: Array, secants: Array | None = None) -> None:
        self.estep = estep
        self.secants = np.empty((0, 2, len(theta))) if secants is None else secants
        self.n_passes = 0
        self._layout = estep.problem.layout
        self._blocks_per_species = float(estep.problem.species_weight.mean())
        self._moved = 0.0  # since the curvature was computed
        self._reach = np.inf  # the longest step to try
        self._stand_at(theta, None)

    def resample(self, estep: EStep) -> None:
        """Go on with other points, keeping what has been learnt of the curvature."""
        self.estep, self._reach = estep, np.inf
        self._stand_at(self.point.theta, self.point.curvature)

    def advance(self) -> bool:
        """Try to step uphill. Return False if there is nothing left to try."""
        old, layout = self.point, self._layout
        length = min(1.0, self._reach / self.distance)
        for _ in range(_MAX_BACKTRACKS):
            step, size = length * self._step, length * self.distance
            sigma = self._system.barrier.move(layout.sigma(step))
            theta = layout.join(layout.coef(old.theta + step), sigma)
            stale = self._moved + size > _STALE_AFTER
            new = self._evaluate(theta, None if stale else old.curvature)
            if new is not None and self._gain(old, new) > 0:
                self._reach = np.inf if length == 1 else 2 * size
                self._moved = 0.0 if stale else self._moved + size
                if size < _LONGEST_SECANT:
                    secant = [[theta - old.theta, old.score - new.score]]
                    self.secants = np.concatenate([secant, self.secants[: _MEMORY - 1]])
                self._settle(new)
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
        direction = self._system.solve(score)
        for (step, change, bend), share in zip(self._pairs[::-1], shares[::-1], strict=True):
            direction += (share - change @ direction / bend) * step
        return direction

    def _stand_at(self, theta: Array, curvature: Curvature | None) -> None:
        point = self._evaluate(theta, curvature)
        if point is None:
            raise ValueError(
                "The likelihood is not finite at the starting values. Check that the offset is on "
                "the log scale, and leave out start_params if you gave them."
            )
        self._settle(point)

    def _evaluate(self, theta: Array, curvature: Curvature | None) -> Point | None:
        def sums(scores: CellScores, design: Array) -> tuple[Array, ...]:
            basic = scores.loglike.sum(axis=1), scores.total(design)
            if curvature is not None:
                return basic
            return *basic, block_curvature(scores, design), scores.precision.sum(axis=2)

        self.n_passes += 1
        problem = self.estep.problem
        try:
            ess, parts = self.estep.block_sums(theta, sums)
        except np.linalg.LinAlgError:  # a wild step made some block's Sigma singular
            return None
        if not all(np.isfinite(part).all() for part in parts):
            return None
        loglike = float(problem.weights @ parts[0])
        score = problem.scatter(parts[1] * problem.weights[:, None])
        return Point(theta, loglike, score, ess, curvature or Curvature(problem, *parts[2:]))

    def _gain(self, old: Point, new: Point) -> float:
        """Return the rise in the objective. A small one is read off the less noisy scores."""
        gain = new.loglike - old.loglike
        if abs(gain) < 2 * self._blocks_per_species:
            gain = (old.score + new.score) @ (new.theta - old.theta) / 2
        before, after = (np.linalg.slogdet(self._layout.sigma(at.theta))[1] for at in (old, new))
        return gain + self._system.barrier.weight * (after - before)

    def _settle(self, point: Point) -> None:
        """Stand at a point, and find the next step."""
        sigma = self._layout.sigma(point.theta)
        barrier = Barrier(sigma, STRENGTH * self._blocks_per_species, point.curvature.metric)
        self.point, self._system = point, NewtonSystem(point.curvature, barrier)
        # The barrier's curvature changes fast, so its part of each pair is taken at this Sigma.
        steps = self.secants[:, 0]
        changes = self.secants[:, 1] + self._system.barrier_curvature(steps)
        bends = np.einsum("md,md->m", steps, changes)
        self._pairs = [pair for pair in zip(steps, changes, bends, strict=True) if pair[2] > 0]
        self._step = self.solve(point.score + self._layout.gradient(barrier.weight * barrier.omega))
        self.distance = point.curvature.size(self._step)
