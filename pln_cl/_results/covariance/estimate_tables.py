"""Standard errors, intervals, and the tables of coefficients and correlations."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse, special
from statsmodels.stats.multitest import multipletests

from pln_cl._estimation.cost import check_dense
from pln_cl._inference.covariance.intervals import correlation_test, t_quantile, variance_interval
from pln_cl._records import Fit
from pln_cl._results.diagnostics.health import unfitted
from pln_cl._results.diagnostics.reads import warn_of_shared_correlation
from pln_cl._results.working import working
from pln_cl._utils.messages import check_alpha
from pln_cl._utils.typing import Array

_ADJUSTMENTS = "'fdr_bh', 'fdr_by', 'holm', 'bonferroni', or another method of multipletests"


def two_sided(statistic: Array, df: Array, use_t: bool) -> Array:
    below = -np.abs(statistic)
    return 2 * (special.stdtr(df, below) if use_t else special.ndtr(below))


def critical_value(alpha: float, df: Array, use_t: bool) -> Array:
    check_alpha(alpha)
    if not use_t:
        return np.full(np.shape(df), -special.ndtri(alpha / 2))
    return t_quantile(alpha, df)


def adjusted(pvalues: Array, method: str | None, alpha: float) -> Array:
    """Adjust the p-values that exist."""
    result, tested = np.array(pvalues), ~np.isnan(pvalues)
    if method is not None and tested.any():
        try:
            result[tested] = multipletests(result[tested], alpha, method)[1]
        except (ValueError, AttributeError) as error:
            raise ValueError(f"{method!r} is no adjustment. Use {_ADJUSTMENTS}.") from error
    return result


def check_adjustment(method: str | None, alpha: float) -> None:
    """Refuse a wrong level or method before the tests, which may take long."""
    check_alpha(alpha)
    adjusted(np.array([0.5]), method, alpha)


@working("standard errors")
def marginal_errors(fit: Fit, places: Array) -> Array:
    """Return the standard errors of some coefficients or variances, which are quick to get."""
    contrasts = fit.spec.prepared.coordinates.to_user[places]
    variances = fit.covariance.variances(contrasts)
    return np.sqrt(np.where(fit.spec.estimable[places], variances, np.nan))


def bse(fit: Fit) -> pd.Series:
    layout, rank = fit.spec.layout, fit.spec.prepared.coordinates.rank
    errors = np.zeros(layout.size)
    if layout.has_pairs:
        first, second = layout.triangle
        variances = fit.covariance.pairs[0][rank[first], rank[second]]
        errors[layout.places(first, second)] = np.sqrt(variances)
    errors[layout.species_index.ravel()] = marginal_errors(fit, layout.species_index.ravel())
    return pd.Series(np.where(fit.spec.estimable, errors, np.nan), fit.spec.names)


def tvalues(fit: Fit) -> pd.Series:
    return fit.params / bse(fit)


def pvalues(fit: Fit) -> pd.Series:
    return pd.Series(two_sided(tvalues(fit).to_numpy(), fit.df, fit.use_t), fit.spec.names)


def conf_int(fit: Fit, alpha: float) -> pd.DataFrame:
    params, variances = fit.params, fit.spec.variance_index.ravel()
    margin = critical_value(alpha, fit.df, fit.use_t) * bse(fit).to_numpy()
    bounds = np.column_stack([params - margin, params + margin])
    bounds[variances] = np.column_stack(variance_interval(params[variances], margin[variances]))
    return pd.DataFrame(bounds, fit.spec.names)


def contrast_cov(fit: Fit, contrasts: sparse.csr_array) -> Array:
    """Return the covariance of contrasts on ``params``, with NaN where there is no estimate."""
    check_dense(contrasts.shape[0], contrasts.shape[0], "The covariance matrix")
    prepared = fit.spec.prepared
    internal = contrasts @ prepared.coordinates.to_user
    cov, unknown = fit.covariance.cov(internal), ~prepared.estimable(internal)
    cov[unknown], cov[:, unknown] = np.nan, np.nan
    return cov


@working("standard errors")
def coef_table(fit: Fit, alpha: float, adjust: str | None, intercept: bool) -> pd.DataFrame:
    spec, places = fit.spec, np.arange(fit.spec.layout.n_coef)
    coef, df = fit.params[places], fit.df[places]
    separated = spec.separated
    coef[separated] = spec.prepared.limits.ravel()[separated]
    se = marginal_errors(fit, places)
    if not fit.method.is_joint:
        se[spec.layout.coef_index[unfitted(spec, fit.solution, fit.options)]] = np.nan
    margin = critical_value(alpha, df, fit.use_t) * se
    index = pd.MultiIndex.from_product([spec.species, fit.spec.columns], names=["species", "term"])
    shown = np.tile(intercept | (np.ptp(spec.exog, axis=0) > 0), len(spec.species))
    lower, upper = coef - margin, coef + margin
    columns = dict(coef=coef, se=se, stat=coef / se, df=df, lower=lower, upper=upper)
    return _with_pvalues(pd.DataFrame(columns, index)[shown], fit.use_t, alpha, adjust)


@working("standard errors")
def corr_table(fit: Fit, alpha: float, adjust: str | None) -> pd.DataFrame:
    spec, prepared = fit.spec, fit.spec.prepared
    spec.require_pairs("corr_table")
    a, b = np.triu_indices(len(spec.species), 1)
    internal = prepared.coordinates.rank[a], prepared.coordinates.rank[b]
    places = fit.spec.layout.sigma_index[a, b]
    corr = np.where(fit.spec.estimable[places], fit.corr[a, b], np.nan)
    warn_of_shared_correlation(spec, corr)
    se, null_se = np.where(
        np.isnan(corr), np.nan, np.sqrt(fit.covariance.pairs[1:, internal[0], internal[1]])
    )
    df = fit.df[places]
    quantile = critical_value(alpha, df, fit.use_t)
    n_sites = df if spec.random else np.maximum(prepared.reduced.shared_sites[internal], 1)
    statistic, lower, upper = correlation_test(corr, se, null_se, n_sites, quantile)
    pairs = [spec.species[a], spec.species[b]]
    index = pd.MultiIndex.from_arrays(pairs, names=["species_1", "species_2"])
    columns = dict(coef=corr, se=se, stat=statistic, df=df, lower=lower, upper=upper)
    return _with_pvalues(pd.DataFrame(columns, index), fit.use_t, alpha, adjust)


def variance_table(fit: Fit, places: Array, alpha: float) -> pd.DataFrame:
    """Return a variance of each species, without computing the covariances' errors."""
    variance, se = fit.params[places], marginal_errors(fit, places)
    margin = critical_value(alpha, fit.df[places], fit.use_t) * se
    lower, upper = variance_interval(variance, margin)
    columns = {"coef": variance, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, fit.spec.species)


def _with_pvalues(
    table: pd.DataFrame, use_t: bool, alpha: float, adjust: str | None
) -> pd.DataFrame:
    pvalue = two_sided(table["stat"].to_numpy(), table["df"].to_numpy(), use_t)
    table = table.assign(pvalue=pvalue, pvalue_adj=adjusted(pvalue, adjust, alpha))
    return table[["coef", "se", "stat", "pvalue", "pvalue_adj", "lower", "upper"]]
