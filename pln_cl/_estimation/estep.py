"""Run the kernel over all cells, in threads, and sum what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pln_cl import _kernel
from pln_cl._estimation.points import Sampling
from pln_cl._estimation.problem import Problem
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array, Result

# A task's size, in particles times block size. The largest takes some tens of milliseconds.
_SMALLEST_TASK, _LARGEST_TASK = 2**18, 2**22


class Chunk(NamedTuple):
    """The cells of one task."""

    blocks: slice | Array
    sites: slice


class CellScores(NamedTuple):
    """The kernel's results for c blocks at n sites."""

    loglike: Array  # (c, n)
    ess: Array  # (c, n)
    mu: Array  # (c, k, n): the score in mu
    sigma: Array  # (c, k (k + 1) / 2, n): the score in Sigma's triangle
    precision: Array  # (c, k (k + 1) / 2, n): the triangle of A = inv(Sigma + inv(W))

    @classmethod
    def of(cls, cells: _kernel.Cells, k: int) -> CellScores:
        out = cells.scores()
        a, b = 2 + k, 2 + k + k * (k + 1) // 2
        return cls(out[:, 0], out[:, 1], out[:, 2:a], out[:, a:b], out[:, b:])

    def by_site(self, design: Array, scale: Array) -> Array:
        """(c, q, n): the paper's S_i^(b), each block's score at each site, times its scale."""
        c, k, n = self.mu.shape
        d = design.shape[1]
        scores = np.empty((c, k * d + self.sigma.shape[1], n))
        for column, x in enumerate(np.ascontiguousarray(design.T * scale)):
            np.multiply(self.mu, x, out=scores[:, column : k * d : d])
        np.multiply(self.sigma, scale, out=scores[:, k * d :])
        return scores


class Totals(NamedTuple):
    """The kernel's results for C blocks, summed over the sites and not weighted."""

    ess: Array  # (C, n)
    loglike: Array  # (C,)
    score: Array  # (C, q)
    precision: Array  # (C, k (k + 1) / 2)
    curvature: Array  # (C, q, q), or empty


@dataclass(frozen=True, eq=False)
class EStep:
    """A problem, its points, and the threads to run them on."""

    problem: Problem
    sampling: Sampling
    n_threads: int

    def map_cells(
        self,
        theta: Array,
        work: Callable[[Chunk, _kernel.Cells], Result],
        chunks: list[Chunk] | None = None,
    ) -> Iterator[tuple[Chunk, Result]]:
        """Yield ``work(chunk, cells)`` for each chunk, in an order that no thread count changes."""
        problem, sampling = self.problem, self.sampling
        mu, omega = problem.mu(theta), problem.block_omega(theta)

        def run(chunk: Chunk) -> tuple[Chunk, Result]:
            cells = _kernel.Cells(
                problem.counts[:, chunk.sites],
                problem.saturated[:, chunk.sites],
                mu[:, chunk.sites],
                problem.blocks[chunk.blocks],
                omega[chunk.blocks],
                sampling.points,
                sampling.first_tile[chunk],
                sampling.n_particles[chunk],
                sampling.alpha,
            )
            # A trial step may be wild. Its results are then not finite, and the caller rejects it.
            with np.errstate(all="ignore"):
                return chunk, work(chunk, cells)

        return thread_map(run, self._chunks() if chunks is None else chunks, self.n_threads)

    def map_scores(
        self, theta: Array, work: Callable[[Chunk, CellScores], Result]
    ) -> Iterator[tuple[Chunk, Result]]:
        """Yield ``work(chunk, scores)`` for each chunk."""
        k = self.problem.blocks.shape[1]
        return self.map_cells(theta, lambda chunk, cells: work(chunk, CellScores.of(cells, k)))

    def totals(
        self, theta: Array, blocks: Array | None = None, observed: Array | None = None
    ) -> Totals:
        """Return the sums of the sorted ``blocks``, or of all.

        They have a curvature if ``observed`` is given. For each of the C blocks, that runs from 0
        for the expected curvature to 1 for the observed.
        """
        problem = self.problem
        blocks = np.arange(len(problem.blocks)) if blocks is None else blocks
        q, m = problem.block_layout.size, len(problem.block_layout.multiplicity)
        ess, sums = np.empty((len(blocks), problem.n_sites)), np.zeros((len(blocks), 1 + q + m))
        curvature = np.zeros((len(blocks), *((0, 0) if observed is None else (q, q))))

        def run(chunk: Chunk, cells: _kernel.Cells) -> tuple[Array, Array, Array]:
            design = np.ascontiguousarray(problem.design[chunk.sites].T)
            return cells.sums(design, None if observed is None else observed[chunk.blocks])

        places = self._chunks(blocks)
        chunks = [Chunk(blocks[place.blocks], place.sites) for place in places]
        for place, (_, parts) in zip(places, self.map_cells(theta, run, chunks), strict=True):
            ess[place] = parts[0]
            sums[place.blocks] += parts[1]
            curvature[place.blocks] += parts[2]
        return Totals(ess, sums[:, 0], sums[:, 1 : 1 + q], sums[:, 1 + q :], curvature)

    def score(self, theta: Array) -> Array:
        """Return the composite score."""
        return self.problem.scatter(self.totals(theta).score * self.problem.weights[:, None])

    def _chunks(self, blocks: slice | Array = slice(None)) -> list[Chunk]:
        """Split some blocks' cells into tasks, by their places among those blocks."""
        n_particles = self.sampling.n_particles[blocks]
        n_blocks, n_sites = n_particles.shape
        if n_blocks == 0:
            return []
        k = self.problem.blocks.shape[1]
        # The proposal and the sums cost about as much as 64 particles.
        cell_cost = (n_particles.mean() + 64) * k * (1 + k / 16)
        total = cell_cost * n_blocks * n_sites
        n_tasks = max(min(total / _SMALLEST_TASK, 4), total / _LARGEST_TASK, 1)
        if n_tasks <= n_blocks:
            block_step, site_step = int(np.ceil(n_blocks / int(n_tasks))), n_sites
        else:
            block_step, site_step = 1, 8 * int(np.ceil(n_sites * n_blocks / n_tasks / 8))
        return [
            Chunk(slice(block, block + block_step), slice(site, site + site_step))
            for block in range(0, n_blocks, block_step)
            for site in range(0, n_sites, site_step)
        ]
