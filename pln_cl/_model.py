"""The model: statsmodels' interface in front of the estimation layer."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.base.model import LikelihoodModel

from pln_cl._estimation.cost import check_dense
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import MAX_STEPS, TOLERANCE, SpeciesFits
from pln_cl._fitting import fit_model, settle, wants_pooling, warn_beforehand, with_pooled_variances
from pln_cl._formula.evaluation import evaluate_formula, snapshot
from pln_cl._formula.factors import hint_at_groups
from pln_cl._formula.new_sites import new_sites
from pln_cl._inference.objective import Exact, Propagated, Sampled
from pln_cl._inference.prediction.conditional import WHICH, predict_marginal
from pln_cl._inputs.blocks import choose_blocks
from pln_cl._inputs.composition import as_libraries, library_depths
from pln_cl._inputs.dataset import as_counts, common_species, make_dataset
from pln_cl._inputs.options import find_method, make_options
from pln_cl._inputs.params import as_params, check_definite, check_variances
from pln_cl._inputs.size import check_table
from pln_cl._io.formats import from_object
from pln_cl._records import Fit, Specification
from pln_cl._results.covariance.covariance_choice import choose_covariance, covariance_keywords
from pln_cl._results.results import PLNResults
from pln_cl._utils.messages import check_choice
from pln_cl._utils.progress import progress
from pln_cl._utils.threads import default_threads, serial_blas
from pln_cl._utils.typing import Array


class PLN(LikelihoodModel):
    """Poisson log-normal regression for a table of counts.

    Each species' log abundance depends on the covariates, and on a latent value: the variation
    from site to site that the covariates do not explain. Species' latent values may be correlated.

    The count of species j at site i is Poisson with log-rate ``offset[i, j] + exog[i] @ B[:, j] +
    Z[i, j]``, and each site's latent values ``Z[i]`` are normal with covariance Sigma.

    Parameters
    ----------
    endog : array_like or sparse matrix
        Counts, sites by species; one species may be 1-D. NaN marks a count that is unknown: the
        site's other counts are still used.
    exog : array_like, optional
        The covariates as numbers, sites by columns. Include a column of ones for the intercept.
        By default the model has an intercept alone.
    offset : array_like, optional
        The log of the effort or depth: one value per site, or one per site and species.
    exposure : array_like, optional
        The effort or depth, not logged, in the same shapes. Its log is added to ``offset``.
    groups : array_like, optional
        Each site's group, such as its subject or plot. Every species then has a random intercept
        for each group, and Sigma describes the variation within groups. `from_formula` takes other
        random terms.
    compositional : bool
        Set this for sequencing reads, whose total in a sample is arbitrary. The default exposure is
        then each sample's total, over the totals' geometric mean. An effect is a change in the
        taxon's share of the reads, unless a clear majority of the taxa show one and the same
        change: they are then taken to be unchanged, and that shift is taken off. The rise and fall
        that all taxa share is taken out of the correlations. ``block_size="auto"`` means 1. Fit the
        whole table, and not only the taxa of interest. Leave this off if the exposure holds a
        measured load or a spike-in.
    libraries : array_like or mapping, optional
        With ``compositional=True``, a label for each taxon, such as "16S" or "ITS": in the table's
        order, or as a Series or dict by name. Taxa with one label were sequenced together, and
        share a depth and a shift.
    block_size : int, "auto" or "full"
        How many species are fitted together. The composite likelihood adds up the log-likelihoods
        of such blocks of species. "full", or any size that holds all species, gives the full
        likelihood. 1 fits each species alone, which is by far the fastest, and gives everything
        but the covariances. "auto" is "full" up to 7 species, 5 up to 1,000, and 1 beyond. With
        random terms, any size above 1 fits the species alone and then each pair, and "auto"
        leaves out the pairs, with a warning, if they would add more than about ten seconds.
    blocks : sequence of sequences, optional
        The blocks, by species' label or position. Every pair of species must be in one.
    block_weights : array_like, optional
        A positive weight for each block; 1 by default.
    missing : {"drop", "raise"}
        "drop" leaves out, with a warning, rows that lack a covariate or an offset. "raise" refuses
        any missing value.

    Attributes
    ----------
    species : pandas.Index
    blocks : list of tuple
        The species of each block.
    block_weights : ndarray
    offset, exposure : ndarray of shape (n_sites, n_species), or None

    Notes
    -----
    pandas inputs are matched by label, and arrays by position.

    References
    ----------
    Stoehr and Robin, Composite likelihood inference for the Poisson log-normal model.

    Aitchison and Ho (1989), Biometrika 76, 643-653.

    Examples
    --------
    >>> import pln_cl
    >>> oaks = pln_cl.datasets.load_oaks()
    >>> model = pln_cl.PLN.from_formula("f_OTU_1:f_OTU_4 ~ tree", oaks, exposure="fungal_reads")
    >>> model.fit().converged
    True
    """

    formula: str | None = None
    _spec: Specification
    _alone: SpeciesFits | None = None

    @serial_blas
    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        compositional: bool = False,
        libraries: Any = None,
        block_size: int | str = "auto",
        blocks: Sequence[Sequence[Any]] | Array | None = None,
        block_weights: Any = None,
        missing: str = "drop",
    ) -> None:
        with progress("checking the data"):
            dataset = make_dataset(endog, exog, offset, exposure, groups, missing)
        if not isinstance(compositional, bool | np.bool_):
            raise TypeError(f"compositional must be True or False, not {compositional!r}.")
        if compositional:
            dataset = dataset.as_reads(libraries)
            is_default = isinstance(block_size, str) and block_size == "auto" and blocks is None
            block_size = 1 if is_default else block_size
        elif libraries is not None:
            raise ValueError("libraries is for sequencing reads. Set compositional=True too.")
        with progress("setting up the model"):
            chosen = choose_blocks(block_size, blocks, block_weights, dataset)
            self._adopt(Specification.of(dataset, *chosen))

    def _settled(self, options: Options | None = None) -> Specification:
        """Return the specification, once what the species share has been estimated."""
        if not self._spec.is_settled:
            options = options or Options(MAX_STEPS, TOLERANCE, n_threads=default_threads())
            self._spec, self._alone = settle(self._spec, options)
        return self._spec

    def _adopt(self, spec: Specification) -> None:
        """Keep the specification, and set the attributes that statsmodels expects from it."""
        super().__init__(spec.dataset.counts, spec.dataset.exog)
        self._spec = spec
        self.endog, self.exog = spec.counts, spec.exog
        self.offset, self.exposure = spec.dataset.offset, spec.dataset.exposure
        self.species, self.block_weights = spec.species, spec.prepared.whole.weights.copy()
        self.nobs, n_columns = spec.exog.shape
        self.df_model = len(spec.species) * (n_columns - self.k_constant)
        self.df_resid = self.nobs - n_columns
        self.data.param_names = spec.names.tolist()
        if spec.formula is not None:
            self.formula, self.data.frame = spec.formula.text, spec.frame

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame | Mapping[str, Any] | None = None,
        subset: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        compositional: bool = False,
        libraries: Any = None,
        block_size: int | str = "auto",
        blocks: Sequence[Sequence[Any]] | Array | None = None,
        block_weights: Any = None,
        missing: str = "drop",
        min_prevalence: float = 0.0,
        eval_env: int | EvalEnvironment = 0,
    ) -> PLN:
        """Create a model from a formula and data.

        Parameters
        ----------
        formula : str
            The left side names the species: ``a + b + Q("c d")``, ``cbind(a, b)``, a range of
            columns ``first:last``, or a table in ``data`` or in the caller's scope. The right side
            is patsy's, plus R's ``offset(...)`` term and any random terms: lme4's ``(1 | a)``,
            ``(1 | a/b)``, ``(1 + t | a)`` and ``(1 + t || a)``, and ``spatial(x, y)``,
            ``temporal(t)`` and ``temporal(t | a)``.
        data : DataFrame or mapping
        subset : array_like, optional
            A boolean mask or row labels, as for ``data.loc``.
        offset, exposure, groups : str or array_like, optional
            A column's name, or values for all the rows of ``data``.
        compositional, libraries, block_size, blocks, block_weights, missing
            As for `PLN`.
        min_prevalence : float
            Leave out, with a warning, the species that are at a smaller share of the sites that are
            used, such as 0.1. Those that are at none always go. With ``compositional=True``, their
            reads still count in the totals.
        eval_env : int or patsy.EvalEnvironment
            Where names that are not in ``data`` are looked up; 0 is the caller's scope.

        Returns
        -------
        PLN
        """
        if isinstance(eval_env, int) and eval_env < 0:
            eval_env = EvalEnvironment([])
        scope = EvalEnvironment.capture(eval_env, reference=1).namespace
        data = from_object(data) or data
        found = evaluate_formula(formula, data, scope, subset, offset, exposure, missing, groups)
        check_table(found.counts)
        counts = as_counts(found.counts)
        if blocks is not None and min_prevalence:
            raise ValueError("blocks names the species, so leave out the rare ones yourself.")
        if blocks is None and not (kept := common_species(counts, min_prevalence)).all():
            codes, labels = (
                as_libraries(libraries, counts.columns) if compositional else (kept, None)
            )
            libraries = libraries if labels is None else labels[codes[kept]]
            if compositional and min_prevalence and found.offset is found.exposure is None:
                found = replace(found, exposure=library_depths(counts, codes, labels))
            found = found.of_species(kept)
        model = cls(
            found.counts,
            found.exog,
            offset=found.offset,
            exposure=found.exposure,
            groups=found.random or None,
            compositional=compositional,
            libraries=libraries,
            block_size=block_size,
            blocks=blocks,
            block_weights=block_weights,
            missing=missing,
        )
        spec = model._spec
        dataset = replace(
            spec.dataset, all_sites=found.all_sites, kept=found.kept, origin=found.origin
        )
        hint_at_groups(found.terms, len(found.kept))
        spec = replace(
            spec, dataset=dataset, terms=found.terms, formula=found.design, frame=snapshot(data)
        )
        model._adopt(spec)
        return model

    @property
    def blocks(self) -> list[tuple[Any, ...]]:
        """The species of each block, in the table's order."""
        order, labels = self._spec.prepared.coordinates.order, self.species.tolist()
        members = (sorted(order[block[block >= 0]]) for block in self._spec.prepared.whole.blocks)
        return [tuple(labels[j] for j in block) for block in members]

    @serial_blas
    def fit(
        self,
        start_params: Any = None,
        method: str = "isem",
        *,
        cov_type: str | None = None,
        groups: Any = None,
        cov_kwds: Mapping[str, Any] | None = None,
        pool_variances: bool | str = "auto",
        seed: int | np.random.Generator | None = 0,
        maxiter: int | None = None,
        tol: float | None = None,
        n_particles: int | None = None,
        n_threads: int | None = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> PLNResults:
        """Fit the model.

        Parameters
        ----------
        start_params : array_like, optional
            Starting values, laid out like ``results.params``. If they, or the fit from them, are
            very far from the counts, a warning says so and the default start is used.
        method : {"isem", "isem-plain", "vem"}
            Leave this as it is, unless you are comparing methods. "isem" is importance-sampling EM
            with acceleration, "isem-plain" is the published algorithm, which is far slower, and
            "vem" is variational EM, an approximation. With ``block_size=1`` nothing needs sampling,
            and the default becomes "quadrature"; with random terms, "propagation".
        cov_type : str, optional
            How standard errors are computed: "model" (the default), "robust", "cluster" or
            "sandwich". For "vem": "sandwich" (the default), "variational" or "jackknife". See
            `PLNResults.get_robustcov_results`.
        groups : str or array_like, optional
            Each site's cluster, or a column's name, for ``cov_type="cluster"``.
        cov_kwds : dict, optional
            Other arguments of `PLNResults.get_robustcov_results`.
        pool_variances : "auto" or bool
            Whether the species without zeros share a prior for their variances, in the tests by
            species and their intervals. That finds more with a few samples. "auto" pools with
            ``compositional=True``, if samples less coefficients are ten at most. It is not for
            random terms, or for robust or clustered errors.
        seed : int, Generator or None
            The same seed gives exactly the same results, whatever the number of threads.
        maxiter : int, optional
            The limit on iterations: 1,000 by default, or 200 if each species is fitted alone.
        tol : float, optional
            The fit stops when its next step would be below ``tol`` standard errors. The default is
            0.003 for "isem", 0.001 for "quadrature" and 0.01 for "propagation". "isem-plain" counts
            its last 50 steps together (0.05). "vem" stops when its lower bound on the
            log-likelihood rises by less than ``tol`` per species (1e-5).
        n_particles : int, optional
            The number of random draws (particles) for each site and block; more are drawn where few
            of them carry weight. By default "isem" raises it until the estimates hardly depend on
            the seed. For "isem-plain", the number that each iteration adds (200).
        n_threads : int, optional
            By default ``OMP_NUM_THREADS`` if it is set, and otherwise all usable cores.
        n_jobs : int, optional
            The number of joblib workers to use in place of threads, for the fit with
            ``block_size=1`` and for `PLNResults.species_tests`. It changes no result.
        disp : bool, optional
            Whether to show progress. By default it appears in a terminal or a notebook, once the
            work has taken a second.

        Returns
        -------
        PLNResults

        Warns
        -----
        NotConvergedWarning
            If the fit did not converge.
        """
        spec, chosen = self._spec, find_method(method, self._spec.prepared.whole)
        options = make_options(chosen, seed, maxiter, tol, n_particles, n_threads, n_jobs, disp)
        keywords = covariance_keywords(groups, cov_kwds)
        use_t = keywords.pop("use_t", None)
        covariance = choose_covariance(spec, chosen, cov_type, **keywords)
        pools = wants_pooling(spec, covariance, pool_variances)
        warn_beforehand(spec, chosen, options)
        with progress(f"PLN {chosen.name}", None, options.disp):
            spec = self._settled(options)
            fit = fit_model(spec, self._alone, chosen, start_params, options, covariance)
            fit = with_pooled_variances(fit, pool_variances != "auto") if pools else fit
        return PLNResults(self, fit if use_t is None else replace(fit, use_t=bool(use_t)))

    def loglike(self, params: Any) -> float:
        """Return the composite log-likelihood, factorials included.

        It and its derivatives are estimated by importance sampling, with the same draws at each
        call; with ``block_size=1``, by numerical integration. With random terms it is the sum of
        the species' own log-likelihoods, and does not depend on the covariances between species.

        Parameters
        ----------
        params : array_like
            Laid out like ``results.params``.
        """
        return float(self.loglikeobs(params).sum())

    @serial_blas
    def loglikeobs(self, params: Any) -> Array:
        """Return each site's term of `loglike`; with random terms, each independent group's."""
        return self._objective(params).site_loglikes()

    @serial_blas
    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        return self._spec.prepared.coordinates.to_internal.T @ self._objective(params).score()

    @serial_blas
    def score_obs(self, params: Any) -> Array:
        """Return each site's term of `score`, as sites by parameters."""
        check_dense(self.nobs, len(self._spec.names), "score_obs")
        return self._objective(params).site_scores().T @ self._spec.prepared.coordinates.to_internal

    @serial_blas
    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`, by Louis' second formula."""
        check_dense(len(self._spec.names), len(self._spec.names), "The Hessian")
        to_internal = self._spec.prepared.coordinates.to_internal
        return (to_internal.T @ self._objective(params).hessian() @ to_internal).toarray()

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus `hessian`."""
        return -self.hessian(params)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Array:
        """Return predictions at given parameters, as sites by species.

        ``exog`` is a design matrix, even if the model has a formula. The other arguments are those
        of `PLNResults.predict`, which is the one to use after a fit.
        """
        check_choice("which", which, WHICH)
        own = self._spec.layout.own(as_params(params, self._spec.names, "params"))
        sites = new_sites(self._settled().dataset, None, exog, offset, exposure, {})
        mu = sites.exog.to_numpy() @ own.coef.T + sites.log_offset
        shared = self._spec.random.variance_weights(sites.effects) @ own.random.T
        return predict_marginal(mu, own.variance + shared, which)

    def _objective(self, params: Any) -> Sampled | Exact:
        problem, values = (
            self._settled().prepared.whole,
            as_params(params, self._spec.names, "params"),
        )
        theta = self._spec.prepared.coordinates.to_internal @ values
        if problem.random or not problem.layout.has_pairs:
            check_variances(problem.layout.own(theta), problem.random, "params")
            return (Propagated if problem.random else Exact)(problem, theta)
        check_definite(problem.block_sigma(problem.layout.sigma(theta)), "params")
        return Sampled(problem, theta, default_threads())


def results_of(fit: Fit) -> PLNResults:
    """Wrap a fit that was loaded or selected in a PLNResults, with its PLN."""
    model = PLN.__new__(PLN)
    model._adopt(fit.spec)
    return PLNResults(model, fit)
