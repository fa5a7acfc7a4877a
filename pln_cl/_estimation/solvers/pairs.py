"""Two species' correlations within and between groups, given each one's own parameters.

A pair's likelihood integrates over both species at every site of a group. Their counts at one site
carry the sum of the two covariances, and their counts at two sites of a group the part between
groups alone. The integral is by expectation propagation: each count stands in as a Gaussian
observation, with its moments by quadrature. The rest is a linear mixed model, whose score is that
of the approximate likelihood. Sweeps of the one alternate with steps on the other.

References
----------
Minka (2001), Uncertainty in Artificial Intelligence 17, 362-369.
Joe (2005), Journal of Multivariate Analysis 94, 401-419: margins first, then their dependence.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._kernel import count_derivatives
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array

_TOLERANCE = 0.01  # in standard errors; and for the stand-ins, in the cavities' deviations
_MAX_SWEEPS = 300
_BARRIER = 0.05  # times log(1 - corr^2): it keeps a pair of rare species off the edge
_LEAST_PRECISION, _LEAST_SHARE = 1e-7, 1e-6  # of a stand-in; less would be lost in rounding
_CELLS_PER_CHUNK = 2**13
_EYE = np.eye(2)[:, :, None, None]


class PairFits(NamedTuple):
    """For each pair of species."""

    corr: Array  # (C, 2): within groups, then between
    information: Array  # (C,): on the correlation within groups, if that were zero
    converged: Array  # (C,)


class _Linear(NamedTuple):
    """The linear mixed model of some pairs. Matrices are (2, 2, c, n) or (2, 2, c, G)."""

    precision: Array  # of a site's stand-ins, given its group's intercepts
    posterior: Array  # the covariance of those intercepts
    group_precision: Array
    score: Array  # (2, c, n): in each cell's mu
    bend: Array  # minus its derivative, within a site


def fit_pairs(problem: Problem, params: Array, options: Options) -> PairFits:
    """Fit every pair, from the (p, d + 2) parameters of the species alone."""
    assert problem.groups is not None
    groups, d = Grouping(problem.groups), problem.layout.n_columns
    species = problem.counts, problem.offset + params[:, :d] @ problem.design.T, params[:, d:]
    # Each species' stand-ins are found once, as a pair of two copies that do not covary.
    alone = _settle(groups, *(np.array([part, part]) for part in species))
    pairs = np.array(np.triu_indices(len(params), 1))
    size = max(_CELLS_PER_CHUNK // problem.n_sites, 1)
    chunks = np.split(pairs, range(size, pairs.shape[1], size), axis=1)
    fit = partial(_fit_chunk, groups, (*species, *alone[:, 0]))
    found = parallel_map(
        fit, chunks, options.n_jobs, options.disp, "pairs", "chunk", options.n_threads
    )
    return PairFits(*map(np.concatenate, zip(*found, strict=True)))


def _settle(groups: Grouping, counts: Array, mu: Array, variances: Array) -> Array:
    """(2, 2, c, n): the precisions and shifts of the stand-ins, for uncorrelated pairs."""
    spread = np.broadcast_to(variances.sum(axis=2, keepdims=True), mu.shape)
    stand_ins, corr = (
        _matched(counts, mu, np.zeros(mu.shape), spread)[0],
        np.zeros((mu.shape[1], 2)),
    )
    for _ in range(30):
        wanted, gap = _sweep(counts, mu, stand_ins, _solve(groups, stand_ins, variances, corr))
        stand_ins += 0.6 * (wanted - stand_ins)
        if gap.max() < _TOLERANCE:
            break
    return stand_ins


def _fit_chunk(groups: Grouping, species: tuple[Array, ...], pairs: Array) -> PairFits:
    counts, mu, variances, *parts = (array[pairs] for array in species)
    stand_ins, c = np.array(parts), pairs.shape[1]
    corr, last, length, active = np.zeros((c, 2)), np.zeros((c, 2)), np.ones(c), np.arange(c)
    last_gap = np.full(c, np.inf)
    for _ in range(_MAX_SWEEPS):
        now, own, at = stand_ins[:, :, active], variances[:, active], corr[active]
        linear = _solve(groups, now, own, at)
        score, information = _derivatives(groups, linear, own, at)
        step = np.linalg.solve(information, score[:, :, None])[:, :, 0]
        wanted, gap = _sweep(counts[:, active], mu[:, active], now, linear)

        # The information is that of Gaussian observations, which rare species' steps overshoot.
        overshot = np.einsum("ca,ca->c", score, last[active]) < 0
        length[active] = np.where(
            overshot, length[active] / 2, np.minimum(1.25 * length[active], 1)
        )
        moved = np.clip(at + length[active, None] * step, (3 * at - 2) / 5, (3 * at + 2) / 5)
        corr[active], last[active] = moved, moved - at
        damping = np.where(gap < last_gap[active], 0.9, 0.5)[:, None]
        stand_ins[:, :, active], last_gap[active] = now + damping * (wanted - now), gap
        active = active[~(np.maximum(np.einsum("ca,ca->c", score, step) ** 0.5, gap) < _TOLERANCE)]
        if len(active) == 0:
            break

    null = corr * [0, 1]
    information = _derivatives(groups, _solve(groups, stand_ins, variances, null), variances, null)[
        1
    ]
    within = 1 / np.linalg.inv(information)[:, 0, 0]
    return PairFits(corr, within, ~np.isin(np.arange(c), active))


def _solve(groups: Grouping, stand_ins: Array, variances: Array, corr: Array) -> _Linear:
    roots = np.sqrt(variances)
    sigma, between = (
        (roots[:, None, :, k] * roots[:, :, k] * np.where(_EYE[..., 0], 1, corr[:, k]))[..., None]
        for k in range(2)
    )
    own, shift = stand_ins
    gain = _inverse(_EYE + own[:, None] * sigma)
    precision, pull = gain * own, (gain * shift).sum(axis=1)
    group_precision = groups.sums(precision)
    posterior = _times(_inverse(_EYE + _times(between, group_precision)), between)
    mean = (posterior * groups.sums(pull)).sum(axis=1)[..., groups.codes]
    bend = precision - _times(precision, _times(posterior[..., groups.codes], precision))
    return _Linear(
        precision, posterior, group_precision, pull - (precision * mean).sum(axis=1), bend
    )


def _derivatives(
    groups: Grouping, linear: _Linear, variances: Array, corr: Array
) -> tuple[Array, Array]:
    """Return the (c, 2) score and (c, 2, 2) information in the correlations, with the barrier's."""
    A, C, W, score, bend = linear
    kept = _EYE - _times(C, W)
    Q, totals = _times(W, kept), groups.sums(score)
    gradient = [(s[0] * s[1] - P[0, 1]).sum(axis=1) for s, P in ((score, bend), (totals, Q))]
    # Reversing a matrix's rows multiplies it by the derivative of a covariance matrix.
    crossed = _times(A, A[::-1])
    M = groups.sums(crossed)
    within = _trace(A[::-1], (2 * bend - A)[::-1]) + _trace(_times(C, M), _times(C, M))
    cross = _trace(_times(M, kept), kept.swapaxes(0, 1)[::-1])
    information = np.array([[within, cross], [cross, _trace(Q[::-1], Q[::-1])]]).T / 2

    scale, room = np.sqrt(variances.prod(axis=0)), 1 - corr**2
    barrier = 2 * _BARRIER * (1 + corr**2) / room**2
    return (
        scale * np.array(gradient).T - 2 * _BARRIER * corr / room,
        scale[:, :, None] * scale[:, None] * information + barrier[:, :, None] * np.eye(2),
    )


