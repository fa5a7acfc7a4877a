"""Compare samples at equal depth, for the parts, in which an offset cannot allow for it.

Deeper samples find a species more often; and they find it where it is scarcer, which lowers its
share where it is present. So the log depth is a covariate. But its slope also holds any biology
that goes with depth, and cannot be carried from one group's depths to another's. So where the depth
differs with the tested term, the deeper samples are first thinned, which needs no model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pln_cl._estimation.problem import null_basis
from pln_cl._utils.typing import Array

_EVEN = 0.05  # log depths with a smaller standard deviation, as after rarefying, are equal
_BY_CHANCE = 0.05  # a difference in depth with a larger p-value is left to the covariate
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class Designs:
    """A test's two orthogonal designs, each with the depth as a last column if it varies."""

    full: Array
    null: Array
    lift: Array  # (d, d or d + 1): takes weights on the model's coefficients to ``full``'s
    kept: Array  # (n,): the share of each sample's reads that thinning keeps
    depth: Array  # (n,): the centred log depth after that

    @classmethod
    def of(cls, design: Array, null: Array, log_depth: Array) -> Designs:
        n, d = design.shape
        kept = _kept(design, null, log_depth - log_depth.mean())
        depth = log_depth + np.log(kept)
        depth -= depth.mean()
        beyond, beyond_null = _residuals(depth, design), _residuals(depth, null)
        size, null_size = (np.sqrt(np.mean(x**2)) for x in (beyond, beyond_null))
        if min(depth.std(), size) < _EVEN:
            return cls(design, null, np.eye(d), kept, depth)
        return cls(
            np.column_stack([design, beyond / size]),
            np.column_stack([null, beyond_null / null_size]),
            np.column_stack([np.eye(d), -depth @ design / (n * size)]),
            kept,
            depth,
        )

    @property
    def added(self) -> Array:
        """(n, q): the columns that are tested."""
        return self.full @ null_basis(self.null.T @ self.full / len(self.full))

    def chance_of_presence(self, counts: Array) -> Array:
        """(p, n): the probability that thinning leaves some of each count."""
        return 1 - (1 - self.kept) ** counts

    def thinned(self, counts: Array) -> Array:
        """(p, n): binomial shares of the counts.

        Evenly spread quantiles, dealt in the order of a species' counts, stand in for random draws.
        They add less noise, and depend on neither a seed nor the other species.
        """
        kept, depth = (np.broadcast_to(x, counts.shape) for x in (self.kept, self.depth.round(9)))
        if not (cells := (counts > 0) & (kept < 1)).any():
            return counts
        ranks = np.lexsort([depth, counts * kept, ~cells]).argsort(axis=1)
        start = counts.sum(axis=1, keepdims=True) % 1009 * 2**0.5  # so that species differ
        quantiles = ((start + ranks * _GOLDEN) % 1).clip(1e-6, 1 - 1e-6)
        thinned = counts.copy()
        thinned[cells] = stats.binom.ppf(quantiles[cells], counts[cells], kept[cells])
        return thinned


def _kept(design: Array, null: Array, depth: Array) -> Array:
    """(n,): the shares that leave the depth unrelated to the tested term, if it clearly differs."""
    (n, d), q = design.shape, design.shape[1] - null.shape[1]
    left = _residuals(depth, design)
    explained, df = _residuals(depth, null) - left, max(n - d, 1)
    f = (explained @ explained / q) / (left @ left / df + 1e-12)
    if np.ptp(explained) < _EVEN or special.fdtrc(q, df, f) > _BY_CHANCE:
        return np.ones(n)
    return np.exp((explained.min() - explained).round(9))


def _residuals(values: Array, design: Array) -> Array:
    return values - design @ (values @ design) / len(design)
