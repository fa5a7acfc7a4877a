"""The start of a joint fit: each species fitted alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.solvers.barrier import STRENGTH, smooth_positive
from pln_cl._estimation.species import derivatives, fit_species, rough_start


def fit_marginals(problem: Problem, *, tol: float, maxiter: int, n_threads: int) -> SpeciesParams:
    """Fit until a step promises less than ``tol``, and keep the variances off zero."""
    options = Options(maxiter, np.sqrt(2 * tol), n_threads=n_threads)
    params = fit_species(problem, options).params
    weights = derivatives(problem.counts, problem.offset, problem.design, params).mu_mu
    # This is about where the joint fit's barrier holds a variance that would be zero.
    floor = np.minimum(2 * STRENGTH / ((weights**2).sum(axis=1) + 1e-300), 1)
    return replace(params, variance=smooth_positive(params.variance, floor))


def least_squares(problem: Problem) -> SpeciesParams:
    """Return the start of the one-species fits themselves."""
    return rough_start(problem.counts, problem.offset, problem.design, problem.unidentified_coef)
