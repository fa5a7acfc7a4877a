"""Each species on its own: its likelihood by quadrature, and that likelihood's maximum.

Work goes in chunks of species that do not depend on the threads or workers, so time and memory are
linear in the cells, and the results are the same bits however they are spread.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.grouping import Grouping, is_by_levels
from pln_cl._estimation.mixed.likelihood import MixedLikelihood, mixed_cells
from pln_cl._estimation.mixed.newton import MixedSpecies
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem, weighted_gram
from pln_cl._estimation.solution import Options
from pln_cl._kernel import Species, count_derivatives
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array

# The last step is taken too, so the estimates are good to about this squared, in standard errors.
TOLERANCE = 1e-3
MIXED_TOLERANCE = 0.01  # with random terms, whose likelihood is itself no better than that
MAX_STEPS = 200
ROUNDING = 1e-4  # of a log-likelihood, from the quadrature and the stopping rule
_CELLS_PER_CHUNK = 2**14
# With random terms a chunk's species share the kernel's lanes, so chunks are larger.
_LANES, _FEWEST_CHUNKS, _CELLS_IN_STEP = 8, 2, (2**13, 2**16)
_FEW_LEVELS, _FEW_COLUMNS = 20, 4
# The tolerance of a climb that only looks for a second peak, and a gain that it can still tell.
_SCOUTING, _HIGHER = 0.4, 0.02


class SpeciesFits(NamedTuple):
    """One-species fits."""

    params: SpeciesParams
    loglike: Array  # (p,): less that of Poissons whose means are the counts
    distance: Array  # (p,): the last step, in standard errors
    n_steps: Array  # (p,)

    def of_species(self, species: Array) -> SpeciesFits:
        return SpeciesFits(self.params[species], *(part[species] for part in self[1:]))

    def replaced(self, species: Array, other: SpeciesFits) -> SpeciesFits:
        """Return the fits, with other ones for some species."""
        rows, *outcome = (part.copy() for part in (self.params.flat, *self[1:]))
        for part, new in zip((rows, *outcome), (other.params.flat, *other[1:]), strict=True):
            part[species] = new
        return SpeciesFits(SpeciesParams.of(rows, self.params.coef.shape[1]), *outcome)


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


def map_species(
    function: Callable[..., Sequence[Array]],
    arrays: Sequence[Any],
    options: Options,
    description: str = "species",
    in_step: bool = False,
    depth: int = 1,
) -> list[Array]:
    """Call a function on chunks of the arrays' rows, and join each of its results.

    The first array is (p, n); the others may be SpeciesParams. ``in_step`` is for random terms,
    where a function may hold ``depth`` numbers for each cell.
    """
    n_species, n_sites = arrays[0].shape
    size = -(-max(n_species, 1) // max(-(-n_species * n_sites // _CELLS_PER_CHUNK), 1))
    if in_step:
        cells = np.clip(n_species * n_sites // _FEWEST_CHUNKS, *_CELLS_IN_STEP)
        cells = min(cells, max(_CELLS_IN_STEP[1] // depth, _CELLS_IN_STEP[0]))  # for the cache
        size = -(-int(cells) // (n_sites * _LANES)) * _LANES
    chunks = [[part[j : j + size] for part in arrays] for j in range(0, max(n_species, 1), size)]
    run, disp = partial(_on_chunk, function), options.disp
    parts = parallel_map(run, chunks, options.n_jobs, disp, description, options.n_threads)
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def _on_chunk(function: Callable[..., Sequence[Array]], chunk: Sequence[Any]) -> Sequence[Array]:
    return function(*(np.ascontiguousarray(x) if isinstance(x, np.ndarray) else x for x in chunk))


def fit_species(
    problem: Problem,
    options: Options,
    start: SpeciesParams | None = None,
    enough: Array | float = np.inf,
) -> SpeciesFits:
    """Maximise each species' own likelihood. One with NaN in ``start`` gets the default start.

    No second peak is sought for a species whose log-likelihood is above ``enough``.
    """
    rows = np.full(problem.layout.species_index.shape, np.nan) if start is None else start.flat
    design, random = np.ascontiguousarray(problem.design), problem.random
    maximise = partial(_maximise, design, random, problem.cell, options.tol, options.maxiter)
    arrays = problem.counts, problem.offset, problem.first_stand_ins, problem.unidentified_coef
    more = np.full(len(rows), enough), rows
    rows, *outcome = map_species(maximise, (*arrays, *more), options, "fitting", bool(random))
    return SpeciesFits(SpeciesParams.of(rows, design.shape[1]), *outcome)


def climber(
    counts: Array,
    offset: Array,
    design: Array,
    random: RandomTerms,
    cell: Cell,
    stand_ins: Array | None = None,
) -> Species | MixedSpecies:
    """Return what maximises and profiles some species' likelihoods."""
    if random:
        return MixedSpecies(counts, offset, design, random, cell, stand_ins)
    rows = Grouping.of_design(design).codes if design.shape[1] > _FEW_COLUMNS else None
    return Species(counts, offset, design, cell, rows)


