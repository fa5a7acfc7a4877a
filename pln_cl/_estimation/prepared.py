"""Turn a user's checked arrays into a Problem, and a Problem's estimates into the user's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pln_cl._estimation.coordinates import Coordinates, orthogonalise
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.separation import limit, separated_cells, shortest_escape
from pln_cl._utils.typing import Array

_VANISHING_LOG_RATE = -25.0


@dataclass(frozen=True, eq=False)
class Prepared:
    """A table in internal coordinates.

    Attributes
    ----------
    whole : Problem
        Every observed cell: the likelihood at any finite parameters.
    reduced : Problem
        The same without the separated cells: the likelihood that is maximised.
    """

    coordinates: Coordinates
    whole: Problem
    reduced: Problem

    @classmethod
    def of(
        cls, counts: Array, exog: Array, offset: Array, order: Array, blocks: Array, weights: Array
    ) -> Prepared:
        """Prepare (n, p) counts and offsets. ``blocks`` holds places in ``order``."""
        design, factor = orthogonalise(exog)
        observed = ~np.isnan(counts.T[order])
        by_species = np.where(observed, counts.T[order], 0)
        whole = Problem(
            by_species, np.where(observed, offset.T[order], -np.inf), design, blocks, weights
        )
        return cls(Coordinates(order, factor), whole, without_separation(whole))

    @property
    def separated(self) -> Array:
        """(p, n): the separated cells, by internal species."""
        return self.whole.seen & ~self.reduced.seen

    def user_params(self, theta: Array) -> Array:
        """Return the user's theta, moved along separating directions until their rates vanish."""
        layout, whole, theta = self.whole.layout, self.whole, theta.copy()
        log_mean = whole.mu(theta) + np.diag(layout.sigma(theta))[:, None] / 2
        for species, cells in enumerate(self.separated):
            if cells.any():
                excess = max(log_mean[species, cells].max() - _VANISHING_LOG_RATE, 0)
                rows = whole.design[cells] @ self.reduced.unidentified_coef[species]
                theta[layout.coef_index[species]] += excess * shortest_escape(rows)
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

    def limits(self, places: Array) -> Array:
        """Return -inf, inf or NaN for the separated coefficients at ``places`` in params."""
        layout, values = self.whole.layout, []
        for place in places:
            species = self.coordinates.rank[place // layout.n_columns]
            unidentified = self.reduced.unidentified_coef[species]
            contrast = self.coordinates.to_user[[place]].toarray()[0, layout.coef_index[species]]
            values.append(
                limit(
                    self.whole.design[self.separated[species]] @ unidentified,
                    unidentified @ contrast,
                )
            )
        return np.array(values)


def without_separation(problem: Problem) -> Problem:
    """Return the problem with its separated cells left out."""
    cells = separated_cells(problem.counts, problem.seen, problem.design)
    if not cells.any():
        return problem
    offset = np.where(cells, -np.inf, problem.offset)
    return Problem(problem.counts, offset, problem.design, problem.blocks, problem.weights)
