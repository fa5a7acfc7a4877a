"""The weighted particles themselves, for expectations that the kernel does not sum."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pln_cl import _kernel
from pln_cl._estimation.estep import Chunk, EStep
from pln_cl._utils.typing import Array, Result


class Particles(NamedTuple):
    """N particles for one block at each of n sites."""

    z: Array  # (n, k, N)
    weights: Array  # (n, N)
    gain: Array  # (n, k, k): K, with the identity's row for a missing count
    counts: Array  # (n, k)
    mu: Array  # (n, k)
    omega: Array  # (k, k)


def block_particles(
    estep: EStep, theta: Array, work: Callable[[Particles], Result]
) -> Iterator[tuple[Chunk, Result]]:
    """Yield ``work(particles)`` for one block and a few sites at a time."""
    problem = estep.problem
    n_particles, k = int(estep.sampling.n_particles.max()), problem.blocks.shape[1]
    # One more row stands for the padding of short blocks.
    mu = np.vstack([problem.mu(theta), np.full(problem.n_sites, -np.inf)])
    counts = np.vstack([problem.counts, np.zeros(problem.n_sites)])
    omega = problem.block_omega(theta)

    def run(chunk: Chunk, cells: _kernel.Cells) -> Result:
        z, weights, gain = cells.particles(n_particles)
        block = np.arange(len(omega))[chunk.blocks][0]
        here = problem.blocks[block], chunk.sites
        gain = gain + np.eye(k) * np.isneginf(mu[here].T)[:, :, None]
        return work(Particles(z, weights, gain, counts[here].T, mu[here].T, omega[block]))

    step = max(2**21 // (n_particles * k * k), 1)
    chunks = [
        Chunk(slice(block, block + 1), slice(site, site + step))
        for block in range(len(problem.blocks))
        for site in range(0, problem.n_sites, step)
    ]
    return estep.map_cells(theta, run, chunks)