def _maximise(
    design: Array,
    random: RandomTerms,
    cell: Cell,
    tol: float,
    maxiter: int,
    counts: Array,
    offset: Array,
    stand_ins: Array,
    unidentified: Array,
    enough: Array,
    start: Array,
) -> list[Array]:
    def climb(species: Array | slice, start: Array, tol: float = tol) -> SpeciesFits:
        found = climber(counts[species], offset[species], design, random, cell, stand_ins[species])
        return _read(found.maximise(start, tol, maxiter), design)

    if (new := np.isnan(start).any(axis=1)).any():
        start, stand_ins = start.copy(), stand_ins * ~np.reshape(new, (-1, 1, 1))
        start[new] = _first_guess(counts[new], offset[new], design, unidentified[new], random, cell)
    if cell is Cell.PRESENCE:
        start = replace(
            SpeciesParams.of(start, design.shape[1]), variance=np.zeros(len(start))
        ).flat
    found = climb(slice(None), start)

    # With few groups, a variance of zero can be a peak and a large one a higher peak.
    few = np.array([term.n_levels <= _FEW_LEVELS for term in random], bool)[random.entry_terms]
    at_zero = (found.params.random == 0) & few & random.is_variance
    if len(edge := np.flatnonzero(at_zero.any(axis=1) & (found.loglike < enough))):
        old = found.params[edge]
        raised = old.random + at_zero[edge] * (3 + old.variance[:, None])
        scout = climb(
            edge, replace(old, random=raised).flat, max(tol, _SCOUTING * is_by_levels(design))
        )
        # Most come straight back, and need not be followed to the end.
        is_away = ((scout.params.components == 0) != (old.components == 0)).any(axis=1)
        is_away |= scout.loglike > found.loglike[edge] + _HIGHER
        if len(edge := edge[is_away]):
            other = climb(edge, scout.params[is_away].flat)
            higher = (other.loglike > found.loglike[edge] + ROUNDING) & (other.distance < tol)
            found = found.replaced(edge[higher], other.of_species(higher))
    coef = found.params.coef - np.einsum("jab,jb->ja", unidentified, found.params.coef)
    return [replace(found.params, coef=coef).flat, *found[1:]]


def _read(found: Array, design: Array) -> SpeciesFits:
    return SpeciesFits(SpeciesParams.of(found[:, :-3], design.shape[1]), *found[:, -3:].T)


def _first_guess(
    counts: Array,
    offset: Array,
    design: Array,
    unidentified: Array,
    random: RandomTerms,
    cell: Cell,
) -> Array:
    start = rough_start(counts, offset, design, unidentified).flat
    if cell is Cell.PRESENCE:
        start = np.zeros(start.shape)
    if not random:
        return start
    # A fit without the random terms is far cheaper. They get half of its variance.
    alone = climber(counts, offset, design, RandomTerms(), cell)
    plain = _read(alone.maximise(start, 0.3, MAX_STEPS), design).params
    half = np.maximum(plain.variance, 2 if cell is Cell.PRESENCE else 0.02) / 2
    shares = random.is_variance / random.is_variance.sum()
    return SpeciesParams(plain.coef, half, np.outer(half, shares)).flat


