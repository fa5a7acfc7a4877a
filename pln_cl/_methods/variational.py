"""Variational EM.

References
----------
Chiquet, Mariadassou and Robin (2021), Frontiers in Ecology and Evolution 9, 588292.
"""

from __future__ import annotations

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.solvers.vem import fit_vem
from pln_cl._inference.covariance import FOR_BOUND
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._methods import support
from pln_cl._methods.base import Method
from pln_cl._utils.typing import Array


class Variational(Method):
    """The maximum of a lower bound on the likelihood."""

    name = "vem"
    tol = 1e-5
    kind = support.BOUND
    cov_types = FOR_BOUND
    has_likelihood = False
    objective_label = "ELBO"
    distance_label = "Gain per species"
    caveat = (
        "This is a variational approximation: it maximises a lower bound (the ELBO), not a "
        "likelihood. Its estimates are biased and its p-values may be wrong. For tests, use "
        "method='isem'."
    )

    def solve(self, problem: Problem, start: Array | None, options: Options) -> Solution:
        return fit_vem(problem, start, options)

    def loglike(self, problem: Problem, solution: Solution, options: Options) -> float:
        return float(solution.history[-1, 0])

    def effective_dim(self, covariance: Covariance) -> float:
        return float(covariance.problem.n_identified)

    def describe_objective(self, problem: Problem) -> str:
        return "lower bound"

    def criteria_labels(self, problem: Problem) -> dict[str, str]:
        return {"llf": "ELBO", "cl_bic": "Variational BIC"}
