"""Variational EM, with a diagonal Gaussian N(m_i, S_i) for each site (the paper's Section 2.2).

Write M = XB + m. Given M and S, the bound's best B regresses M on X, and its best Sigma is
(m'm + diag(sum S)) / n. Those M-steps are taken exactly at every evaluation, and L-BFGS takes the
variational E-step, which converges far faster than alternating the two.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution, history_row
from pln_cl._estimation.species import rough_start
from pln_cl._utils.typing import Array

_STEPS_PER_ITERATION = 25


class Bound(NamedTuple):
    """The evidence lower bound at one (M, S), with B and Sigma at their best."""

    value: float
    gradient: Array  # (2, p, n): in M and in log S
    stiffness: Array  # (2, p, n): the diagonal of minus the Hessian
    theta: Array
    rate: Array  # (p, n): the expected Poisson rates


def evaluate_bound(problem: Problem, state: Array) -> Bound:
    """Return the bound for a ``state`` of shape (2, p, n) that holds M and log S."""
    M, log_S = state
    y, n = problem.counts, problem.n_sites
    S = np.exp(np.minimum(log_S, 10))
    coef = M @ problem.projector.T
    m = M - coef @ problem.design.T
    sigma = m @ m.T / n + np.diag(S.mean(axis=1) + 1e-12)
    factor = cho_factor(sigma, check_finite=False)
    omega = cho_solve(factor, np.eye(len(sigma)), check_finite=False)

    log_rate = np.where(problem.seen, problem.offset + M, 0)
    rate = np.exp(np.minimum(log_rate + S / 2, 100)) * problem.seen
    poisson = problem.saturated + y * (log_rate - problem.log_counts) + (y - rate)
    value = poisson.sum() + log_S.sum() / 2 - n * np.log(np.diag(factor[0])).sum()
    precision = rate + np.diag(omega)[:, None]
    gradient = np.stack([y - rate - omega @ m, (1 - S * precision) / 2])
    stiffness = np.stack([precision, 0.5 + rate * S**2 / 4])
    return Bound(float(value), gradient, stiffness, problem.layout.join(coef, sigma), rate)


def fit_vem(problem: Problem, start: Array | None, options: Options) -> Solution:
    """Maximise the bound from starting parameters, if any."""
    rough = rough_start(problem.counts, problem.offset, problem.design, problem.unidentified_coef)
    first = rough if start is None else problem.layout.own(start)
    coef, variance = first.coef, first.variance
    S = 1 / (problem.counts + 1 / variance[:, None])
    observed = problem.log_counts - np.where(problem.seen, problem.offset, 0)
    M = S * (problem.counts * observed + coef @ problem.design.T / variance[:, None])
    # A zero pulls its latent value down until the rate is small.
    ceiling = np.where(problem.counts == 0, -problem.offset - S / 2, np.inf)
    return climb_bound(problem, np.stack([np.minimum(M, ceiling), np.log(S)]), options)


def climb_bound(problem: Problem, state: Array, options: Options) -> Solution:
    """Maximise the bound, until an iteration raises it by less than ``options.tol`` per species.

    An iteration is a run of L-BFGS steps, in variables rescaled by the present curvature.
    """
    bound, no_ess = evaluate_bound(problem, state), np.full(1, np.nan)
    history = [history_row(bound.value, np.nan, 0, no_ess)]
    gain = np.inf
    while not gain < options.tol and len(history) <= options.maxiter:
        state, before = _run_lbfgs(problem, state, bound, options.tol), bound.value
        bound = evaluate_bound(problem, state)
        gain = (bound.value - before) / len(problem.counts)
        history.append(history_row(bound.value, gain, 0, no_ess))
        options.report(gain)
    return Solution(bound.theta, bool(gain < options.tol), np.array(history), {"state": state})


def _run_lbfgs(problem: Problem, state: Array, bound: Bound, tol: float) -> Array:
    scale = 1 / np.sqrt(bound.stiffness)

    def objective(step: Array) -> tuple[float, Array]:
        at = evaluate_bound(problem, state + scale * step.reshape(state.shape))
        return bound.value - at.value, -(scale * at.gradient).ravel()

    settings = {"maxiter": _STEPS_PER_ITERATION, "ftol": 1e-12, "gtol": np.sqrt(tol) / 30}
    found = minimize(objective, np.zeros(state.size), jac=True, method="L-BFGS-B", options=settings)
    return state + scale * found.x.reshape(state.shape)
