"""Fit one of many models of the same table, for an information criterion."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.fit import Fit, Options
from pln_cl._estimation.isem import fit_isem
from pln_cl._estimation.likelihood import site_loglikes
from pln_cl._estimation.problem import Problem
from pln_cl._inference.godambe import AtEstimate
from pln_cl._typing import Array


class Candidate(NamedTuple):
    """A fit with its criterion's two parts, or the reason that there is none."""

    fit: Fit | None
    llf: float = np.nan
    effective_dim: float = np.nan
    error: str = ""


def fit_candidate(options: Options, task: tuple[Problem, Array | None]) -> Candidate:
    problem, start = task
    try:
        fit = fit_isem(problem, start, options)
        if not fit.converged:
            return Candidate(None, error=f"did not converge in {fit.n_iter} iterations")
        llf = float(site_loglikes(problem, fit.theta, options.n_threads).sum())
        return Candidate(
            fit, llf, AtEstimate(problem, fit.theta, 0, options.n_threads).effective_dim()
        )
    except (ArithmeticError, RuntimeError, ValueError) as error:
        return Candidate(None, error=f"{type(error).__name__}: {error}")


def warm_start(source: Problem, theta: Array, target: Problem) -> Array | None:
    """Carry a fit to another design. What that design cannot explain moves into Sigma.

    Under separation the fitted values say nothing of the absent cells, so there is no such start.
    """
    if source.blind.any() or target.blind.any():
        return None
    fitted = source.layout.coef(theta) @ source.design.T
    coef = fitted @ target.projector.T
    lost = fitted - coef @ target.design.T
    sigma = source.layout.sigma(theta) + lost @ lost.T / source.n_sites
    # A start on the boundary would be slow to leave it.
    return target.layout.join(coef, 0.9 * sigma + 0.1 * np.diag(np.diag(sigma)))
