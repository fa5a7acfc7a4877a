"""Each species on its own: its likelihood by quadrature, and that likelihood's maximum.

Work goes in chunks of species that do not depend on the threads or workers, so time and memory are
linear in the cells, and the results are the same bits however they are spread.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.problem import Problem, weighted_gram
from pln_cl._estimation.solution import Options
from pln_cl._kernel import Groups, Species, count_derivatives
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array

# The last step is taken too, so the estimates are good to about this squared, in standard errors.
TOLERANCE = 1e-3
MAX_STEPS = 200
ROUNDING = 1e-4  # of a log-likelihood, from the quadrature and the stopping rule
_CELLS_PER_CHUNK = 2**14


class SpeciesFits(NamedTuple):
    """One-species fits."""

    params: Array  # (p, d + r): the coefficients, the variance and any group variance
    loglike: Array  # (p,): less that of Poissons whose means are the counts
    distance: Array  # (p,): the last step, in standard errors
    n_steps: Array  # (p,)


class Derivatives(NamedTuple):
    """Each count's log-likelihood as in SpeciesFits, scores, and minus its second derivatives."""

    loglike: Array
    mu: Array
    variance: Array
    mu_mu: Array
    mu_variance: Array
    variance_variance: Array

    def information(self, design: Array) -> Array:
        return information(design, self.mu_mu, self.mu_variance, self.variance_variance)


class GroupDerivatives(NamedTuple):
    """The same for m species with a random intercept u, which is integrated out."""

    mu: Array  # (m, n): the mean over u of each count's score
    mu_mu: Array  # (m, n): likewise
    loglike: Array  # (m, G)
    effects: Array  # (m, G): E[u]
    scores: Array  # (m, G, d + 2)
    information: Array  # (m, d + 2, d + 2)


