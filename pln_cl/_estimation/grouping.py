"""Groups of sites, and sets of species with one pattern of cells, for which work is done once.

A sequencing table has thousands of rare taxa, but with a design of factors they have few patterns.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from pln_cl._utils.caching import cached_property
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Grouping:
    """A code from 0 for each site. The methods work on the last axis, which holds the sites."""

    codes: Array

    @classmethod
    def by_rows(cls, rows: Array) -> Grouping:
        """Group the equal rows of a scaled design, or of several codes."""
        return cls(np.unique(rows.round(11), axis=0, return_inverse=True)[1].ravel())

    @classmethod
    def of_design(cls, design: Array) -> Grouping:
        """Do the same quickly, by two mixtures of the columns, and in no particular order."""
        mixtures = _mixers(design.shape[1]) @ design.T
        order, codes = mixtures[0].argsort(), np.zeros(len(design), np.intp)
        steps = np.abs(mixtures[:, order[1:]] - mixtures[:, order[:-1]])
        codes[order[1:]] = (steps[0] + steps[1] > 1e-12).cumsum()
        return cls(codes)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.codes)

    @cached_property
    def order(self) -> Array:
        """The sites, group by group."""
        return np.argsort(self.codes, kind="stable")

    @property
    def firsts(self) -> Array:
        """Each group's first site."""
        return self.order[self._starts]

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def sums(self, values: Array) -> Array:
        return np.add.reduceat(values.take(self.order, axis=-1), self._starts, axis=-1)

    def any(self, mask: Array) -> Array:
        return np.logical_or.reduceat(mask[..., self.order], self._starts, axis=-1)

    def centred(self, values: Array) -> Array:
        """Subtract each group's mean."""
        return values - (self.sums(values) / self.sizes)[..., self.codes]

    def at(self, sites: Array) -> Grouping:
        """Return the groups of some sites."""
        return Grouping(np.unique(self.codes[sites], return_inverse=True)[1])

    def is_constant(self, values: Array) -> bool:
        """Return whether values of about unit size are the same throughout each group."""
        return bool(np.abs(self.centred(values)).max() < 1e-8)


@cache
def _mixers(n_columns: int) -> Array:
    return np.random.default_rng(0).normal(size=(2, n_columns))


def is_by_levels(design: Array) -> bool:
    """Return whether a design has few distinct rows, as one of factors has.

    Only then may a climb stop early. Where a curve plunges through the zeros, it crosses plateaus
    that would pass for its end.
    """
    return len(Grouping.of_design(design).sizes) <= 2 * (design.shape[1] + 1)


def by_pattern(seen: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each set of species that share a row of a (p, n) mask, and that row."""
    sets: dict[bytes, list[int]] = {}
    for member, pattern in enumerate(np.packbits(seen, axis=1)):
        sets.setdefault(pattern.tobytes(), []).append(member)
    return ((np.array(members), seen[members[0]]) for members in sets.values())


def alike(species: Array, design: Array, *masks: Array) -> Iterator[Array]:
    """Split some species into sets that meet the same rows of the design in each (p, n) mask."""
    if len(species) == 0:
        return
    rows = Grouping.of_design(design)
    for members, _ in by_pattern(np.hstack([rows.any(mask[species]) for mask in masks])):
        yield species[members]
