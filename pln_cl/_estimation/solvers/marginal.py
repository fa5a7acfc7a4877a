"""Fit each species alone: the start of the joint fit, and the likelihood ratios by species."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.estep import CellScores, EStep
from pln_cl._estimation.points import Stream, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solvers.barrier import STRENGTH, smooth_positive
from pln_cl._estimation.solvers.curvature import block_curvature
from pln_cl._utils.typing import Array


class MarginalFit(NamedTuple):
    """One-species fits."""

    coef: Array  # (p, d)
    variance: Array  # (p,)
    loglike: Array  # (p,)


def fit_marginals(
    problem: Problem,
    start: tuple[Array, Array] | None = None,
    *,
    tol: float,
    n_particles: int = 32,
    maxiter: int = 100,
    n_threads: int = 1,
) -> MarginalFit:
    """Maximise each species' own likelihood by scoring, all at once, each with its own step length.

    A species stops when a step promises less than ``tol`` in log-likelihood.
    """
    n_species, d = problem.layout.coef_index.shape
    alone = problem.with_blocks(np.arange(n_species)[:, None])
    estep = EStep(alone, sobol_sampling(alone, n_particles, 0, Stream.FIT), n_threads)

    def sums(scores: CellScores, design: Array) -> tuple[Array, ...]:
        return scores.loglike.sum(axis=1), scores.total(design), block_curvature(scores, design)

    def evaluate(params: Array) -> list[Array]:
        theta = alone.layout.join(params[:, :d], np.diag(params[:, d]))
        loglike, score, curvature = estep.block_sums(theta, sums)[1]
        score[:, d] += STRENGTH / params[:, d] * problem.seen.any(axis=1)
        curvature[:, :d, :d] += problem.unidentified_coef
        return [params, loglike, score, curvature]

    state = evaluate(np.column_stack(start or least_squares(problem)))
    length = np.ones(n_species)
    for _ in range(maxiter):
        params, loglike, score, curvature = state
        variance, stiffness = params[:, d], curvature[:, d, d]
        system = curvature + 1e-10 * curvature * np.eye(d + 1) + 1e-12 * np.eye(d + 1)
        system[:, d, d] += STRENGTH / variance**2
        step = np.linalg.solve(system, score[:, :, None])[:, :, 0] * length[:, None]
        active = np.einsum("ja,ja->j", step, score) > 2 * tol
        if not active.any():
            break
        trial = params + step * active[:, None]
        floor = STRENGTH / (stiffness + 1e-12)
        free = trial[:, d] - floor / variance * (2 - trial[:, d] / variance)
        trial[:, d] = np.clip(smooth_positive(free, floor), variance / 5, 1 + 3 * variance)
        # A clipped variance takes the coefficients that go with it, which keeps to the ridge.
        rest = score[:, :d] * length[:, None] - system[:, :d, d] * (trial - params)[:, d:]
        shift = np.linalg.solve(system[:, :d, :d], rest[:, :, None])[:, :, 0]
        trial[:, :d] = params[:, :d] + shift * active[:, None]

        new = evaluate(trial)
        with np.errstate(invalid="ignore", over="ignore"):
            change = new[1] - loglike
            trapezoid = np.einsum("ja,ja->j", trial - params, score + new[2]) / 2
            better = active & (np.where(np.abs(change) < 1, trapezoid, change) > 0)
        for old, value in zip(state, new, strict=True):
            old[better] = value[better]
        length = np.where(better, np.minimum(2 * length, 1), length / 3)
    return MarginalFit(state[0][:, :d], state[0][:, d], state[1])


def least_squares(problem: Problem) -> tuple[Array, Array]:
    """Regress log(y + 1/2) on the design, then shift it so that the totals are about right."""
    design, seen = problem.design, problem.seen
    offset = np.where(seen, problem.offset, 0)
    gram = (seen[:, None, :] * design.T) @ design + problem.unidentified_coef

    def regress(response: Array) -> Array:
        return np.linalg.solve(gram, ((response * seen) @ design)[:, :, None])[:, :, 0]

    response = np.log(problem.counts + 0.5) - offset
    residual = (response - regress(response) @ design.T) * seen
    variance = np.maximum((residual**2).sum(axis=1) / np.maximum(seen.sum(axis=1), 1), 0.3)
    present = np.clip((problem.counts > 0).sum(axis=1) / np.maximum(seen.sum(axis=1), 1), 1e-3, 0.5)
    return regress(response + np.log(2 * present)[:, None]), variance
