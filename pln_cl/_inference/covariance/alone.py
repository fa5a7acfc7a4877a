"""The assembled covariances of fits that go species by species, without or with random terms."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.species import map_species
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._inference.covariance.loadings import (
    BySpecies,
    from_working_model,
    own_covariance,
    split_by_species,
)
from pln_cl._inference.species.working_model import Freedom, WorkingModel
from pln_cl._utils.typing import Array


class SpeciesCovariance(Covariance):
    """The covariance of species that are fitted alone, of which each one's own part is kept."""

    @property
    def marginal(self) -> Array:
        """The same as ``own``: the parts between species would be too many."""
        if "marginal" not in self.parts:
            self.parts["marginal"] = self._own()
        return self.parts["marginal"]

    @property
    def own(self) -> Array:
        return self.marginal

    @property
    def pairs(self) -> Array:
        return np.empty((3, 0, 0))

    def _own(self) -> Array:
        return self.source.own()

    @cached_property
    def source(self) -> BySpecies:
        loadings = self.kind.loadings(self.problem)
        return BySpecies(self.problem, self.solution.theta, self.options, loadings)

    def _cov(self, contrasts: sparse.csr_array) -> Array:
        return self.source.cov(contrasts)

    def _variances(self, contrasts: sparse.csr_array) -> Array:
        on_own, places = contrasts[:, self._marginal_places], np.arange(len(self.own) + 1)
        within = sparse.bsr_array((self.own, places[:-1], places)).tocsr()
        variances = np.asarray(on_own.multiply(on_own @ within).sum(axis=1)).ravel()
        across = np.flatnonzero(np.diff(self.species_of(contrasts).indptr) > 1)
        if len(across):
            variances[across] = self.source.variances(contrasts[across])
        return variances


class MixedCovariance(SpeciesCovariance):
    """With random terms, degrees of freedom depend on the level that a contrast rests on."""

    @cached_property
    def _found(self) -> tuple[Array, Freedom]:
        function = partial(_own_and_freedom, self.problem.random, self.problem.design)
        own, *freedom = map_species(function, self.source.arrays(), self.options, "errors", True)
        return own, Freedom(*freedom)

    @property
    def freedom(self) -> Freedom:
        if "freedom" not in self.parts:
            self.parts["freedom"] = self._found[1]
        return self.parts["freedom"]

    def _own(self) -> Array:
        return self._found[0]

    def contrast_df(self, contrasts: sparse.csr_array) -> Array:
        layout, df = self.problem.layout, np.full(contrasts.shape[0], np.inf)
        rows, species, weights = split_by_species(contrasts[:, : layout.n_coef], layout.n_columns)
        np.minimum.at(df, rows, self.freedom.of_species(species).df(weights[:, None])[:, 0])
        components = np.zeros(layout.size, dtype=int)
        components[layout.random_index] = 1 + np.arange(layout.n_random)
        rows, places = contrasts[:, layout.n_coef :].nonzero()
        places = places + layout.n_coef
        for side in layout.species:
            np.minimum.at(df, rows, self.freedom.component_df[side[places], components[places]])
        return df

    def prediction_df(self, design: Array) -> Array:
        return self.freedom.df(design).T

    @property
    def pairs(self) -> Array:
        """See `Covariance.pairs`. Poisson noise weakens a correlation as measurement error does."""
        layout, theta = self.problem.layout, self.solution.theta
        if not layout.has_pairs or "pairs" in self.parts:
            return self.parts.get("pairs", super().pairs)
        df, bias = self.freedom.component_df, self.freedom.component_bias
        bias, n_free = (np.sqrt(np.outer(part[:, 0], part[:, 0])) for part in (bias, df))
        information = self.solution.extras["pair_information"] + np.eye(layout.n_species)
        at_zero = bias / np.where(information > 0, information, np.nan)
        variances, sigma = layout.variances(theta), layout.sigma(theta)
        squared = sigma**2 / (np.outer(variances, variances) + 1e-300)
        seen = squared / np.maximum(at_zero * n_free, 1)
        of_sigma = np.outer(variances, variances) * at_zero * (1 + seen)
        of_sigma[of_sigma == 0] = np.nan  # a variance of zero leaves nothing to estimate
        self.parts["pairs"] = np.array([of_sigma, at_zero * (1 - seen) ** 2, at_zero])
        return self.parts["pairs"]

    def _cov(self, contrasts: sparse.csr_array) -> Array:
        """Add the entries off Sigma's diagonal, which correlate as a Wishart matrix's do."""
        cov, places = super()._cov(contrasts), self._off_diagonal(contrasts)
        if len(places) == 0:
            return cov
        (a, b), own = self.problem.layout.species[:, places], self._marginal_places
        _, on_variance, signature = self.source.loadings(*self.source.arrays())[0]
        r = signature @ signature.T
        loadings = contrasts[:, places] * np.sqrt(self.pairs[0, a, b] / (1 + r[a, b] ** 2))
        among = r[np.ix_(a, a)] * r[np.ix_(b, b)] + r[np.ix_(a, b)] * r[np.ix_(b, a)]
        variances = contrasts[:, own] @ sparse.block_diag(list(on_variance))
        cross = variances @ (loadings @ (np.sqrt(2) * r[a] * r[b])).T
        return cov + loadings @ (loadings @ among).T + cross + cross.T

    def _variances(self, contrasts: sparse.csr_array) -> Array:
        if len(self._off_diagonal(contrasts)):
            return np.diag(self._cov(contrasts))
        return super()._variances(contrasts)

    def _off_diagonal(self, contrasts: sparse.csr_array) -> Array:
        return np.setdiff1d(contrasts.indices, self._marginal_places)


def _own_and_freedom(
    random: RandomTerms,
    design: Array,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
    _: Array,
) -> tuple[Array, ...]:
    model = WorkingModel.of(random, design, counts, offset, params, unidentified)
    return own_covariance(from_working_model(model)), *model.freedom
