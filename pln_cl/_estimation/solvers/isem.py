"""The default fit: few particles far from the maximum, then as many as the error calls for."""

from __future__ import annotations

from typing import Any

import numpy as np

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.points import MAX_PARTICLES, Stream, affordable_particles, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution, history_row
from pln_cl._estimation.solvers.ascent import Ascent
from pln_cl._estimation.solvers.marginal import fit_marginals
from pln_cl._utils.typing import Array

_START_GAIN = 0.25  # in log-likelihood; the joint fit moves a species further than that
_COARSE_UNTIL = 0.3  # standard errors from the maximum
_GOOD_ESS = 0.55  # a cell below this gets more particles in proportion
_MAX_BOOST = 16
# Two sets of points may disagree by this many standard errors on a species' own parameters.
_MAX_DISAGREEMENT = 0.08
_MAX_REFINEMENTS = 3
_MAX_PASS_COST = 2**27  # particles times block size; about half a second of one core
_N_REPLICATES = 8


def fit_isem(problem: Problem, start: Array | None, options: Options) -> Solution:
    """Maximise the composite likelihood by accelerated importance-sampling EM.

    The fit has converged when the next quasi-Newton step is shorter than ``options.tol`` standard
    errors. It is then checked on other points, and species that those would move get more
    particles.
    """
    if start is None:
        alone = fit_marginals(problem, tol=_START_GAIN, maxiter=30, n_threads=options.n_threads)
        start = problem.layout.join(alone.coef, np.diag(alone.variance))
    history: list[list[float]] = []

    def estep(n_particles: Array | int, stream: Stream = Stream.FIT) -> EStep:
        sampling = sobol_sampling(problem, n_particles, options.seed, stream)
        return EStep(problem, sampling, options.n_threads)

    def record() -> None:
        mean_particles = ascent.estep.sampling.n_particles.mean()
        history.append(
            history_row(ascent.point.loglike, ascent.distance, mean_particles, ascent.point.ess)
        )

    def climb(tol: float) -> bool:
        while not ascent.distance < tol and len(history) <= options.maxiter and ascent.advance():
            record()
            options.report(ascent.distance)
        return ascent.distance < tol

    base = options.n_particles or affordable_particles(problem, 2**20, 64, 2048)
    ascent = Ascent(estep(min(base, max(base // 4, 32))), start)
    record()
    climb(max(_COARSE_UNTIL, options.tol))
    boost = 2 ** np.ceil(np.log2(np.clip(_GOOD_ESS / ascent.point.ess, 1, _MAX_BOOST)))
    n_particles = np.minimum(base * boost, MAX_PARTICLES).astype(np.intc)

    for refinements_left in range(0 if options.n_particles else _MAX_REFINEMENTS, -1, -1):
        ascent.resample(estep(n_particles))
        converged = climb(options.tol)
        if not refinements_left or len(history) > options.maxiter:
            break
        more = _more_particles(ascent, estep(n_particles, Stream.CHECK), converged)
        if more is None:
            break
        n_particles = more

    history.pop()
    record()
    extras = {"ess": ascent.point.ess, "n_particles": n_particles, "secants": ascent.secants}
    return Solution(ascent.point.theta, converged, np.array(history), extras)


def _more_particles(ascent: Ascent, other: EStep, converged: bool) -> Array | None:
    """Return larger particle counts, if they are needed and can be afforded.

    A climb that stalls has met noise in the score, so then every block needs them.
    """
    blocks, n_particles = other.problem.blocks, other.sampling.n_particles
    noisy: Any = np.ones(len(blocks), dtype=bool)
    if converged:
        shift = ascent.solve(other.score(ascent.point.theta) - ascent.point.score)
        species = np.flatnonzero(ascent.point.curvature.species_sizes(shift) > _MAX_DISAGREEMENT)
        noisy = np.isin(blocks, species).any(axis=1)
    more = np.minimum(n_particles * np.where(noisy, 4, 1)[:, None], MAX_PARTICLES)
    affordable = max(_MAX_PASS_COST, 256 * blocks.size * other.problem.n_sites)
    if (more == n_particles).all() or more.sum(dtype=float) * blocks.shape[1] > affordable:
        return None
    return more.astype(np.intc)


def monte_carlo_shifts(problem: Problem, solution: Solution, seed: int, n_threads: int) -> Array:
    """Return rows whose spread is that of the estimates over seeds: the steps other points take."""

    def estep(*key: int) -> EStep:
        sampling = sobol_sampling(problem, solution.extras["n_particles"], seed, *key)
        return EStep(problem, sampling, n_threads)

    ascent = Ascent(estep(Stream.FIT), solution.theta, solution.extras["secants"])
    scores = [estep(Stream.CHECK, r).score(solution.theta) for r in range(_N_REPLICATES)]
    return np.array([ascent.solve(score) for score in scores - np.mean(scores, axis=0)])
