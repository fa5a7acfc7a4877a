"""Prediction, residuals and simulation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from pln_cl._results.front.base import Front
from pln_cl._results.prediction import checking, expected


class Predictions(Front):
    """A part of `PLNResults`."""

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
        """The expected counts, given the covariates alone."""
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
