"""The assembled covariances of fits that go species by species, without or with groups."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.species import group_derivatives, map_species
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._inference.covariance.loadings import BySpecies, split_by_species
from pln_cl._inference.levels import Levels, combined_df, share_between
from pln_cl._utils.typing import Array


class SpeciesCovariance(Covariance):
    """The covariance of species that are fitted alone, of which each one's own part is kept."""

    @property
    def marginal(self) -> Array:
        """The same as ``own``: the parts between species would be too many."""
        if "marginal" not in self.parts:
            self.parts["marginal"] = self._source.own()
        return self.parts["marginal"]

    @property
    def own(self) -> Array:
        return self.marginal

    @property
    def pairs(self) -> Array:
        return np.empty((3, 0, 0))

    @cached_property
    def _source(self) -> BySpecies:
        loadings = self.kind.loadings(self.problem)
        return BySpecies(self.problem, self.solution.theta, self.options, loadings)

    def cov(self, contrasts: sparse.csr_array) -> Array:
        return self._source.cov(contrasts)

    def variances(self, contrasts: sparse.csr_array) -> Array:
        on_own, places = contrasts[:, self._marginal_places], np.arange(len(self.own) + 1)
        within = sparse.bsr_array((self.own, places[:-1], places)).tocsr()
        variances = np.asarray(on_own.multiply(on_own @ within).sum(axis=1)).ravel()
        across = np.flatnonzero(np.diff(self.species_of(contrasts).indptr) > 1)
        if len(across):
            variances[across] = self._source.variances(contrasts[across])
        return variances


class GroupedCovariance(SpeciesCovariance):
    """With a random intercept, degrees of freedom depend on the level that a contrast rests on."""

    @cached_property
    def _levels(self) -> list[Array]:
        """Each species' ``Levels.parts``, ``df`` and ``bias``."""
        assert self.problem.groups is not None
        function = partial(_levels, self.problem.design, Grouping(self.problem.groups))
        return map_species(function, self._source.arrays(), self.options)

    def contrast_df(self, contrasts: sparse.csr_array) -> Array:
        (parts, level_df, _), layout = self._levels, self.problem.layout
        df = np.full(contrasts.shape[0], np.inf)
        rows, species, weights = split_by_species(contrasts[:, : layout.n_coef], layout.n_columns)
        share = share_between(parts[species], weights[:, None])[:, 0]
        np.minimum.at(df, rows, combined_df(share, level_df[species]))
        rows, places = contrasts[:, layout.n_coef :].nonzero()
        for side in layout.species[:, layout.n_coef :]:
            np.minimum.at(df, rows, level_df[side[places], (places >= layout.n_sigma).astype(int)])
        return df

    def prediction_df(self, design: Array) -> Array:
        parts, level_df, _ = self._levels
        return combined_df(share_between(parts, design), level_df[:, None]).T

    @property
    def pairs(self) -> Array:
        """As for any fit. Poisson noise weakens a correlation as measurement error would."""
        layout, theta = self.problem.layout, self.solution.theta
        if not layout.has_pairs or "pairs" in self.parts:
            return self.parts.get("pairs", super().pairs)
        _, df, bias = self._levels
        bias, n_free = (np.sqrt(np.outer(part[:, 0], part[:, 0])) for part in (bias, df))
        at_zero = bias / (self.solution.extras["pair_information"] + np.eye(layout.n_species))
        variances, sigma = layout.variances(theta), layout.sigma(theta)
        squared = sigma**2 / (np.outer(variances, variances) + 1e-300)
        seen = squared / np.maximum(at_zero * n_free, 1)
        of_sigma = np.outer(variances, variances) * at_zero * (1 + seen)
        of_sigma[of_sigma == 0] = np.nan  # a variance of zero leaves nothing to estimate
        self.parts["pairs"] = np.array([of_sigma, at_zero * (1 - seen) ** 2, at_zero])
        return self.parts["pairs"]

    def cov(self, contrasts: sparse.csr_array) -> Array:
        """Add the entries off Sigma's diagonal, which correlate as a Wishart matrix's do."""
        cov, places = super().cov(contrasts), self._off_diagonal(contrasts)
        if len(places) == 0:
            return cov
        (a, b), own = self.problem.layout.species[:, places], self._marginal_places
        _, on_variance, signature = self._source.loadings(*self._source.arrays())[0]
        r = signature @ signature.T
        loadings = contrasts[:, places] * np.sqrt(self.pairs[0, a, b] / (1 + r[a, b] ** 2))
        among = r[np.ix_(a, a)] * r[np.ix_(b, b)] + r[np.ix_(a, b)] * r[np.ix_(b, a)]
        variances = contrasts[:, own] @ sparse.block_diag(list(on_variance[:, :, None]))
        cross = variances @ (loadings @ (np.sqrt(2) * r[a] * r[b])).T
        return cov + loadings @ (loadings @ among).T + cross + cross.T

    def variances(self, contrasts: sparse.csr_array) -> Array:
        if len(self._off_diagonal(contrasts)):
            return np.diag(self.cov(contrasts))
        return super().variances(contrasts)

    def _off_diagonal(self, contrasts: sparse.csr_array) -> Array:
        return np.setdiff1d(contrasts.indices, self._marginal_places)


def _levels(
    design: Array,
    groups: Grouping,
    counts: Array,
    offset: Array,
    params: Array,
    unidentified: Array,
) -> tuple[Array, Array, Array]:
    weights = group_derivatives(counts, offset, design, groups.codes, params).mu_mu
    levels = Levels.of(design, groups, weights, params[:, -1], unidentified)
    return levels.parts, levels.df, levels.bias
