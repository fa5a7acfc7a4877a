"""Choose or check the blocks of species."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.coordinates import canonical_order
from pln_cl._estimation.cost import MAX_SPECIES, check_size
from pln_cl._estimation.covering import cover_pairs
from pln_cl._inputs.dataset import Dataset
from pln_cl._inputs.random_terms import unlabelled
from pln_cl._inputs.size import seconds_in_pairs
from pln_cl._utils.messages import check_integer, duration, listing, show, suggestion, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import SlowWarning

# docs/evidence/performance.md has the measurements behind these.
_AUTO_FULL_UP_TO = 7
_AUTO_SIZE = 5
_AUTO_PAIRS_SECONDS = 10


def covering_design(p: int, k: int) -> Array:
    """Return a small set of blocks of ``k`` species, such that every pair is in some block.

    The result is deterministic, and the same on every platform.

    Parameters
    ----------
    p : int
        The number of species.
    k : int
        The block size, at least 2. If ``k >= p`` there is one block of all species.

    Returns
    -------
    ndarray of shape (C, min(k, p))
        Species numbers from zero, one block to a row.

    Examples
    --------
    >>> covering_design(7, 3).shape
    (7, 3)
    """
    p = check_integer("p", p, 1, 5000)
    return cover_pairs(p, check_integer("k", k, min(2, p))).copy()


def choose_blocks(
    block_size: Any, blocks: Any, weights: Any, dataset: Dataset
) -> tuple[Array, Array, Array]:
    """Return each internal species' column; their blocks, padded with -1; and the weights."""
    counts, (n, p), d = dataset.counts, dataset.counts.shape, dataset.exog.shape[1]
    if dataset.random:
        return _with_random_terms(block_size, blocks, weights, dataset)
    if blocks is not None and not (isinstance(block_size, str) and block_size == "auto"):
        raise ValueError("Give blocks or block_size, not both.")
    if blocks is None and (k := _block_size(block_size, p)) == 1:
        return np.arange(p), np.arange(p)[:, None], _weights(weights, p)
    if blocks is None:
        check_size(n, p, d, k)
        order, chosen = canonical_order(counts.to_numpy()), cover_pairs(p, k)
    else:
        check_size(n, p, d, 2, 1)  # before anything of size species by species
        members, order = _members(blocks, counts.columns), canonical_order(counts.to_numpy())
        check_size(n, p, d, max(map(len, members)), len(members))
        chosen, rank = np.full((len(members), max(map(len, members))), -1), np.argsort(order)
        for row, block in zip(chosen, members, strict=True):
            row[: len(block)] = np.sort(rank[block])
    return order, chosen, _weights(weights, len(chosen))


def _with_random_terms(
    block_size: Any, blocks: Any, weights: Any, dataset: Dataset
) -> tuple[Array, Array, Array]:
    """Return single species, or for any larger size all their pairs."""
    counts, (n, p) = dataset.counts, dataset.counts.shape
    if blocks is not None or weights is not None or (block_size == "full" and p > 2):
        raise ValueError(
            "With random terms, species are fitted alone and then in pairs. Leave out "
            "blocks, block_weights and block_size='full'."
        )
    if block_size == "auto" and 1 < p <= MAX_SPECIES:
        seconds = seconds_in_pairs(n, p, unlabelled(dataset.random))
        if seconds > _AUTO_PAIRS_SECONDS:
            warn(
                f"With these random terms the pairs would add about {duration(seconds)}, so each "
                "species is fitted alone: you get every test, but no corr or sigma. Pass "
                "block_size=2 to fit the pairs, or block_size=1 to silence this warning.",
                SlowWarning,
            )
            block_size = 1
    if _block_size(block_size, p) == 1:
        return np.arange(p), np.arange(p)[:, None], np.ones(p)
    if p > MAX_SPECIES:
        raise ValueError(f"Pairs are fitted for up to {MAX_SPECIES:,} species. Use block_size=1.")
    return canonical_order(counts.to_numpy()), cover_pairs(p, 2), np.ones(p * (p - 1) // 2)


def _block_size(block_size: Any, p: int) -> int:
    if not isinstance(block_size, str):
        return min(check_integer("block_size", block_size, 1), p)
    if block_size not in ("auto", "full"):
        raise ValueError(f"block_size must be 'auto', 'full' or a number, not {block_size!r}.")
    if block_size == "auto" and p > MAX_SPECIES:
        warn(
            f"With {p:,} species, more than {MAX_SPECIES:,}, each is fitted alone (block_size=1): "
            "you get every test, but no joint fit. Pass block_size=1 to silence this warning.",
            SlowWarning,
        )
        return 1
    return p if block_size == "full" or p <= _AUTO_FULL_UP_TO else _AUTO_SIZE


def _members(blocks: Any, species: pd.Index) -> list[list[int]]:
    """Return each block's columns. A member is a species' label, or else its position."""
    if isinstance(blocks, str) or not np.iterable(blocks):
        raise TypeError("blocks must be a list of blocks, each a list of species.")
    blocks = list(blocks)
    if any(isinstance(block, str) or not np.iterable(block) for block in blocks):
        raise TypeError("blocks must be a list of blocks, each a list of species.")
    places = {name: j for j, name in enumerate(species)}
    if not all(member in places for block in blocks for member in block):
        places |= {j: j for j in range(len(species))}
    together = np.zeros((len(species), len(species)), dtype=bool)
    members = []
    for number, block in enumerate(blocks):
        for member in block:
            if member not in places:
                raise ValueError(
                    f"blocks[{number}] holds {show(member)}, which is neither a species nor a "
                    f"position below {len(species)}.{suggestion(member, species)}"
                )
        columns = [places[member] for member in block]
        if not columns or len(set(columns)) < len(columns):
            raise ValueError(f"blocks[{number}] is empty or repeats a species: {listing(block)}.")
        together[np.ix_(columns, columns)] = True
        members.append(columns)
    if not together.all():
        apart = np.argwhere(np.triu(~together, 1 if len(species) > 1 else 0))
        pairs = listing((species[a], species[b]) for a, b in apart[:1000])
        raise ValueError(
            f"The blocks miss the pairs {pairs}, so their covariances cannot be estimated. Add "
            "blocks that hold them, or use block_size."
        )
    return members


def _weights(weights: Any, n_blocks: int) -> Array:
    if weights is None:
        return np.ones(n_blocks)
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError("block_weights must be numbers, one for each block.") from error
    if values.shape != (n_blocks,):
        raise ValueError(
            f"block_weights has shape {values.shape}, but there are {n_blocks} blocks; give one "
            "each."
        )
    bad = ~((values > 0) & np.isfinite(values))
    if bad.any():
        raise ValueError(
            f"block_weights[{bad.argmax()}] is {values[bad][0]}. Weights must be positive and "
            "finite."
        )
    return values
