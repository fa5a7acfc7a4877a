"""Ask whether the random terms fit the residuals.

Each question has a statistic for each species, and a way to shuffle the residuals that keeps what
the model allows for. Usually only some species show a fault, so each statistic is standardised over
the shuffles, and only those that are too large are pooled. The same shuffles calibrate their sum,
which allows for outliers and correlated species.

References
----------
Lin (1997), Biometrika 84, 309-326: score tests for variance components.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.mixed.likelihood import MixedLikelihood
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import SpeciesFits, cell_scores
from pln_cl._inference.diagnostics.cautions import commonest
from pln_cl._inference.joint import resampling
from pln_cl._utils.linalg import column_basis
from pln_cl._utils.typing import Array

_MOST_SPECIES, _N_PERMUTATIONS = 100, 199
_SURE, _SURER = 0.03, 0.01  # the second is for faults that are rarer, and asked about beside it
_HARMFUL = 1.15  # a design effect at which errors rise from 5% to 7%
_NEIGHBOURS = 2  # for each dimension of a field
_TINY = 1e-300


class Evidence(NamedTuple):
    """How many of the species that were examined show it, each at 5%."""

    n_showing: int
    n_examined: int
    strength: float


class Residuals(NamedTuple):
    """The commonest species' (m, n) scores and weights, at their own fits."""

    random: RandomTerms
    params: SpeciesParams
    scores: Array
    weights: Array

    @classmethod
    def of(cls, problem: Problem, fits: SpeciesFits, options: Options) -> Residuals | None:
        species = commonest(problem)[:_MOST_SPECIES]
        if len(species := species[fits.distance[species] < options.tol]) == 0:
            return None
        params = fits.params[species]
        return cls(
            problem.random, params, *cell_scores(problem.of_species(species), params, options)
        )


def _judged(ratios: Array, sure: float, share: float) -> Evidence | None:
    """Judge (m, 1 + B) statistics, the observed first. A ``share`` must show a harmful size."""
    means, spreads = ratios.mean(axis=1, keepdims=True), ratios.std(axis=1, keepdims=True)
    excess = ((ratios - means) / (spreads + 1e-6)).clip(0) ** 2
    pooled, effects = excess.sum(axis=0), ratios[:, 0] / (means[:, 0] + _TINY)
    if resampling.pvalues(pooled[0], pooled[1:]) > sure:
        return None
    showing = resampling.pvalues(excess[:, 0], excess[:, 1:]) <= 0.05
    is_harmful = np.quantile(effects, 1 - share) >= _HARMFUL
    return Evidence(int(showing.sum()), len(ratios), float(pooled[0])) if is_harmful else None


def _shuffles(strata: Grouping) -> Array:
    """(1 + B, n): the units as they are, and then in random orders within their strata."""
    sources = np.tile(np.arange(len(strata.codes)), (_N_PERMUTATIONS + 1, 1))
    keys = strata.codes + np.random.default_rng(0).random(sources[1:].shape)
    sources[1:, strata.order] = np.argsort(keys, axis=1)
    return sources


def uneven_groups(
    residuals: Residuals, groups: Grouping, carriers: Array, leverages: Array, arms: Grouping
) -> Evidence | None:
    """Ask whether the groups that weigh most on a test vary more than the others.

    A group's score is on (n, c) carriers, such as ones or a time. The statistic is the mean of the
    squared scores, each over its variance, weighted by the (G,) leverages. Those are averaged over
    each arm of the study, as they also follow a group's own times, which is no fault of its arm.
    """
    random, params, scores, weights = residuals
    inner = np.array([term.units.is_constant(groups.codes) for term in random])
    values = params.random * inner[random.entry_terms]
    columns = np.tile(carriers.T, (len(scores), 1, 1))
    pulled = weights[:, None] * MixedLikelihood(random).residuals(weights, values, columns)
    variances = groups.sums(pulled * carriers.T)
    is_known = (variances > 1e-9).all(axis=1)
    squares = (groups.sums(scores[:, None] * carriers.T) ** 2 / variances.clip(1e-9)).mean(axis=1)
    squares = squares * is_known / (1 - (leverages + 1 / len(leverages)).clip(max=0.8))
    draws = (leverages - arms.centred(leverages))[
        _shuffles(Grouping(np.zeros(len(leverages), dtype=int)))
    ]
    return _judged(squares @ draws.T / (is_known @ draws.T + _TINY), _SURER, 0.4)


