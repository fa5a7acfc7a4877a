"""Predict counts, with intervals."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import solve_triangular

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.separation import limit
from pln_cl._formula.new_sites import Reach, Sites, given_counts, known_levels, new_sites
from pln_cl._inference.prediction import conditional, distribution
from pln_cl._inference.prediction.calibration import mean_bounds, with_effects
from pln_cl._records import Fit
from pln_cl._results.covariance.estimate_tables import critical_value
from pln_cl._results.prediction.calibrated import Calibrated
from pln_cl._results.prediction.random_effects import term_correlations, user_effects
from pln_cl._results.working import working
from pln_cl._utils.messages import check_alpha, check_choice, listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import PredictionWarning

WHICH = ("calibrated", *conditional.WHICH)
_LEAST_VARIANCE = 1e-6
_FAR, _FAR_IN_ALL = 5, 1.5  # times the observed total, for one species and for all


def sites_for(
    fit: Fit,
    exog: Any = None,
    offset: Any = None,
    exposure: Any = None,
    scope: Mapping[str, Any] | None = None,
) -> Sites:
    spec = fit.spec
    if isinstance(offset, bool | np.bool_) or isinstance(exposure, bool | np.bool_):
        raise TypeError(
            "offset and exposure are numbers, not True or False. There is no transform argument: "
            "a model with a formula always takes the covariates by name."
        )
    return new_sites(spec.dataset, spec.formula, exog, offset, exposure, scope or {})


def linear_predictor(fit: Fit, sites: Sites, warns: bool = True) -> Array:
    """(n, p): offset + x'B. Separation makes it -inf, or NaN if the data do not determine it."""
    prepared, design = fit.spec.prepared, _internal_design(fit, sites)
    finite = design @ fit.spec.layout.coef(fit.theta).T
    mu = finite.copy()
    open_species, as_fitted = [], sites.exog is fit.spec.dataset.exog
    for species, unidentified, separated in prepared.separated_alike():
        open_part = design @ unidentified
        rows = np.flatnonzero(np.abs(open_part).sum(axis=1) > 1e-7 * np.abs(design).sum(axis=1))
        if as_fitted:  # only the cells that were not counted are still open
            rows = rows[~prepared.whole.seen[np.ix_(species, rows)].all(axis=0)]
        distinct, which = np.unique(open_part[rows].round(9), axis=0, return_inverse=True)
        vanishes = np.array([limit(separated, row) == -np.inf for row in distinct], dtype=bool)
        mu[np.ix_(rows, species)] = np.where(vanishes[which.ravel()], -np.inf, np.nan)[:, None]
        if not vanishes.all():
            open_species += prepared.coordinates.order[species].tolist()
    if as_fitted:  # the fit has settled the cells that were counted, whatever the rounding
        mu = np.where(prepared.reduced.seen.T, finite, np.where(prepared.separated.T, -np.inf, mu))
    if open_species and warns and not as_fitted:
        message = (
            f"Some predictions for {listing(fit.spec.species[sorted(open_species)])} are NaN: "
            "they depend on coefficients that have no finite estimate."
        )
        warn(message, PredictionWarning, fit.spec.species[sorted(open_species)])
    return mu[:, prepared.coordinates.rank] + sites.log_offset


def reaches_for(
    fit: Fit, sites: Sites, exog: Any, groups: Any, scope: Mapping[str, Any]
) -> list[Reach]:
    spec = fit.spec
    return known_levels(spec.dataset, spec.random, spec.formula, exog, groups, sites, scope)


@working("predicting")
def predict(
    fit: Fit, sites: Sites, which: str, given: Any = None, reaches: list[Reach] | None = None
) -> pd.DataFrame:
    """Predict, for new groups unless ``reaches`` ties the sites to fitted ones."""
    check_choice("which", which, WHICH)
    if which == "calibrated":
        if given is not None:
            raise ValueError("which='calibrated' cannot use given. Leave out one of them.")
        return pd.DataFrame(
            np.exp(_calibrated(fit, sites, reaches)), sites.exog.index, fit.spec.species
        )
    spec, mu, unknown = fit.spec, linear_predictor(fit, sites), sites.effects.copy()
    mu[np.isnan(unknown).any(axis=1)] = np.nan
    if reaches is not None:
        mu += _effects_at(fit, sites, reaches)
        for reach, at in zip(reaches, spec.random.columns, strict=True):
            unknown[:, at] *= np.sqrt(reach.left)[:, None]
    unknown = _internal_effects(fit, np.nan_to_num(unknown))
    if given is None:
        _warn_if_far(fit, which)
        values = conditional.predict_marginal(mu, _variances(fit, unknown), which)
    else:
        values = _given(fit, mu, given_counts(given, sites, spec.species), unknown, which)
    return pd.DataFrame(values, sites.exog.index, spec.species)


