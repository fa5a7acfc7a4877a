"""Find the shift that an unchanged majority of the taxa shows against the exposure, if any does.

``majority.py`` weighs each contrast of the design. One vector of coefficients must serve them all,
so their verdicts are joined by weighted least squares.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem, null_basis
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import cell_scores, coef_information
from pln_cl._inference.composition.majority import NO_EVIDENCE, Evidence, weigh
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array

MOST_VOTERS = 400  # more would add time, and little precision beside each taxon's own error
# Rarer taxa are mostly noise, and without them the shift does not hang on how a table was filtered.
_FEWEST_PRESENCES, _LEAST_PREVALENCE, _FEWEST_VOTERS = 4, 0.1, 10
_SURE = 0.01  # a verdict with a smaller chance of being wrong overrules the doubtful ones
_LEAST_ERROR = 1e-6


def common_shift(
    problem: Problem, params: SpeciesParams, contrasts: Array, options: Options
) -> tuple[Array, Array]:
    """Return the (d,) shift and its covariance, from each taxon's fit and (m, d) contrasts."""
    if len(contrasts) == 0:
        return joined(contrasts, [])
    voters = _voters(problem)
    estimates, errors = _estimates(problem.of_species(voters), params[voters], contrasts, options)

    def evidence(m: int) -> Evidence:
        known = np.isfinite(estimates[m] + errors[m])
        if known.sum() < max(len(voters) / 2, 2):  # the few with an estimate are no majority
            return NO_EVIDENCE
        return weigh(estimates[m, known], errors[m, known])

    return joined(contrasts, list(thread_map(evidence, range(len(contrasts)), options.n_threads)))


def joined(contrasts: Array, evidence: list[Evidence]) -> tuple[Array, Array]:
    """Return the coefficients that agree best with each contrast's shift, and their covariance.

    Contrasts with a sure majority are settled first, as a treatment's may be in each of two body
    sites that have nothing in common. Of the directions that are left, those with a sure spread
    stay at zero, so that no chain of doubtful majorities moves them. The doubtful get the rest.
    """
    d = contrasts.shape[1]
    shifts = np.array([x.shift for x in evidence])
    if not shifts.any():
        return np.zeros(d), np.zeros((d, d))
    errors = np.sqrt(np.maximum([x.error for x in evidence], _LEAST_ERROR))
    spreads = [x.spread for x in evidence]
    turns = np.array([0 if x < _SURE else 1 if x > 1 - _SURE else 2 for x in spreads])
    scaled = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
    join, free = np.zeros((d, len(shifts))), np.eye(d)
    for used in (turns == turn for turn in range(3)):
        unreached = null_basis(scaled[used] @ free)
        reached, weights = free @ null_basis(unreached.T), (used / errors)[:, None]
        left = np.eye(len(shifts)) - contrasts @ join
        join += reached @ np.linalg.pinv(weights * (contrasts @ reached)) @ (weights * left)
        free = free @ unreached
    # Staying with the exposure adds no error. The others' errors correlate as their contrasts do.
    loadings = join @ (scaled * (errors * (shifts != 0))[:, None])
    return join @ shifts, loadings @ loadings.T


def _voters(problem: Problem) -> Array:
    """Return the taxa that are seen often enough; if many, an even spread from common to rare."""
    enough = max(_FEWEST_PRESENCES, _LEAST_PREVALENCE * problem.n_sites)
    n_telling = (np.count_nonzero(problem.counts, axis=1) >= enough).sum()
    order = problem.by_prevalence()[: max(n_telling, _FEWEST_VOTERS)]
    return order[np.linspace(0, len(order) - 1, min(len(order), MOST_VOTERS)).round().astype(int)]


def _estimates(
    problem: Problem, params: SpeciesParams, contrasts: Array, options: Options
) -> tuple[Array, Array]:
    """(m, p) twice: each taxon's estimate of each contrast, or NaN, and its standard error."""
    weights = cell_scores(problem, params, replace(options, disp=False))[1]
    unidentified, d = problem.unidentified_coef, problem.design.shape[1]
    information = coef_information(problem, params, weights) + unidentified
    cov = np.linalg.inv(information + 1e-9 * np.eye(d))
    # Maximum likelihood understates a variance, and an estimated error has t's heavier tails.
    n_sites = problem.seen.sum(axis=1)
    cov *= (n_sites / np.maximum(n_sites - problem.n_free - 2, 1))[:, None, None]
    errors = np.sqrt(np.einsum("ma,jab,mb->mj", contrasts, cov, contrasts, optimize=True))
    unseen = np.abs(contrasts @ unidentified).sum(axis=2) / np.abs(contrasts).sum(axis=1)
    return np.where(unseen.T < 1e-7, contrasts @ params.coef.T, np.nan), errors


def inflation(own: Array, tested: Array, shift_cov: Array) -> Array:
    """(p,): one plus the shift's (p, d, d) variance over a taxon's ``own`` in (d, q) directions."""
    ratios = np.linalg.solve(own, tested.T @ shift_cov @ tested)
    return 1 + np.einsum("jaa->j", ratios).clip(0) / tested.shape[1]
