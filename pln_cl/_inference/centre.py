"""Find the typical taxon's effects, which reads that are shares of a total cannot tell from zero.

For one contrast, each taxon's estimate is N(centre, se^2) if it is unchanged. Changed taxa lie
around the centre plus some amount, so they may all go one way. Fewer than half have changed, but
they may be most of the well-measured ones, so the more and the less precise half of the taxa each
have their own changed share. The amounts and shares are averaged over a grid, which gives the
centre's posterior mean and variance.

A design has many contrasts. Their centres are joined by weighted least squares.

References
----------
Efron (2004), Journal of the American Statistical Association 99, 96-104: an empirical null.
Zhou, He, Chen and Zhang (2022), Genome Biology 23, 95: LinDA, which subtracts the mode.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import cell_scores, coef_information, fit_species
from pln_cl._utils.typing import Array

MOST_TAXA = 400  # more would add time, and little precision beside each taxon's own error
# What the grid tries, on the log scale.
_AMOUNTS = np.array([-3, -2, -1.4, -0.8, 0, 0.8, 1.4, 2, 3])  # the changed taxa's mean change
_SPREADS = 0.3, 1.1  # its standard deviation among them
_FAR = 5.0  # that of the tenth of them which lie much further out
_DRIFTS = 0, 0.3  # the standard deviation of the other taxa's true effects, which may not be zero
# The share that has changed in each half of the taxa. Small and equal shares are the likelier.
_SHARES = np.array([0.01, 0.1, 0.25, 0.45, 0.7])
_MEAN_SHARES = (_SHARES[:, None] + _SHARES) / 2
_ALLOWED = np.less(_MEAN_SHARES, 0.5)
_PRIOR = np.exp(-4 * _MEAN_SHARES - 4 * (_SHARES[:, None] - _SHARES) ** 2)[_ALLOWED]
_STEPS = np.linspace(-1, 1, 25)
_DISCORD = 0.5  # in standard errors; a centre that is further from the joint fit is suspect


@dataclass(frozen=True, eq=False)
class Composition:
    """What was added to the offset of a table of shares.

    Attributes
    ----------
    shift, cov : ndarray of shapes (d,) and (d, d)
        The typical taxon's coefficients, on the user's columns, and their covariance.
    levels : ndarray of shape (n,)
        What all taxa share at each site beyond that, if the fit has correlations; otherwise zeros.
    levels_variance : float
        Their error. Taking them out lowers each covariance between taxa by as much.
    """

    shift: Array
    cov: Array
    levels: Array
    levels_variance: float


def typical_effects(problem: Problem, contrasts: Array, options: Options) -> tuple[Array, Array]:
    """Return the (d,) typical coefficients and their covariance, from (m, d) contrasts."""
    params = fit_species(problem, options).params
    information = coef_information(problem, params, cell_scores(problem, params, options)[1])
    unidentified, d = problem.unidentified_coef, problem.design.shape[1]
    cov = np.linalg.inv(information + unidentified + 1e-9 * np.eye(d))
    # Maximum likelihood understates a variance, and an estimated error has t's heavier tails.
    n_sites = problem.seen.sum(axis=1)
    cov *= (n_sites / np.maximum(n_sites - problem.n_free - 2, 1))[:, None, None]
    errors = np.sqrt(np.einsum("ma,jab,mb->mj", contrasts, cov, contrasts, optimize=True))
    unseen = np.abs(contrasts @ unidentified).sum(axis=2) / np.abs(contrasts).sum(axis=1)
    estimates = contrasts @ params.coef.T
    known = (unseen.T < 1e-7) & np.isfinite(estimates + errors)
    centres, variances = np.transpose(
        [typical(b[kept], se[kept]) for b, se, kept in zip(estimates, errors, known, strict=True)]
    )

    def solved(used: Array) -> tuple[Array, Array]:
        join = np.linalg.pinv(contrasts * (used / np.sqrt(variances))[:, None], 1e-9)
        return join @ (centres / np.sqrt(variances)), join

    def support(used: Array) -> float:
        gaps = (estimates - (contrasts @ solved(used)[0])[:, None]) / errors
        return float(np.exp(-(gaps[known] ** 2) / 2).sum())

    # If most taxa differ between two levels, that contrast's centre is wrong, and disagrees with
    # the others. It is left out if more taxa then lie at the centres.
    used, rank = np.ones(len(contrasts), dtype=bool), np.linalg.matrix_rank(contrasts, 1e-8)
    while True:
        misses = used * np.abs(contrasts @ solved(used)[0] - centres) / np.sqrt(variances)
        suspects = [m for m in np.argsort(-misses)[:6] if misses[m] > _DISCORD]
        trials = [used & (np.arange(len(used)) != m) for m in suspects]
        trials = [x for x in trials if np.linalg.matrix_rank(contrasts[x], 1e-8) == rank]
        if (best := max([used, *trials], key=support)) is used:
            break
        used = best
    shift, join = solved(used)
    # The centres' errors are taken to correlate as the contrasts' own do.
    loadings = join @ (contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True))
    return shift, loadings @ loadings.T


def typical(estimates: Array, errors: Array) -> tuple[float, float]:
    """Return the value that most estimates agree on, and its variance."""
    if len(estimates) < 2:
        return 0.0, _FAR**2  # anywhere
    order = np.argsort(errors)
    estimates, errors = estimates[order], errors[order]
    centre, reach = np.median(estimates), max(8 / np.linalg.norm(1 / errors), 1.2)
    while True:  # each round looks closer, until the grid resolves the posterior
        centres, step = centre + reach * _STEPS, reach * (_STEPS[1] - _STEPS[0])
        weights = _posterior(estimates - centres[:, None], errors**2 + step**2 / 12)
        centre = weights @ centres
        variance = weights @ (centres - centre) ** 2 + step**2 / 12
        if variance > (0.7 * step) ** 2 or reach < 1e-3:
            return float(centre), float(variance)
        reach /= 5


def _posterior(gaps: Array, variances: Array) -> Array:
    """(G,): each centre's probability, from the (G, p) gaps of taxa in order of precision."""

    def density(amount: float, spread: float) -> Array:
        total = variances + spread**2
        return np.exp(-((gaps - amount) ** 2) / (2 * total)) / np.sqrt(total)

    far, shares, logs = density(0, _FAR) + 1e-300, _SHARES[:, None, None], []
    rests = [density(0, drift) for drift in _DRIFTS]
    for changed in (0.9 * density(a, spread) + 0.1 * far for a in _AMOUNTS for spread in _SPREADS):
        for rest in rests:
            cells = np.log(rest + shares * (changed - rest))
            halves = np.add.reduceat(cells, [0, len(variances) // 2], axis=2)
            logs.append(halves[:, None, :, 0] + halves[None, :, :, 1])
    allowed = np.array(logs)[:, _ALLOWED]
    weights = _PRIOR @ np.exp(allowed - allowed.max()).sum(axis=0)
    return weights / weights.sum()


def inflation(information: Array, tested: Array, centre_cov: Array) -> Array:
    """(p,): one plus the centre's variance over each taxon's own, in (d, q) tested directions."""
    own = tested.T @ np.linalg.inv(information + 1e-9 * np.eye(len(tested))) @ tested
    ratios = np.linalg.solve(own, np.broadcast_to(tested.T @ centre_cov @ tested, own.shape))
    return 1 + np.einsum("jaa->j", ratios).clip(0) / tested.shape[1]
