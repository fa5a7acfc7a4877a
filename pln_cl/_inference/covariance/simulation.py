"""Simulate the sites over which H and J are averaged, favouring those that weigh most on them.

A rare species' information lies in the few sites that hold it. Drawing a site costs far less than
scoring its blocks, so several times too many are drawn, and each is kept with a probability that
grows with its leverage. Weights undo the choice.

References
----------
Horvitz and Thompson (1952), Journal of the American Statistical Association 47, 663-685.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._estimation.points import Stream
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.species import at_cells, information
from pln_cl._inference.covariance.cell_information import expected_information
from pln_cl._inference.covariance.rescaling import ridge
from pln_cl._inference.prediction.draws import smooth_counts
from pln_cl._utils.linalg import symmetric_root
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array

_DRAWN_PER_KEPT = 6
_EVEN_SHARE = 0.25  # of the sites are kept regardless of leverage, which bounds the weights
_N_TABULATED = 4  # from this count on, a leverage is taken from the log-normal approximation
_CELLS_PER_STREAM = 2**16  # a change of size changes the draws
# The sites should hold the rarest species this often, within a limit on sites and on sites times
# blocks. Its errors then have a standard deviation of 2 to 4% over seeds.
_PRESENCES, _MOST_SITES, _MOST_CELLS = 45, 6000, 4_000_000


class SimulatedSites(NamedTuple):
    """N sites that stand for one table.

    Attributes
    ----------
    sampled, exact : ndarray of shape (p, d + 1, d + 1)
        Each species' information on its own: over these sites, and by quadrature.
    """

    sites: Array  # (N,): the observed site whose design and offsets each has
    counts: Array  # (p, N)
    weights: Array  # (N,)
    sampled: Array
    exact: Array


def default_sites(problem: Problem, n_columns: int | None = None) -> int:
    """Return how many sites to keep: they must far outnumber a block's parameters.

    With ``n_columns``, those are counted as if the design had so many.
    """
    d, k = problem.layout.n_columns, problem.blocks.shape[1]
    n_parameters = problem.block_layout.size - k * (d - (n_columns or d))
    n, present = problem.n_sites, (problem.counts > 0).sum(axis=1)
    for_rarest = _PRESENCES * n // int(present[present > 0].min(initial=n))
    for_rarest = min(for_rarest, _MOST_SITES, _MOST_CELLS // len(problem.blocks))
    nearly_free = min(200_000 // problem.blocks.size, 20_000)
    return max(1000, 5 * n, 25 * n_parameters, for_rarest, nearly_free)


def simulate_sites(
    problem: Problem, theta: Array, n_kept: int, seed: int, n_threads: int
) -> SimulatedSites:
    """Return about ``n_kept`` sites from the model at ``theta``."""
    design, mu, sigma = problem.design, problem.mu(theta), problem.layout.sigma(theta)
    root, variances = symmetric_root(sigma), np.diag(sigma).copy()
    exact = information(design, *expected_information(mu, variances))
    inverse = np.linalg.inv(exact + ridge(problem, exact))
    in_mu = ((design @ inverse[:, :-1, :-1]) * design).sum(axis=2)
    across, in_variance = 2 * inverse[:, -1, :-1] @ design.T, inverse[:, -1, -1:]
    small = np.tile(np.arange(_N_TABULATED, dtype=float), mu.shape)
    cells = at_cells(small, np.repeat(mu, _N_TABULATED, axis=1), variances)
    tabulated = np.array([cells.mu, cells.variance])
    row_starts = np.arange(len(mu))[:, None] * small.shape[1]

    def rough_scores(counts: Array, sites: Array, centre: Array) -> Array:
        capped = np.minimum(counts, _N_TABULATED - 1).astype(int)
        places = row_starts + _N_TABULATED * sites + capped
        scores = tabulated.reshape(2, -1).take(places, axis=1)
        large = np.nonzero(counts >= _N_TABULATED)
        precision = 1 / (variances[large[0]] + 1 / counts[large])
        score = precision * (np.log(counts[large]) - centre[large])
        scores[0][large], scores[1][large] = score, (score**2 - precision) / 2
        return scores

    n_tables = -(-_DRAWN_PER_KEPT * n_kept // problem.n_sites)
    drawn = np.tile(np.arange(problem.n_sites), n_tables)
    parts = np.array_split(drawn, -(-len(drawn) * len(mu) // _CELLS_PER_STREAM))

    def draw(number: int) -> tuple[Array, Array, Array, Array]:
        sites, rng = parts[number], np.random.default_rng((seed, Stream.SIMULATION, number))
        centre = mu.take(sites, axis=1)
        counts = smooth_counts(centre + root @ rng.standard_normal(centre.shape), rng)
        scores = rough_scores(counts, sites, centre)
        leverages = (in_mu[:, sites] * scores[0] + across[:, sites] * scores[1]) * scores[0]
        leverages += in_variance * scores[1] ** 2
        chances = _chances(np.linalg.norm(leverages, axis=0), n_kept / len(drawn))
        kept = rng.random(len(sites)) < chances
        weights = 1 / (n_tables * chances[kept])
        _, a, b, *_ = at_cells(counts[:, kept], centre[:, kept], variances)
        sampled = information(design[sites[kept]], *np.stack([a * a, a * b, b * b]) * weights)
        return sites[kept], counts[:, kept], weights, sampled

    found = thread_map(draw, range(len(parts)), n_threads)
    *by_site, sampled = zip(*found, strict=True)
    sites, counts, weights = map(np.hstack, by_site)
    return SimulatedSites(sites, counts, weights, np.sum(sampled, axis=0), exact)


def _chances(importance: Array, share: float) -> Array:
    """Return probabilities with a mean of ``share``, which rise with the importance until one."""
    chances = np.ones(len(importance))
    importance = importance + 1e-300
    for _ in range(8):  # the cap at one lowers the mean, so scale up and cap again
        scaled = importance * (share * (1 - _EVEN_SHARE) / importance.mean())
        chances = np.minimum(scaled + share * _EVEN_SHARE, 1)
        importance = np.minimum(scaled, 1)
    return chances
