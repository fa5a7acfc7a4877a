"""A likelihood ratio test and a profile interval for each pair of species' latent correlation.

Each species keeps the parameters of its own fit. ``_kernel/pairs.pxi`` has the likelihood. With
large counts, (n - d - 1) expm1(LR / n) is the square of the usual t statistic of a correlation.

References
----------
Joe (2005), Journal of Multivariate Analysis 94, 401-419: margins first, then their dependence.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import cell_scores
from pln_cl._inference.composition.site_levels import Losses
from pln_cl._inference.covariance.intervals import t_quantile
from pln_cl._kernel import Pairs, hermite_means
from pln_cl._utils.memory import aligned
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array

_CELLS_PER_CHUNK, _PAIRED_CELLS_PER_CHUNK, _FEWEST_CHUNKS = 2**11, 2**18, 8
_KEPT_AT_HAND = 16
BYTES_PER_CELL = 600  # the kernel's table, and the arrays that it is made from


class PairTests(NamedTuple):
    """For each pair, in the order of ``triu_indices``. NaN where the counts say nothing of it."""

    corr: Array
    lower: Array
    upper: Array
    statistic: Array
    pvalue: Array
    information: Array  # on the correlation, if that were zero


def pair_ratios(
    problem: Problem, params: SpeciesParams, alpha: float | None, losses: Losses, options: Options
) -> PairTests:
    """Test every pair of a problem without random terms. An ``alpha`` of None skips the intervals.

    Estimating the sites' levels has made a covariance too low by the two species' ``losses``.
    """
    first, second = np.triu_indices(len(params), 1)
    sd, weights = np.sqrt(params.variance), cell_scores(problem, params, options)[1]
    signal = params.variance[:, None] * weights  # about v / (v + the cell's Poisson noise)
    information = (signal @ signal.T)[first, second]
    n_sites = problem.shared_sites[first, second]
    df = n_sites - np.minimum(problem.n_free[first], problem.n_free[second]) - 1
    known = np.flatnonzero((information > 1e-8) & (df > 0))
    # In this order a few species' cells stay in the cache, while each other one meets them all.
    known = known[np.argsort((first // _KEPT_AT_HAND * len(sd) + second)[known], kind="stable")]
    pairs, n_sites, df = np.column_stack([first, second])[known], n_sites[known], df[known]

    critical = np.full(len(known), np.nan)
    if alpha is not None:
        critical = n_sites * np.log1p(t_quantile(alpha, df) ** 2 / df)
    scale, shared = sd[pairs].prod(axis=1), losses.between(*pairs.T)
    null = (-shared / scale).clip(-0.9, 0.9)
    run = partial(_test, _table(problem, params, options), sd, reliabilities(signal))
    size = min(_PAIRED_CELLS_PER_CHUNK // problem.n_sites, len(known) // _FEWEST_CHUNKS) + 1
    chunks = [
        [part[start : start + size] for part in (pairs, null, critical)]
        for start in range(0, max(len(known), 1), size)
    ]
    found = np.vstack(parallel_map(run, chunks, None, options.disp, "pairs", options.n_threads))

    result = np.full((5, len(first)), np.nan)
    corr, ratio = found[:, :3].T, found[:, 3]
    if losses.own.any():
        whole = np.sqrt(whole_variances(params, losses)[pairs].prod(axis=1))
        corr = np.where(np.abs(corr) == 1, corr, ((corr * scale + shared) / whole).clip(-1, 1))
    result[:3, known] = corr[0], np.minimum(corr[1], corr[0]), np.maximum(corr[2], corr[0])
    t = np.sqrt(df * np.expm1(ratio / n_sites))
    result[3:, known] = ratio, 2 * special.stdtr(df, -t)
    return PairTests(result[0], result[1], result[2], result[3], result[4], information)


def whole_variances(params: SpeciesParams, losses: Losses) -> Array:
    return np.maximum(params.variance + 2 * losses.own, params.variance / 2)


def reliabilities(signal: Array) -> Array:
    """(p,): sum(s^2) / sum(s), for the (p, n) shares s of variance that are not Poisson noise."""
    return ((signal**2).sum(axis=1) / (signal.sum(axis=1) + 1e-300)).clip(1e-6, 1)


def _table(problem: Problem, params: SpeciesParams, options: Options) -> Array:
    arrays = problem.counts, problem.offset + params.coef @ problem.design.T, params.variance
    size = min(_CELLS_PER_CHUNK // problem.n_sites, len(params) // _FEWEST_CHUNKS) + 1

    def integrate(start: int) -> Array:
        return hermite_means(*(np.ascontiguousarray(x[start : start + size]) for x in arrays))

    starts, table = range(0, len(params), size), np.empty(0)
    for start, part in zip(starts, thread_map(integrate, starts, options.n_threads), strict=True):
        table = table if start else aligned((len(params), *part.shape[1:]))
        table[start : start + size] = part
    return table


def _test(table: Array, sd: Array, reliability: Array, chunk: list[Array]) -> Array:
    return Pairs(table, sd, reliability).test(*map(np.ascontiguousarray, chunk))
