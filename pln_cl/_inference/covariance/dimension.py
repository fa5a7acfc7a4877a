"""The effective dimension tr(J inv(H)), by which an information criterion penalises a joint fit.

The paper takes H and J from the observed scores. The fit has shrunk those, most of all along the
coefficients that overfit, so with few sites a further column seems to cost almost nothing.

References
----------
Varin and Vidoni (2005), Biometrika 92, 519-528.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pln_cl._estimation.problem import Problem
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._inference.covariance.godambe import AtEstimate, Godambe
from pln_cl._inference.covariance.sandwich import Sandwich, too_few_sites
from pln_cl._inference.covariance.simulation import default_sites

_FEW_SITES = 40  # below which the observed scores of the default blocks are unreliable
_SEED = 0  # models that are compared share their draws, whatever their seeds


def effective_dim(covariance: Covariance) -> float:
    """Return the paper's estimate for its own covariance, and otherwise one for few sites."""
    problem, n_threads = covariance.problem, covariance.options.n_threads
    if len(problem.blocks) == 1:  # J is the weight times H, even where H is singular
        return float(problem.weights[0] * problem.n_identified)
    at = AtEstimate(problem, covariance.solution.theta, _SEED, n_threads)
    if isinstance(covariance.kind, Sandwich):
        return _trace(at.observed())

    if has_few_sites(problem):
        return counted_dim(problem)
    scores = at.summed_scores(np.arange(problem.n_sites))
    observed = _trace(replace(_expected(at, covariance), scores=scores))
    # One site that the model finds very unlikely could otherwise outweigh all the rest.
    return counted_dim(problem) - max(_count(problem) - observed, 0)


def has_few_sites(problem: Problem) -> bool:
    return problem.n_sites < _FEW_SITES or (len(problem.blocks) > 1 and too_few_sites(problem))


def counted_dim(problem: Problem) -> float:
    """Return the blocks' parameters, times n / (n - d) for the bias of the fitted variances."""
    n, d = problem.design.shape
    return _count(problem) * n / max(n - d, 1)


def _count(problem: Problem) -> float:
    """Return the weighted number of the blocks' parameters, which bounds the trace."""
    return float(problem.coverage @ (1 - problem.unidentified.diagonal()))


def _expected(at: AtEstimate, covariance: Covariance) -> Godambe:
    """Return the model's H, from draws that do not depend on the design's columns."""
    n_sites = default_sites(at.problem, n_columns=1)
    drawn = covariance.options.seed, covariance.kind.n_tables, default_sites(at.problem)
    if covariance.kind.from_model and drawn == (_SEED, None, n_sites):  # the errors' own sites
        assert isinstance(covariance.source, Godambe)
        return covariance.source
    return at.over_sites(n_sites)


def _trace(godambe: Godambe) -> float:
    """Return tr(J M inv(H) M'), with M the correction."""
    identity = sparse.eye_array(godambe.correction.shape[0], format="csr")
    solve = godambe.sensitivity.solver(identity, godambe.scores.n_columns)
    corrected = (godambe.correction.T @ scores for scores in godambe.scores)
    return float(sum(np.vdot(scores, solve(scores)) for scores in corrected))
