"""The covariance of the estimates, computed in parts as they are wanted."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pln_cl._estimation.layout import Layout
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.base import CovarianceType, Source
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.covariance.cell_information import expected_information
from pln_cl._inference.covariance.loadings import split_by_species
from pln_cl._inference.covariance.rescaling import matching, rescaling, ridge
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance in internal coordinates, with its degrees of freedom.

    Attributes
    ----------
    shared : list of tuple
        Sets of species, each with the (d, d) covariance of an error that their coefficients share.
    parts : dict
        What has been computed. It is all that the tables need, and it is what gets saved.
    """

    kind: CovarianceType
    problem: Problem
    solution: Solution
    options: Options
    shared: Sequence[tuple[Array, Array]] = ()
    parts: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        # The source is large, and can be made again.
        return {name: value for name, value in vars(self).items() if name != "source"}

    @cached_property
    def df(self) -> Array:
        """(p,): each species' degrees of freedom."""
        return self.kind.species_df(self.problem)

    @cached_property
    def _clusters(self) -> list[tuple[Array, Clusters]]:
        """Each set of species that were counted at the same sites, with its clusters, if any."""
        clusters = self.kind.clusters(self.problem)
        return [] if clusters is None else list(clusters.for_species(self.problem.counted))

    @property
    def marginal(self) -> Array:
        """The covariance of all coefficients and variances, in the order of ``species_index``."""
        if "marginal" not in self.parts:
            self.parts["marginal"] = self._between(self._select(self._marginal_places))
        return self.parts["marginal"]

    @property
    def own(self) -> Array:
        """The covariance of each species' own parameters, in the order of ``SpeciesParams``."""
        shape = self.problem.layout.species_index.shape
        return np.einsum("jajb->jab", self.marginal.reshape(*shape, *shape))

    @property
    def pairs(self) -> Array:
        """(3, p, p): the variance of each covariance, each correlation, and a zero correlation."""
        if "pairs" not in self.parts:
            self.parts["pairs"] = self._pair_variances()
        return self.parts["pairs"]

    def cov(self, contrasts: sparse.csr_array) -> Array:
        """Return the covariance of the rows' contrasts."""
        return self._cov(contrasts) + sum(x @ cov @ x.T for x, cov in self._totals(contrasts))

    def variances(self, contrasts: sparse.csr_array) -> Array:
        """Return the variance of each row's contrast."""
        added = sum(np.vecdot(x @ cov, x) for x, cov in self._totals(contrasts))
        return self._variances(contrasts) + added

    def _totals(self, contrasts: sparse.csr_array) -> Iterator[tuple[Array, Array]]:
        """Yield each shared error's covariance, after the (m, d) weights that it gets."""
        index, d = self.problem.layout.coef_index, self.problem.layout.n_columns
        for species, cov in self.shared:
            stacked = sparse.eye_array(d, format="csr")[np.tile(np.arange(d), len(species))]
            yield (contrasts[:, index[species].ravel()] @ stacked).toarray(), cov

    def _cov(self, contrasts: sparse.csr_array) -> Array:
        on_marginal = contrasts[:, self._marginal_places]
        if on_marginal.nnz == contrasts.nnz:
            return on_marginal @ (on_marginal @ self.marginal).T
        return self._between(contrasts)

    def _variances(self, contrasts: sparse.csr_array) -> Array:
        on_marginal = contrasts[:, self._marginal_places]
        if on_marginal.nnz == contrasts.nnz:
            return np.asarray(on_marginal.multiply(on_marginal @ self.marginal).sum(axis=1)).ravel()
        with serial_blas:
            return self.source.variances(contrasts @ self._scaling)

    def species_of(self, contrasts: sparse.csr_array) -> sparse.csr_array:
        """(m, p): which species each contrast involves."""
        return (abs(contrasts) @ self._owners) > 0

    def contrast_df(self, contrasts: sparse.csr_array) -> Array:
        """Return each contrast's degrees of freedom: the fewest among its species."""
        rows, species = self.species_of(contrasts).nonzero()
        df, layout = np.full(contrasts.shape[0], self.df.max(), dtype=float), self.problem.layout
        np.minimum.at(df, rows, self.df[species])
        if self._clusters:
            on_coef = contrasts[:, : layout.n_coef]
            rows, species, directions = split_by_species(on_coef, layout.n_columns)
            for members, clusters in self._clusters:
                own = np.isin(species, members, kind="table")
                # Most contrasts share a direction, so each distinct one is computed once.
                distinct, which = np.unique(directions[own], axis=0, return_inverse=True)
                np.minimum.at(df, rows[own], clusters.df(distinct)[which.ravel()])
        return df

    def prediction_df(self, design: Array) -> Array:
        """Return the degrees of freedom of x'b, as something that broadcasts to (n, p)."""
        df = np.tile(self.df.astype(float), (len(design) if self._clusters else 1, 1))
        for species, clusters in self._clusters:
            df[:, species] = np.minimum(df[:, species], clusters.df(design)[:, None])
        return df

    @cached_property
    def source(self) -> Source:
        """What gives the covariance, before any small-sample factor."""
        return self.kind.source(self.problem, self.solution, self.options)

    @property
    def _marginal_places(self) -> Array:
        return self.problem.layout.species_index.ravel()

    @cached_property
    def _owners(self) -> sparse.csr_array:
        """(D, p): each parameter's species, with weights that sum to one."""
        layout = self.problem.layout
        species = layout.species.ravel()
        entries = np.full(len(species), 0.5), (np.tile(np.arange(layout.size), 2), species)
        return sparse.csr_array(entries, shape=(layout.size, layout.n_species))

    @cached_property
    def _scaling(self) -> sparse.csr_array:
        factors = self.kind.error_factors(self.problem, self.solution.theta)
        scaling = sparse.diags_array(factors, format="csr")
        is_loaded = "marginal" in self.parts and self.parts.get("pairs", np.empty(0)).size > 0
        return self._as_saved(scaling) @ scaling if is_loaded else scaling

    @serial_blas
    def _as_saved(self, scaling: sparse.csr_array) -> sparse.csr_array:
        """Return the rescaling that makes the source agree with a loaded fit's saved errors.

        Those may have come from other simulated sites than the ones that are drawn now.
        """
        layout, shape = self.problem.layout, self.problem.layout.species_index.shape
        a, b = np.triu_indices(layout.n_species, 1)
        own = self.source.cov(self._select(self._marginal_places) @ scaling)
        own = np.einsum("jajb->jab", own.reshape(*shape, *shape))
        pairs = self.source.variances(self._select(layout.sigma_index[a, b]) @ scaling)
        saved = self.pairs[0, a, b]
        if np.allclose(own, self.own, 1e-9, 0) and np.allclose(pairs, saved, 1e-9, 0):
            return sparse.eye_array(layout.size, format="csr")
        added = ridge(self.problem, own)
        ratios = np.divide(saved, pairs, out=np.ones(len(a)), where=pairs > 0)
        return rescaling(layout, matching(own + added, self.own + added).mT, np.sqrt(ratios))

    def _select(self, places: Array) -> sparse.csr_array:
        return sparse.eye_array(self.problem.layout.size, format="csr")[places]

    @serial_blas
    def _between(self, contrasts: sparse.csr_array) -> Array:
        return self.source.cov(contrasts @ self._scaling)

    @serial_blas
    def _pair_variances(self) -> Array:
        layout, theta = self.problem.layout, self.solution.theta
        result = np.zeros((3, layout.n_species, layout.n_species))
        a, b = np.triu_indices(layout.n_species, 1)
        if len(a):
            covariances = self._select(layout.sigma_index[a, b])
            both = sparse.vstack([covariances, correlation_gradient(layout, theta)], "csr")
            result[:2, a, b] = result[:2, b, a] = self.variances(both).reshape(2, -1)
            variance = np.diag(layout.sigma(theta))
            information = expected_information(self.problem.mu(theta), variance)[0]
            reliability = information * variance[:, None]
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
