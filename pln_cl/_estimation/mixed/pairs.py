"""Two species' correlations, given each one's own parameters.

A pair is one mixed model of twice the sites. Its first term holds the two latent values of each
site, and each random term holds both species' effects. Every term has one correlation rho: with F
and G the roots of the species' own covariances, theirs with each other is rho F G.

References
----------
Joe (2005), Journal of Multivariate Analysis 94, 401-419: margins first, then their dependence.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pln_cl._estimation.mixed.likelihood import (
    MixedLikelihood,
    Slopes,
    covariance_rows,
    no_stand_ins,
)
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import map_species
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array

_TOLERANCE = 0.01  # in standard errors
_MAX_STEPS = 100
_BARRIER = 0.05  # times log(1 - corr^2): it keeps a pair of rare species off the edge
_OWN_VARIANCE = 1e-6  # added to each site's, so that a huge count's weight stays within rounding
_CELLS_PER_CHUNK, _LANES = 2**15, 8


class PairFits(NamedTuple):
    """For each pair of species."""

    corr: Array  # (C, 1 + T): of the sites' own latent values, then of each term's effects
    information: Array  # (C,): on the first, if that were zero
    converged: Array  # (C,)


def fit_pairs(problem: Problem, params: SpeciesParams, options: Options) -> PairFits:
    """Fit every pair, from the parameters of the species alone."""
    random, n = problem.random, problem.n_sites
    mu = problem.offset + params.coef @ problem.design.T
    arrays = problem.counts, mu, params.components
    (stand_ins,) = map_species(partial(_settled, random), arrays, options, in_step=True)
    whole = random.roots(params.random)
    roots = [np.sqrt(params.variance)[:, None, None], *(whole[:, at, at] for at in random.columns)]
    doubled = RandomTerms(
        tuple(
            replace(
                term,
                levels=np.tile(term.levels, 2),
                design=block_diag(term.design, term.design),
                correlated=True,
            )
            for term in (RandomTerm(np.arange(n), np.ones((n, 1))), *random)
        )
    )
    pairs = np.column_stack(np.triu_indices(len(params), 1))
    size = -(-_CELLS_PER_CHUNK // (n * _LANES)) * _LANES
    chunks = np.split(pairs, range(size, len(pairs), size))
    fit = partial(_fit_chunk, doubled, problem.counts, mu, stand_ins, roots)
    found = parallel_map(
        fit, chunks, options.n_jobs, options.disp, "pairs", "chunk", options.n_threads
    )
    return PairFits(*map(np.concatenate, zip(*found, strict=True)))


def _settled(random: RandomTerms, counts: Array, mu: Array, components: Array) -> tuple[Array]:
    stand_ins = no_stand_ins(counts)
    MixedLikelihood(random).cells(counts, mu, components, stand_ins, _TOLERANCE**2)
    return (stand_ins,)


def _fit_chunk(
    doubled: RandomTerms, counts: Array, mu: Array, start: Array, roots: list[Array], pairs: Array
) -> PairFits:
    counts, mu, stand_ins = (np.concatenate(a[pairs.T], axis=-1) for a in (counts, mu, start))
    likelihood, (c, n) = MixedLikelihood(doubled), counts.shape
    apart, directions = _covariances(doubled, [root[pairs.T] for root in roots])

    def slopes(which: Array, corr: Array, tol: Array | float) -> Slopes:
        covariance = apart[which] + np.einsum("ct,ctw->cw", corr, directions[which])
        own, arrays = stand_ins[which], (counts[which], mu[which], covariance)
        found = likelihood.along(*arrays, own, tol, np.empty((n, 0)), directions[which])
        stand_ins[which], room = own, 1 - corr**2
        bend = (2 * _BARRIER * (1 + corr**2) / room**2)[:, None] * np.eye(len(doubled))
        return found._replace(
            score=np.nan_to_num(found.score) - 2 * _BARRIER * corr / room,
            information=np.nan_to_num(found.information) + bend,
            expected=np.nan_to_num(found.expected) + bend,
        )

    corr, last = np.zeros((2, c, len(doubled)))
    length, decrement, active = np.ones(c), np.ones(c), np.arange(c)
    for _ in range(_MAX_STEPS):
        at = corr[active]
        found = slopes(active, at, np.clip(decrement[active] / 100, _TOLERANCE**2 / 10, 0.01))
        is_concave = np.linalg.eigvalsh(found.information - found.expected / 4)[:, 0] > 0
        bend = np.where(is_concave[:, None, None], found.information, found.expected)
        step = np.linalg.solve(bend, found.score[:, :, None])[:, :, 0]
        overshot = np.vecdot(found.score, last[active]) < -decrement[active] / 4
        length[active] = np.where(overshot, length[active] / 2, np.minimum(2 * length[active], 1))
        moved = np.clip(at + length[active, None] * step, (at - 3) / 4, (at + 3) / 4)
        corr[active], last[active] = moved, moved - at
        decrement[active] = np.abs(np.vecdot(found.score, step)) + found.miss
        active = active[decrement[active] >= _TOLERANCE**2]
        if len(active) == 0:
            break

    null = slopes(np.arange(c), corr * (np.arange(len(doubled)) > 0), np.inf)
    return PairFits(corr, 1 / np.linalg.inv(null.expected)[:, 0, 0], decrement < _TOLERANCE**2)


def _covariances(doubled: RandomTerms, roots: list[Array]) -> tuple[Array, Array]:
    """Return the kernel's rows for uncorrelated pairs, and what each correlation adds to them."""
    c, r = roots[0].shape[1], doubled.design.shape[1]
    apart, directions = np.zeros((c, r, r)), np.zeros((c, len(doubled), r, r))
    for number, ((F, G), at) in enumerate(zip(roots, doubled.columns, strict=True)):
        apart[:, at, at] = np.block([[F @ F, 0 * F], [0 * F, G @ G]])
        directions[:, number, at, at] = np.block([[0 * F, F @ G], [G @ F, 0 * F]])
    return (
        covariance_rows(np.full(c, _OWN_VARIANCE), apart),
        covariance_rows(np.zeros(directions.shape[:2]), directions),
    )
