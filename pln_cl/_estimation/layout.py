"""Where each parameter stands in the flat vector theta."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._utils.typing import Array


@dataclass(frozen=True)
class Layout:
    """Each species' coefficients in turn, then Sigma's upper triangle by rows.

    Each species' ``n_random`` parameters of the random terms follow. A block's own parameters are
    laid out in the same way, as ``Layout(k, n_columns)``.
    """

    has_pairs: ClassVar[bool] = True

    n_species: int
    n_columns: int
    n_random: int = 0

    @property
    def n_coef(self) -> int:
        return self.n_species * self.n_columns

    @property
    def n_sigma(self) -> int:
        return self.n_species * (self.n_species + 1) // 2

    @property
    def size(self) -> int:
        return self.n_coef + self.n_sigma + self.n_species * self.n_random

    @cached_property
    def triangle(self) -> tuple[Array, ...]:
        """The row and the column of each entry of Sigma in theta."""
        return np.triu_indices(self.n_species)

    @cached_property
    def sigma_index(self) -> Array:
        """(p, p): the place in theta of each entry of Sigma."""
        index = np.empty((self.n_species, self.n_species), dtype=np.intp)
        index[self.triangle] = index.T[self.triangle] = self.n_coef + np.arange(self.n_sigma)
        return index

    @cached_property
    def variance_index(self) -> Array:
        """(p,): the place in theta of each variance."""
        species = np.arange(self.n_species)
        return self.places(species, species)

    def places(self, first: Array, second: Array) -> Array:
        """Return the places in theta of some entries of Sigma."""
        return self.sigma_index[first, second]

    @cached_property
    def coef_index(self) -> Array:
        """(p, d): the place in theta of each coefficient."""
        return np.arange(self.n_coef).reshape(self.n_species, self.n_columns)

    @cached_property
    def species_index(self) -> Array:
        """(p, d + 1 + K): the places of each species' own parameters, as in ``SpeciesParams``."""
        return np.column_stack([self.coef_index, self.variance_index, self.random_index])

    @property
    def random_index(self) -> Array:
        """(p, K): the place in theta of each parameter of the random terms."""
        places = np.arange(self.n_coef + self.n_sigma, self.size)
        return places.reshape(self.n_species, self.n_random)

    @property
    def species(self) -> Array:
        """(2, D): the two species of each parameter. They differ only for a covariance."""
        by_coef = np.repeat(np.arange(self.n_species), self.n_columns)
        by_term = np.repeat(np.arange(self.n_species), self.n_random)
        return np.array([np.r_[by_coef, side, by_term] for side in self.triangle])

    @cached_property
    def multiplicity(self) -> Array:
        """How often each entry of the triangle stands in Sigma: once, or twice."""
        rows, columns = self.triangle
        return np.where(rows == columns, 1.0, 2.0)

    def coef(self, theta: Array) -> Array:
        """Return B', of shape (p, d)."""
        return theta[: self.n_coef].reshape(self.n_species, self.n_columns)

    def variances(self, theta: Array) -> Array:
        return theta[self.variance_index]

    def own(self, theta: Array) -> SpeciesParams:
        return SpeciesParams(self.coef(theta), self.variances(theta), theta[self.random_index])

    def sigma(self, theta: Array) -> Array:
        return theta.take(self.sigma_index, axis=-1)

    def join(self, coef: Array, sigma: Array) -> Array:
        return np.concatenate([coef.ravel(), sigma.take(self._flat_triangle)])

    def gradient(self, matrix: Array) -> Array:
        """Turn a symmetric derivative in Sigma, or a stack of them, into a derivative in theta."""
        flat = matrix.reshape(*matrix.shape[:-2], self.n_species**2)
        result = np.zeros((*matrix.shape[:-2], self.size))
        result[..., self.n_coef :] = flat.take(self._flat_triangle, axis=-1) * self.multiplicity
        return result

    @cached_property
    def _flat_triangle(self) -> Array:
        return self.triangle[0] * self.n_species + self.triangle[1]

    def block_index(self, blocks: Array) -> Array:
        """(C, q): the places of each block's parameters. Padding points one past the end."""
        rows, columns = np.triu_indices(blocks.shape[1])
        first, second = blocks[:, rows], blocks[:, columns]
        coef = np.where(blocks[:, :, None] < 0, self.size, self.coef_index[blocks])
        sigma = np.where(np.minimum(first, second) < 0, self.size, self.sigma_index[first, second])
        return np.hstack([coef.reshape(len(blocks), -1), sigma])


@dataclass(frozen=True)
class DiagonalLayout(Layout):
    """For species that are fitted alone: the coefficients, then the variances."""

    has_pairs: ClassVar[bool] = False

    @property
    def n_sigma(self) -> int:
        return self.n_species

    @cached_property
    def triangle(self) -> tuple[Array, ...]:
        return np.diag_indices(self.n_species)

    @cached_property
    def sigma_index(self) -> Array:
        raise TypeError("Species that are fitted alone have no covariances.")

    def places(self, first: Array, second: Array) -> Array:
        return self.n_coef + first
