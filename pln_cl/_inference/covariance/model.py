"""The default covariance: H and J as expected under the fitted model."""

from __future__ import annotations

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance import small_sample
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inference.covariance.godambe import AtEstimate, Godambe
from pln_cl._utils.typing import Array


class Model(CovarianceType):
    """The Godambe covariance over simulated tables, widened for the variances' bias."""

    name = "model"
    takes = ("n_tables",)
    small_sample = True
    from_model = True

    def source(self, problem: Problem, solution: Solution, options: Options) -> Godambe:
        return AtEstimate.of(problem, solution, options).simulated(self.n_tables)

    def error_factors(self, problem: Problem, theta: Array) -> Array:
        return small_sample.error_factors(problem, theta)
