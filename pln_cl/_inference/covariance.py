"""The covariance of the estimates, computed in parts as they are wanted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pln_cl._estimation.layout import Layout
from pln_cl._estimation.problem import Problem
from pln_cl._inference.alone import expected_information
from pln_cl._inference.clusters import Clusters
from pln_cl._inference.small_sample import error_factors
from pln_cl._threads import serial_blas
from pln_cl._typing import Array


class Source(Protocol):
    """Anything that gives the covariance of linear contrasts of theta."""

    def cov(self, contrasts: sparse.csr_array) -> Array: ...

    def variances(self, contrasts: sparse.csr_array) -> Array: ...


@dataclass(eq=False)
class Covariance:
    """A covariance in internal coordinates, with its degrees of freedom.

    Attributes
    ----------
    kind : str
    build : callable
        Makes the Source, which is large and is not pickled.
    df : ndarray of shape (p,)
        Each species' degrees of freedom.
    clusters : Clusters, optional
        These limit a contrast's degrees of freedom further.
    parts : dict
        What has been computed. It is all that the tables need, and it is what gets saved.
    """

    kind: str
    problem: Problem
    theta: Array
    build: Callable[[], Source]
    df: Array
    clusters: Clusters | None = None
    parts: dict[str, Array] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    @property
    def own(self) -> Array:
        """The covariance of all coefficients and variances, in the order of ``species_index``."""
        if "own" not in self.parts:
            self.parts["own"] = self._between(self._select(self._own_places))
        return self.parts["own"]

    @property
    def pairs(self) -> Array:
        """(3, p, p): variances of the covariances, the correlations, and those if truly zero."""
        if "pairs" not in self.parts:
            self.parts["pairs"] = self._pair_variances()
        return self.parts["pairs"]

    def cov(self, contrasts: sparse.csr_array) -> Array:
        """Return the covariance of the rows' contrasts."""
        on_own = contrasts[:, self._own_places]
        if on_own.nnz == contrasts.nnz:
            return on_own @ (on_own @ self.own).T
        return self._between(contrasts)

    def variances(self, contrasts: sparse.csr_array) -> Array:
        """Return the variance of each row's contrast."""
        on_own = contrasts[:, self._own_places]
        if on_own.nnz == contrasts.nnz:
            return np.asarray(on_own.multiply(on_own @ self.own).sum(axis=1)).ravel()
        with serial_blas:
            return self._source.variances(contrasts @ self._scaling)

    def species_of(self, contrasts: sparse.csr_array) -> sparse.csr_array:
        """(m, p): which species each contrast involves."""
        return (abs(contrasts) @ self._owners) > 0

    def contrast_df(self, contrasts: sparse.csr_array) -> Array:
        """Return each contrast's degrees of freedom: the fewest among its species."""
        rows, species = self.species_of(contrasts).nonzero()
        df = np.full(contrasts.shape[0], self.df.max(), dtype=float)
        np.minimum.at(df, rows, self.df[species])
        if self.clusters is not None:
            layout = self.problem.layout
            # One row for each contrast and species, of which few differ.
            by_species = contrasts[:, : layout.n_coef].reshape(-1, layout.n_columns).tocoo()
            used, compact = np.unique(by_species.row, return_inverse=True)
            directions = np.zeros((len(used), layout.n_columns))
            directions[compact, by_species.col] = by_species.data
            distinct, which = np.unique(directions, axis=0, return_inverse=True)
            np.minimum.at(df, used // layout.n_species, self.clusters.df(distinct)[which.ravel()])
        return df

    @cached_property
    def _source(self) -> Source:
        return self.build()

    @property
    def _own_places(self) -> Array:
        return self.problem.layout.species_index.ravel()

    @cached_property
    def _owners(self) -> sparse.csr_array:
        """(D, p): each parameter's species, with weights that sum to one."""
        layout = self.problem.layout
        by_coef = np.repeat(np.arange(layout.n_species), layout.n_columns)
        species = np.concatenate([np.r_[by_coef, side] for side in layout.triangle])
        entries = np.full(len(species), 0.5), (np.tile(np.arange(layout.size), 2), species)
        return sparse.csr_array(entries, shape=(layout.size, layout.n_species))

    @cached_property
    def _scaling(self) -> sparse.csr_array:
        if self.kind != "model":
            return sparse.eye_array(len(self.theta), format="csr")
        return sparse.diags_array(error_factors(self.problem, self.theta), format="csr")

    def _select(self, places: Array) -> sparse.csr_array:
        return sparse.eye_array(self.problem.layout.size, format="csr")[places]

    @serial_blas
    def _between(self, contrasts: sparse.csr_array) -> Array:
        return self._source.cov(contrasts @ self._scaling)

    @serial_blas
    def _pair_variances(self) -> Array:
        layout = self.problem.layout
        result = np.zeros((3, layout.n_species, layout.n_species))
        a, b = np.triu_indices(layout.n_species, 1)
        if len(a):
            covariances = self._select(layout.sigma_index[a, b])
            both = sparse.vstack([covariances, correlation_gradient(layout, self.theta)], "csr")
            result[:2, a, b] = result[:2, b, a] = self.variances(both).reshape(2, -1)
            variance = np.diag(layout.sigma(self.theta))
            reliability = (
                expected_information(self.problem.mu(self.theta), variance) * variance[:, None]
            )
            result[2] = 1 / (reliability @ reliability.T + 1e-300)
        return result


def correlation_gradient(layout: Layout, theta: Array) -> sparse.csr_array:
    """Return the derivative in theta of each correlation above the diagonal, by rows."""
    sigma, index = layout.sigma(theta), layout.sigma_index
    a, b = np.triu_indices(layout.n_species, 1)
    inverse = 1 / np.sqrt(sigma[a, a] * sigma[b, b])
    half = sigma[a, b] * inverse / 2
    values = np.r_[inverse, -half / sigma[a, a], -half / sigma[b, b]]
    places = np.tile(np.arange(len(a)), 3), np.r_[index[a, b], index[a, a], index[b, b]]
    return sparse.csr_array((values, places), shape=(len(a), layout.size))
