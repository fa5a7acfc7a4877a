"""The Godambe covariance inv(H) J inv(H), from scores at observed or simulated sites.

Here H and J are sums over sites, where the paper's are means. J = S S' is never formed: the
columns of inv(H) S are each site's influence on the estimates, and covariances are their products.

References
----------
Godambe (1960), Annals of Mathematical Statistics 31, 1208-1211.
Varin, Reid and Firth (2011), Statistica Sinica 21, 5-42.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.points import Stream, affordable_particles, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.control import noise_correction
from pln_cl._inference.covariance.scores import Scores, SiteScores, site_scores
from pln_cl._inference.covariance.sensitivity import Sensitivity
from pln_cl._inference.covariance.simulation import SimulatedSites, default_sites, simulate_sites
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array

# Scores come in batches. If they are too large to keep, they are computed again whenever they are
# needed. Simulated ones that fill more than a batch are held in single precision.
_BYTES_PER_BATCH, _MOST_BYTES_KEPT = 2**27, 2**30
_SITES_PER_PANEL = 128  # few enough for the cache, and enough for a dense product's full speed
# Above this latent variance, noise in a score from few particles would pass for information.
_LARGE_VARIANCE = 15

Adjust = Callable[[Array, Array], Array]


@dataclass(frozen=True, eq=False)
class Godambe:
    """The covariance ``M inv(H) S S' inv(H) M'``, with M the ``correction``."""

    sensitivity: Sensitivity
    scores: Scores
    correction: sparse.csr_array
    n_threads: int

    def cov(self, contrasts: sparse.csr_array) -> Array:
        return self._sum(contrasts, lambda U: U @ U.T)

    def variances(self, contrasts: sparse.csr_array) -> Array:
        return self._sum(contrasts, lambda U: np.einsum("ai,ai->a", U, U))

    def naive_cov(self, contrasts: sparse.csr_array) -> Array:
        """Return what the covariance would be if J were H."""
        return self.sensitivity.inverse(contrasts @ self.correction)

    def _sum(self, contrasts: sparse.csr_array, work: Callable[[Array], Array]) -> Array:
        """Sum ``work`` of the sites' influences on the contrasts, over panels of sites."""
        scaled = contrasts @ self.correction
        solve, total = self.sensitivity.solver(scaled, self.scores.n_columns), np.zeros(())

        def run(panel: Array) -> Array:
            return work(solve(np.ascontiguousarray(panel, dtype=float)))

        for scores in self.scores:
            panels = np.array_split(scores, -(-scores.shape[1] // _SITES_PER_PANEL), axis=1)
            total = sum(thread_map(run, panels, self.n_threads), total)
        return total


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
        sensitivity = Sensitivity(self.problem, scores.outer)
        return Godambe(sensitivity, scores, _identity(self.problem), self.n_threads)

    def simulated(self, n_tables: int | None = None) -> Godambe:
        """Return the paper's H and J over sites simulated from the fit, at the observed design."""
        problem = self.problem
        return self.over_sites(n_tables * problem.n_sites if n_tables else default_sites(problem))

    def over_sites(self, n_kept: int) -> Godambe:
        """Return H and J over about ``n_kept`` simulated sites."""
        problem = self.problem
        simulated = simulate_sites(problem, self.theta, n_kept, self.seed, self.n_threads)
        size = self._bytes(n_kept)
        dtype, size = (np.float64, size) if size <= _BYTES_PER_BATCH else (np.float32, size // 2)
        n_batches = min(-(-size // _BYTES_PER_BATCH), len(simulated.sites))
        parts = np.array_split(np.arange(len(simulated.sites)), n_batches)
        batches = [partial(self._score, simulated, part, dtype) for part in parts]
        scores = Scores(batches, size <= _MOST_BYTES_KEPT)
        correction = noise_correction(problem, simulated, scores)
        return Godambe(Sensitivity(problem, scores.outer), scores, correction, self.n_threads)

    def _bytes(self, n_sites: int) -> int:
        return 8 * n_sites * self.problem.layout.size

    def summed_scores(self, groups: Array, adjust: Adjust | None = None) -> Scores:
        """Return the observed scores, summed within each of the (n,) ``groups``."""
        size, n_groups = self._bytes(len(groups)), groups.max() + 1
        parts = np.array_split(np.arange(n_groups), min(-(-size // _BYTES_PER_BATCH), n_groups))
        batches = [partial(self._observe, groups, part, adjust) for part in parts]
        return Scores(batches, size <= _MOST_BYTES_KEPT)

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

    def _score(self, simulated: SimulatedSites, which: Array, dtype: type) -> SiteScores:
        part = self.problem.at_sites(simulated.sites[which])
        part = replace(part, counts=simulated.counts.take(which, axis=1))
        large = np.diag(part.layout.sigma(self.theta)) >= _LARGE_VARIANCE
        noisy = (large[part.blocks] & (part.blocks >= 0)).any(axis=1) | (len(part.blocks) <= 3)
        n_particles = np.where(noisy, 128, 32)[:, None]
        sampling = sobol_sampling(part, n_particles, self.seed, Stream.FIT)
        estep = EStep(part, sampling, self.n_threads)
        return site_scores(estep, self.theta, simulated.weights[which], dtype)


def _identity(problem: Problem) -> sparse.csr_array:
    return sparse.eye_array(problem.layout.size, format="csr")
