"""Notice a table that joins two libraries, each sequenced to a depth of its own.

The ratio of their depths varies between samples, and moves all the taxa of one against all those of
the other, by the same amount. Groups of taxa that live together are never so clean a split.
"""

from __future__ import annotations

import numpy as np

from pln_cl._utils.typing import Array

_MOST_TAXA, _FEWEST_A_SIDE, _FEWEST_SITES = 150, 4, 8
_LEAST_PREVALENCE = 0.5
# The share of the variance of the taxa's slopes on the depth ratio that the split must explain: if
# it is where two tables would be joined, and if it is free to be any set of taxa.
_CLEAN_IN_ORDER, _CLEAN_ANYWHERE = 0.65, 0.93
_FEWEST_ANYWHERE = 20  # taxa and sites; with fewer, some split is that clean by chance
_N_ORDERS = 199  # shuffled orders of the taxa, of which none may have as sharp a break
_LEAST_RATIO = 0.15  # the standard deviation of the log depth ratio, below which it hardly matters


def two_libraries(counts: Array, design: Array) -> tuple[Array, Array] | None:
    """Return common taxa of each library, from (n, p) counts and an orthogonal design; or None."""
    prevalence = (counts > 0).mean(axis=0)
    taxa = np.flatnonzero(prevalence >= _LEAST_PREVALENCE)
    taxa = taxa[:: -(-len(taxa) // _MOST_TAXA) or 1]
    if len(taxa) < 2 * _FEWEST_A_SIDE or len(design) - design.shape[1] < _FEWEST_SITES:
        return None
    logs = np.log(counts[:, taxa] + 0.5)
    logs = np.where(np.isnan(logs), np.nanmean(logs, axis=0), logs)
    logs -= design @ (design.T @ logs) / len(design)
    logs -= logs.mean(axis=1, keepdims=True)
    scaled = logs / (logs.std(axis=0) + 1e-300)

    cut, sharpness = _break(scaled)
    first = np.arange(len(taxa)) < cut
    if _cleanness(logs, first) > _CLEAN_IN_ORDER:
        rng = np.random.default_rng(0)
        if all(_break(rng.permutation(scaled, 1))[1] < sharpness for _ in range(_N_ORDERS)):
            return taxa[first], taxa[~first]
    if min(logs.shape) >= _FEWEST_ANYWHERE:
        axis = np.linalg.eigh(scaled.T @ scaled)[1][:, -1]
        first = axis * axis[0] > 0
        if _cleanness(logs, first) > _CLEAN_ANYWHERE:
            return taxa[first], taxa[~first]
    return None


def _break(scaled: Array) -> tuple[int, float]:
    """Return the place at which the earlier taxa differ most from the later ones, and how much."""
    p = scaled.shape[1]
    sizes = np.arange(_FEWEST_A_SIDE, p - _FEWEST_A_SIDE + 1)
    sums = np.cumsum(scaled - scaled.mean(axis=1, keepdims=True), axis=1)[:, sizes - 1]
    squares = (sums**2).sum(axis=0) / (sizes * (p - sizes))
    return int(sizes[squares.argmax()]), float(squares.max())


def _cleanness(logs: Array, first: Array) -> float:
    """Return how far the taxa's slopes on the two sides' log ratio take two values only."""
    if min(first.sum(), (~first).sum()) < _FEWEST_A_SIDE:
        return 0.0
    weights = np.where(first, 1 / first.sum(), -1 / (~first).sum())
    # A taxon's own counts would draw its slope to its side, so they are left out of its ratio.
    ratios = (logs @ weights)[:, None] - (logs - logs.mean(axis=1, keepdims=True)) * weights
    slopes = np.vecdot(logs.T, ratios.T) / (np.vecdot(ratios.T, ratios.T) + 1e-300)
    if ratios.std() < _LEAST_RATIO or slopes @ weights <= 0:
        return 0.0
    # Each side counts equally, so that a small library is noticed beside a large one.
    between, within = (slopes @ weights / 2) ** 2, (slopes[first].var() + slopes[~first].var()) / 2
    return float(between / (between + within))
