"""Each species alone, by quadrature: the composite likelihood whose blocks are single species."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution, history_row
from pln_cl._estimation.species import MAX_STEPS, TOLERANCE, SpeciesFits, fit_species
from pln_cl._inference.covariance.alone import SpeciesCovariance
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._methods import support
from pln_cl._methods.base import Method
from pln_cl._utils.typing import Array


class Quadrature(Method):
    """Newton's method on each species' own likelihood. Nothing is random."""

    name = "quadrature"
    maxiter = MAX_STEPS
    tol = TOLERANCE
    kind = support.ALONE
    covariance: ClassVar[type[SpeciesCovariance]] = SpeciesCovariance
    is_joint = False

    def suits(self, problem: Problem) -> bool:
        return not (problem.layout.has_pairs or problem.random)

    def solve(self, problem: Problem, start: Array | None, options: Options) -> Solution:
        fits = fit_species(problem, options, None if start is None else problem.layout.own(start))
        return self.gathered(problem, fits, options)

    def finish(self, problem: Problem, alone: SpeciesFits, options: Options) -> Solution:
        if len(rough := np.flatnonzero(~(alone.distance < options.tol))):
            again = fit_species(problem.of_species(rough), options, alone.params[rough])
            alone = alone.replaced(rough, again)
        return self.gathered(problem, alone, options)

    def gathered(self, problem: Problem, fits: SpeciesFits, options: Options) -> Solution:
        """Return the solution that each species' own fit amounts to."""
        theta = np.zeros(problem.layout.size)
        theta[problem.layout.species_index] = fits.params.flat
        # Species take their steps apart, so only the end of the history is known.
        objective = problem.own_weights @ (fits.loglike + problem.saturated.sum(axis=1))
        last = history_row(objective, fits.distance.max(), np.nan, np.full(1, np.nan))
        history = np.full((int(fits.n_steps.max()) + 1, len(last)), np.nan)
        history[-1] = last
        extras = {"loglike": fits.loglike, "distance": fits.distance, "n_steps": fits.n_steps}
        return Solution(theta, bool((fits.distance < options.tol).all()), history, extras)

    def loglike(self, problem: Problem, solution: Solution, options: Options) -> float:
        return float(solution.history[-1, 0])

    def effective_dim(self, covariance: Covariance) -> float:
        problem = covariance.problem
        # With the paper's H, each species adds exactly its number of parameters to tr(J inv(H)).
        return float(problem.own_weights @ (problem.n_free + 1 + problem.random.size))

    def describe_objective(self, problem: Problem) -> str:
        return "each species alone"
