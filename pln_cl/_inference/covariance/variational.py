"""Covariances for the variational fit.

References
----------
Westling and McCormick (2019), Journal of Computational and Graphical Statistics 28, 778-789: the
sandwich for a variational estimator.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from pln_cl._estimation.layout import Layout
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.solvers.vem import climb_bound, evaluate_bound
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array
from pln_cl.exceptions import NotConvergedWarning

# A refit that needs more has lost a rare species' only support, and would drift without end.
_JACKKNIFE_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Separable:
    """A covariance for B, and for Sigma the Wishart one of n draws from N(0, spread)."""

    layout: Layout
    coef: Array
    spread: Array
    n_sites: int

    def cov(self, contrasts: sparse.csr_array) -> Array:
        n_coef = self.layout.n_coef
        on_coef, on_sigma = contrasts[:, :n_coef], contrasts[:, n_coef:]
        used = np.unique(on_sigma.indices)
        a, b = (side[used] for side in self.layout.triangle)
        V, on_sigma = self.spread, on_sigma[:, used]
        wishart = V[np.ix_(a, a)] * V[np.ix_(b, b)] + V[np.ix_(a, b)] * V[np.ix_(b, a)]
        return on_coef @ (on_coef @ self.coef).T + on_sigma @ (on_sigma @ wishart).T / self.n_sites

    def variances(self, contrasts: sparse.csr_array) -> Array:
        starts = range(0, contrasts.shape[0], 256)
        return np.concatenate([np.diag(self.cov(contrasts[at : at + 256])) for at in starts])


@dataclass(frozen=True, eq=False)
class Factored:
    """The covariance ``root @ root.T``, for a root of shape (D, m)."""

    root: Array

    def cov(self, contrasts: sparse.csr_array) -> Array:
        influence = contrasts @ self.root
        return influence @ influence.T

    def variances(self, contrasts: sparse.csr_array) -> Array:
        return ((contrasts @ self.root) ** 2).sum(axis=1)


class _ForBound(CovarianceType):
    remedy = "Fit with method='isem'"


class Variational(_ForBound):
    """The bound's curvature with the latent variables held fixed. It is much too small."""

    name = "variational"

    def source(self, problem: Problem, solution: Solution, options: Options) -> Separable:
        rate, x = evaluate_bound(problem, solution.extras["state"]).rate, problem.design
        coef = block_diag(*np.linalg.inv((rate[:, None, :] * x.T) @ x + problem.unidentified_coef))
        return Separable(problem.layout, coef, problem.layout.sigma(solution.theta), len(x))


class BoundSandwich(_ForBound):
    """B as an M-estimator of the bound, with each site's m and S profiled out."""

    name = "sandwich"

    def source(self, problem: Problem, solution: Solution, options: Options) -> Separable:
        layout, x = problem.layout, problem.design
        state, sigma = solution.extras["state"], layout.sigma(solution.theta)
        rate = evaluate_bound(problem, state).rate
        roots = np.sqrt(rate / (1 + rate * np.exp(2 * state[1]) / 2))
        p, d = layout.coef_index.shape
        bread, mean_precision = np.zeros((p * p, d * d)), np.zeros((p, p))
        for sites in np.array_split(np.arange(len(x)), -(-len(x) * p * p // 2**22)):
            outer = roots.T[sites, :, None] * roots.T[sites, None, :]
            precision = outer * np.linalg.inv(np.eye(p) + outer * sigma)
            products = x[sites, :, None] * x[sites, None, :]
            bread += precision.reshape(-1, p * p).T @ products.reshape(-1, d * d)
            mean_precision += precision.sum(axis=0) / len(x)
        bread = bread.reshape(p, p, d, d).transpose(0, 2, 1, 3).reshape(p * d, p * d)
        scores = ((problem.counts - rate)[:, None, :] * x.T).reshape(p * d, -1)
        influence = np.linalg.solve(bread + block_diag(*problem.unidentified_coef), scores)
        return Separable(layout, influence @ influence.T, np.linalg.inv(mean_precision), len(x))


class Jackknife(_ForBound):
    """The spread of refits without each site in turn, started from the whole fit."""

    name = "jackknife"

    def source(self, problem: Problem, solution: Solution, options: Options) -> Factored:
        n = problem.n_sites
        options = replace(options, tol=100 * options.tol, maxiter=_JACKKNIFE_ITERATIONS)
        refit = partial(_leave_out, problem, solution.extras["state"], options)
        refits = parallel_map(refit, range(n), self.n_jobs, None, "jackknife")
        if failed := [site + 1 for site, (_, converged) in enumerate(refits) if not converged]:
            message = (
                f"The jackknife's refits without the rows {listing(failed)} (counted from 1) did "
                "not converge, so its standard errors are unreliable for the species that rest on "
                "those rows. Leave out the rarest species, or use method='isem'."
            )
            warn(message, NotConvergedWarning, failed)
        estimates = np.array([theta for theta, _ in refits])
        return Factored((estimates - estimates.mean(axis=0)).T * np.sqrt((n - 1) / n))


def _leave_out(problem: Problem, state: Array, options: Options, site: int) -> tuple[Array, bool]:
    others = np.delete(np.arange(problem.n_sites), site)
    solution = climb_bound(problem.at_sites(others), state[:, :, others], options)
    return solution.theta, solution.converged
