"""A model's random terms, as arrays.

A term gives each of its G levels w effects, with a (w, w) covariance for each species. Site i gets
``design[i] @ effects[levels[i]]``. The levels are independent groups, or the places of a field.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.linalg import spsolve_triangular

from pln_cl._estimation.coordinates import orthogonalise
from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.mixed.basis import Basis
from pln_cl._estimation.mixed.envelope import Envelope
from pln_cl._estimation.mixed.fields import Field
from pln_cl._utils.linalg import symmetric_root
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One term. The methods that take values work on their last axis."""

    levels: Array  # (n,): a code from 0 for each site
    design: Array  # (n, w)
    correlated: bool = True  # if not, the covariance of the w effects is diagonal
    field: Field | None = None

    @cached_property
    def grouping(self) -> Grouping:
        return Grouping(self.levels)

    @property
    def n_levels(self) -> int:
        return len(self.grouping.sizes)

    @cached_property
    def is_revisited(self) -> bool:
        """Whether a typical level, or place of a field, has several sites."""
        return bool(np.median(self.grouping.sizes) > 1)

    @property
    def width(self) -> int:
        return self.design.shape[1]

    @cached_property
    def units(self) -> Grouping:
        """The sets of sites between which this term is independent."""
        return self.grouping if self.field is None else Grouping(self.field.series[self.levels])

    @cached_property
    def entries(self) -> tuple[Array, ...]:
        """The row and the column of each parameter in the covariance."""
        return (np.triu_indices if self.correlated else np.diag_indices)(self.width)

    @property
    def whitening(self) -> sparse.csr_array:
        """(G, G): R, such that the levels' correlation matrix is inv(R'R)."""
        if self.field is None:
            return sparse.eye_array(self.n_levels, format="csr")
        return self.field.whitening

    def coloured(self, white: Array, transpose: bool = False) -> Array:
        """Multiply values by level by inv(R), or by its transpose."""
        if self.field is None:
            return white
        matrix = self.whitening.T.tocsr() if transpose else self.whitening
        found = spsolve_triangular(matrix, white.reshape(-1, self.n_levels).T, lower=not transpose)
        return found.T.reshape(white.shape)

    def white_sums(self, values: Array) -> Array:
        """(..., w, G): return inv(R)' Z' values, for (..., n) values."""
        return self.coloured(self.grouping.sums(values[..., None, :] * self.design.T), True)

    def covariance_products(self, values: Array) -> Iterator[Array]:
        """Yield K_c @ values for each parameter c, where K_c is the sites' covariance per unit."""
        spread = self.coloured(self.white_sums(values)).take(self.levels, axis=-1)
        for a, b in zip(*self.entries, strict=True):
            product = self.design[:, a] * spread[..., b, :]
            yield product if a == b else product + self.design[:, b] * spread[..., a, :]

    def columns_from(self, other: RandomTerm) -> Array:
        """(w, w): for a standardised term, the A with ``other.design @ A == self.design``."""
        if self.correlated:
            return np.linalg.inv(self.design.T @ other.design / len(self.design))
        return np.diag(1 / (self.design * other.design).mean(axis=0))

    def standardised(self) -> tuple[RandomTerm, Array]:
        """Return the same term on columns of mean square one, and the map of its parameters.

        Correlated effects get orthogonal columns, so a slope's origin changes nothing.
        """
        if self.correlated:
            design, factor = orthogonalise(self.design)
        else:
            scales = np.sqrt((self.design**2).mean(axis=0))
            design, factor = self.design / scales, np.diag(scales)
        rows, columns = self.entries
        moved = factor @ RandomTerms((self,)).units_of_entries @ factor.T
        return replace(self, design=design), moved[:, rows, columns].T


