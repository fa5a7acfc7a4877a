"""The degrees of freedom that a fit with groups had in format 2, which did not store them.

Its intervals and p-values may have been published, so they are computed again as they then were:
from a part of the information within groups and a part between them.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import softmax

from pln_cl._estimation.mixed.likelihood import mixed_cells
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import at_cells, map_species
from pln_cl._inference.species.working_model import Freedom, inverse_root
from pln_cl._utils.typing import Array

_NODES = np.linspace(-2.7, 2.7, 41)  # 2 sinh of these, in standard deviations of an intercept
_TINY = 1e-300


def released_freedom(problem: Problem, theta: Array, options: Options) -> Freedom:
    arrays = problem.counts, problem.offset, problem.layout.own(theta), problem.unidentified_coef
    function = partial(_freedom, problem.random, problem.design)
    return Freedom(*map_species(function, arrays, options))


def _freedom(
    random: RandomTerms,
    design: Array,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
) -> Freedom:
    groups, weights = random.terms[0].grouping, _weights(random, design, counts, offset, params)
    totals = groups.sums(weights)
    means = groups.sums(weights[:, None] * design.T) / (totals[:, None] + _TINY)
    precisions = totals / (1 + params.random * totals)
    within = (design.T - means[..., groups.codes]) * np.sqrt(weights)[:, None]
    between = means * np.sqrt(precisions)[:, None]
    whiten = inverse_root(within @ within.mT + between @ between.mT, unidentified)
    within, between = whiten @ within, whiten @ between

    n_groups = np.count_nonzero(totals, axis=1)
    sizes = np.column_stack([np.count_nonzero(weights, axis=1) - n_groups, n_groups]).clip(1)
    shares = precisions / (precisions.max(axis=1, keepdims=True) + _TINY)
    leverages = (between**2).sum(axis=1)
    first = (shares * (1 - leverages)).sum(axis=1)
    second = (shares**2 * (1 - 2 * leverages)).sum(axis=1)
    second += (((between * shares[:, None]) @ between.mT) ** 2).sum(axis=(1, 2))
    df = np.column_stack(
        [sizes[:, 0] - (within**2).sum(axis=(1, 2)), first**2 / second.clip(1e-12)]
    )
    df = df.clip(1, sizes)
    bias = np.column_stack([sizes[:, 0] / df[:, 0], shares.sum(axis=1) / first.clip(1e-12)])
    bias = bias.clip(1, sizes)
    parts = np.stack([within @ within.mT, between @ between.mT], axis=1)
    return Freedom(
        whiten, parts, 2 / df[:, None] * np.eye(2), bias - 1, sizes.sum(axis=1), df, bias
    )


def _weights(
    random: RandomTerms, design: Array, counts: Array, offset: Array, params: SpeciesParams
) -> Array:
    """(m, n): each count's information on its mu, averaged over its group's intercept."""
    groups, variance = random.terms[0].grouping, np.maximum(params.random, 1e-18)
    cells, mu = mixed_cells(random, design, counts, offset, params), offset + params.coef @ design.T
    spread = (1 / variance + groups.sums(cells.weight)) ** -0.5
    effects = variance * groups.sums(cells.score) + 2 * np.sinh(_NODES)[:, None, None] * spread
    found = [at_cells(counts, mu + u[:, groups.codes], params.variance) for u in effects]
    logs = groups.sums(np.array([node.loglike for node in found])) - effects**2 / (2 * variance)
    chances = softmax(logs + np.log(np.cosh(_NODES))[:, None, None], axis=0)
    return (chances[..., groups.codes] * [node.mu_mu for node in found]).sum(axis=0)
