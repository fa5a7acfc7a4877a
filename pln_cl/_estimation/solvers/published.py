"""Importance-sampling EM as published: Algorithm 4, of which Algorithm 3 is the one-block case."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from pln_cl import _kernel
from pln_cl._estimation.estep import Chunk, EStep
from pln_cl._estimation.points import Stream, fresh_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution, history_row
from pln_cl._estimation.solvers.mstep import Moments, m_step
from pln_cl._estimation.solvers.vem import evaluate_bound, fit_vem
from pln_cl._utils.typing import Array

ALPHA = 0.9
FIRST_PARTICLES = 200
LAG = 50


class Proposals(NamedTuple):
    """The m and S of each cell's mixture."""

    mean: Array  # (C, n, k)
    covariance: Array  # (C, n, k, k)


def fit_plain(problem: Problem, start: Array | None, options: Options) -> Solution:
    """Run the paper's EM from the variational fit, with h N0 fresh draws at iteration h = 1, 2, ...

    The paper leaves its lag-50 stopping rule undefined. Here the fit stops when no parameter has
    moved by ``options.tol`` standard errors over the last 50 iterations.
    """
    variational = fit_vem(problem, start, Options(maxiter=200, tol=1e-4))
    theta = variational.theta if start is None else start
    state = variational.extras["state"]
    proposals = _variational_proposals(problem, state, theta)
    errors = _rough_errors(problem, variational.theta, evaluate_bound(problem, state).rate)
    rng = np.random.default_rng((options.seed, Stream.FIT))
    recent = deque([theta], maxlen=LAG + 1)
    history: list[list[float]] = []
    distance = np.nan

    while True:
        n_particles = (len(history) + 1) * (options.n_particles or FIRST_PARTICLES)
        estep = EStep(problem, fresh_sampling(problem, n_particles, ALPHA, rng), options.n_threads)
        loglike, ess, moments, proposals = e_step(estep, theta, proposals)
        history.append(history_row(loglike, distance, n_particles, ess))
        converged = len(recent) > LAG and distance < options.tol
        if converged or len(history) > options.maxiter:
            break
        theta = m_step(problem, theta, moments)
        recent.append(theta)
        distance = float(np.abs((theta - recent[0]) / errors).max())
        options.report(distance)

    extras = {"ess": ess, "n_particles": estep.sampling.n_particles, "recent": np.array(recent)}
    return Solution(theta, converged, np.array(history), extras)


def e_step(
    estep: EStep, theta: Array, proposals: Proposals
) -> tuple[float, Array, Moments, Proposals]:
    """Return cl, each cell's ESS, the moments for the M-step, and moment-matched proposals."""
    problem = estep.problem
    n_blocks, k = problem.blocks.shape
    precision = np.linalg.inv(proposals.covariance)

    def sample(chunk: Chunk, cells: _kernel.Cells) -> Array:
        return cells.moments(*map(np.ascontiguousarray, (proposals.mean[chunk], precision[chunk])))

    out = np.empty((n_blocks, problem.n_sites, 2 + 2 * k + k * (k + 1) // 2))
    for chunk, part in estep.map_cells(theta, sample):
        out[chunk] = part.transpose(0, 2, 1)
    loglike, ess = out[..., 0], out[..., 1]
    rate, mean = out[..., 2 : 2 + k], out[..., 2 + k : 2 + 2 * k]
    rows, columns = np.tril_indices(k)
    covariance = np.empty_like(precision)
    covariance[..., rows, columns] = covariance[..., columns, rows] = out[..., 2 + 2 * k :]

    second = covariance.sum(axis=1) + mean.transpose(0, 2, 1) @ mean
    moments = Moments(rate.transpose(0, 2, 1), second / problem.n_sites)
    # A few effective particles cannot give a covariance of full rank, so such a cell keeps its own.
    too_few = ess * estep.sampling.n_particles < 2 * k + 2
    covariance[too_few] = proposals.covariance[too_few]
    return float(problem.weights @ loglike.sum(axis=1)), ess, moments, Proposals(mean, covariance)


def _variational_proposals(problem: Problem, state: Array, theta: Array) -> Proposals:
    M, log_S = state
    present = (problem.blocks >= 0)[:, None, :]
    m = (M - problem.layout.coef(theta) @ problem.design.T)[problem.blocks].transpose(0, 2, 1)
    S = np.exp(log_S[problem.blocks].transpose(0, 2, 1) * present)
    return Proposals(m * present, S[..., None] * np.eye(S.shape[2]))


def _rough_errors(problem: Problem, theta: Array, rate: Array) -> Array:
    """Return standard errors as if each species' log-counts were Gaussian, to scale the rule."""
    variance = np.diag(problem.layout.sigma(theta))[:, None]
    spread = 1 / (rate / (1 + variance * rate)).mean(axis=1)
    coef = np.repeat(spread[:, None], problem.layout.n_columns, axis=1)
    sigma = np.outer(spread, spread) * (1 + np.eye(len(spread)))
    return np.sqrt(problem.layout.join(coef, sigma) / problem.n_sites)