@dataclass(frozen=True, eq=False)
class RandomTerms:
    """The list of a model's terms, which may be empty.

    Together they give a site r effects, whose (r, r) covariance is block diagonal. Its K free
    entries are each species' ``random`` parameters.
    """

    terms: tuple[RandomTerm, ...] = ()

    def __len__(self) -> int:
        return len(self.terms)

    def __iter__(self) -> Iterator[RandomTerm]:
        return iter(self.terms)

    @cached_property
    def design(self) -> Array:
        """(n, r)."""
        return np.ascontiguousarray(np.hstack([term.design for term in self]))

    @cached_property
    def column_terms(self) -> Array:
        """(r,): the term of each effect."""
        return np.repeat(np.arange(len(self)), [term.width for term in self])

    @cached_property
    def columns(self) -> list[slice]:
        """Each term's effects among the r."""
        ends = np.cumsum([term.width for term in self]).tolist()
        return [slice(end - term.width, end) for term, end in zip(self, ends, strict=True)]

    @cached_property
    def entries(self) -> Array:
        """(2, K): the row and the column of each parameter in the covariance."""
        parts = [np.add(t.entries, at.start) for t, at in zip(self, self.columns, strict=True)]
        return np.hstack([np.empty((2, 0), dtype=np.intp), *parts])

    @property
    def size(self) -> int:
        return self.entries.shape[1]

    @property
    def is_variance(self) -> Array:
        """(K,): whether a parameter is a variance, and not a covariance."""
        return self.entries[0] == self.entries[1]

    @property
    def entry_terms(self) -> Array:
        """(K,): the term of each parameter."""
        return self.column_terms[self.entries[0]]

    @cached_property
    def units_of_entries(self) -> Array:
        """(K, r, r): what one unit of each parameter adds to the covariance."""
        units = np.zeros((self.size, len(self.column_terms), len(self.column_terms)))
        (rows, columns), places = self.entries, np.arange(self.size)
        units[places, rows, columns] = units[places, columns, rows] = 1
        return units

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.entries, self.units_of_entries)

    def matrices(self, values: Array) -> Array:
        """(m, r, r): the covariances, from (m, K) parameters."""
        units = self.units_of_entries
        return (values @ units.reshape(len(units), units.shape[1] ** 2)).reshape(
            *values.shape[:-1], *units.shape[1:]
        )

    def values(self, matrices: Array) -> Array:
        """(m, K): the inverse of `matrices`."""
        return matrices[:, self.entries[0], self.entries[1]]

    def roots(self, values: Array) -> Array:
        """(m, r, r): their symmetric square roots."""
        matrices, roots = self.matrices(values), np.zeros((len(values), *self.design.shape[1:] * 2))
        for at in self.columns:
            roots[:, at, at] = symmetric_root(matrices[:, at, at])
        return roots

    def on_edge(self, values: Array) -> Array:
        """(m, K): whether a parameter is a variance of zero, or in a singular covariance."""
        matrices, found = self.matrices(values), values == 0
        for number, (term, at) in enumerate(zip(self, self.columns, strict=True)):
            if term.correlated:
                sizes = np.linalg.eigvalsh(matrices[:, at, at])
                found[:, self.entry_terms == number] = sizes[:, :1] <= 1e-10 * sizes[:, -1:]
        return found

    def variance_weights(self, design: Array) -> Array:
        """(n, K): what a unit of each parameter adds to the variance at sites with this design."""
        rows, columns = self.entries
        return design[:, rows] * design[:, columns] * np.where(self.is_variance, 1, 2)

    def site_variances(self, values: Array) -> Array:
        """Return what (m, K) parameters add to the variances: (m, n), or without terms (m, 1)."""
        if not self:
            return np.zeros((len(values), 1))
        return np.maximum(values @ self.variance_weights(self.design).T, 0)

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope.of([(term.levels, term.width, term.whitening) for term in self])

    @property
    def ranges(self) -> list[float]:
        return [term.field.range for term in self if term.field]

    def with_ranges(self, ranges: Sequence[float]) -> RandomTerms:
        """Return the terms with a range for each field in turn."""
        given = iter(ranges)
        terms = (
            replace(t, field=replace(t.field, range=next(given))) if t.field else t for t in self
        )
        return RandomTerms(tuple(terms))

    def standardised(self) -> tuple[RandomTerms, Array]:
        """Return the terms as `RandomTerm.standardised` does, and the (K, K) map of values."""
        found = [term.standardised() for term in self]
        factor = block_diag(np.empty((0, 0)), *(factor for _, factor in found))
        return RandomTerms(tuple(term for term, _ in found)), factor
