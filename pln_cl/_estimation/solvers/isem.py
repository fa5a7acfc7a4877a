"""The default fit: few particles far from the maximum, then as many as the error calls for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.points import MAX_PARTICLES, Stream, affordable_particles, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution, history_row
from pln_cl._estimation.solvers.ascent import Ascent
from pln_cl._estimation.solvers.barrier import STRENGTH, smooth_positive
from pln_cl._estimation.species import MAX_STEPS, derivatives, fit_species
from pln_cl._utils.typing import Array

_START_TOLERANCE = 0.7  # in standard errors; the joint fit moves further anyway
_START_SHRINKAGE = 0.1  # a start on the boundary would be slow to leave it
_COARSE_UNTIL = 0.3  # standard errors from the maximum
_FEWEST_PARTICLES = 64  # with fewer, a cell's proposal is most of its cost
_GOOD_ESS = 0.55  # a cell below this gets more particles in proportion
_MAX_BOOST = 16
# Two sets of points may disagree by this many standard errors on a species' own parameters.
_MAX_DISAGREEMENT = 0.06
_MAX_REFINEMENTS = 3
_MAX_PASS_COST = 2**27  # particles times block size; about half a second of one core
_N_REPLICATES = 8


def fit_isem(problem: Problem, start: Array | None, options: Options) -> Solution:
    """Maximise the composite likelihood by accelerated importance-sampling EM.

    Near the maximum the score is checked on other points, and species that those would move get
    more particles. The fit has converged when the next quasi-Newton step is shorter than
    ``options.tol`` standard errors.
    """
    if start is None:
        rough = Options(MAX_STEPS, _START_TOLERANCE, n_threads=options.n_threads)
        start = joint_start(problem, fit_species(problem, rough).params)
    history: list[list[float]] = []

    def estep(n_particles: Array | int, stream: Stream = Stream.FIT) -> EStep:
        sampling = sobol_sampling(problem, n_particles, options.seed, stream)
        return EStep(problem, sampling, options.n_threads)

    def record() -> None:
        n_particles = ascent.estep.sampling.n_particles.mean()
        history.append(history_row(ascent.point.loglike, ascent.distance, n_particles, ascent.ess))

    def climb(tol: float) -> bool:
        while not (ascent.distance < tol if tol > options.tol else ascent.is_within(options.tol)):
            if len(history) > options.maxiter or not ascent.advance():
                return False
            record()
            options.report(ascent.distance)
        return True

    base = options.n_particles or affordable_particles(problem, 2**20, _FEWEST_PARTICLES, 2048)
    ascent = Ascent(estep(min(base, max(base // 4, _FEWEST_PARTICLES))), start)
    record()
    climb(_COARSE_UNTIL)
    boost = 2 ** np.ceil(np.log2(np.clip(_GOOD_ESS / ascent.ess, 1, _MAX_BOOST)))
    n_particles = np.minimum(base * boost, MAX_PARTICLES).astype(np.intc)
    ascent.resample(estep(n_particles))

    # Each block's score on other points, less that on its own; redone if its particles change.
    disagreement = np.zeros_like(ascent.point.block_score)
    changed = np.arange(len(problem.blocks))
    for _ in range(0 if options.n_particles else _MAX_REFINEMENTS):
        noisy = np.arange(len(problem.blocks))  # a climb that stalls has met noise in the score
        if climb(_COARSE_UNTIL):
            other = estep(n_particles, Stream.CHECK).totals(ascent.point.theta, changed)
            disagreement[changed] = other.score - ascent.point.block_score[changed]
            noisy = _noisy_blocks(ascent, disagreement)
        more = _more_particles(problem, n_particles, noisy)
        if more is None and not climb(options.tol):
            more = _more_particles(problem, n_particles, np.arange(len(problem.blocks)))
        if more is None or len(history) > options.maxiter:
            break
        n_particles, changed = more, ascent.resample(estep(more))
    converged = climb(options.tol)

    history.pop()
    record()
    extras = {"ess": ascent.ess, "n_particles": n_particles, "secants": ascent.secants}
    return Solution(ascent.point.theta, converged, np.array(history), extras)


def joint_start(problem: Problem, params: SpeciesParams) -> Array:
    """Return each species' own fit, with the correlations of their scores, shrunk."""
    weights = derivatives(problem.counts, problem.offset, problem.design, params).mu_mu
    # This is about where the joint fit's barrier holds a variance that would be zero.
    floor = np.minimum(2 * STRENGTH / ((weights**2).sum(axis=1) + 1e-300), 1)
    params = replace(params, variance=smooth_positive(params.variance, floor))
    coef, variance = params.coef, params.variance
    scores = derivatives(problem.counts, problem.offset, problem.design, params).mu
    scores = scores * np.sqrt(variance / ((scores**2).sum(axis=1) + 1e-300))[:, None]
    sigma = (1 - _START_SHRINKAGE) * scores @ scores.T
    np.fill_diagonal(sigma, variance)
    return problem.layout.join(coef, sigma)


def _noisy_blocks(ascent: Ascent, disagreement: Array) -> Array:
    """Return the blocks of the species that a (C, q) change in the scores would move too far."""
    problem = ascent.estep.problem
    shift = ascent.solve(problem.scatter(disagreement * problem.weights[:, None]))
    species = np.flatnonzero(np.diag(ascent.curvature.sizes(shift)) > _MAX_DISAGREEMENT)
    return np.flatnonzero(np.isin(problem.blocks, species).any(axis=1))


def _more_particles(problem: Problem, n_particles: Array, blocks: Array) -> Array | None:
    """Return four times the particles for some blocks, if there are any and it can be afforded."""
    more = n_particles.copy()
    more[blocks] = np.minimum(4 * more[blocks], MAX_PARTICLES)
    affordable = max(_MAX_PASS_COST, 256 * problem.blocks.size * problem.n_sites)
    if (more == n_particles).all() or more.sum(dtype=float) * problem.blocks.shape[1] > affordable:
        return None
    return more


def monte_carlo_shifts(problem: Problem, solution: Solution, seed: int, n_threads: int) -> Array:
    """Return the steps that other points would take. They vary as the estimates do over seeds."""

    def estep(*key: int) -> EStep:
        sampling = sobol_sampling(problem, solution.extras["n_particles"], seed, *key)
        return EStep(problem, sampling, n_threads)

    ascent = Ascent(estep(Stream.FIT), solution.theta, solution.extras["secants"])
    scores = [estep(Stream.CHECK, r).score(solution.theta) for r in range(_N_REPLICATES)]
    return np.array([ascent.solve(score) for score in scores - np.mean(scores, axis=0)])
