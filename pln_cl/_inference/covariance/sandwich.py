"""The paper's covariance: H and J from the observed scores."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from pln_cl._estimation.prepared import Prepared
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.base import CovarianceType, Source
from pln_cl._inference.covariance.godambe import AtEstimate
from pln_cl._inference.covariance.loadings import Loadings, from_scores
from pln_cl.exceptions import CovarianceWarning

# Each block's H has rank n at most, so it is poor once parameters are many for the sites.
_MOST_PARAMETERS_PER_SITE = 0.25
_FEWEST_SITES_PER_COLUMN = 15


def too_few_sites(problem: Problem) -> bool:
    """Return whether the observed scores are unreliable for these blocks, whatever the design."""
    k = problem.blocks.shape[1]
    return k * (k - 1) / (2 * problem.n_sites) > _MOST_PARAMETERS_PER_SITE


class Sandwich(CovarianceType):
    """The Godambe covariance as published, with a normal reference."""

    name = "sandwich"
    caveat = (
        "The sandwich errors are the paper's, and are too small with about 100 sites or fewer, "
        "and for rare species. cov_type='model' corrects for that."
    )

    def source(self, problem: Problem, solution: Solution, options: Options) -> Source:
        return AtEstimate.of(problem, solution, options).observed()

    def loadings(self, problem: Problem) -> Callable[..., Loadings]:
        return partial(from_scores, problem.design, None)

    def doubts(
        self, prepared: Prepared, columns: Sequence[str], species: Sequence[Any]
    ) -> list[CovarianceWarning]:
        problem = prepared.reduced
        (n, d), (n_blocks, k) = problem.design.shape, problem.blocks.shape
        load = max(problem.layout.size / (n * n_blocks), (d + k) / n, k * (k - 1) / (2 * n))
        cause = (
            f"the paper's H is estimated from {n} sites for {problem.block_layout.size} parameters "
            "in a block. Use cov_type='model'."
        )
        if load >= 1:
            raise ValueError(f"cov_type='sandwich' does not exist here: {cause}")
        if load > _MOST_PARAMETERS_PER_SITE or n < _FEWEST_SITES_PER_COLUMN * d:
            message = f"cov_type='sandwich' gives unreliable standard errors here: {cause}"
            return [CovarianceWarning(message)]
        return []
