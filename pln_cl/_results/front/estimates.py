"""The estimates, their errors and the likelihood."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from pln_cl._results.covariance import estimate_tables
from pln_cl._results.diagnostics import health
from pln_cl._results.front.base import Front
from pln_cl._results.joint import constraint_tests
from pln_cl._results.prediction import random_effects


class Estimates(Front):
    """A part of `PLNResults`."""

    @property
    def params(self) -> pd.Series:
        """All the estimates. It warns if any are `separated`: those only serve to predict zero.

        First come each species' coefficients, named ``species:term``. Then the latent variances and
        covariances, ``var(a)`` and ``cov(a,b)``, as Sigma's upper triangle by rows; with
        ``block_size=1``, the variances alone. Last come those of any random terms, such as
        ``group_var(a)`` or ``var(a; time | subject)``.
        """
        health.warn_of_separation(self._fit.spec)
        return self.__dict__["params"]

    @params.setter
    def params(self, values: pd.Series) -> None:
        self.__dict__["params"] = values

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients, as terms by species. It warns if any are `separated`."""
        health.warn_of_separation(spec := self._fit.spec)
        values = spec.layout.coef(self._fit.params).T
        return pd.DataFrame(values, spec.columns, spec.species, copy=True)

    @property
    def common_shift(self) -> pd.Series | pd.DataFrame:
        """What ``compositional=True`` subtracted from every taxon's coefficients.

        It is how an unchanged majority's reads change relative to the exposure, and zero where
        there is no such majority. With ``libraries``, it has a column for each.
        """
        spec = self._fit.spec
        if (found := spec.dataset.composition) and found.labels is not None:
            return pd.DataFrame(found.shift.T, spec.columns, found.labels, copy=True)
        shift = found.shift[0] if found else 0.0
        return pd.Series(shift, spec.columns, name="common_shift", copy=True)

    @property
    def variances(self) -> pd.Series:
        """Each species' latent variance: what the covariates and random terms do not explain."""
        return pd.Series(self._fit.variances, self._fit.spec.species, name="variance")

    @property
    def sigma(self) -> pd.DataFrame:
        """The latent covariance matrix. With ``block_size=1`` there are only `variances`."""
        self._fit.spec.require_pairs("Unlike variances, sigma")
        return pd.DataFrame(self._fit.sigma, self.model.species, self.model.species)

    @property
    def corr(self) -> pd.DataFrame:
        """The latent correlations: how species covary once the covariates are accounted for."""
        return pd.DataFrame(self._fit.corr, self.model.species, self.model.species)

    @property
    def variance_components(self) -> pd.DataFrame:
        """Each species' variances, as species by components. Zero is an ordinary result.

        A random intercept's column is named after its grouping, and a slope's is named like
        ``time | subject``. Their correlation is in ``corr(Intercept, time | subject)``, and is NaN
        if either variance is zero. A spatial or temporal term is named as in the formula. The last
        column, ``"residual"``, is the variance between sites that is left.
        """
        return random_effects.variance_components(self._fit)

    @property
    def correlation_ranges(self) -> pd.Series:
        """For each ``spatial`` or ``temporal`` term, the distance at which its correlation is 0.37.

        All species share it. It is in the coordinates' units, or for dates in days.
        """
        return random_effects.correlation_ranges(self._fit)

    @property
    def group_variance(self) -> pd.Series:
        """With one random intercept, each species' variance between its groups. It may be zero."""
        return random_effects.group_variance(self._fit)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each group's estimated effect on each species' log abundance, as groups by species.

        Unless the only random term is one intercept, rows are (component, level). The components
        are named as in `variance_components`.
        """
        return random_effects.random_effects(self._fit)

    @property
    def separated(self) -> list[str]:
        """The names of the coefficients that have no finite estimate.

        This is called separation. It usually means that a species is absent from a whole group.
        `species_tests` can still test the term.
        """
        return self._fit.spec.names[self._fit.spec.separated].tolist()

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that has no estimate."""
        return estimate_tables.bse(self._fit)

    @property
    def tvalues(self) -> pd.Series:
        """Each parameter divided by its standard error."""
        return estimate_tables.tvalues(self._fit)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values. Those of variances are too large, as none can be below zero."""
        return estimate_tables.pvalues(self._fit)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals, in columns 0 and 1. Those of variances stay positive."""
        return estimate_tables.conf_int(self._fit, alpha)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the parameters, or of some, or of linear combinations.

        Only a call without ``r_matrix`` and ``column`` forms the whole matrix.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Return ``r_matrix @ cov @ other.T``; ``other`` is ``r_matrix`` by default.
        column : int, str or sequence, optional
            The parameters, by position or name.
        scale : float, optional
            Not used, as the model has no scale.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        """
        return constraint_tests.cov_params(self._fit, r_matrix, column, cov_p, other)

    def coef_table(
        self, alpha: float = 0.05, adjust: str | None = None, *, intercept: bool = True
    ) -> pd.DataFrame:
        """Return a standard error and a Wald test for each coefficient.

        To find the species that a term affects, `species_tests` has more power.

        Parameters
        ----------
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str, optional
            The correction for multiple testing, as in `species_tests`, over the table's rows.
            Without it ``pvalue_adj`` equals ``pvalue``.
        intercept : bool
            Whether to keep the intercepts. Set it to False when you adjust the p-values: nearly
            all intercepts are significant, so with them "fdr_bh" lets too many slopes pass.

        Returns
        -------
        DataFrame
            Rows (species, term); ``coef``, ``se``, ``stat``, ``pvalue``, ``pvalue_adj``, ``lower``
            and ``upper``. A coefficient in `separated` is infinite, or NaN if even its sign is
            unknown, and the rest of its row is NaN.
        """
        return estimate_tables.coef_table(self._fit, alpha, adjust, intercept)

    def corr_table(self, alpha: float = 0.05, adjust: str | None = None) -> pd.DataFrame:
        """Return each latent correlation of the joint fit, with a standard error and a Wald test.

        To find the pairs that covary, `pair_tests` has more power. Here the standard errors
        come from the Godambe information, as in Stoehr and Robin, and the intervals from Fisher's
        z transformation. Rows are pairs of species. The arguments and columns are `coef_table`'s.
        """
        return estimate_tables.corr_table(self._fit, alpha, adjust)

    @property
    def llf(self) -> float:
        """The composite log-likelihood, factorials included; for "vem", a lower bound (ELBO)."""
        return self._fit.llf

    @property
    def effective_dim(self) -> float:
        """The effective number of parameters, by which `cl_bic` and `aic` penalise the fit.

        It estimates tr(J inv(H)), for the scores' variance J and the information H, with an
        allowance for few sites. With ``cov_type="sandwich"`` it is Stoehr and Robin's estimate,
        which is too small unless sites are many; compare only fits that agree in this. For one
        block, species alone, random terms and ``method="vem"``, it is the number of parameters.
        Other fits change estimator at 40 sites, so do not compare tables of different sizes.
        A loaded fit has the value that was saved.
        """
        return self._fit.effective_dim

    @property
    def cl_bic(self) -> float:
        """The composite BIC, ``llf - log(nobs) * effective_dim / 2``. Higher is better."""
        return self._fit.cl_bic

    @property
    def aic(self) -> float:
        """The composite AIC, ``-2 * llf + 2 * effective_dim``. Lower is better."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """``-2 * cl_bic``. Lower is better."""
        return -2 * self.cl_bic

    @property
    def ess(self) -> pd.DataFrame:
        """The effective sample size as a share of the random draws, blocks by sites.

        Near 1, the sampling works well. It is empty if the method draws nothing.
        """
        return health.ess(self._fit)

    @cached_property
    def mcse(self) -> pd.Series:
        """Each estimate's Monte Carlo error: about its standard deviation over seeds."""
        return pd.Series(self._fit.mcse, self._fit.spec.names, name="mcse", copy=True)
