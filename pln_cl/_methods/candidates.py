"""Fit one of many models of the same table, for an information criterion."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._methods.base import Method
from pln_cl._utils.typing import Array

_SHRINKAGE = 0.1  # of a warm start's correlations: one on the boundary would be slow to leave it


class Candidate(NamedTuple):
    """A fit with its criterion's two parts, or the reason that there is none."""

    solution: Solution | None
    llf: float = np.nan
    effective_dim: float = np.nan
    error: str = ""


def fit_candidate(
    method: Method, cov_type: CovarianceType, options: Options, task: tuple[Problem, Array | None]
) -> Candidate:
    problem, start = task
    try:
        solution = method.solve(problem, start, options)
        if not solution.converged:
            return Candidate(None, error=f"did not converge in {solution.n_iter} iterations")
        at = problem, solution, options
        covariance = method.covariance(cov_type, *at)
        return Candidate(solution, method.loglike(*at), method.effective_dim(covariance))
    except (ArithmeticError, RuntimeError, ValueError) as error:
        return Candidate(None, error=f"{type(error).__name__}: {error}")


def warm_start(source: Problem, theta: Array, target: Problem) -> Array | None:
    """Carry a fit to another design. What that design cannot explain moves into Sigma.

    Under separation the fitted values say nothing of the absent cells, so there is no such start.
    """
    if source.random or not source.layout.has_pairs:  # such fits are quick from any start
        return None
    if source.unidentified_coef.any() or target.unidentified_coef.any():
        return None
    fitted = source.layout.coef(theta) @ source.design.T
    coef = fitted @ target.projector.T
    lost = fitted - coef @ target.design.T
    sigma = source.layout.sigma(theta) + lost @ lost.T / source.n_sites
    return target.layout.join(coef, (1 - _SHRINKAGE) * sigma + _SHRINKAGE * np.diag(np.diag(sigma)))
