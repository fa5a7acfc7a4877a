"""The M-steps of the paper's Appendices A.2 and A.3."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array


class Moments(NamedTuple):
    """Conditional moments given each block's counts, at the present parameters."""

    rate: Array  # (C, k, n): E[exp(mu + z)]
    second: Array  # (C, k, k): the mean over sites of E[z z']


def m_step(problem: Problem, theta: Array, moments: Moments) -> Array:
    """Return the parameters that maximise Q, which separates into B and Sigma."""
    layout = problem.layout
    rate = problem.sum_by_species(moments.rate * problem.weights[:, None, None])
    coef = layout.coef(theta) + _coef_change(problem, rate / problem.species_weight[:, None])
    return layout.join(coef, _best_sigma(problem, layout.sigma(theta), moments.second))


def _coef_change(problem: Problem, rate: Array) -> Array:
    """Solve each species' Poisson regression, whose offset is the log of ``rate``, by Newton."""
    x = problem.design
    change = np.zeros(problem.layout.coef_index.shape)
    for _ in range(50):
        fitted = rate * np.exp(np.where(problem.seen, change @ x.T, 0))
        information = (fitted[:, None, :] * x.T) @ x + problem.unidentified_coef
        information += 1e-10 * np.eye(x.shape[1])
        step = np.linalg.solve(information, ((problem.counts - fitted) @ x)[:, :, None])[:, :, 0]
        # No log-rate rises by more than one, so the step cannot overshoot.
        rise = np.where(problem.seen, step @ x.T, 0).max(axis=1, keepdims=True)
        change += step / np.maximum(rise, 1)
        if np.abs(step).max() < 1e-8:
            break
    return change


def _best_sigma(problem: Problem, sigma: Array, second: Array) -> Array:
    """Maximise the sum over blocks of -lambda (log det Sigma_b + tr(Omega_b E[z z']))."""
    layout, local = problem.layout, problem.block_layout
    if len(problem.blocks) == 1:
        place = np.argsort(problem.blocks[0])
        return second[0][np.ix_(place, place)]

    # Sigma = R R' stays positive semi-definite as a whole, which the blocks alone do not ensure.
    scale = np.sqrt(np.diag(sigma))[:, None]
    weights = problem.weights / problem.species_weight.mean()

    def objective(flat: Array) -> tuple[float, Array]:
        root = scale * flat.reshape(sigma.shape)
        by_block = problem.block_sigma(root @ root.T)
        omega = np.linalg.inv(by_block)
        value = weights @ (np.linalg.slogdet(by_block)[1] + (omega * second).sum(axis=(1, 2)))
        slopes = local.gradient(omega - omega @ second @ omega) * weights[:, None]
        slope = layout.sigma(problem.scatter(slopes))
        return value, (scale * ((slope + np.diag(np.diag(slope))) @ root)).ravel()

    ridge = 1e-9 * np.eye(len(sigma))
    start = np.linalg.cholesky(sigma / scale / scale.T + ridge)
    settings = {"maxiter": 100, "ftol": 1e-14, "gtol": 1e-6}
    found = minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=settings)
    root = scale * found.x.reshape(sigma.shape)
    return root @ root.T + ridge * scale**2
