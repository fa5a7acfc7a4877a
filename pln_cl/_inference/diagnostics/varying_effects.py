"""Test whether a covariate's effect differs between groups by more than the random terms allow.

A species' statistic is the score test's for a random slope: the groups' squared scores on the
covariate, over their variances. Usually only some species have such slopes, so each statistic is
standardised by permuting the covariate within groups, and only those that are too large are pooled.
The same permutations calibrate their sum, which allows for outliers and correlated species.

References
----------
Lin (1997), Biometrika 84, 309-326: score tests for variance components.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.species import cell_scores
from pln_cl._inference.diagnostics.cautions import commonest
from pln_cl._inference.joint import resampling
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._utils.linalg import column_basis
from pln_cl._utils.typing import Array

_MOST_SPECIES, _N_PERMUTATIONS = 100, 199
_SURE = 0.03
_HARMFUL = 1.15  # a design effect (errors rise from 5% to 7%) that a tenth of species must reach
_TINY = 1e-300


class Evidence(NamedTuple):
    """How many of the species that were examined show it, each at 5%."""

    n_showing: int
    n_examined: int


def varying_effect(fits: TermFits, groups: Grouping, columns: Array) -> Evidence | None:
    """Return the evidence for slopes on (n, c) columns of about unit size, if it is clear."""
    species = commonest(fits)[:_MOST_SPECIES]
    species = species[fits.converged[species]]
    if len(species) == 0 or groups.is_constant(columns.T):
        return None
    params, random = fits.large.params[species], fits.full.random
    scores, weights = cell_scores(fits.full.of_species(species), params, fits.options)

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
    weights /= 1 + variances[:, None] * weights

    slopes = column_basis(strata.centred(columns[units.firsts].T).T, 1e-8).T
    rng = np.random.default_rng(0)
    if len(slopes) == 0:
        return None
    sources = np.tile(np.arange(len(units.sizes)), (_N_PERMUTATIONS + 1, 1))
    sources[1:, strata.order] = np.argsort(strata.codes + rng.random(sources[1:].shape), axis=1)
    draws, by_group = slopes[:, sources].swapaxes(0, 1), groups.at(units.firsts[strata.firsts])
    ratios = _ratios(scores, weights, draws, strata, by_group)

    means, spreads = ratios.mean(axis=1, keepdims=True), ratios.std(axis=1, keepdims=True)
    excess = ((ratios - means) / (spreads + 1e-6)).clip(0) ** 2
    pooled, effects = excess.sum(axis=0), ratios[:, 0] / (means[:, 0] + _TINY)
    if resampling.pvalues(pooled[0], pooled[1:]) > _SURE or np.quantile(effects, 0.9) < _HARMFUL:
        return None
    showing = resampling.pvalues(excess[:, 0], excess[:, 1:]) <= 0.05
    return Evidence(int(showing.sum()), len(species))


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
