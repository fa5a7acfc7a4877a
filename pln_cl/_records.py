"""The records behind the public classes: a Specification for PLN, and a Fit for PLNResults."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from pln_cl._estimation.coordinates import orthogonalise
from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.layout import Layout
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.prepared import Prepared
from pln_cl._estimation.problem import Problem, null_basis
from pln_cl._estimation.solution import Options, Solution
from pln_cl._formula.aliasing import Aliasing
from pln_cl._formula.design import Term
from pln_cl._formula.fitted_design import FittedDesign
from pln_cl._formula.grid import ReferenceGrid
from pln_cl._formula.spanning import comparisons
from pln_cl._inference.composition.site_levels import Losses
from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inference.species.pooling import VariancePrior
from pln_cl._inputs.composition import Composition
from pln_cl._inputs.dataset import Dataset
from pln_cl._inputs.params import parameter_names
from pln_cl._inputs.random_terms import unlabelled
from pln_cl._methods import Method
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification:
    """A model: its data, its terms and its blocks. Arrays here are in the user's order.

    Attributes
    ----------
    is_settled : bool
        Whether it holds what the species share: the ranges of fields, and a composition's shift.
    """

    dataset: Dataset
    prepared: Prepared  # the same data in internal coordinates, with the blocks
    terms: list[Term]
    names: pd.Index  # the parameters' names
    formula: FittedDesign | None = None
    frame: Any = None  # the formula's data, for arguments that name a column later
    is_settled: bool = True

    @classmethod
    def of(
        cls,
        dataset: Dataset,
        order: Array,
        blocks: Array,
        weights: Array,
        ranges: Sequence[float] | None = None,
    ) -> Specification:
        """Return the model without a formula, in which each column is a term.

        ``ranges`` is given, if only as an empty list, for a model that is already settled.
        """
        counts, exog = dataset.counts.to_numpy(), dataset.exog.to_numpy()
        random = unlabelled(dataset.random)
        with serial_blas:
            prepared = Prepared.of(counts, exog, dataset.log_offset, order, blocks, weights, random)
        terms = [Term(name, [j], [name]) for j, name in enumerate(dataset.exog.columns)]
        return cls(
            dataset=dataset,
            prepared=prepared.with_ranges(ranges) if ranges else prepared,
            terms=terms,
            names=parameter_names(dataset, prepared.whole.layout),
            is_settled=ranges is not None or not (random.ranges or dataset.composition),
        )

    def shifted(self, added: Array, composition: Composition) -> Specification:
        """Return the model with (L, n) values in its libraries' offsets, and a record of that."""
        internal = added if len(added) == 1 else added[self.libraries]
        dataset = self.dataset.shifted(composition.by_taxon(added).T)
        return replace(
            self,
            dataset=replace(dataset, composition=composition),
            prepared=self.prepared.shifted(internal),
        )

    def with_terms(self, names: Sequence[str]) -> Specification:
        """Return the model with only some of its formula's terms, on the same rows and blocks."""
        assert self.formula is not None
        formula, exog, terms = self.formula.restricted(names, self.sites)
        design = orthogonalise(exog.to_numpy())[0]
        if self.constant_weights.any() and np.linalg.norm(design.mean(axis=0)) < 1 - 1e-10:
            # In ``~ 0 + group`` the factor stood in for the intercept.
            formula, exog, terms = self.formula.restricted(names, self.sites, add_intercept=True)
        order, problem = self.prepared.coordinates.order, self.prepared.whole
        composition = self.dataset.composition
        if composition is not None:  # new sites need the shift in terms of the remaining columns
            onto = np.linalg.lstsq(exog.to_numpy(), self.exog, rcond=None)[0]
            shift, cov = composition.shift @ onto.T, onto @ composition.cov @ onto.T
            composition = replace(composition, shift=shift, cov=cov)
        smaller = self.of(
            replace(self.dataset, exog=exog, composition=composition),
            order,
            problem.blocks,
            problem.weights,
            self.random.ranges,
        )
        return replace(smaller, terms=terms, formula=formula, frame=self.frame)

    def design_under(self, weights: Array) -> Array:
        """Return an orthogonal design for the model with ``weights @ coef = 0``, given (q, d)."""
        rows = self.prepared.coordinates.on_internal(weights)
        return self.prepared.whole.design @ np.linalg.qr(rows.T, "complete")[0][:, len(rows) :]

    @cached_property
    def constant_weights(self) -> Array:
        """(d,): weights with ``exog @ weights = 1`` at every site; zeros if there are none."""
        means, factor = self.prepared.whole.design.mean(axis=0), self.prepared.coordinates.factor
        weights = np.linalg.solve(factor, means) * (means @ means > 1 - 1e-10)
        return np.where(np.abs(weights) * np.abs(self.exog).max(axis=0) > 1e-7, weights, 0)

    @cached_property
    def for_effects(self) -> Prepared:
        """The data for the tests by species, without the site levels that only a joint fit adds."""
        composition = self.dataset.composition
        if composition is None or not composition.levels.any():
            return self.prepared
        return self.prepared.shifted(-composition.levels[self.libraries])

    @cached_property
    def libraries(self) -> Array:
        """(p,): each internal species' library."""
        composition, order = self.dataset.composition, self.prepared.coordinates.order
        return 0 * order if composition is None else composition.libraries[order]

    @property
    def library_members(self) -> list[Array]:
        """The internal species of each library."""
        return [np.flatnonzero(self.libraries == k) for k in range(self.libraries.max() + 1)]

    @property
    def shift_cov(self) -> Array:
        """(L, d, d): the covariance of each library's shift, on the internal columns."""
        composition, factor = self.dataset.composition, self.prepared.coordinates.factor
        return factor @ (composition.cov if composition else 0 * factor[None]) @ factor.T

    @property
    def aliasing(self) -> Aliasing:
        return self.formula.aliasing if self.formula else Aliasing()

    def of_term(self, term: Term, rows: Array) -> Array:
        """Return (m, d) rows at a term's columns, including any that an empty cell leaves out."""
        aliasing, place = self.aliasing, self.terms.index(term)
        own = (
            aliasing.kept(len(self.columns))[term.columns],
            aliasing.dropped[aliasing.owners == place],
        )
        return aliasing.expanded(rows)[:, np.sort(np.concatenate(own))]

    def estimable_from(self, terms: Sequence[Term], columns: Sequence[int] = ()) -> Array:
        """(q, d): a basis for what the sites say of some terms and columns, given the others."""
        every = list(dict.fromkeys([*columns, *(j for term in terms for j in term.columns)]))
        return self.aliasing.estimable(every, list(map(self.terms.index, terms)), len(self.columns))

    @property
    def known_grid(self) -> ReferenceGrid | None:
        """The reference grid, for which no code is run. Fits saved before format 6 have none."""
        if self.formula is None:
            return ReferenceGrid.of_columns(self.dataset.exog)
        return self.formula.known_grid()

    def grid(self, scope: Mapping[str, Any], anywhere: bool = False) -> ReferenceGrid:
        """Return the grid, evaluating the formula if it is lacking or curves are wanted anywhere.

        ``scope`` supplies any functions that a saved fit lacks.
        """
        grid = self.known_grid
        if grid is None or (anywhere and any(f.kind == "curve" for f in grid.factors)):
            assert self.formula is not None
            self.formula.design_info(self.dataset.exog, scope)
        return cast(ReferenceGrid, self.known_grid)

    def spanning_contrasts(self) -> Array:
        """(m, d): internal contrasts that span every effect but the intercept, in any coding."""
        grid = self.known_grid
        rows = np.vstack([np.empty((0, len(self.columns))), *(comparisons(grid) if grid else ())])
        found = self.prepared.coordinates.on_internal(rows)
        found = found[np.linalg.norm(found, axis=1) > 1e-8]
        constant = self.prepared.coordinates.factor @ self.constant_weights
        if constant.any():  # a design of dummy columns has no variable that moves alone
            found -= np.outer(found @ constant, constant)
        # An internal column has a mean square of one, so two of its units span the usual range.
        return np.vstack([found, 2 * null_basis(np.vstack([found, constant])).T])

    def require_pairs(self, what: str) -> None:
        """Refuse something that needs the covariances, if the species are fitted alone."""
        if not self.layout.has_pairs:
            why = " That is the default with compositional=True." * bool(self.dataset.composition)
            raise ValueError(
                f"{what} needs the covariances between species, and with block_size=1 each "
                f"species is fitted alone.{why} "
                f"Refit the species of interest, up to 1,000, with {self.blocks_for_pairs} and "
                "the same other arguments. For correlations alone, pair_tests needs no refit."
            )

    @property
    def blocks_for_pairs(self) -> str:
        """The ``block_size`` to recommend in a message, for a fit with correlations."""
        if self.dataset.composition and not self.random:
            return "block_size=5"
        return "block_size=2" if self.random else "the default blocks (block_size='auto')"

    @property
    def random(self) -> RandomTerms:
        """The random terms, on internal columns."""
        return self.prepared.whole.random

    @property
    def sites(self) -> pd.Index:
        return self.dataset.counts.index

    @property
    def species(self) -> pd.Index:
        return self.dataset.counts.columns

    @property
    def columns(self) -> pd.Index:
        return self.dataset.exog.columns

    @property
    def layout(self) -> Layout:
        return self.prepared.whole.layout

    @cached_property
    def counts(self) -> Array:
        """(n, p): NaN where missing."""
        return self.dataset.counts.to_numpy()

    @cached_property
    def exog(self) -> Array:
        """(n, d)."""
        return self.dataset.exog.to_numpy()

    @cached_property
    def n_present(self) -> Array:
        """(p,): the number of sites at which each species is found."""
        return (self.counts > 0).sum(axis=0)

    @cached_property
    def estimable(self) -> Array:
        """(D,): whether the data determine each parameter."""
        return self.prepared.estimable(self.prepared.coordinates.to_user)

    @property
    def variance_index(self) -> Array:
        """(p, 1 + r): the places in ``names`` of each species' variances, the sites' own first."""
        shared = self.layout.random_index[:, self.random.is_variance]
        return np.column_stack([self.layout.variance_index, shared])

    @property
    def separated(self) -> Array:
        """The places in ``names`` of the coefficients that have no finite estimate."""
        return np.flatnonzero(~self.estimable[: self.layout.n_coef])


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A model, its solution, and a choice of covariance.

    Attributes
    ----------
    computed : dict
        ``params``, ``llf``, ``effective_dim``, ``mcse`` and the fits behind the tests by species,
        once they are known. Most take passes over the data, so fits that differ only in their
        covariance share them. The effective dimension is kept for each ``cov_type``.
    known_dim : float, optional
        The effective dimension, if it came with the fit. A saved one may be from an earlier
        release's estimator, so it is not shared.
    """

    spec: Specification
    method: Method
    solution: Solution
    options: Options
    covariance: Covariance
    use_t: bool
    computed: dict[Any, Any] = field(default_factory=dict)
    known_dim: float | None = None
    variance_prior: VariancePrior | None = None

    @classmethod
    def of(
        cls,
        spec: Specification,
        method: Method,
        solution: Solution,
        options: Options,
        cov_type: CovarianceType,
        computed: dict[str, Any] | None = None,
    ) -> Fit:
        shared = [x for x in zip(spec.library_members, spec.shift_cov, strict=True) if x[1].any()]
        return cls(
            spec=spec,
            method=method,
            solution=solution,
            options=options,
            covariance=method.covariance(
                cov_type, spec.prepared.reduced, solution, options, shared
            ),
            use_t=cov_type.small_sample,
            computed={} if computed is None else computed,
        )

    def with_covariance(self, cov_type: CovarianceType) -> Fit:
        other = self.of(
            self.spec, self.method, self.solution, self.options, cov_type, self.computed
        )
        return replace(other, variance_prior=self.variance_prior)

    @property
    def prior_in_use(self) -> VariancePrior | None:
        """The variances' prior. Robust and clustered tests take theirs from the residuals."""
        return self.variance_prior if self.cov_type.units(len(self.spec.sites)) is None else None

    @property
    def cov_type(self) -> CovarianceType:
        return self.covariance.kind

    @property
    def theta(self) -> Array:
        """(D,): the estimates in internal coordinates."""
        return self.solution.theta

    @property
    def params(self) -> Array:
        """(D,): the estimates in the user's coordinates."""
        return self._once("params", lambda *_: self.spec.prepared.user_params(self.theta))

    @property
    def variances(self) -> Array:
        """(p,): the latent variances, in the user's order."""
        return self.spec.layout.variances(self.params)

    @property
    def groupings(self) -> list[Grouping]:
        """The sets of sites that are not independent: by each random term, or the clusters."""
        clusters = [] if self.cov_type.groups is None else [Grouping(self.cov_type.groups)]
        return clusters + [term.units for term in self.spec.random]

    @property
    def corr(self) -> Array:
        """(p, p): the latent correlations, in the user's order; NaN if a variance is zero."""
        self.spec.require_pairs("A correlation")
        sigma = self.spec.layout.sigma(self.params)
        if (composition := self.spec.dataset.composition) is not None:
            codes = composition.libraries  # a fit keeps v alone, so all taxa lose alike
            losses = Losses(composition.levels_variance[codes] / 2, codes)
            lost = losses.between(*np.indices(sigma.shape))
            sigma = sigma + lost * np.outer(*[self.variances > 0] * 2)
        scale = np.sqrt(np.outer(np.diag(sigma), np.diag(sigma)))
        return np.divide(sigma, scale, np.where(np.eye(len(sigma)), 1, np.nan), where=scale > 0)

    @property
    def sigma(self) -> Array:
        """(p, p): the latent covariances, in the user's order, as they go with ``corr``."""
        if self.spec.dataset.composition is None:
            return self.spec.layout.sigma(self.params)
        return np.nan_to_num(self.corr) * np.sqrt(np.outer(self.variances, self.variances))

    @cached_property
    def df(self) -> Array:
        """(D,): each parameter's degrees of freedom."""
        return self.covariance.contrast_df(self.spec.prepared.coordinates.to_user)

    @property
    def llf(self) -> float:
        return self._once("llf", self.method.loglike)

    @property
    def effective_dim(self) -> float:
        if self.known_dim is not None:
            return self.known_dim
        name = f"effective_dim {self.cov_type.name}"
        return self._once(name, lambda *_: self.method.effective_dim(self.covariance))

    @property
    def cl_bic(self) -> float:
        return self.llf - float(np.log(len(self.spec.sites))) * self.effective_dim / 2

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self.effective_dim

    @property
    def mcse(self) -> Array:
        """(D,): each parameter's Monte Carlo error."""
        return self._once("mcse", self._monte_carlo_errors)

    def _monte_carlo_errors(self, problem: Problem, solution: Solution, options: Options) -> Array:
        draws = self.method.monte_carlo_draws(problem, solution, options)
        in_user = self.spec.prepared.coordinates.to_user @ draws.T
        spread = in_user.std(axis=1, ddof=min(len(draws) - 1, 1))
        return np.where(self.spec.estimable, spread, np.nan)

    def _once(self, name: str, compute: Callable[[Problem, Solution, Options], Any]) -> Any:
        if name not in self.computed:
            with serial_blas:
                problem = self.spec.prepared.reduced
                self.computed[name] = compute(problem, self.solution, self.options)
        return self.computed[name]
