"""Each pair's correlations with random terms: in what they leave, and in each term's effects.

In the working linear model, species j has the scores a_j and their covariance P_j. With K_0 the
identity and K_s a random term's pattern between sites, the pair's covariances c solve

    a_j' K_s a_k = sum_t tr(P_j K_s P_k K_t) c_t,

of which c_0 is tested. The others may exceed their bounds, as clipping them would bias c_0.
The ratio and the interval are those of a Gaussian correlation with the same evidence, on the sites
that the terms leave free. For large counts in balanced groups that is exact.

References
----------
Rao (1971), Journal of Multivariate Analysis 1, 257-275: MINQUE.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.mixed.likelihood import MixedLikelihood
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import cell_scores, map_species
from pln_cl._inference.composition.site_levels import Losses
from pln_cl._inference.covariance.intervals import t_quantile
from pln_cl._inference.pairs.pair_ratio import PairTests, reliabilities, whole_variances
from pln_cl._utils.typing import Array

_MOST_PROBES = 64
_CELLS_PER_CHUNK, _PRODUCTS_PER_CELL = 2**22, 256  # they bound memory, and the wait after Ctrl-C
_EDGE = 0.999


def pairs_within(
    problem: Problem, params: SpeciesParams, alpha: float | None, losses: Losses, options: Options
) -> tuple[PairTests, Array]:
    """Return the tests, and each term's (T, C) correlations. The arguments are `pair_ratios`'."""
    random, pairs = _with_wider_fields(problem.random), np.triu_indices(len(params), 1)
    scores, weights = cell_scores(problem, params, options)
    products = np.column_stack([(x @ scores.T)[pairs] for x in _patterns(random, scores)])
    traces, n_free = _traces(problem, random, params, weights, options)
    inverse = _inverse(traces)[:, 0]
    variance, covariance = inverse[:, 0], np.vecdot(inverse, products)
    covariance += losses.between(*pairs)

    own = np.sqrt(np.outer(*[whole_variances(params, losses)] * 2))[pairs]
    # Not the sites that the pair shares: each species' scores are scaled over all of its own.
    counted = np.diag(problem.shared_sites)
    n_sites = n_free * np.maximum.outer(counted, counted)[pairs] / problem.n_sites
    df = n_sites - 1 - _n_within(problem)
    has_variance = np.outer(*[params.variance > 0] * 2)[pairs]
    known = has_variance & (traces[:, 0, 0] * own**2 > 1e-8) & (variance > 0) & (df > 0)
    variance, own, n_sites, df = (np.where(known, x, np.nan) for x in (variance, own, n_sites, df))

    # If two rare species meet at one site, its product dominates and is far from normal. So the
    # variance is raised where sum(a_j^2 a_k^2) exceeds its expectation.
    r = covariance / np.sqrt(variance * n_sites)
    squares = scores**2
    expected = (squares @ weights.T) * (weights @ squares.T) / (weights @ weights.T + 1e-300)
    excess = (squares @ squares.T / (expected + 1e-300))[pairs] / (1 + 2 * np.minimum(r**2, 1))
    variance = variance * np.maximum(excess, 1)
    to_latent = np.sqrt(variance * n_sites) / own
    most = np.minimum(1 / to_latent, _EDGE)  # no more evidence than a latent correlation of 1 gives
    r = (covariance / np.sqrt(variance * n_sites)).clip(-most, most)
    t = r * np.sqrt(df / (1 - r**2))
    bounds = np.full((2, len(r)), np.nan)
    if alpha is not None:
        reliability = reliabilities(params.variance[:, None] * weights)
        quantile = t_quantile(alpha, np.nan_to_num(df, nan=1).round(1))  # few distinct values
        reach = np.arcsinh(quantile / np.sqrt(df))
        bounds = _bounds(r, reach, reliability[pairs[0]], reliability[pairs[1]])
    corr, lower, upper = (np.vstack([r, bounds]) * to_latent).clip(-1, 1)
    ratio, pvalues = -n_sites * np.log1p(-(r**2)), 2 * special.stdtr(df, -np.abs(t))
    tests = PairTests(corr, lower, upper, ratio, pvalues, np.nan_to_num(own**2 / variance))
    return tests, _of_terms(problem.random, params, traces, products)


def _of_terms(random: RandomTerms, params: SpeciesParams, traces: Array, products: Array) -> Array:
    """(T, C): each term's rho. With F and G the roots of two species' own, they covary by rho F G.

    The columns are standardised, so a trace is what a term adds at the average site.
    """
    size, pairs = 1 + random.size, np.triu_indices(len(params), 1)
    in_trace = (random.entry_terms == np.arange(len(random))[:, None]) * random.is_variance
    # The wider fields are left out, as one could hardly be told from its own field.
    covariances = _inverse(traces[:, :size, :size])[:, 1:] @ products[:, :size, None]
    roots = random.roots(params.random)
    by_term = (roots[:, at].reshape(len(params), -1) for at in random.columns)
    most = np.array([(F @ F.T)[pairs] for F in by_term])
    return np.nan_to_num(in_trace @ covariances[..., 0].T / np.where(most > 0, most, np.inf)).clip(
        -1, 1
    )


def _bounds(r: Array, reach: Array, a: Array, b: Array) -> Array:
    """Return Fisher's interval for the counts' own correlation, widened for the variances' errors.

    ``a`` and ``b`` are the two reliabilities; see ``widening`` in ``_kernel/pairs.pxi``. That
    scales a profile's critical value at each step of a search. Here there is no likelihood to
    profile, and Fisher's interval already allows for its factor 1 + r^2.
    """
    ends = np.array([[-1], [1]]) * reach
    plain = np.tanh(np.arctanh(r) + ends)
    r2 = np.maximum(plain * r, 0)
    more = (a**-2 + b**-2) / 2 + r2 / (a * b) - 2 / a - 2 / b
    widening = np.maximum((1 + r2 + r2 * more) / (1 - r2) ** 2, 1)
    wide = np.tanh(np.arctanh(r) + ends * np.sqrt(widening))
    # Widening must not carry a bound across zero, or the interval would contradict the test.
    return np.where(wide * plain < 0, plain / widening, wide)


def _with_wider_fields(random: RandomTerms) -> RandomTerms:
    """Add each field at ten times its range, so that an error in the range does not reach c_0."""
    wider = (
        replace(t, field=replace(t.field, range=10 * t.field.range)) for t in random if t.field
    )
    return RandomTerms((*random, *wider))


def _patterns(random: RandomTerms, values: Array) -> list[Array]:
    """Return K_s times some (..., n) values, for each s."""
    return [values, *(x for term in random for x in term.covariance_products(values))]


def _traces(
    problem: Problem, random: RandomTerms, params: SpeciesParams, weights: Array, options: Options
) -> tuple[Array, float]:
    """Return the (C, S, S) traces, and the number of sites that the terms leave free."""
    pairs = np.triu_indices(len(params), 1)
    traces, plain = np.zeros((len(pairs[0]), *[1 + random.size] * 2)), 0.0
    probes = trace_probes(random, problem.n_sites)
    cells = problem.n_sites + sum(term.whitening.nnz for term in random) / _PRODUCTS_PER_CELL
    size = max(int(_CELLS_PER_CHUNK / (cells * len(params))), 1)
    for some in np.split(probes, range(size, len(probes), size)):
        columns = np.array(_patterns(random, some))
        function = partial(_precision_times, problem.random, columns.reshape(-1, problem.n_sites))
        (right,) = map_species(function, (weights, params.random), options, in_step=True)
        right = right.reshape(len(params), *columns.shape)
        for s, left in enumerate(_patterns(random, right[:, 0])):
            for t in range(s + 1):
                part = left.reshape(len(params), -1) @ right[:, t].reshape(len(params), -1).T
                traces[:, s, t] += (part + part.T)[pairs] / 2
                traces[:, t, s] = traces[:, s, t]
        plain = plain + np.einsum("sci,tci->st", columns, columns)
    return traces, float(1 / _inverse(np.asarray(plain)[None])[0, 0, 0])


def trace_probes(random: RandomTerms, n_sites: int) -> Array:
    """(c, n): columns whose outer products add up to the identity, within each independent unit.

    Beyond 64 sites in a unit they do so only on average, which changes a trace by about 1%.
    """
    units = min((term.units for term in random), key=lambda units: len(units.sizes))
    if not all(term.units.is_constant(units.codes) for term in random):
        units = Grouping(np.zeros(n_sites, dtype=int))
    places = np.empty(n_sites, dtype=int)
    places[units.order] = np.arange(n_sites) - np.repeat(
        np.cumsum(units.sizes) - units.sizes, units.sizes
    )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], n_sites)
    return (
        places % _MOST_PROBES == np.arange(min(units.sizes.max(), _MOST_PROBES))[:, None]
    ) * signs


def _precision_times(
    random: RandomTerms, columns: Array, weights: Array, values: Array
) -> tuple[Array]:
    tiled = np.tile(columns, (len(weights), 1, 1))
    return (weights[:, None] * MixedLikelihood(random).residuals(weights, values, tiled),)


def _inverse(matrices: Array) -> Array:
    scale = 1 / np.sqrt(np.abs(np.einsum("css->cs", matrices)) + 1e-100)
    scale = scale[:, :, None] * scale[:, None]
    return np.linalg.inv(matrices * scale + 1e-9 * np.eye(matrices.shape[1])) * scale


def _n_within(problem: Problem) -> float:
    """Return about how many of the design's columns vary within the smallest groups."""
    groups = [term.grouping for term in problem.random if term.field is None]
    within = (float((g.centred(problem.design.T) ** 2).mean(axis=1).sum()) for g in groups)
    return min(within, default=problem.design.shape[1])
