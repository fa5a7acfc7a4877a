"""A prior that the species share for their latent variances, for studies with few samples.

Each variance is scaled inverse chi-squared, with d0 degrees of freedom and a scale s0^2 that
follows the species' mean count. That is the likelihood of d0 more sites with a residual of s0 and
no covariates. So the tests add such sites and are otherwise unchanged: with large counts, their F
is limma's moderated one.

Only species without zeros take part. Another's variance mostly stands for its absences: pooling
those found no more on real tables, and their large variances blunted the other species' tests.

References
----------
Smyth (2004), Statistical Applications in Genetics and Molecular Biology 3, article 3.
Cox and Reid (1987), Journal of the Royal Statistical Society B 49, 1-39: the adjusted profile.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, special

from pln_cl._estimation.problem import Problem, weighted_gram
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import at_cells, fit_species
from pln_cl._inference.species.full_fits import FullFits
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._utils.typing import Array

FEWEST_SPECIES = 5
_MOST_SPECIES = 1000  # that the prior is estimated from
_MOST_DF = 20
_SPECIES_PER_TERM = 15  # of the trend's polynomial, which is at most a parabola
_KNOTS, _GRID = np.linspace(-7, 6.5, 19), np.linspace(-7, 6.5, 136)  # of the log variance
_LARGE_COUNT = 1e6  # so that counting adds no variance at the imagined sites
_MOST_STEPS = 30


class VariancePrior(NamedTuple):
    df: int  # d0
    variances: Array  # (p,): s0^2, by internal species; NaN for one that is not pooled


def estimate_prior(problem: Problem, libraries: Array, options: Options) -> VariancePrior | None:
    """Maximise the likelihood of all species' profiles. Too few species give no prior.

    The scale has a level of its own in each of the (p,) ``libraries``.
    """
    n_counted = problem.counted.sum(axis=1)
    is_pooled = (np.count_nonzero(problem.counts, axis=1) == n_counted) & (
        n_counted > problem.n_free
    )
    is_pooled &= np.bincount(libraries, is_pooled)[libraries] >= FEWEST_SPECIES
    if not len(informed := np.flatnonzero(is_pooled)):
        return None
    size = np.log1p(problem.counts).sum(axis=1) / n_counted
    informed = informed[np.argsort(size[informed], kind="stable")]
    used = informed[:: -(-len(informed) // _MOST_SPECIES)]
    size = (size.clip(size[used[0]], size[used[-1]]) - size[used].mean()) / (
        size[used].std() + 1e-9
    )
    trend = np.vander(size, np.clip(len(used) // _SPECIES_PER_TERM, 1, 3), increasing=True)
    trend = np.column_stack([trend, libraries[:, None] == np.unique(libraries[used])[1:]])
    profiles = _profiles(problem.of_species(used), options)

    def loss(coef: Array, df: float) -> tuple[float, Array]:
        gaps = np.clip((trend[used] @ coef)[:, None] - _GRID, -50, 50)
        logs, slopes = df / 2 * (gaps - np.exp(gaps)), df / 2 * (1 - np.exp(gaps))
        joint = profiles + logs
        value = special.logsumexp(joint, axis=1) - special.logsumexp(logs, axis=1)
        change = special.softmax(joint, axis=1) - special.softmax(logs, axis=1)
        return -value.sum(), -np.vecdot(change, slopes) @ trend[used]

    best, coef = (np.inf, 0, np.empty(0)), np.zeros(trend.shape[1])
    for df in range(1, min(_MOST_DF, len(used) - trend.shape[1]) + 1):
        found = optimize.minimize(loss, coef, (df,), "L-BFGS-B", True)
        if found.fun > best[0]:
            break
        best, coef = (found.fun, df, found.x), found.x
    variances = np.exp(np.clip(trend @ best[2], *_GRID[[0, -1]]))
    return VariancePrior(best[1], np.where(is_pooled, variances, np.nan))


def _profiles(problem: Problem, options: Options) -> Array:
    """(p, K): each species' log-likelihood on the grid, less half the log of its information."""
    coef, design, found = fit_species(problem, options).params.coef, problem.design, []
    for variance in np.exp(_KNOTS):
        for _ in range(_MOST_STEPS):
            mu = problem.offset + coef @ design.T
            cells = at_cells(problem.counts, mu, np.full(len(coef), variance), problem.cell)
            information = weighted_gram(cells.mu_mu.clip(1e-9), design) + problem.unidentified_coef
            step = np.linalg.solve(information, (score := cells.mu @ design)[..., None])[..., 0]
            lengths = np.abs(problem.seen * (step @ design.T)).max(axis=1, keepdims=True)
            coef = coef + step / np.maximum(lengths / (1 + np.sqrt(variance)), 1)
            if (gain := np.vecdot(step, score) / 2).max() < 0.02:
                break
        found.append(cells.loglike.sum(axis=1) + gain - np.linalg.slogdet(information)[1] / 2)
    return interpolate.CubicSpline(_KNOTS, found)(_GRID).T


def pooled(fits: TermFits, df: int, variances: Array) -> tuple[TermFits, float]:
    """Return the fits with the imagined sites, and what the design was multiplied by."""
    scale = float(np.sqrt(1 + df / fits.whole.n_sites))  # its columns keep a mean square of one
    offset = np.repeat(np.log(_LARGE_COUNT) - np.sqrt(variances)[:, None], df, axis=1)
    offset[np.isnan(variances)] = -np.inf

    def longer(problem: Problem) -> Problem:
        apart = problem.separated
        return replace(
            problem,
            counts=np.hstack([problem.counts, np.isfinite(offset) * _LARGE_COUNT]),
            offset=np.hstack([problem.offset, offset]),
            design=np.pad(problem.design * scale, [(0, df), (0, 0)]),
            separated=None if apart is None else np.pad(apart, [(0, 0), (0, df)]),
        )

    own, whole = fits.large.params, longer(fits.whole)
    full = whole if fits.full is fits.whole else longer(fits.full)
    start = replace(own, coef=own.coef / scale, variance=np.fmax(own.variance, variances))
    fitted = FullFits(full, fit_species(full, fits.options, start), fits.options)
    return TermFits.of(whole, longer(fits.null).design, fits.options, fitted), scale
