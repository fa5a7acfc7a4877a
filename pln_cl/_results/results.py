"""The results object: a thin front, with the documentation, over this subpackage's modules."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

from pln_cl import _saving
from pln_cl._records import Fit
from pln_cl._results import (
    checking,
    community_figures,
    constraint_tests,
    contrasts,
    count_figure,
    estimate_tables,
    figures,
    health,
    network,
    ordination,
    outcomes,
    pair_tests,
    permutation_test,
    prediction,
    random_effects,
    species_tests,
    summary,
    term_tests,
    trait_test,
    variance_partition,
)
from pln_cl._results.covariance_choice import choose_covariance
from pln_cl._results.render import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults, MultiCompResult


class PLNResults(LikelihoodModelResults):
    """A fitted Poisson log-normal model, as `PLN.fit` returns it.

    Standard errors and the likelihood are computed when they are first wanted.

    Attributes
    ----------
    params : Series
        Each species' coefficients in turn, named ``species:term``; then Sigma's upper triangle by
        rows, named ``var(a)`` and ``cov(a,b)``, or with ``block_size=1`` the variances alone; then
        any ``group_var(a)``, or with other random terms such as ``var(a; time | subject)``. The
        coefficients in `separated` hold arbitrary values that are large enough to make the absent
        cells' rates vanish.
    converged : bool
    mle_retvals : dict
        ``converged``, ``iterations``, the species that ``failed``, and the ``history`` of the
        objective, the stopping rule's distance, the particles and the effective sample size.
    method, cov_type : str
    nobs, df_resid : int
        The number of sites, and that less the design's columns.
    """

    def __init__(self, model: LikelihoodModel, fit: Fit) -> None:
        self._fit = fit
        super().__init__(model, pd.Series(fit.params, fit.spec.names, copy=True))
        self.method, self.cov_type = fit.method.name, fit.cov_type.name
        self.converged = fit.solution.converged
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": fit.solution.n_iter,
            "failed": fit.spec.species[
                health.unfitted(fit.spec, fit.solution, fit.options)
            ].tolist(),
            "history": health.history(fit.solution),
        }
        self._cache: dict[str, Any] = {}

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals refer to t, and not to the normal. It can be set."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, use_t=bool(value))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<PLNResults: {self.nobs} sites, {len(self.model.species)} species, {state}>"

    # Estimates

    @property
    def coef(self) -> pd.DataFrame:
        """B, as terms by species. Those in `separated` are arbitrary; `coef_table` marks them."""
        spec = self._fit.spec
        values = spec.layout.coef(self._fit.params).T
        return pd.DataFrame(values, spec.columns, spec.species, copy=True)

    @property
    def common_shift(self) -> pd.Series:
        """What was taken off each coefficient of every taxon; zeros without ``compositional=True``.

        It is the typical taxon's effect against the exposure, and says nothing of its true change.
        """
        spec = self._fit.spec
        shift = spec.dataset.composition.shift if spec.dataset.composition else 0.0
        return pd.Series(shift, spec.columns, name="common_shift", copy=True)

    @property
    def variances(self) -> pd.Series:
        """Each species' latent variance; with random terms, what they leave."""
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

        A random intercept's column is named after its grouping, a slope's ``time | subject``, and
        their correlation's ``corr(Intercept, time | subject)``, which is NaN if a variance is zero.
        A field's is named as it was written. The last is the sites' own, ``"residual"``.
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
        """Each group's effect, expected given the species' counts, as groups by species.

        With more than one intercept, rows are (component, level), as in `variance_components`.
        """
        return random_effects.random_effects(self._fit)

    # Errors and intervals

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
        """Two-sided p-values. A variance's is conservative, as zero is the edge of its range."""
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
            A method of statsmodels' ``multipletests``, such as "fdr_bh" or "holm", applied over the
            table's rows. Without it ``pvalue_adj`` equals ``pvalue``.
        intercept : bool
            Whether to keep the intercepts. Set it to False to control the false discovery rate
            among the slopes: intercepts are nearly all significant, which makes it lenient.

        Returns
        -------
        DataFrame
            Rows (species, term); ``coef``, ``se``, ``stat``, ``pvalue``, ``pvalue_adj``, ``lower``
            and ``upper``. A separated coefficient is infinite, or NaN if even its sign is open, and
            the rest of its row is NaN.
        """
        return estimate_tables.coef_table(self._fit, alpha, adjust, intercept)

    def corr_table(self, alpha: float = 0.05, adjust: str | None = None) -> pd.DataFrame:
        """Return each latent correlation of the joint fit, with the paper's Godambe error.

        To find the pairs that covary, `pair_tests` has more power. Intervals are on Fisher's z.

        Rows are pairs of species. The arguments and columns are those of `coef_table`.
        """
        return estimate_tables.corr_table(self._fit, alpha, adjust)

    def get_robustcov_results(
        self,
        cov_type: str = "sandwich",
        use_t: bool | None = None,
        *,
        groups: Any = None,
        n_tables: int | None = None,
        n_jobs: int | None = None,
    ) -> PLNResults:
        """Return the same fit with another covariance.

        Parameters
        ----------
        cov_type : str
            "model": H and J expected under the fitted model, with a t reference. "cluster": J
            summed within ``groups``, with Bell and McCaffrey's correction and degrees of freedom.
            "robust": each site as its own cluster, for sites whose latent spread differs.
            "sandwich": the paper's H and J from the observed scores, with a normal reference. For
            a variational fit: "sandwich", "variational" or "jackknife".
        use_t : bool, optional
            Overrides the reference distribution.
        groups : str or array_like, optional
            Each site's cluster, or a column's name.
        n_tables : int, optional
            How many tables "model", "cluster" and "robust" simulate, for blocks of several species.
            More make the standard errors depend less on the seed.
        n_jobs : int, optional
            joblib's workers, for the jackknife.

        Returns
        -------
        PLNResults
        """
        fit = self._fit
        chosen = choose_covariance(fit.spec, fit.method, cov_type, groups, n_tables, n_jobs)
        other = PLNResults(self.model, fit.with_covariance(chosen))
        other.use_t = other.use_t if use_t is None else use_t
        return other

    # Tests

    def species_tests(
        self, terms: Any = None, *, alpha: float = 0.05, adjust: str | None = "fdr_bh"
    ) -> pd.DataFrame:
        """Test which species each term affects, by likelihood ratios with profile intervals.

        A test rests on that species' own likelihood, so it does not depend on the seed or the
        blocks, nor on the other species but through `correlation_ranges`. It allows for random
        terms, and for the covariance types "robust" and "cluster".

        Parameters
        ----------
        terms : str or list of str, optional
            Terms; single columns such as ``"tree[T.resistant]"``; or contrasts of columns, such as
            ``"site[T.z] - site[T.y]"``. Several with commas between, ``"x, I(x**2)"``, are tested
            together. By default every term but the intercept that no higher interaction contains.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            A method of statsmodels' ``multipletests``, applied within each term.

        Returns
        -------
        DataFrame
            Rows (term, species). ``coef``, ``lower`` and ``upper`` are NaN for a term of several
            columns; a species that is absent from a whole group has an infinite ``coef`` and one
            finite bound. ``statistic`` is the likelihood ratio, on ``df`` degrees of freedom. Then
            ``pvalue``, ``pvalue_adj``, ``n_present``, and a ``note`` on why to take care.
            ``shrunk`` is a finite ``coef`` for ranking and plots, pulled towards zero as far as the
            evidence is weak and the other species' effects are small.

        Warns
        -----
        ValueWarning
            If a term is part of an interaction or of a curve, if the random terms are too simple
            for it, if unequal spread calls for ``cov_type="robust"``, or if the exposure is total
            reads and most taxa shift the same way.

        Examples
        --------
        >>> import pln_cl
        >>> oaks = pln_cl.datasets.load_oaks()
        >>> model = pln_cl.PLN.from_formula("f_OTU_1:f_OTU_4 ~ tree", oaks, exposure="fungal_reads")
        >>> model.fit().species_tests("tree")["df"].tolist()
        [2, 2, 2, 2]
        """
        return species_tests.species_tests(self._fit, terms, alpha, adjust)

    def species_contrasts(
        self,
        term: str,
        *,
        by: str | list[str] | None = None,
        reference: Any = None,
        pairwise: bool = False,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
    ) -> pd.DataFrame:
        """Compare a factor's levels, or give a number's slope, for each species.

        The tests are those of `species_tests`. In an interaction, the effect is averaged with
        equal weights over the other factors' levels, with other numbers at their means. No result
        depends on how the factors are coded.

        Parameters
        ----------
        term : str
            A variable by its plain name: ``"body-site"``, also where the formula has
            ``Q("body-site")`` or ``C(day)``. A slope is for one unit of the number, also under
            ``scale(x)``; under ``log(x)`` it is for one unit of the log, and is labelled so.
        by : str or list of str, optional
            Variables that it interacts with. The effect is given at each of their levels. A number
            with more than 12 values is taken at its 10th, 50th and 90th percentiles.
        reference : optional
            The level to compare the others with. By default the formula's, usually the first.
        pairwise : bool
            Whether to compare every pair of levels.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            A method of statsmodels' ``multipletests``, applied within each contrast.

        Returns
        -------
        DataFrame
            Rows (contrast, species), with the columns of `species_tests`. In ``"tongue vs gut"``,
            ``coef`` is positive if the species is commoner on the tongue, and ``exp(coef)`` is the
            fold change.

        Examples
        --------
        >>> import pln_cl
        >>> oaks = pln_cl.datasets.load_oaks()
        >>> model = pln_cl.PLN.from_formula("f_OTU_1:f_OTU_4 ~ tree", oaks, exposure="fungal_reads")
        >>> model.fit().species_contrasts("tree", reference="resistant").index.unique(0).tolist()
        ['intermediate vs resistant', 'susceptible vs resistant']
        """
        grid = contrasts.grid_of(self._fit.spec, EvalEnvironment.capture(1).namespace)
        return contrasts.species_contrasts(
            self._fit, grid, term, by, reference, pairwise, alpha, adjust
        )

    def pair_tests(
        self, species: Any = None, *, alpha: float = 0.05, adjust: str | None = "fdr_bh"
    ) -> pd.DataFrame:
        """Test which species covary once the covariates are accounted for.

        Each pair gets a likelihood ratio test of its latent correlation, and a profile interval.
        Neither depends on the seed or the blocks. With random terms, the correlation is in what
        they leave, and the likelihood is a Gaussian approximation.

        Parameters
        ----------
        species : list of labels, optional
            All by default. There can be up to 1,000, which make 499,500 pairs.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            A method of statsmodels' ``multipletests``, applied over the pairs.

        Returns
        -------
        DataFrame
            Rows (species_1, species_2): ``corr``, ``lower``, ``upper``, the likelihood ratio
            ``statistic``, ``pvalue``, ``pvalue_adj``, and a ``note`` on why to take care:
            "little information" if the counts are too few to place the correlation, and "no latent
            variance", with NaN, if a species' counts vary no more than by chance.

        Examples
        --------
        >>> import pln_cl
        >>> oaks = pln_cl.datasets.load_oaks()
        >>> model = pln_cl.PLN.from_formula("f_OTU_1:f_OTU_4 ~ tree", oaks, exposure="fungal_reads")
        >>> len(model.fit().pair_tests())
        6
        """
        return pair_tests.pair_tests(self._fit, species, alpha, adjust)

    def network(
        self, penalty: float | None = None, *, species: Any = None
    ) -> network.NetworkResults:
        """Find which associations are direct, and not owed to a third species.

        It is a graphical lasso on the correlations of `pair_tests`, in which each counts by how
        sure it is. An edge stays only if a regression on the species' neighbours confirms it. So no
        edge does not mean no association: in a tight guild, few pairs are clearly direct. It needs
        scikit-learn.

        Parameters
        ----------
        penalty : float, optional
            Above 0; a larger one gives fewer edges. The default keeps false edges few.
        species : list of labels, optional
            All by default. Only these are held fixed.

        Returns
        -------
        NetworkResults
            ``edges``, ``partial_corr`` and ``penalty``.
        """
        return network.network(self._fit, penalty, species)

    def permutation_test(
        self,
        term: str,
        n_resamples: int = 999,
        *,
        strata: Any = None,
        seed: int | np.random.Generator | None = 0,
    ) -> outcomes.PermutationResults:
        """Test that a term affects no species, by permuting it against the fit without it.

        The other terms are allowed for. With random terms or ``cov_type="cluster"``, a term that
        varies between groups alone is permuted among whole groups, as is its interaction with time;
        any other is permuted within them. If a random slope or a field leaves nothing that is
        exchangeable, a ValueError says so.

        Parameters
        ----------
        term : str
            A term, a single column or a contrast, as for `species_tests`.
        n_resamples : int
        strata : str, list of str or array_like, optional
            Each site's stratum, or a column's name; several columns are crossed. Sites change
            places within a stratum only.
        seed : int, Generator or None

        Returns
        -------
        PermutationResults
            The joint ``pvalue``, and a ``table`` by species with step-down adjusted p-values.
        """
        return permutation_test.permutation_test(self._fit, term, n_resamples, strata, seed)

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear constraint on its own, as in statsmodels.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Such as ``"Ga_mo:Depth = Se_me:Depth"``; a matrix R; or (R, q) for ``R params = q``.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
        """
        return constraint_tests.t_test(self._fit, r_matrix, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        *,
        scalar: bool = True,
    ) -> outcomes.JointTestResults:
        """Test any number of linear constraints jointly.

        The statistic is Hotelling's F where the sites allow it, and otherwise the sum of the
        species' own statistics, referred to a chi-square mixture. The result names both.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        cov_p, invcov : array_like, optional
            A covariance of the parameters, or the inverse of the constraints'. With either, the
            reference is statsmodels' plain one.
        use_f : bool, optional
            Whether to report the statistic on the F scale.
        scalar : bool
            For compatibility with statsmodels; the statistic is always a scalar.
        """
        return constraint_tests.wald_test(self._fit, r_matrix, cov_p, invcov, use_f)

    def f_test(
        self, r_matrix: Any, cov_p: Any = None, invcov: Any = None
    ) -> outcomes.JointTestResults:
        """Run `wald_test` with ``use_f=True``."""
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def wald_test_terms(
        self,
        species: Any = None,
        *,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> outcomes.TermTestResults:
        """Test, for each term, that it affects none of the species.

        The statistics are those of `wald_test`. A species that the term separates contributes its
        score statistic instead.

        Parameters
        ----------
        species : label or list of labels, optional
            The species to test over; all by default.
        skip_single : bool
            Whether to leave out terms with one column.
        extra_constraints : list of (str, constraints), optional
            More rows.
        combine_terms : list of str, optional
            For each, a row that tests all the terms whose names hold it.
        scalar : bool
            For compatibility with statsmodels.

        Returns
        -------
        TermTestResults
            Its ``table`` has a row for each term.
        """
        return term_tests.wald_test_terms(
            self._fit, species, skip_single, extra_constraints, combine_terms
        )

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
        *,
        species: Any = None,
    ) -> MultiCompResult:
        """Compare each pair of a factor's levels by Wald tests, for each species.

        `species_contrasts` with ``pairwise=True`` finds more, and also works under separation.

        Parameters
        ----------
        term_name : str
        method : str or list of str
            The adjustment, over all rows together.
        alpha : float
        factor_labels : list of str, optional
        species : label or list of labels, optional

        Returns
        -------
        MultiCompResult
            Its ``result_frame`` has rows (species, contrast), with NaN under separation.
        """
        return constraint_tests.t_test_pairwise(
            self._fit, term_name, method, alpha, factor_labels, species
        )

    def compare_lr_test(self, restricted: PLNResults) -> outcomes.RatioTestResults:
        """Test this model against a nested one, by the adjusted composite likelihood ratio.

        Parameters
        ----------
        restricted : PLNResults
            A fit to the same counts, offsets and blocks, with fewer terms. If either fit has
            clusters, the test allows for them.

        Returns
        -------
        statistic, pvalue, df_diff : float
            A named tuple. The statistic is scaled to a chi-square on ``df_diff`` degrees of
            freedom, which are fewer than the constraints when the species are correlated.
        """
        if not isinstance(restricted, PLNResults):
            raise TypeError("restricted must be the results of a PLN fit; call fit() on the model.")
        return term_tests.compare_lr_test(self._fit, restricted._fit)

    def bootstrap_test(
        self,
        term: str,
        n_resamples: int = 999,
        seed: int | np.random.Generator | None = 0,
        n_jobs: int | None = None,
        *,
        disp: bool | None = None,
    ) -> outcomes.BootstrapResults:
        """Test that a term affects no species, on tables simulated from the fit without it.

        The statistic is the sum of the species' likelihood ratios, so it works under separation.

        Parameters
        ----------
        term : str
            A row of `wald_test_terms`.
        n_resamples : int
        seed : int, Generator or None
        n_jobs : int, optional
            joblib's workers. They do not change the result.
        disp : bool, optional
            Whether to show progress.

        Returns
        -------
        BootstrapResults
            The joint ``pvalue``, and a ``table`` by species with step-down adjusted p-values.
        """
        return term_tests.bootstrap_test(self._fit, term, n_resamples, seed, n_jobs, disp)

    # The community

    def variance_partition(self) -> pd.DataFrame:
        """Share each species' variance in log abundance among the terms, random terms and the rest.

        The variance is over the fitted sites, without the offset and the Poisson noise. What the
        estimates' errors add to the terms goes back to the residual. Correlated terms share what
        they have in common by how much each is needed beside the others, whatever their order. An
        interaction gets only what its main effects leave, and a square what its variable leaves.
        A species that is absent from a group gets shrunk effects.

        Returns
        -------
        DataFrame
            Species by each term but the intercept, each grouping or field, and
            ``"residual"``. Rows add up to 1. A term that is itself named "residual" becomes
            ``"residual (term)"``.

        References
        ----------
        Grömping (2007), The American Statistician 61, 139-147: the method PMVD.
        """
        return variance_partition.variance_partition(self._fit)

    def trait_test(
        self, traits: Any, terms: Any = None, *, alpha: float = 0.05, adjust: str | None = "fdr_bh"
    ) -> pd.DataFrame:
        """Test whether traits explain the species' responses: the fourth-corner question.

        Each column's slopes are regressed on all the traits together. The test allows for the
        slopes' errors, for the correlation of those errors across species, and for differences
        between species that no trait explains.

        Parameters
        ----------
        traits : DataFrame or Series
            Species by traits, matched by the index; rows for other species are not used. Text and
            categorical columns are factors, whose levels are compared with the first.
        terms : str or list of str, optional
            Terms or single columns, with the default of `species_tests`.
        alpha : float
            Intervals have level ``1 - alpha``, and are not adjusted.
        adjust : str or None
            A method of statsmodels' ``multipletests``, applied over the table's rows.

        Returns
        -------
        DataFrame
            Rows (term, trait), with one for each column of a factor, and the columns of
            `coef_table`. ``coef`` is the change in the slope for a unit of the trait.
            ``attrs["left_out"]`` lists, by term, the species that were not used.

        Warns
        -----
        ValueWarning
            If species are left out, for a missing trait or a slope that is not finite.

        References
        ----------
        Knapp and Hartung (2003), Statistics in Medicine 22, 2693-2710: meta-regression.
        """
        return trait_test.trait_test(self._fit, traits, terms, alpha, adjust)

    def ordination(self, n_components: int = 2) -> ordination.OrdinationResults:
        """Place the sites and the species on the principal axes of `sigma`.

        The axes show what the covariates leave, or the whole community if the formula is ``~ 1``.
        Each points towards the species that loads most on it. They need the covariances, which
        ``block_size=1`` does not estimate.

        Parameters
        ----------
        n_components : int
            The number of axes.

        Returns
        -------
        OrdinationResults
            ``sites``, ``species``, and the shares of the latent variance, ``explained``.
        """
        return ordination.ordination(self._fit, n_components)

    def plot_variance_partition(self, *, species: Any = None, ax: Axes | None = None) -> Figure:
        """Plot `variance_partition` as stacked bars, from the best explained species down.

        Parameters
        ----------
        species : label or list of labels, optional
            All by default. More than 120 are averaged in bands, without their names.
        ax : matplotlib Axes, optional
        """
        return community_figures.plot_variance_partition(self._fit, species, ax)

    def plot_ordination(self, color: Any = None, *, ax: Axes | None = None) -> Figure:
        """Draw the biplot of `ordination`, and name the species that load most.

        Parameters
        ----------
        color : str or array_like, optional
            What to colour the sites by: a column's name, or a number or a label for each site. A
            loaded fit knows the names of its own terms only.
        ax : matplotlib Axes, optional
        """
        return community_figures.plot_ordination(self._fit, color, ax)

    # Likelihood and information criteria

    @property
    def llf(self) -> float:
        """The composite log-likelihood, factorials included; for ``method="vem"``, the ELBO."""
        return self._fit.llf

    @property
    def effective_dim(self) -> float:
        """tr(J inv(H)) from the observed scores; for ``method="vem"``, the number of parameters."""
        return self._fit.effective_dim

    @property
    def cl_bic(self) -> float:
        """The paper's BIC, ``llf - log(nobs) * effective_dim / 2``. Higher is better."""
        return self._fit.cl_bic

    @property
    def aic(self) -> float:
        """The composite AIC on statsmodels' scale. Lower is better."""
        return self._fit.aic

    @property
    def bic(self) -> float:
        """``-2 * cl_bic``. Lower is better."""
        return -2 * self.cl_bic

    # The fit's health

    @property
    def ess(self) -> pd.DataFrame:
        """The effective share of the particles, blocks by sites. Empty if none are drawn."""
        return health.ess(self._fit)

    @cached_property
    def mcse(self) -> pd.Series:
        """Each estimate's Monte Carlo error: about its standard deviation over seeds."""
        return pd.Series(self._fit.mcse, self._fit.spec.names, name="mcse", copy=True)

    @property
    def separated(self) -> list[str]:
        """The names of the coefficients that have no finite estimate."""
        return self._fit.spec.names[self._fit.spec.separated].tolist()

    # Prediction and model checking

    def predict(
        self,
        exog: Any = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
        given: Any = None,
        *,
        random_effects: bool = False,
        groups: Any = None,
    ) -> pd.DataFrame:
        """Predict each species at the fitted sites, or at new ones.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            The covariates by name, or the design if the model had no formula.
        offset, exposure : str or array_like, optional
            These replace the model's own, which are otherwise looked for in ``exog`` under the
            names they had in the fit. ``exposure=1`` gives rates per unit of effort.
        which : {"mean", "linear", "presence"}
            The expected count, ``exp(linear + variance / 2)``; the linear predictor, offset
            included; or the probability of a count above zero.
        given : DataFrame, optional
            Counts of some species at these sites, with NaN where unknown. The others are predicted
            from them through the latent correlations.
        random_effects : bool
            With random terms, predictions are for a new group. If True, a site in a fitted group
            gets that group's `random_effects` instead, and any site those of the places or times
            near it.
        groups : array_like, optional
            With one grouping, the sites' groups, if ``exog`` does not name them.

        Returns
        -------
        DataFrame
            Sites by species.
        """
        scope = EvalEnvironment.capture(1).namespace
        sites = prediction.sites_for(self._fit, exog, offset, exposure, scope)
        if groups is not None and not random_effects:
            raise ValueError("groups is used only with random_effects=True.")
        known = (
            prediction.reaches_for(self._fit, sites, exog, groups, scope)
            if random_effects
            else None
        )
        return prediction.predict(self._fit, sites, which, given, known)

    def get_prediction(
        self, exog: Any = None, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> prediction.PredictionResults:
        """Return predictions with standard errors and intervals.

        The arguments are as for `predict`. With random terms, these are for a new group.
        """
        scope = EvalEnvironment.capture(1).namespace
        sites = prediction.sites_for(self._fit, exog, offset, exposure, scope)
        return prediction.get_prediction(self._fit, sites, which)

    @cached_property
    def fittedvalues(self) -> pd.DataFrame:
        """The expected counts, given the covariates alone."""
        return self.predict()

    @cached_property
    def latent(self) -> pd.DataFrame:
        """E[Z | Y]: each site's latent vector, given its row of counts.

        With ``block_size=1`` or random terms, each species' values are given its own counts
        alone. They leave out the `random_effects`.
        """
        return checking.latent(self._fit)

    @cached_property
    def resid_pearson(self) -> pd.DataFrame:
        """The counts less `fittedvalues`, over their Poisson log-normal standard deviation."""
        return checking.resid_pearson(self._fit)

    @cached_property
    def resid_quantile(self) -> pd.DataFrame:
        """Randomised quantile residuals, from the fit's seed: normal if the model holds."""
        return checking.resid_quantile(self._fit)

    def check_zeros(self) -> pd.DataFrame:
        """Compare each species' zeros with the number that the fit expects.

        Returns
        -------
        DataFrame
            By species: ``observed``, ``expected``, its ``sd``, and a two-sided ``pvalue``. That is
            conservative, because the fit has seen the zeros.
        """
        return checking.check_zeros(self._fit)

    def simulate(self, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Draw a new table from the fit, at the fitted sites, with any random effects anew."""
        return checking.simulate(self._fit, seed)

    # Output

    def summary(
        self, alpha: float = 0.05, *, species: Any = None, title: str | None = None
    ) -> Summary:
        """Summarise the fit.

        It starts with each term's leading species in `species_tests`. The coefficients follow:
        with more than 200 in one line for each species, and with more than 100 species not at all.
        Name some ``species`` to see theirs in full.

        Returns
        -------
        Summary
            statsmodels' kind, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summary.summarise(self._fit, alpha, species, title)

    def plot_species(
        self,
        term: str | None = None,
        *,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
        ax: Axes | None = None,
    ) -> Figure:
        """Plot each species' ``shrunk`` effect against its evidence, and name the leading species.

        Parameters
        ----------
        term : str, optional
            A term or a column, as for `species_tests`; needed if there are several. A factor
            gets a panel for each level against the reference.
        alpha, adjust
            As for `species_tests`. Species with ``pvalue_adj < alpha`` are coloured.
        ax : matplotlib Axes, optional
            For one column.
        """
        return figures.plot_species(self._fit, term, alpha, adjust, ax)

    def plot_counts(
        self, species: Any, term: str, *, by: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot a species' own counts by group or along a covariate, with the fit drawn in.

        Counts are scaled to the median exposure. The axis is spaced by log(1 + count), and zeros
        are open symbols. The line is the mean height that the fit expects of such points.

        Parameters
        ----------
        species : label or list of labels
            Each gets a panel.
        term, by : str
            Variables by their plain names, as for `species_contrasts`.
        ax : matplotlib Axes, optional
            For one species.
        """
        grid = contrasts.grid_of(self._fit.spec, EvalEnvironment.capture(1).namespace)
        return count_figure.plot_counts(self._fit, grid, species, term, by, ax)

    def plot_coef(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        kind: str = "map",
        terms: Any = None,
        species: Any = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the coefficients of `coef_table`.

        A species that is absent from a group has the test, the interval and the ``shrunk`` estimate
        of `species_tests` instead.

        Parameters
        ----------
        alpha : float
        adjust : str, optional
            As for `coef_table`, over all slopes.
        kind : {"map", "forest"}
            The paper's map, blank where a coefficient is not significant; or estimates with their
            intervals, in a panel for each column of the design.
        terms : str or list of str, optional
            Terms or columns of the design. By default all but the intercept.
        species : label or list of labels, optional
        ax : matplotlib Axes, optional
            For a map, or a forest plot of one column.
        """
        return figures.plot_coef(self._fit, alpha, adjust, kind, terms, species, ax)

    def plot_corr(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        species: Any = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the significant correlations of `pair_tests`. The arguments are `plot_coef`'s."""
        return figures.plot_corr(self._fit, alpha, adjust, species, ax)

    def plot_network(
        self, penalty: float | None = None, *, species: Any = None, ax: Axes | None = None
    ) -> Figure:
        """Draw the `network`. A line's width is its strength; species without one are left out."""
        return figures.plot_network(self._fit, penalty, species, ax)

    def plot_diagnostics(self) -> Figure:
        """Plot the quantile residuals three ways, and observed against expected zeros.

        A very large table is shown by an even spread of its species.
        """
        return figures.plot_diagnostics(self._fit)

    def plot_convergence(self) -> Figure:
        """Plot the objective, the stopping rule and the effective sample size, by iteration."""
        return figures.plot_convergence(self._fit)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, atomically and without pickle.

        `pln_cl.load` reads it back, in this and every later release.
        """
        _saving.save(self._fit, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> PLNResults:
        """Refuse to unpickle, as statsmodels would. Use `pln_cl.load`."""
        raise NotImplementedError("Saved fits are not pickles. Read one with pln_cl.load(path).")

    def remove_data(self) -> None:
        """Refuse, because errors and tests are computed from the data when they are wanted."""
        raise NotImplementedError("A PLN fit needs its data. save() writes a compact file.")
