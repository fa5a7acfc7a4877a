"""The standard normal points behind the particles.

References
----------
Owen (1998), Journal of Complexity 14, 466-489: scrambled Sobol points.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, lru_cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from pln_cl._estimation.problem import Problem
from pln_cl._kernel import TILE_SIZE
from pln_cl._utils.typing import Array

ALPHA = 7 / 8
MAX_PARTICLES = 2**16
_POOL_SIZE, _LARGEST_POOL = 2**14, 2**17


class Stream(IntEnum):
    """Independent random numbers for each use of one seed."""

    FIT = 1
    CHECK = 2
    LIKELIHOOD = 3
    SIMULATION = 4
    RESAMPLE = 5
    RESIDUALS = 6


@dataclass(frozen=True, eq=False)
class Sampling:
    """Which points each cell uses. They stay fixed, so the score is smooth in the parameters.

    Attributes
    ----------
    first_tile, n_particles : ndarray of shape (C, n)
        Cells start at random places in the pool, so that their errors cancel.
    """

    points: Array  # (n_tiles, k, TILE_SIZE)
    first_tile: Array
    n_particles: Array
    alpha: float = ALPHA  # the share of the mixture's narrow part

    def with_particles(self, n_particles: Array | int) -> Sampling:
        counts = np.broadcast_to(np.asarray(n_particles, dtype=np.intc), self.first_tile.shape)
        return replace(self, n_particles=counts)

    def differs_from(self, other: Sampling) -> Array:
        """Return the blocks whose particles are not those of another sampling with the same key."""
        changed = (self.n_particles != other.n_particles).any(axis=1)
        return np.flatnonzero(changed | (len(self.points) != len(other.points)))


def sobol_sampling(problem: Problem, n_particles: Array | int, *key: int) -> Sampling:
    """Return scrambled Sobol points, which the integers of ``key`` determine."""
    # All cells share the pool's own error, so it must shrink with the standard errors.
    size = max(_POOL_SIZE, power_of_two(max(8 * np.max(n_particles), 16 * problem.n_sites)))
    size = min(size, _LARGEST_POOL)
    points = _sobol_pool(problem.blocks.shape[1], size, key)
    return _spread(problem, points, np.random.default_rng(key)).with_particles(n_particles)


def fresh_sampling(
    problem: Problem, n_particles: int, alpha: float, rng: np.random.Generator
) -> Sampling:
    """Return independent draws, from a pool many times larger than one cell's share."""
    size = max(_POOL_SIZE, power_of_two(8 * n_particles))
    points = rng.standard_normal((size // TILE_SIZE, problem.blocks.shape[1], TILE_SIZE))
    sampling = _spread(problem, points.astype(np.float32), rng)
    return replace(sampling.with_particles(n_particles), alpha=alpha)


def affordable_particles(problem: Problem, budget: float, fewest: int, most: int) -> int:
    """Return the power of two that spends a budget of particles times block size on one pass."""
    return int(np.clip(power_of_two(budget / problem.blocks.size / problem.n_sites), fewest, most))


def power_of_two(at_least: float) -> int:
    return 2 ** int(np.ceil(np.log2(max(at_least, 1))))


def _spread(problem: Problem, points: Array, rng: np.random.Generator) -> Sampling:
    first = rng.integers(len(points), size=(len(problem.blocks), problem.n_sites), dtype=np.intc)
    return Sampling(points, first, first)


@lru_cache(maxsize=8)
def _sobol_pool(k: int, size: int, key: tuple[int, ...]) -> Array:
    rng = np.random.default_rng((*key, k))
    # Each coordinate has one point in each of ``size`` equal strata, and takes its middle.
    strata = (qmc.Sobol(k, seed=rng).random(size) * size).astype(np.intp)
    # The mixture's wide part takes a cell's last points. Shuffle within each tile, so that those
    # are not always at the same places in the Sobol sequence.
    order = np.arange(size).reshape(-1, TILE_SIZE)
    order ^= rng.integers(TILE_SIZE, size=(len(order), 1))
    # A vector that straddles two cache lines loads at half the speed.
    memory = np.empty(strata.size + 16, dtype=np.float32)
    start = -memory.ctypes.data % 64 // 4
    points = memory[start : start + strata.size].reshape(-1, k, TILE_SIZE)
    points[:] = _normal_quantiles(size).take(strata).take(order, axis=0).transpose(0, 2, 1)
    return points


@cache
def _normal_quantiles(size: int) -> Array:
    """Return the middles of equally likely strata, scaled to make up for the lost tails."""
    quantiles = ndtri((np.arange(size) + 0.5) / size)
    return (quantiles / quantiles.std()).astype(np.float32)
