"""Turn a user's checked arrays into a Problem, and a Problem's estimates into the user's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pln_cl._estimation.coordinates import Coordinates, orthogonalise
from pln_cl._estimation.grouping import alike
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.separation import limit, separated_cells, shortest_escape
from pln_cl._utils.typing import Array

_VANISHING_LOG_RATE = -25.0


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table in internal coordinates."""

    coordinates: Coordinates
    whole: Problem  # every observed cell: the likelihood at any finite parameters
    reduced: Problem  # the same without the separated cells: the likelihood that is maximised

    @classmethod
    def of(
        cls,
        counts: Array,
        exog: Array,
        offset: Array,
        order: Array,
        blocks: Array,
        weights: Array,
        random: RandomTerms,
    ) -> Prepared:
        """Prepare (n, p) counts and offsets. ``blocks`` holds places in ``order``."""
        design, factor = orthogonalise(exog)
        by_species = counts.T[order]
        missing = np.isnan(by_species)
        by_species[missing] = 0
        if offset.strides[1] == 0 and not missing.any():  # one offset to a site needs no copies
            offset = offset.T
        else:
            offset = np.where(missing, -np.inf, offset.T[order])
        random, random_factor = random.standardised()
        whole = Problem(by_species, offset, design, blocks, weights, random)
        coordinates = Coordinates(order, factor, whole.layout, random_factor)
        return cls(coordinates, whole, without_separation(whole))

    def with_ranges(self, ranges: Sequence[float]) -> Prepared:
        """Return the table with a range for each of its fields."""
        random = self.whole.random.with_ranges(ranges)
        whole = replace(self.whole, random=random)
        reduced = whole if self.reduced is self.whole else replace(self.reduced, random=random)
        return replace(self, whole=whole, reduced=reduced)

    def shifted(self, added: Array) -> Prepared:
        """Return the table with (n,) or (p, n) values added to its offsets."""
        whole = self.whole.shifted(added)
        reduced = whole if self.reduced is self.whole else self.reduced.shifted(added)
        return replace(self, whole=whole, reduced=reduced)

    @cached_property
    def separated(self) -> Array:
        """(p, n): the separated cells, by internal species."""
        return self.whole.seen & ~self.reduced.seen

    def separated_alike(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield sets of species that lack estimates in the same way.

        Each comes with the projection on its unidentified directions, and with the rows of its
        separated cells in those directions.
        """
        design, reduced = self.whole.design, self.reduced
        lacking = np.flatnonzero(reduced.n_free < design.shape[1])
        for species in alike(lacking, design, self.separated, reduced.seen):
            unidentified = reduced.unidentified_coef[species[0]]
            yield species, unidentified, design[self.separated[species[0]]] @ unidentified

    def user_params(self, theta: Array) -> Array:
        """Return the user's theta, moved along separating directions until their rates vanish."""
        layout, whole, theta = self.whole.layout, self.whole, theta.copy()
        coef, variances = layout.coef(theta), whole.total_variances(theta).max(axis=1)
        for species, _, rows in self.separated_alike():
            if len(rows):
                mu = whole.offset[species] + coef[species] @ whole.design.T
                highest = mu.max(axis=1, where=self.separated[species], initial=-np.inf)
                excess = np.maximum(highest + variances[species] / 2 - _VANISHING_LOG_RATE, 0)
                coef[species] += np.outer(excess, shortest_escape(rows))
        return self.coordinates.to_user @ theta

    def start(self, params: Array) -> Array:
        """Return the user's theta in internal coordinates, less its separating directions."""
        theta = self.coordinates.to_internal @ params
        coef = self.whole.layout.coef(theta)
        coef -= (self.reduced.unidentified_coef @ coef[:, :, None])[:, :, 0]
        return theta

    def estimable(self, contrasts: sparse.csr_array) -> Array:
        """Return whether the data determine each row of a matrix of contrasts on internal theta."""
        unidentified = self.reduced.unidentified
        return abs(contrasts @ unidentified).sum(axis=1) <= 1e-7 * abs(contrasts).sum(axis=1)

    @cached_property
    def limits(self) -> Array:
        """(p, d), in the user's order: -inf, inf or NaN for a coefficient that has no estimate."""
        contrasts = np.linalg.inv(self.coordinates.factor)
        limits = np.full(self.whole.layout.coef_index.shape, np.nan)
        for species, unidentified, rows in self.separated_alike():
            open_parts = contrasts @ unidentified
            for column in np.flatnonzero(open_parts.any(axis=1)):
                limits[species, column] = limit(rows, open_parts[column])
        return limits[self.coordinates.rank]


def without_separation(
    problem: Problem, guess: tuple[Array, Array] | None = None, doubtful: Array | None = None
) -> Problem:
    """Return the problem with its separated cells left out.

    A ``guess`` gives the (p, n) cells that stay and ``unidentified_coef``, which must be right for
    all but the ``doubtful`` species.
    """
    if guess is None:
        return _without(problem, separated_cells(problem.counts, problem.seen, problem.design))
    cells, unidentified = problem.seen & ~guess[0], guess[1]
    if doubtful is not None and len(doubtful):
        own, unidentified = without_separation(problem.of_species(doubtful)), unidentified.copy()
        cells[doubtful], unidentified[doubtful] = own.counted & ~own.seen, own.unidentified_coef
    return _without(problem, cells).knowing(unidentified)


def _without(problem: Problem, cells: Array) -> Problem:
    if not cells.any():
        return problem
    return replace(problem, offset=np.where(cells, -np.inf, problem.offset), separated=cells)