def _effects_at(fit: Fit, sites: Sites, reaches: list[Reach]) -> Array:
    """(n, p): what the fitted groups, places and times add at some sites."""
    added = np.zeros(sites.log_offset.shape)
    for reach, effects, at in zip(reaches, user_effects(fit), fit.spec.random.columns, strict=True):
        for column, values in zip(sites.effects[:, at].T, effects.swapaxes(0, 1), strict=True):
            added += column[:, None] * (reach.weights @ values.T)
    return added


def _calibrated(fit: Fit, sites: Sites, reaches: list[Reach] | None) -> Array:
    """(n, p): the log of the calibrated means."""
    whole, exog = Calibrated.of(fit), sites.exog.to_numpy()
    known, ceiling = np.nan_to_num(exog), whole.means.top
    logs = whole.rows(known) @ whole.means.coef.T
    if reaches is not None:
        fitted = np.exp(whole.log_means(fit.spec.exog, whole.log_effort.T)).T
        level, slope = with_effects(whole.counts, fitted, whole.effects)
        met = 1 - np.mean(
            [reach.left for reach in reaches], axis=0
        )  # a new group keeps the average
        logs += np.outer(met, level) + slope * _effects_at(fit, sites, reaches)
        at_fitted = whole.design @ whole.means.coef.T + level + slope * whole.effects.T
        ceiling = np.maximum(ceiling, at_fitted.max(axis=0))
    logs[np.isnan(exog).any(axis=1)[:, None] | whole.uncounted(known)] = np.nan
    if len(names := fit.spec.species[(logs > ceiling + np.log(2)).any(axis=0)]):
        text = (
            f"Some means for {listing(names)} would be far above any count in the study, and are "
            "held at the highest. Those sites lie outside the study's range: do not quote them."
        )
        warn(text, PredictionWarning, names)
    return np.minimum(logs, ceiling) + sites.log_effort - whole.median_effort


def _warn_if_far(fit: Fit, which: str) -> None:
    """Warn if the log-normal's own means, at the fitted sites, add up to far more than was seen."""
    if which != "mean":
        return
    spec, problem = fit.spec, fit.spec.prepared.reduced
    logs = problem.mu(fit.theta) + problem.total_variances(fit.theta) / 2
    expected = np.exp(np.minimum(logs, 300)).sum(axis=1)[spec.prepared.coordinates.rank]
    observed = np.nansum(spec.counts, axis=0)
    ratios, overall = expected / observed, expected.sum() / observed.sum()
    if overall > _FAR_IN_ALL or ratios.max() > _FAR:
        far = spec.species[np.argsort(-ratios)[: max((ratios > _FAR_IN_ALL).sum(), 1)]]
        times = f"{overall:.1f}" if overall < 1000 else "over 1,000"
        text = (
            f"These means are the log-normal's own. At the fitted sites they are {times} times the "
            f"counts in all, and furthest off for {listing(far, 3)}. For means that agree with the "
            "data, use which='calibrated', or species_means."
        )
        warn(text, PredictionWarning, far)


def _internal_effects(fit: Fit, effects: Array) -> Array:
    """Return (n, r) multipliers of the random effects on the internal columns."""
    terms = zip(fit.spec.dataset.random, fit.spec.random, fit.spec.random.columns, strict=True)
    parts = (effects[:, at] @ term.columns_from(named.term) for named, term, at in terms)
    return np.hstack([effects[:, :0], *parts])


def _variances(fit: Fit, effects: Array) -> Array:
    """Return the latent variances, which broadcast to (n, p), given internal multipliers."""
    own = fit.spec.layout.own(fit.theta)[fit.spec.prepared.coordinates.rank]
    if not fit.spec.random:
        return own.variance
    return own.variance + np.maximum(fit.spec.random.variance_weights(effects) @ own.random.T, 0)