def _sweep(counts: Array, mu: Array, stand_ins: Array, linear: _Linear) -> tuple[Array, Array]:
    """Return the stand-ins that match each count's moments, and by pair how far off these are."""
    (precision, shift), bend = stand_ins, np.einsum("aa...->a...", linear.bend)
    spread = np.maximum(1 / bend - 1 / precision, 0)
    wanted, score = _matched(counts, mu, shift / precision - linear.score / bend, spread)
    return wanted, (np.abs(score - linear.score) * np.sqrt(spread)).max(axis=(0, 2))


def _matched(counts: Array, mu: Array, centre: Array, spread: Array) -> tuple[Array, Array]:
    """Return the stand-ins and the scores, given each cell's distribution without its own count."""
    arrays = (
        np.ascontiguousarray(a).reshape(-1, mu.shape[2]) for a in (counts, mu + centre, spread)
    )
    _, score, _, bend, *_ = count_derivatives(*arrays).reshape(6, *mu.shape)
    bend = np.maximum(bend, _LEAST_PRECISION)
    return np.array([bend, bend * centre + score]) / np.maximum(
        1 - spread * bend, _LEAST_SHARE
    ), score


def _times(one: Array, other: Array) -> Array:
    return one[:, :1] * other[0] + one[:, 1:] * other[1]


def _inverse(matrix: Array) -> Array:
    (a, b), (c, d) = matrix
    return np.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _trace(one: Array, other: Array) -> Array:
    """(c,): the trace of the product, summed over the sites or groups."""
    return np.einsum("abcn,bacn->c", one, other)
