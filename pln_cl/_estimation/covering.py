"""Blocks of species that cover every pair.

References
----------
Schoenheim (1964), Pacific Journal of Mathematics 14, 1405-1411: the lower bound.
"""

from __future__ import annotations

from functools import lru_cache
from math import factorial, gcd

import numpy as np

from pln_cl._kernel.covering import Search
from pln_cl._utils.typing import Array


@lru_cache(maxsize=32)
def cover_pairs(p: int, k: int) -> Array:
    """Return a small (C, k) array of blocks that hold every pair of p species. Do not modify it."""
    if k >= p:
        return np.arange(p)[None, :]
    if k == 2:
        return np.column_stack(np.triu_indices(p, 1))
    fewest = -(-p * -(-(p - 1) // (k - 1)) // k)  # Schoenheim's bound
    empty = np.empty((0, k), dtype=np.intc)
    # Small designs have few optima, which short searches from many starts find best.
    n_starts = 16 if p <= 3 * k else 1
    n_moves = 200 * p // n_starts
    found = [Search(p, k, empty, seed).shrink(n_moves, fewest) for seed in range(n_starts)]
    if p >= 2 * k * k:
        found.append(Search(p, k, _transversal(p, k), 0).shrink(n_moves, fewest))
    blocks = np.sort(min(found, key=len), axis=1).astype(np.intp)
    return blocks[np.lexsort(blocks.T[::-1])]


def _transversal(p: int, k: int) -> Array:
    """Split the species into k groups of q, and cover the pairs between groups once each.

    Block (a, b) takes member a + g b (mod q) of group g. Absent members are -1, for the search to
    fill. The pairs within a group get a covering of their own.
    """
    q = -(-p // k)
    while gcd(q, factorial(k - 1)) > 1:
        q += 1
    a, b, group = np.ogrid[:q, :q, :k]
    across = ((a + group * b) % q * k + group).reshape(-1, k)
    parts = [np.where(across < p, across, -1)]
    for first in range(k):
        members = np.arange(first, p, k)
        parts.append(members[cover_pairs(len(members), k)])
    return np.vstack(parts).astype(np.intc)