def _sigma(fit: Fit, effects: Array) -> Array:
    """(p, p): the latent covariance by internal species, at a site with (r,) multipliers."""
    sigma, random = fit.spec.layout.sigma(fit.theta), fit.spec.random
    if not random:
        return sigma
    loadings = random.roots(fit.spec.layout.own(fit.theta).random) @ effects
    for at, corr in zip(random.columns, term_correlations(fit), strict=True):
        sigma = sigma + corr * (loadings[:, at] @ loadings[:, at].T)
    return sigma + _LEAST_VARIANCE * np.eye(len(sigma))  # the sampler inverts it


def _given(fit: Fit, mu: Array, counts: Array, effects: Array, which: str) -> Array:
    spec, coordinates = fit.spec, fit.spec.prepared.coordinates
    spec.require_pairs("Predicting from the given species")
    impossible = ((counts > 0) & np.isneginf(mu)).any(axis=0)
    if impossible.any():
        message = (
            f"given has {listing(spec.species[impossible])} where separation makes the fitted "
            "rate zero. Those counts are not used."
        )
        warn(message, PredictionWarning, spec.species[impossible])
    counts, mu, values = counts[:, coordinates.order], mu[:, coordinates.order], np.empty(mu.shape)
    alike = Grouping.by_rows(np.column_stack([np.zeros(len(mu)), effects]))
    for code, first in enumerate(alike.firsts):
        rows, sigma = alike.codes == code, _sigma(fit, effects[first])
        arrays = counts[rows], mu[rows], sigma
        values[rows] = conditional.predict_given(*arrays, which, fit.options.n_threads)
    return values[:, coordinates.rank]


@dataclass(frozen=True, eq=False, repr=False)
class PredictionResults:
    """Predictions and their uncertainty, by the delta method.

    Intervals are built on the log scale for a mean and the logit scale for a presence, so they stay
    in range. Where a species is predicted to be absent (see ``res.separated``), they run from zero
    to the upper bound of its calibrated mean.

    Attributes
    ----------
    predicted_mean, se_mean : DataFrame
        Sites by species.
    """

    predicted_mean: pd.DataFrame
    se_mean: pd.DataFrame
    _which: str
    _link: Array
    _link_se: Array
    _mu: Array
    _variance: Array
    _df: Array
    _use_t: bool
    _shrinkage: Any = 0
    _calibrated: PredictionResults | None = None

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``lower`` and ``upper`` for each (site, species).

        Parameters
        ----------
        obs : bool
            If True, the range in which a new count is expected, ignoring the uncertainty of the
            estimates. That is the log-normal's range, also for calibrated means, and can be far too
            wide for a patchy species. Otherwise, a confidence interval for the prediction.
        alpha : float
        """
        check_alpha(alpha)
        if obs:
            tails = (alpha / 2, 1 - alpha / 2)
            bounds = [distribution.quantile(tail, self._mu, self._variance) for tail in tails]
        elif self._which == "calibrated":
            df = np.where(self._use_t, self._df, 1e9)
            bounds = [
                np.exp(self._link) * x
                for x in mean_bounds(self._link_se, self._shrinkage, df, alpha)
            ]
        else:
            margin = critical_value(alpha, self._df, self._use_t) * self._link_se
            with np.errstate(over="ignore"):
                bounds = [_INVERSE_LINK[self._which](self._link + s * margin) for s in (-1, 1)]
            if self._calibrated is not None:
                most = self._calibrated.conf_int(alpha=alpha)["upper"].to_numpy()
                # By Jensen's inequality, a bound on the mean is one on the other two as well.
                ends = {
                    "mean": (0, most),
                    "linear": (-np.inf, np.log(most)),
                    "presence": (0, -np.expm1(-most)),
                }
                is_absent = np.isneginf(self._mu).ravel()
                bounds = [
                    np.where(is_absent, *x)
                    for x in zip(ends[self._which], map(np.ravel, bounds), strict=True)
                ]
        predicted = self.predicted_mean
        sites = np.repeat(np.arange(len(predicted)), predicted.shape[1])
        rows = [predicted.index.to_flat_index()[sites], np.tile(predicted.columns, len(predicted))]
        index = pd.MultiIndex.from_arrays(rows, names=[predicted.index.name or "site", "species"])
        return pd.DataFrame({"lower": bounds[0].ravel(), "upper": bounds[1].ravel()}, index)

    def summary_frame(self, alpha: float = 0.05, obs: bool = False) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper`` by (site, species).

        ``obs=True`` adds ``obs_ci_lower`` and ``obs_ci_upper``; see `conf_int`.
        """
        frame = self.conf_int(alpha=alpha).add_prefix("mean_ci_")
        frame.insert(0, "mean", self.predicted_mean.to_numpy().ravel())
        frame.insert(1, "mean_se", self.se_mean.to_numpy().ravel())
        if obs:
            frame[["obs_ci_lower", "obs_ci_upper"]] = self.conf_int(True, alpha).to_numpy()
        return frame


