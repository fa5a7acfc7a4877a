"""The results object. Most of its methods are in ``front/``, by their job."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodModel

from pln_cl import _saving
from pln_cl._records import Fit
from pln_cl._results.covariance.covariance_choice import choose_covariance
from pln_cl._results.diagnostics import health
from pln_cl._results.display import summary
from pln_cl._results.display.render import Summary
from pln_cl._results.front.community import Community
from pln_cl._results.front.estimates import Estimates
from pln_cl._results.front.other_tests import OtherTests
from pln_cl._results.front.planning import Planning
from pln_cl._results.front.plots import Plots
from pln_cl._results.front.predictions import Predictions
from pln_cl._results.front.questions import Questions


class PLNResults(Questions, Estimates, OtherTests, Community, Predictions, Planning, Plots):
    """A fitted Poisson log-normal model, as `PLN.fit` returns it.

    Standard errors and the likelihood are computed when they are first wanted.

    Attributes
    ----------
    converged : bool
    mle_retvals : dict
        ``converged``, ``iterations``, the species that ``failed``, and the ``history`` of the
        objective, the stopping rule's distance, the particles and the effective sample size.
    method, cov_type : str
    nobs, df_resid : int
        The number of sites, and that minus the number of coefficients for one species.
    """

    def __init__(self, model: LikelihoodModel, fit: Fit) -> None:
        self._fit = fit
        super().__init__(model, pd.Series(fit.params, fit.spec.names, copy=True))
        self.method, self.cov_type = fit.method.name, fit.cov_type.name
        self.converged = fit.solution.converged
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        failed = health.unfitted(fit.spec, fit.solution, fit.options)
        self.mle_retvals = {
            "converged": self.converged,
            "iterations": fit.solution.n_iter,
            "failed": fit.spec.species[failed].tolist(),
            "history": health.history(fit.solution),
        }
        self._cache: dict[str, Any] = {}

    @property
    def use_t(self) -> bool:
        """Whether Wald tests and intervals use the t distribution, or the normal. It can be set."""
        return self._fit.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(self._fit, use_t=bool(value))

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<PLNResults: {self.nobs} sites, {len(self.model.species)} species, {state}>"

    def get_robustcov_results(
        self,
        cov_type: str = "sandwich",
        use_t: bool | None = None,
        *,
        groups: Any = None,
        n_tables: int | None = None,
        n_jobs: int | None = None,
    ) -> PLNResults:
        """Return the same estimates, with standard errors that are computed in another way.

        Parameters
        ----------
        cov_type : str
            "model" assumes that the fitted model is right. "robust" allows the unexplained
            variation to be larger at some sites than at others. "cluster" also allows the sites in
            each of ``groups`` to be alike, with Bell and McCaffrey's correction for few groups.
            These three use the t distribution. "sandwich" is Stoehr and Robin's estimate from the
            observed scores, and uses the normal. For ``method="vem"``: "sandwich", "variational"
            or "jackknife".
        use_t : bool, optional
            True for the t distribution, or False for the normal, whatever ``cov_type`` is.
        groups : str or array_like, optional
            Each site's cluster, or a column's name.
        n_tables : int, optional
            How many tables "model" simulates, for blocks of several species. More make the standard
            errors depend less on the seed. "cluster" and "robust" need none, and ignore it.
        n_jobs : int, optional
            The number of joblib workers, for the jackknife.

        Returns
        -------
        PLNResults
        """
        fit = self._fit
        chosen = choose_covariance(fit.spec, fit.method, cov_type, groups, n_tables, n_jobs)
        other = PLNResults(self.model, fit.with_covariance(chosen))
        other.use_t = other.use_t if use_t is None else use_t
        return other

    def summary(
        self,
        alpha: float = 0.05,
        *,
        species: Any = None,
        title: str | None = None,
        adjust: str | None = "fdr_bh",
    ) -> Summary:
        """Summarise the fit.

        It starts with the species that have the smallest p-values in `species_tests`, term by
        term. The coefficients follow. If there are more than 200, each species gets one line, and
        with more than 100 species they are left out. Name some ``species`` to see theirs in full.
        ``adjust`` is as in `species_tests`.

        Returns
        -------
        Summary
            statsmodels' kind, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        return summary.summarise(self._fit, alpha, species, title, adjust)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file.

        `pln_cl.load` reads it back, in this and every later release. The file is not a pickle, and
        it replaces an earlier one only once it is complete.
        """
        _saving.save(self._fit, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> PLNResults:
        """Raise an error: unlike statsmodels' files, saved fits are read with `pln_cl.load`."""
        raise NotImplementedError("Saved fits are not pickles. Read one with pln_cl.load(path).")

    def remove_data(self) -> None:
        """Raise an error: standard errors and tests need the data, so it cannot be removed."""
        raise NotImplementedError("A PLN fit needs its data. save() writes a compact file.")