def rough_start(counts: Array, offset: Array, design: Array, unidentified: Array) -> SpeciesParams:
    """Regress log(y + 1/2) on the design, then lower it so that the presences are about right."""
    seen = (offset > -np.inf).astype(float)
    n_seen = np.maximum(seen.sum(axis=1), 1)
    # The ridge is for a spline, whose tail can touch the cells too lightly to be inverted.
    ridge = 1e-13 * len(design) * np.eye(design.shape[1])
    inverse = np.linalg.inv(weighted_gram(seen, design) + unidentified + ridge)

    def regress(response: Array) -> Array:
        return np.einsum("jab,jb->ja", inverse, (response * seen) @ design)

    response = np.log(counts + 0.5) - np.where(seen, offset, 0)
    variance = ((response - regress(response) @ design.T) ** 2 * seen).sum(axis=1) / n_seen
    present = np.clip((counts > 0).sum(axis=1) / n_seen, 1e-3, 0.5)
    coef = regress(response + np.log(2 * present)[:, None])
    return SpeciesParams(coef, np.maximum(variance, 0.3), np.empty((len(coef), 0)))


def derivatives(
    counts: Array, offset: Array, design: Array, params: SpeciesParams, cell: Cell = Cell.COUNT
) -> Derivatives:
    """Return (m, n) derivatives, without random terms; zeros where the offset is -inf."""
    return at_cells(counts, offset + params.coef @ design.T, params.variance, cell)


def at_cells(counts: Array, mu: Array, variance: Array, cell: Cell = Cell.COUNT) -> Derivatives:
    """Return the same at (m, n) values of mu, with a variance for each species or each cell."""
    counts, mu, variance = map(np.ascontiguousarray, (counts, mu, variance))
    return Derivatives(*count_derivatives(counts, mu, variance, cell))


def cell_scores(problem: Problem, params: SpeciesParams, options: Options) -> list[Array]:
    """(p, n) twice: each cell's score in mu, and its weight given any random effects."""
    function = partial(_cell_scores, problem.design, problem.random, problem.cell)
    arrays = problem.counts, problem.offset, params
    return map_species(function, arrays, options, in_step=bool(problem.random))


def _cell_scores(
    design: Array,
    random: RandomTerms,
    cell: Cell,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
) -> tuple[Array, Array]:
    if random:
        mixed = mixed_cells(random, design, counts, offset, params, cell)
        return mixed.score, mixed.weight
    cells = derivatives(counts, offset, design, params, cell)
    return cells.mu, cells.mu_mu


def coef_information(problem: Problem, params: SpeciesParams, weights: Array) -> Array:
    """(p, d, d): the information on the coefficients, given the weights of `cell_scores`."""
    if not problem.random:
        return weighted_gram(weights, problem.design)
    return MixedLikelihood(problem.random).information(weights, params.random, problem.design)


def information(design: Array, mu_mu: Array, mu_variance: Array, variance_variance: Array) -> Array:
    """(m, d + 1, d + 1): sum the cells' information on each species' coefficients and variance."""
    cross = (mu_variance @ design)[:, :, None]
    corner = variance_variance.sum(axis=1)[:, None, None]
    return np.block([[weighted_gram(mu_mu, design), cross], [cross.mT, corner]])


def site_scores(cells: Derivatives, design: Array) -> Array:
    """(m, d + 1, n): each site's term of each species' score."""
    return np.concatenate([cells.mu[:, None] * design.T, cells.variance[:, None]], axis=1)


def exact_options(options: Options, problem: Problem) -> Options:
    """Return settings for the fits inside a test, which a fit's own tolerance must not loosen."""
    tol = MIXED_TOLERANCE if problem.random else TOLERANCE
    spread = options.n_threads, options.n_jobs, options.inner_disp
    return Options(MAX_STEPS, tol, options.seed, None, *spread)