_INVERSE_LINK: dict[str, Any] = {"mean": np.exp, "linear": np.asarray, "presence": special.expit}


@working("predicting")
def get_prediction(fit: Fit, sites: Sites, which: str) -> PredictionResults:
    check_choice("which", which, WHICH)
    _warn_if_far(fit, which)
    mu, effects = (
        linear_predictor(fit, sites, which != "calibrated"),
        _internal_effects(fit, sites.effects),
    )
    mu[np.isnan(effects).any(axis=1)] = np.nan
    variance = _variances(fit, np.nan_to_num(effects))
    if which == "calibrated":
        whole, exog = Calibrated.of(fit), np.nan_to_num(sites.exog.to_numpy())
        link, rows = _calibrated(fit, sites, None), whole.rows(exog)
        link_se = np.sqrt(np.einsum("ia,jab,ib->ij", rows, whole.means.cov, rows, optimize=True))
        mean = pd.DataFrame(np.exp(link), sites.exog.index, fit.spec.species)
        known = mean, mean * link_se, which, link, link_se
        shrinkage = rows @ whole.means.shrinkage.T
        return PredictionResults(*known, mu, variance, whole.df(exog), fit.use_t, shrinkage)
    (n, p), rank = mu.shape, fit.spec.prepared.coordinates.rank
    with np.errstate(all="ignore"):
        finite = np.where(np.isfinite(mu), mu, np.nan)
        link, by_mu, by_variance = _link_and_slopes(finite, variance, which)
        design = _internal_design(fit, sites)
        own, link_se = fit.covariance.own, np.empty((n, p))
        by_component = np.column_stack([np.ones(n), fit.spec.random.variance_weights(effects)])
        for j, species in enumerate(rank):
            gradient = np.column_stack([design * by_mu[:, [j]], by_component * by_variance[:, [j]]])
            link_se[:, j] = np.sqrt(((gradient @ own[species]) * gradient).sum(axis=1))
        predicted = conditional.predict_marginal(mu, variance, which)
        slope = {"mean": predicted, "linear": 1, "presence": predicted * (1 - predicted)}[which]
        labels = sites.exog.index, fit.spec.species
        mean, se = (pd.DataFrame(x, *labels, copy=True) for x in (predicted, slope * link_se))
    df = fit.covariance.prediction_df(np.nan_to_num(design))[:, rank]
    calibrated = None
    if np.isneginf(mu).any():
        with warnings.catch_warnings():  # they are about the other sites' calibrated means
            warnings.simplefilter("ignore", PredictionWarning)
            calibrated = get_prediction(fit, sites, "calibrated")
    return PredictionResults(
        mean, se, which, link, link_se, mu, variance, df, fit.use_t, 0, calibrated
    )


def _link_and_slopes(mu: Array, variance: Array, which: str) -> tuple[Array, Array, Array]:
    """Return the prediction on its link scale, and its derivatives in mu and in the variance."""
    if which != "presence":
        share = 0.5 if which == "mean" else 0.0
        return mu + share * variance, np.ones(mu.shape), np.full(mu.shape, share)

    def logit(mu: Array, variance: Array) -> Array:
        absent, present = distribution.tails(np.zeros(()), mu, variance)
        return np.log(np.maximum(present, 1e-300) / np.maximum(absent, 1e-300))

    step, link = 1e-3, logit(mu, variance)
    by_variance = (logit(mu, variance + step) - link) / step
    return link, (logit(mu + step, variance) - link) / step, by_variance


def _internal_design(fit: Fit, sites: Sites) -> Array:
    factor = fit.spec.prepared.coordinates.factor
    return solve_triangular(factor, sites.exog.to_numpy().T, trans="T", check_finite=False).T