def own_patterns(residuals: Residuals, field: RandomTerm, series: Grouping) -> Evidence | None:
    """Ask whether neighbours in a series are more alike than a field that all series share says.

    Residuals are shuffled among the sites at one place, which keeps what that field leaves.
    """
    first, second = neighbours(field, series)
    # Without revisits any factor is a candidate, and its mere effect must not pass for a pattern.
    scores = residuals.scores if field.is_revisited else series.centred(residuals.scores)
    scores = scores / (np.linalg.norm(scores, axis=1, keepdims=True) + _TINY)
    by_site, scale = np.ascontiguousarray(scores.T), 2 * scores.shape[1] / max(len(first), 1)
    shuffles = _shuffles(field.grouping if field.is_revisited else field.units)
    products = [np.einsum("ij,ij->j", by_site[x[first]], by_site[x[second]]) for x in shuffles]
    return _judged(1 + scale * np.transpose(products), _SURER, 0.4)


def neighbours(field: RandomTerm, series: Grouping) -> tuple[Array, Array]:
    """Return pairs of sites: each, with the nearest ones in its series."""
    assert field.field is not None
    positions, pairs = field.field.positions[field.levels], [np.empty((2, 0), dtype=np.intp)]
    for sites in np.split(series.order, np.cumsum(series.sizes)[:-1]):
        if (k := min(_NEIGHBOURS * positions.shape[1] + 1, len(sites))) > 1:
            nearest = KDTree(positions[sites]).query(positions[sites], k)[1]
            pairs.append(np.array([sites.repeat(k), sites[nearest].ravel()]))
    first, second = np.hstack(pairs)
    return first[first != second], second[first != second]


def varying_effect(residuals: Residuals, groups: Grouping, columns: Array) -> Evidence | None:
    """Ask whether the groups have slopes of their own, on (n, c) columns of about unit size.

    The statistic is the score test's: the groups' squared scores, over their variances.
    """
    if groups.is_constant(columns.T):
        return None
    random, params, scores, weights = residuals

    # A group that is nested in ``groups`` is permuted as one unit if the covariate is constant in
    # it. Otherwise the covariate is permuted within it.
    inner = [term.units for term in random if term.units.is_constant(groups.codes)]
    whole = [units for units in inner if units.is_constant(columns.T)]
    units = min(whole, key=lambda x: len(x.sizes), default=Grouping(np.arange(len(columns))))
    kept = [x for x in inner if units.is_constant(x.codes) and not x.is_constant(columns.T)]
    strata = max([groups, *kept], key=lambda x: len(x.sizes)).at(units.firsts)
    within = np.array([term.units.is_constant(units.codes) for term in random])
    variances = params.random @ (within[random.entry_terms] & random.is_variance)
    scores, weights = units.sums(scores), units.sums(weights)
    weights = weights / (1 + variances[:, None] * weights)

    slopes = column_basis(strata.centred(columns[units.firsts].T).T, 1e-8).T
    if len(slopes) == 0:
        return None
    draws = slopes[:, _shuffles(strata)].swapaxes(0, 1)
    by_group = groups.at(units.firsts[strata.firsts])
    return _judged(_ratios(scores, weights, draws, strata, by_group), _SURE, 0.1)


def _ratios(
    scores: Array, weights: Array, draws: Array, strata: Grouping, groups: Grouping
) -> Array:
    """(m, B): each species' statistic for each of (B, c, units) columns."""
    totals = strata.sums(weights) + _TINY
    centred = scores - weights * (strata.sums(scores) / totals)[:, strata.codes]
    ratios = []
    for columns in draws:
        weighted = weights * columns[:, None]
        own = groups.sums(strata.sums(centred * columns[:, None]))
        variances = strata.sums(weighted * columns[:, None]) - strata.sums(weighted) ** 2 / totals
        variances = groups.sums(variances).clip(0)
        # A slope that all groups share is no difference between them.
        leverages = variances / (variances.sum(axis=2, keepdims=True) + _TINY)
        squares = (own - leverages * own.sum(axis=2, keepdims=True)) ** 2
        expected = (variances * (1 - leverages)).sum(axis=(0, 2))
        ratios.append(squares.sum(axis=(0, 2)) / (expected + 1e-12))
    return np.transpose(ratios)
