"""The start of a joint fit: each species fitted alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.solvers.barrier import STRENGTH, smooth_positive
from pln_cl._estimation.species import derivatives, fit_species, rough_start
from pln_cl._utils.typing import Array


class MarginalFit(NamedTuple):
    """One-species fits."""

    coef: Array  # (p, d)
    variance: Array  # (p,)


def fit_marginals(problem: Problem, *, tol: float, maxiter: int, n_threads: int) -> MarginalFit:
    """Fit until a step promises less than ``tol``, and keep the variances off zero."""
    options = Options(maxiter, np.sqrt(2 * tol), n_threads=n_threads)
    params = fit_species(problem, options).params
    weights = derivatives(problem.counts, problem.offset, problem.design, params).mu_mu
    # This is about where the joint fit's barrier holds a variance that would be zero.
    floor = np.minimum(2 * STRENGTH / ((weights**2).sum(axis=1) + 1e-300), 1)
    return MarginalFit(params[:, :-1], smooth_positive(params[:, -1], floor))


def least_squares(problem: Problem) -> MarginalFit:
    """Return the start of the one-species fits themselves."""
    params = rough_start(problem.counts, problem.offset, problem.design, problem.unidentified_coef)
    return MarginalFit(params[:, :-1], params[:, -1])
