"""Standard errors, intervals, and the tables of coefficients and correlations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse, special
from statsmodels.stats.multitest import multipletests

from pln_cl._estimation.cost import check_dense
from pln_cl._inference.intervals import correlation_test, variance_interval
from pln_cl._messages import check_alpha
from pln_cl._results import health
from pln_cl._typing import Array

if TYPE_CHECKING:
    from pln_cl._results.results import PLNResults

_ADJUSTMENTS = "'fdr_bh', 'fdr_by', 'holm', 'bonferroni', or another method of multipletests"


def two_sided(statistic: Array, df: Array, use_t: bool) -> Array:
    return 2 * (
        special.stdtr(df, -np.abs(statistic)) if use_t else special.ndtr(-np.abs(statistic))
    )


def critical_value(alpha: float, df: Array, use_t: bool) -> Array:
    check_alpha(alpha)
    if not use_t:
        return np.full(np.shape(df), -special.ndtri(alpha / 2))
    levels, which = np.unique(df, return_inverse=True)
    return -special.stdtrit(levels, alpha / 2)[which].reshape(np.shape(df))


def adjusted(pvalues: Array, method: str | None, alpha: float) -> Array:
    """Adjust the p-values that exist."""
    result, tested = np.array(pvalues), ~np.isnan(pvalues)
    if method is not None and tested.any():
        try:
            result[tested] = multipletests(result[tested], alpha, method)[1]
        except (ValueError, AttributeError) as error:
            raise ValueError(f"{method!r} is no adjustment. Use {_ADJUSTMENTS}.") from error
    return result


def own_errors(results: PLNResults, places: Array) -> Array:
    """Return the standard errors of some coefficients or variances, which are quick to get."""
    contrasts = results.model._prepared.coordinates.to_user[places]
    variances = results._covariance.variances(contrasts)
    return np.sqrt(np.where(results._estimable[places], variances, np.nan))


def bse(results: PLNResults) -> pd.Series:
    layout, rank = results._layout, results.model._prepared.coordinates.rank
    pairs = results._covariance.pairs[0][np.ix_(rank, rank)]
    errors = layout.join(np.zeros(layout.n_coef), np.sqrt(pairs))
    errors[layout.species_index.ravel()] = own_errors(results, layout.species_index.ravel())
    return pd.Series(np.where(results._estimable, errors, np.nan), results.params.index)


def conf_int(results: PLNResults, alpha: float) -> pd.DataFrame:
    params, variances = results.params.to_numpy(), np.diag(results._layout.sigma_index)
    margin = critical_value(alpha, results._df, results.use_t) * results.bse.to_numpy()
    bounds = np.column_stack([params - margin, params + margin])
    bounds[variances] = np.column_stack(variance_interval(params[variances], margin[variances]))
    return pd.DataFrame(bounds, results.params.index)


def contrast_cov(results: PLNResults, contrasts: sparse.csr_array) -> Array:
    """Return the covariance of contrasts on ``params``, with NaN where there is no estimate."""
    check_dense(contrasts.shape[0], contrasts.shape[0], "The covariance matrix")
    prepared = results.model._prepared
    internal = contrasts @ prepared.coordinates.to_user
    cov, unknown = results._covariance.cov(internal), ~prepared.estimable(internal)
    cov[unknown], cov[:, unknown] = np.nan, np.nan
    return cov


def coef_table(
    results: PLNResults, alpha: float, adjust: str | None, intercept: bool
) -> pd.DataFrame:
    model, places = results.model, np.arange(results._layout.n_coef)
    coef, df = results.params.to_numpy()[places], results._df[places]
    separated = health.separated_places(model)
    coef[separated] = model._prepared.limits(separated)
    se = own_errors(results, places)
    margin = critical_value(alpha, df, results.use_t) * se
    index = pd.MultiIndex.from_product(
        [model.species, results.coef.index], names=["species", "term"]
    )
    shown = np.tile(intercept | (np.ptp(model.exog, axis=0) > 0), len(model.species))
    columns = dict(
        coef=coef, se=se, stat=coef / se, df=df, lower=coef - margin, upper=coef + margin
    )
    return _with_pvalues(pd.DataFrame(columns, index)[shown], results.use_t, alpha, adjust)


def corr_table(results: PLNResults, alpha: float, adjust: str | None) -> pd.DataFrame:
    model, prepared = results.model, results.model._prepared
    a, b = np.triu_indices(len(model.species), 1)
    internal = prepared.coordinates.rank[a], prepared.coordinates.rank[b]
    places = results._layout.sigma_index[a, b]
    corr = np.where(results._estimable[places], results.corr.to_numpy()[a, b], np.nan)
    se, null_se = np.where(
        np.isnan(corr), np.nan, np.sqrt(results._covariance.pairs[1:, internal[0], internal[1]])
    )
    df = results._df[places]
    quantile = critical_value(alpha, df, results.use_t)
    n_sites = np.maximum(prepared.reduced.met[internal], 1)
    statistic, lower, upper = correlation_test(corr, se, null_se, n_sites, quantile)
    pairs = [model.species[a], model.species[b]]
    index = pd.MultiIndex.from_arrays(pairs, names=["species_1", "species_2"])
    columns = dict(coef=corr, se=se, stat=statistic, df=df, lower=lower, upper=upper)
    return _with_pvalues(pd.DataFrame(columns, index), results.use_t, alpha, adjust)


def variance_table(results: PLNResults, alpha: float) -> pd.DataFrame:
    """Return each species' latent variance, without computing the covariances' errors."""
    places = np.diag(results._layout.sigma_index)
    variance, se = results.params.to_numpy()[places], own_errors(results, places)
    margin = critical_value(alpha, results._df[places], results.use_t) * se
    lower, upper = variance_interval(variance, margin)
    columns = {"coef": variance, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, results.model.species)


def _with_pvalues(
    table: pd.DataFrame, use_t: bool, alpha: float, adjust: str | None
) -> pd.DataFrame:
    pvalue = two_sided(table["stat"].to_numpy(), table["df"].to_numpy(), use_t)
    table = table.assign(pvalue=pvalue, pvalue_adj=adjusted(pvalue, adjust, alpha))
    return table[["coef", "se", "stat", "pvalue", "pvalue_adj", "lower", "upper"]]
