"""Importance-sampling EM for the composite likelihood.

References
----------
Stoehr and Robin, Composite likelihood inference for the Poisson log-normal model.
"""

from __future__ import annotations

from pln_cl._estimation.likelihood import site_loglikes
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.solvers.isem import fit_isem, joint_start, monte_carlo_shifts
from pln_cl._estimation.solvers.published import fit_plain
from pln_cl._estimation.species import SpeciesFits
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._inference.covariance.dimension import effective_dim
from pln_cl._methods.base import Method
from pln_cl._utils.typing import Array


class _ImportanceSampling(Method):
    draws_particles = True

    def loglike(self, problem: Problem, solution: Solution, options: Options) -> float:
        return float(site_loglikes(problem, solution.theta, options.n_threads).sum())

    def effective_dim(self, covariance: Covariance) -> float:
        return effective_dim(covariance)


class Accelerated(_ImportanceSampling):
    """The default: the paper's E-step, with quasi-Newton steps."""

    name = "isem"
    tol = 0.003
    unsaved_extras = ("secants",)

    def solve(self, problem: Problem, start: Array | None, options: Options) -> Solution:
        return fit_isem(problem, start, options)

    def finish(self, problem: Problem, alone: SpeciesFits, options: Options) -> Solution:
        return fit_isem(problem, joint_start(problem, alone.params), options)

    def monte_carlo_draws(self, problem: Problem, solution: Solution, options: Options) -> Array:
        return monte_carlo_shifts(problem, solution, options.seed, options.n_threads)


class Plain(_ImportanceSampling):
    """The algorithm as published."""

    name = "isem-plain"
    tol = 0.05
    unsaved_extras = ("recent",)

    def solve(self, problem: Problem, start: Array | None, options: Options) -> Solution:
        return fit_plain(problem, start, options)

    def monte_carlo_draws(self, problem: Problem, solution: Solution, options: Options) -> Array:
        return solution.extras["recent"]