def map_species(
    function: Callable[..., Sequence[Array]],
    arrays: Sequence[Array],
    options: Options,
    description: str = "species",
) -> list[Array]:
    """Call a function on chunks of the arrays' rows, and join each of its results.

    The first array is (p, n).
    """
    n_species, n_sites = arrays[0].shape
    n_chunks = max(min(-(-n_species * n_sites // _CELLS_PER_CHUNK), n_species), 1)
    chunks = list(zip(*(np.array_split(array, n_chunks) for array in arrays), strict=True))
    run, disp = partial(_on_chunk, function), options.disp
    parts = parallel_map(run, chunks, options.n_jobs, disp, description, "chunk", options.n_threads)
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def _on_chunk(function: Callable[..., Sequence[Array]], chunk: Sequence[Array]) -> Sequence[Array]:
    return function(*map(np.ascontiguousarray, chunk))


def fit_species(problem: Problem, options: Options, start: Array | None = None) -> SpeciesFits:
    """Maximise each species' own likelihood. A row of NaN in ``start`` gets the default start."""
    if start is None:
        start = np.full(problem.layout.species_index.shape, np.nan)
    maximise = partial(
        _maximise,
        np.ascontiguousarray(problem.design),
        problem.groups,
        options.tol,
        options.maxiter,
    )
    arrays = problem.counts, problem.offset, problem.unidentified_coef, start
    return SpeciesFits(*map_species(maximise, arrays, options, "fitting"))


def _maximise(
    design: Array,
    groups: Array | None,
    tol: float,
    maxiter: int,
    counts: Array,
    offset: Array,
    unidentified: Array,
    start: Array,
) -> SpeciesFits:
    if (new := np.isnan(start).any(axis=1)).any():
        start = start.copy()
        first = rough_start(counts[new], offset[new], design, unidentified[new])
        if groups is not None:  # a fit without groups is far cheaper; they share its variance
            first = Species(counts[new], offset[new], design, None).maximise(first, 0.3, MAX_STEPS)
            first = np.column_stack([first[:, :-4], first[:, -4] / 2, first[:, -4] / 2])
        start[new] = first
    found = Species(counts, offset, design, groups).maximise(start, tol, maxiter)
    # With few groups, a group variance of zero can be a peak and a large one a higher peak.
    if groups is not None and len(edge := np.flatnonzero(found[:, -4] == 0)):
        start = found[edge, :-3]
        start[:, -1] = 3 + start[:, -2]
        other = Species(counts[edge], offset[edge], design, groups).maximise(start, tol, maxiter)
        higher = other[:, -3] > found[edge, -3] + ROUNDING
        found[edge[higher]] = other[higher]
    coef = found[:, : design.shape[1]]
    coef -= np.einsum("jab,jb->ja", unidentified, coef)
    return SpeciesFits(found[:, :-3], *found[:, -3:].T)


def rough_start(counts: Array, offset: Array, design: Array, unidentified: Array) -> Array:
    """Regress log(y + 1/2) on the design, then lower it so that the presences are about right."""
    seen = (offset > -np.inf).astype(float)
    n_seen = np.maximum(seen.sum(axis=1), 1)
    inverse = np.linalg.inv(weighted_gram(seen, design) + unidentified)

    def regress(response: Array) -> Array:
        return np.einsum("jab,jb->ja", inverse, (response * seen) @ design)

    response = np.log(counts + 0.5) - np.where(seen, offset, 0)
    variance = ((response - regress(response) @ design.T) ** 2 * seen).sum(axis=1) / n_seen
    present = np.clip((counts > 0).sum(axis=1) / n_seen, 1e-3, 0.5)
    coef = regress(response + np.log(2 * present)[:, None])
    return np.column_stack([coef, np.maximum(variance, 0.3)])


def derivatives(counts: Array, offset: Array, design: Array, params: Array) -> Derivatives:
    """Return (m, n) derivatives at (m, d + 1) parameters; zeros where the offset is -inf."""
    return at_cells(counts, offset + params[:, :-1] @ design.T, params[:, -1])


def at_cells(counts: Array, mu: Array, variance: Array) -> Derivatives:
    """Return the same at (m, n) values of mu, with a variance for each species or each cell."""
    return Derivatives(*count_derivatives(*map(np.ascontiguousarray, (counts, mu, variance))))


def group_derivatives(
    counts: Array, offset: Array, design: Array, groups: Array, params: Array
) -> GroupDerivatives:
    """Return derivatives at (m, d + 2) parameters."""
    arrays = map(np.ascontiguousarray, (counts, offset, params))
    cells, by_group, matrix = Groups(design, groups).derivatives(*arrays)
    return GroupDerivatives(
        cells[:, 0], cells[:, 1], by_group[..., 0], by_group[..., 1], by_group[..., 2:], matrix
    )


def cell_scores(problem: Problem, params: Array, options: Options) -> Array:
    """(2, p, n): each cell's score in mu and its weight, with or without groups."""
    function = partial(_cell_scores, problem.design, problem.groups)
    return np.array(map_species(function, (problem.counts, problem.offset, params), options))


def _cell_scores(
    design: Array, groups: Array | None, counts: Array, offset: Array, params: Array
) -> tuple[Array, Array]:
    if groups is not None:
        return group_derivatives(counts, offset, design, groups, params)[:2]
    cells = derivatives(counts, offset, design, params)
    return cells.mu, cells.mu_mu


def information(design: Array, mu_mu: Array, mu_variance: Array, variance_variance: Array) -> Array:
    """(m, d + 1, d + 1): sum the cells' information on each species' coefficients and variance."""
    cross = (mu_variance @ design)[:, :, None]
    corner = variance_variance.sum(axis=1)[:, None, None]
    return np.block([[weighted_gram(mu_mu, design), cross], [cross.mT, corner]])


def site_scores(cells: Derivatives, design: Array) -> Array:
    """(m, d + 1, n): each site's term of each species' score."""
    return np.concatenate([cells.mu[:, None] * design.T, cells.variance[:, None]], axis=1)


def exact_options(options: Options) -> Options:
    """Return settings for the fits inside a test, which a fit's own tolerance must not loosen."""
    spread = options.n_threads, options.n_jobs, None if options.disp else options.disp
    return Options(MAX_STEPS, TOLERANCE, options.seed, None, *spread)
