"""The default covariance: H and J as expected under the fitted model."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance import small_sample
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inference.covariance.godambe import AtEstimate, Godambe
from pln_cl._inference.covariance.loadings import Loadings, from_model, from_random_terms
from pln_cl._utils.typing import Array


class Model(CovarianceType):
    """The model's own information, widened for the variances' bias.

    For a joint fit that is the Godambe matrix over simulated tables, and for a species alone its
    observed information.
    """

    name = "model"
    takes = ("n_tables",)
    small_sample = True
    from_model = True

    def source(self, problem: Problem, solution: Solution, options: Options) -> Godambe:
        return AtEstimate.of(problem, solution, options).simulated(self.n_tables)

    def loadings(self, problem: Problem) -> Callable[..., Loadings]:
        if problem.random:
            return partial(from_random_terms, problem.random, problem.design)
        return partial(from_model, problem.design)

    def error_factors(self, problem: Problem, theta: Array) -> Array:
        return small_sample.error_factors(problem, theta)
