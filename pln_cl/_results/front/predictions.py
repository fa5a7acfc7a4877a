"""Prediction, residuals and simulation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from pln_cl._results.front.base import Front
from pln_cl._results.prediction import checking, cross_validation, expected, marginal_means


class Predictions(Front):
    """A part of `PLNResults`."""

    def species_means(
        self, term: str, *, by: str | None = None, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give each species' expected count and presence, by level or along a gradient.

        These are calibrated means at the median exposure. They are averaged over the study's own
        sites, with ``term`` set to each level in turn, so they allow for the other covariates.

        Parameters
        ----------
        term : str
            A variable by its plain name. That of a ``temporal`` term gives an index over time.
        by : str, optional
            A second variable, which is set to each of its levels too.
        at : list, optional
            The levels or values of ``term``. By default a number gets 25 steps along its range, or
            its own values if it has few.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Rows (level, species), or (by, level, species): ``mean``, ``lower`` and ``upper``; and
            the chance of finding it, ``presence``, ``presence_lower`` and ``presence_upper``.
        """
        grid = self._fit.spec.grid(EvalEnvironment.capture(1).namespace, anywhere=True)
        return marginal_means.species_means(self._fit, grid, term, by, at, alpha)

    def community_means(
        self, term: str, *, by: str | None = None, at: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Give the expected total count and number of species, with `species_means`' arguments.

        Returns
        -------
        DataFrame
            Rows by level: ``total`` and ``richness``, each with its ``_lower`` and ``_upper``. The
            intervals allow for species that rise and fall together.
        """
        grid = self._fit.spec.grid(EvalEnvironment.capture(1).namespace, anywhere=True)
        return marginal_means.community_means(self._fit, grid, term, by, at, alpha)

    def cross_validate(
        self, n_folds: int = 5, *, groups: Any = None, seed: int | np.random.Generator | None = 0
    ) -> pd.DataFrame:
        """Check how well the covariates predict each species at sites that are held out.

        Parameters
        ----------
        n_folds : int
            With fewer groups than this, each is a fold.
        groups : str or array_like, optional
            Sites with one label are held out together. By default those of the outermost random
            term, or the clusters.
        seed : int, Generator or None

        Returns
        -------
        DataFrame
            By species. ``explained`` is the share of the held-out Poisson deviance that the
            calibrated means save, against the plain mean: 0 is no better, and it can be negative.
            ``auc`` is for presence, from the covariates and the depth: 0.5 is chance, 1 is perfect,
            and it is NaN for a species that is everywhere.
        """
        return cross_validation.cross_validate(self._fit, n_folds, groups, seed)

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
        which : {"calibrated", "mean", "linear", "presence"}
            Use "calibrated" for an expected count that agrees with the data. The default, "mean",
            is the log-normal's own, ``exp(linear + variance / 2)``: for a patchy species it lies
            far above the counts, and then warns. "linear" is the linear predictor, offset included,
            and "presence" the probability of a count above zero.
        given : DataFrame, optional
            Counts of some species at these sites, with NaN where unknown. The others are predicted
            from them through the latent correlations.
        random_effects : bool
            With random terms, predictions are by default for a new group. If True, a site in a
            fitted group gets that group's `random_effects`. With a spatial or temporal term, each
            site also gets an effect that is interpolated from the fitted places or times.
        groups : array_like, optional
            With one grouping, the sites' groups, if ``exog`` does not name them.

        Returns
        -------
        DataFrame
            Sites by species.
        """
        scope = EvalEnvironment.capture(1).namespace
        sites = expected.sites_for(self._fit, exog, offset, exposure, scope)
        if groups is not None and not random_effects:
            raise ValueError("groups is used only with random_effects=True.")
        known = None
        if random_effects:
            known = expected.reaches_for(self._fit, sites, exog, groups, scope)
        return expected.predict(self._fit, sites, which, given, known)

    def get_prediction(
        self, exog: Any = None, offset: Any = None, exposure: Any = None, which: str = "mean"
    ) -> expected.PredictionResults:
        """Return predictions with standard errors and intervals.

        The arguments are as for `predict`. With random terms, these are for a new group.
        """
        scope = EvalEnvironment.capture(1).namespace
        sites = expected.sites_for(self._fit, exog, offset, exposure, scope)
        return expected.get_prediction(self._fit, sites, which)

    @cached_property
    def fittedvalues(self) -> pd.DataFrame:
        """The log-normal's own means, as `predict` gives by default."""
        return self.predict()

    @cached_property
    def latent(self) -> pd.DataFrame:
        """How far each species' log abundance at each site is from what the covariates predict.

        These are the expected latent values given the site's counts, E[Z | Y]. With
        ``block_size=1`` or random terms, each species' values come from its own counts alone. They
        do not include the `random_effects`.
        """
        return checking.latent(self._fit)

    @cached_property
    def resid_pearson(self) -> pd.DataFrame:
        """The counts minus `fittedvalues`, divided by their standard deviation under the model."""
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
            By species: ``observed``, ``expected``, its ``sd``, and a two-sided ``pvalue``. It errs
            on the large side, because the model was fitted to these same zeros.
        """
        return checking.check_zeros(self._fit)

    def simulate(self, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Draw a new table from the fit, at the fitted sites. Random effects are drawn afresh."""
        return checking.simulate(self._fit, seed)
