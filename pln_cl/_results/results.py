"""The results object. Most of its methods are in ``front/``, by their job."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodModel

from pln_cl import _saving
from pln_cl._records import Fit
from pln_cl._results import health, summary
from pln_cl._results.covariance_choice import choose_covariance
from pln_cl._results.front.community import Community
from pln_cl._results.front.estimates import Estimates
from pln_cl._results.front.other_tests import OtherTests
from pln_cl._results.front.plots import Plots
from pln_cl._results.front.predictions import Predictions
from pln_cl._results.front.questions import Questions
from pln_cl._results.render import Summary


class PLNResults(Questions, Estimates, OtherTests, Community, Predictions, Plots):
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
