"""The Godambe covariance inv(H) J inv(H), from scores at observed or simulated sites.

Here H and J are sums over sites, where the paper's are means. J = S S' is never formed: the
columns of inv(H) S are each site's influence on the estimates, and covariances are their products.

References
----------
Godambe (1960), Annals of Mathematical Statistics 31, 1208-1211.
Varin, Reid and Firth (2011), Statistica Sinica 21, 5-42.
Varin and Vidoni (2005), Biometrika 92, 519-528: the effective dimension.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.points import Stream, affordable_particles, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.scores import Scores, SiteScores, site_scores
from pln_cl._inference.covariance.sensitivity import Sensitivity
from pln_cl._inference.draws import smooth_draw
from pln_cl._utils.typing import Array

# Scores come in batches, each with its own random stream: a change of size changes the draws. If
# they are too large to keep, they are computed again whenever they are needed.
_BYTES_PER_STREAM, _MOST_BYTES_KEPT = 2**27, 2**29
# Above this latent variance, noise in a score from few particles would pass for information.
_LARGE_VARIANCE = 15
_MOST_NOISE_RATIO = 10  # a correction beyond this would be noise itself

Adjust = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Godambe:
    """The covariance ``factor * M inv(H) S S' inv(H) M'``, with M the ``correction``."""

    sensitivity: Sensitivity
    scores: Scores
    factor: float
    correction: sparse.csr_array

    def cov(self, contrasts: sparse.csr_array) -> Array:
        return sum((U @ U.T for U in self._influences(contrasts)), np.zeros(()))

    def variances(self, contrasts: sparse.csr_array) -> Array:
        return sum((np.einsum("ai,ai->a", U, U) for U in self._influences(contrasts)), np.zeros(()))

    def naive_cov(self, contrasts: sparse.csr_array) -> Array:
        """Return what the covariance would be if J were H."""
        return self.sensitivity.inverse(contrasts @ self.correction)

    def _influences(self, contrasts: sparse.csr_array) -> Iterator[Array]:
        solve = self.sensitivity.solver(contrasts @ self.correction * np.sqrt(self.factor))
        return map(solve, self.scores)


@dataclass(frozen=True, eq=False)
class AtEstimate:
    """A problem and its parameters, from which each kind of Godambe matrix is computed."""

    problem: Problem
    theta: Array
    seed: int
    n_threads: int

    @classmethod
    def of(cls, problem: Problem, solution: Solution, options: Options) -> AtEstimate:
        return cls(problem, solution.theta, options.seed, options.n_threads)

    def observed(self) -> Godambe:
        """Return the paper's H and J, from the observed scores."""
        scores = self.summed_scores(np.arange(self.problem.n_sites))
        return Godambe(
            Sensitivity(self.problem, scores.outer), scores, 1.0, _identity(self.problem)
        )

    def simulated(self, n_tables: int | None = None) -> Godambe:
        """Return the paper's H and J over tables simulated from the fit, at the observed design."""
        problem = self.problem
        n_tables = n_tables or default_tables(problem)
        sites = np.tile(np.arange(problem.n_sites), n_tables)
        parts = np.array_split(sites, -(-self._bytes(len(sites)) // _BYTES_PER_STREAM))
        batches = [partial(self._simulate, part, number) for number, part in enumerate(parts)]
        scores = Scores(batches, self._bytes(len(sites)) <= _MOST_BYTES_KEPT)
        sensitivity = Sensitivity(problem, scores.outer / n_tables)
        return Godambe(sensitivity, scores, 1 / n_tables, _noise_correction(problem, scores))

    def effective_dim(self) -> float:
        """Return tr(J inv(H)) from the observed scores."""
        problem = self.problem
        if len(problem.blocks) == 1:  # J is the weight times H, even where H is singular
            return float(problem.weights[0] * problem.n_identified)
        godambe = self.observed()
        solve = godambe.sensitivity.solver(_identity(problem))
        return float(sum(np.vdot(scores, solve(scores)) for scores in godambe.scores))

    def _bytes(self, n_sites: int) -> int:
        return 8 * n_sites * self.problem.layout.size

    def summed_scores(self, groups: Array, adjust: Adjust | None = None) -> Scores:
        """Return the observed scores, summed within each of the (n,) ``groups``."""
        size = self._bytes(len(groups))
        parts = np.array_split(
            np.arange(groups.max() + 1), min(-(-size // _BYTES_PER_STREAM), groups.max() + 1)
        )
        return Scores(
            [partial(self._observe, groups, part, adjust) for part in parts],
            size <= _MOST_BYTES_KEPT,
        )

    def _observe(self, groups: Array, wanted: Array, adjust: Adjust | None) -> SiteScores:
        sites = np.flatnonzero(np.isin(groups, wanted))
        sites = sites[np.argsort(groups[sites], kind="stable")]
        part = self.problem.at_sites(sites)
        n_particles = affordable_particles(self.problem, 2**23, 128, 8192)
        sampling = sobol_sampling(part, n_particles, self.seed, Stream.LIKELIHOOD)
        found = site_scores(EStep(part, sampling, self.n_threads), self.theta)
        scores = found.scores
        if len(wanted) < len(sites):
            scores = np.add.reduceat(scores, np.searchsorted(groups[sites], wanted), axis=1)
        return found._replace(scores=adjust(scores, wanted) if adjust else scores)

    def _simulate(self, sites: Array, number: int) -> SiteScores:
        part = self.problem.at_sites(sites)
        sigma = part.layout.sigma(self.theta)
        rng = np.random.default_rng((self.seed, Stream.SIMULATION, number))
        part = replace(part, counts=smooth_draw(part.mu(self.theta), sigma, rng))
        n_particles = 32 if np.diag(sigma).max() < _LARGE_VARIANCE and len(part.blocks) > 3 else 128
        sampling = sobol_sampling(part, n_particles, self.seed, Stream.FIT)
        return site_scores(EStep(part, sampling, self.n_threads), self.theta)


def default_tables(problem: Problem) -> int:
    """Return how many tables to simulate: their sites must far outnumber a block's parameters."""
    affordable = min(200_000 // problem.blocks.size, 20_000)
    n_sites = max(1000, affordable, 25 * problem.block_layout.size)
    return max(-(-n_sites // problem.n_sites), 10)


def _identity(problem: Problem) -> sparse.csr_array:
    return sparse.eye_array(problem.layout.size, format="csr")


def _noise_correction(problem: Problem, scores: Scores) -> sparse.csr_array:
    """Return the M that takes most of the simulation's noise out of the coefficients' covariance.

    A species' squared scores and its curvature have the same expectation, but the curvature hardly
    varies from table to table. M is as if its scores were rescaled to make the two agree.
    """
    places, weights = problem.block_layout.coef_index, problem.weights[:, None, None, None]
    noisy = problem.sum_by_species(
        scores.outer[:, places[:, :, None], places[:, None, :]] * weights
    )
    steady = problem.sum_by_species(scores.curvature * weights)
    size = np.einsum("jaa->j", noisy)[:, None, None]
    ridge = size * (problem.unidentified_coef + 1e-10 * np.eye(problem.layout.n_columns))
    root = np.linalg.cholesky(noisy + ridge)
    inverse = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse @ (steady + ridge) @ inverse.mT)
    ratios = np.clip(ratios, 1 / _MOST_NOISE_RATIO, _MOST_NOISE_RATIO)
    parts = inverse.mT @ (axes / np.sqrt(ratios)[:, None, :]) @ axes.mT @ root.mT
    coef = sparse.bsr_array((parts, np.arange(len(parts)), np.arange(len(parts) + 1)))
    rest = sparse.eye_array(problem.layout.size - problem.layout.n_coef)
    return sparse.block_diag([coef, rest], format="csr")
