"""Standard errors and intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import block_loglikes, derivative, table
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, simulate
from pln_cl._inference.covariance import godambe
from pln_cl._inference.covariance.cell_information import expected_information
from pln_cl._inference.covariance.intervals import correlation_test
from pln_cl._inference.covariance.small_sample import effective_sites
from pln_cl._inference.prediction.draws import poisson_quantile
from pln_cl._kernel import count_derivatives


@pytest.fixture(scope="module")
def gaussian():
    """Counts so large that their logs are the latent values, where least squares is exact."""
    counts, exog = table(60, 4, intercepts=(12, 14))
    return np.log(counts), exog, PLN(counts, exog, block_size=2).fit()


def test_large_counts_give_least_squares(gaussian):
    logs, exog, results = gaussian
    for j, species in enumerate(results.model.species):
        ols, found = sm.OLS(logs[:, j], exog).fit(), results.coef_table().loc[species]
        np.testing.assert_allclose(found.coef, ols.params, atol=2e-3)
        np.testing.assert_allclose(found.se, ols.bse, rtol=0.01)
    np.testing.assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), 58))


def test_large_counts_give_fishers_interval(gaussian):
    logs, exog, results = gaussian
    residuals = logs - exog @ np.linalg.lstsq(exog, logs)[0]
    z = np.arctanh(np.corrcoef(residuals.T)[np.triu_indices(4, 1)])
    expected = np.tanh(z[:, None] + np.array([-1, 1]) * stats.t.ppf(0.975, 58) / np.sqrt(58))
    np.testing.assert_allclose(results.corr_table()[["lower", "upper"]], expected, atol=0.015)


def test_clusters_match_bell_and_mccaffrey(gaussian):
    logs, x, results = gaussian
    groups = np.repeat(np.arange(15), [2, 4, 6] * 5)
    maker, bread = np.eye(60) - x @ np.linalg.pinv(x), np.linalg.pinv(x)[1]
    columns = []
    for rows in (groups == g for g in range(15)):
        values, axes = np.linalg.eigh(maker[np.ix_(rows, rows)])
        columns.append(maker[:, rows] @ (axes / np.sqrt(values)) @ axes.T @ bread[rows])
    weights = np.column_stack(columns)
    spectrum = np.linalg.eigvalsh(weights.T @ weights)
    robust = results.get_robustcov_results("cluster", groups=groups)
    slopes = robust.coef_table(intercept=False)
    np.testing.assert_allclose(slopes.se, np.linalg.norm(weights.T @ logs, axis=0), rtol=0.03)
    df = spectrum.sum() ** 2 / (spectrum**2).sum()
    np.testing.assert_allclose(slopes.pvalue, 2 * stats.t.sf(slopes.stat.abs(), df))
    assert results.cov_type == "model"


def test_model_covariance_against_quadrature_on_simulated_sites():
    counts, exog = table(50, 3, intercepts=(-0.5, 1.5))
    results = PLN(counts, exog, block_size=2).fit()
    tiled = np.tile(exog, (100, 1))
    many = simulate(tiled, results.coef.to_numpy(), results.sigma.to_numpy(), seed=0).to_numpy()
    pairs = [(0, 1), (0, 2), (1, 2)]
    scores = derivative(lambda at: block_loglikes(at, many, tiled, 0, pairs, 6), results.params)
    influence = np.linalg.solve(np.einsum("bia,bic->ac", scores, scores), scores.sum(axis=0).T)
    exact = np.sqrt(100 * (influence**2).sum(axis=1) * 50 / 48)
    np.testing.assert_allclose(results.bse, exact, rtol=0.06)


def test_errors_of_rare_species_hardly_move_with_the_seed():
    counts, exog = table(80, 12, intercepts=(-4, 0))
    assert 0 < (counts > 0).sum(axis=0).min() <= 3
    model = PLN(counts, exog)
    errors = np.array([model.fit(seed=seed).coef_table().se for seed in range(5)])
    assert (errors.max(axis=0) / errors.min(axis=0)).max() < 1.1


@pytest.mark.parametrize("variance", [0.01, 1.0, 20.0])
def test_expected_information_is_the_sum_over_all_counts(variance):
    mu, counts = np.array([-np.inf, -9, -3, 0, 2.5]), np.arange(5000.0)
    mu, variances = mu - 2 * np.sqrt(variance), np.full(len(mu), variance)
    grid = np.tile(counts, (len(mu), 1)), np.repeat(mu[:, None], len(counts), axis=1)
    loglike, a, b = count_derivatives(*grid, variances)[:3]
    chances = np.exp(loglike + stats.poisson.logpmf(counts, counts))
    exact = (np.stack([a * a, a * b, b * b]) * chances).sum(axis=2)
    # Beyond the grid, a count is all but a log-normal observation.
    u = np.linspace(np.log(counts[-1] + 0.5), 40, 4000)[:, None] - mu[1:]
    a, b = u / variance, (u**2 / variance - 1) / (2 * variance)
    tail = np.stack([a * a, a * b, b * b]) * stats.norm.pdf(u, 0, np.sqrt(variance))
    exact[:, 1:] += np.trapezoid(tail, u[None], axis=1)
    found = expected_information(mu[None], variances[:1])[:, 0]
    np.testing.assert_allclose(found, exact, rtol=0.01, atol=1e-6)


def test_repeating_rows_within_clusters_adds_no_information(data):
    # Many tables, as the two fits simulate different ones for H.
    options = {"cov_type": "cluster", "cov_kwds": {"n_tables": 2000}}
    once = PLN.from_formula("a:c ~ depth", data).fit(groups=np.arange(90), **options)
    thrice = pd.concat([data.reset_index()] * 3, ignore_index=True)
    repeated = PLN.from_formula("a:c ~ depth", thrice).fit(groups="index", **options)
    np.testing.assert_allclose(repeated.coef_table().se, once.coef_table().se, rtol=0.03)


def test_groups_follow_the_rows_that_are_kept(data):
    data["plot"] = np.arange(90) // 3
    results = PLN.from_formula("a:b ~ depth", data, subset=data.effort > 0.7).fit()
    kept = data["plot"][data.effort > 0.7]
    forms = "plot", data["plot"].to_numpy(), data["plot"].iloc[::-1], kept, kept.to_numpy()
    errors = [results.get_robustcov_results("cluster", groups=groups).bse for groups in forms]
    np.testing.assert_allclose(errors, [errors[0]] * 5)


def test_doubtful_clusters(fitted, data):
    with pytest.warns(ValueWarning, match="only 5 clusters"):
        fitted.get_robustcov_results("cluster", groups=np.arange(90) % 5)
    with pytest.warns(ValueWarning, match=r"'soil\[T.sand\]' rest on a single cluster"):
        fitted.get_robustcov_results(
            "cluster", groups=np.where(data.soil == "sand", -1, np.arange(90))
        )
    with pytest.raises(ValueError, match="missing in rows 's0'"):
        fitted.get_robustcov_results("cluster", groups=np.r_[np.nan, np.arange(89)])


def test_the_sandwich_warns_where_it_fails():
    with pytest.warns(ValueWarning, match="unreliable.*cov_type='model'"):
        PLN(*table(100, 10), block_size="full").fit(cov_type="sandwich")
    with pytest.raises(ValueError, match=r"does not exist.*cov_type='model'"):
        PLN(*table(40, 10), block_size="full").fit(cov_type="sandwich")


@pytest.mark.parametrize("cov_type", ["model", "sandwich"])
def test_scores_that_are_not_kept_give_the_same_errors(fitted, monkeypatch, cov_type):
    monkeypatch.setattr(godambe, "_BYTES_PER_BATCH", 2**14 if cov_type == "sandwich" else 2**20)
    kept = fitted.get_robustcov_results(cov_type).bse
    monkeypatch.setattr(godambe, "_MOST_BYTES_KEPT", 0)
    np.testing.assert_array_equal(fitted.get_robustcov_results(cov_type).bse, kept)
    monkeypatch.undo()
    np.testing.assert_allclose(fitted.get_robustcov_results(cov_type).bse, kept, rtol=0.08)


def test_parts_of_cov_params(fitted):
    whole = fitted.cov_params()
    np.testing.assert_allclose(np.sqrt(np.diag(whole)), fitted.bse)
    assert fitted.cov_params(column=0) == pytest.approx(whole.iloc[0, 0])
    names = ["cov(a,c)", "b:depth"]
    pd.testing.assert_frame_equal(fitted.cov_params(column=names), whole.loc[names, names])
    left, right = np.split(np.random.default_rng(0).normal(size=(5, 35)), [2])
    np.testing.assert_allclose(
        fitted.cov_params(left, other=right), left @ whole.to_numpy() @ right.T
    )


def test_tables_agree_with_the_flat_results(fitted):
    coefs, pairs = fitted.coef_table(0.1, "fdr_bh"), fitted.corr_table(adjust="holm")
    assert (
        list(coefs)
        == list(pairs)
        == ["coef", "se", "stat", "pvalue", "pvalue_adj", "lower", "upper"]
    )
    assert [f"{a}:{b}" for a, b in coefs.index] == list(fitted.params.index[:20])
    np.testing.assert_allclose(coefs[["lower", "upper"]], fitted.conf_int(0.1)[:20])
    np.testing.assert_allclose(
        coefs.pvalue_adj, multipletests(fitted.pvalues[:20], method="fdr_bh")[1]
    )
    np.testing.assert_allclose(pairs.pvalue_adj, multipletests(pairs.pvalue, method="holm")[1])
    assert fitted.coef.loc["depth", "b"] == fitted.params["b:depth"]
    assert fitted.sigma.loc["c", "a"] == fitted.params["cov(a,c)"]
    assert len(fitted.coef_table(intercept=False)) == 15
    names = ["cov(a,c)", "var(a)", "var(c)"]
    slope = derivative(lambda v: v[0] / np.sqrt(v[1] * v[2]), fitted.params[names])
    assert pairs.se["a", "c"] == pytest.approx(
        np.sqrt(slope @ fitted.cov_params(column=names) @ slope)
    )
    with pytest.raises(ValueError, match="no adjustment"):
        fitted.coef_table(adjust="fdr")
    with pytest.raises(ValueError, match="alpha"):
        fitted.conf_int(95)


def test_use_t_takes_effect(fitted):
    normal = fitted.get_robustcov_results("model", use_t=False)
    np.testing.assert_allclose(normal.pvalues, 2 * stats.norm.sf(fitted.tvalues.abs()))


@given(st.floats(-0.9999, 0.9999), st.floats(1e-4, 50), st.floats(0.01, 50), st.integers(3, 1000))
def test_a_correlations_interval_agrees_with_its_test(corr, se, null_se, n):
    statistic, lower, upper = correlation_test(*map(np.array, (corr, se, null_se, n, 2.0)))
    assert -1 < lower < corr < upper < 1
    assert (abs(statistic) > 2) == (lower > 0 or upper < 0)


def test_poisson_quantiles():
    rng = np.random.default_rng(0)
    rate, z = np.exp(rng.uniform(-5, 9, 20_000)), rng.normal(size=20_000)
    error = poisson_quantile(rate, z) - stats.poisson.ppf(stats.norm.cdf(z), rate)
    assert not error[rate < 25].any()
    assert np.abs(error).max() <= 1
    assert np.abs(error[rate >= 25]).mean() < 1e-3


def test_effective_sites_predict_what_reml_adds():
    """Against exact ML and REML, in a Gaussian model with unequal known variances."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(400), rng.normal(size=400)])
    known = np.exp(-2.5 * x[:, 1] + 2)
    assert effective_sites(np.r_[np.ones(30), np.zeros(370)], x) == pytest.approx(30)

    def information(variance):
        return (x.T / (variance + known)) @ x

    # The root of ML's expected score, when the true variance is 1. REML's is 1 itself.
    def score(variance):
        w = 1 / (variance + known)
        residual = np.eye(400) - x @ np.linalg.solve(information(variance), x.T * w)
        return w**2 @ (residual**2 @ (1 + known)) - w.sum()

    shrunk = optimize.brentq(score, 0.5, 1)
    lost = np.trace(np.linalg.solve(information(1.0), information(shrunk))) / 2 - 1
    assert 2 / effective_sites(1 / (1 + known), x) == pytest.approx(lost, rel=0.05)
    assert lost > 2 * 2 / 400
