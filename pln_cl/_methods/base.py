"""What a fitting method must say."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._estimation.species import SpeciesFits
from pln_cl._inference.covariance import FOR_LIKELIHOOD
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._methods import support
from pln_cl._utils.typing import Array


class Method(ABC):
    """A way to fit the model.

    Attributes
    ----------
    maxiter, tol : int, float
        The defaults.
    has_likelihood : bool
        Whether it maximises the composite likelihood itself, so that fits can be compared.
    unsaved_extras : tuple of str
        The Solution's extras that serve only `monte_carlo_draws`, whose spread is saved instead.
    objective_label, distance_label : str
        What the history's columns hold.
    """

    name: ClassVar[str]
    maxiter: ClassVar[int] = 1000
    tol: ClassVar[float]
    kind: ClassVar[support.Kind] = support.JOINT  # which says what its fits support
    cov_types: ClassVar[tuple[type[CovarianceType], ...]] = FOR_LIKELIHOOD
    covariance: ClassVar[type[Covariance]] = Covariance
    is_joint: ClassVar[bool] = True  # whether all species climb together, and not each on its own
    has_likelihood: ClassVar[bool] = True
    draws_particles: ClassVar[bool] = False
    unsaved_extras: ClassVar[tuple[str, ...]] = ()
    objective_label: ClassVar[str] = "Composite log-likelihood"
    distance_label: ClassVar[str] = "Step (standard errors)"
    caveat: ClassVar[str] = ""  # a note for the summary

    def suits(self, problem: Problem) -> bool:
        return problem.layout.has_pairs and not problem.random

    @abstractmethod
    def solve(self, problem: Problem, start: Array | None, options: Options) -> Solution:
        """Maximise the objective."""

    def finish(self, problem: Problem, alone: SpeciesFits, options: Options) -> Solution:
        """Maximise the objective, given each species' own fit. Published methods start afresh."""
        return self.solve(problem, None, options)

    @abstractmethod
    def loglike(self, problem: Problem, solution: Solution, options: Options) -> float:
        """Return the objective at the solution."""

    @abstractmethod
    def effective_dim(self, covariance: Covariance) -> float:
        """Return the number of parameters that an information criterion should count."""

    def monte_carlo_draws(self, problem: Problem, solution: Solution, options: Options) -> Array:
        """(m, D): rows whose spread is that of the estimates over seeds."""
        return solution.theta[None]

    def describe_objective(self, problem: Problem) -> str:
        n_blocks, k = problem.blocks.shape
        return "full" if n_blocks == 1 else f"{n_blocks} blocks of {k}"

    def criteria_labels(self, problem: Problem) -> dict[str, str]:
        """Return the criteria that the summary shows, each with its label."""
        llf = "Log-Likelihood" if len(problem.blocks) == 1 else "Composite Log-Lik."
        return {"llf": llf, "effective_dim": "Effective Dim.", "cl_bic": "CL-BIC", "aic": "AIC"}
