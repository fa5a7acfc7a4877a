"""Prediction, residuals and simulation."""

import numpy as np
import pandas as pd
import pytest
from helpers import derivative, quadrature, table, unpack
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, simulate
from pln_cl._inference.prediction.distribution import tails


def exact_cdf(y, mu, variance):
    z = np.linspace(-9, 9, 20_001)
    return np.trapezoid(
        stats.poisson.cdf(y, np.exp(mu + np.sqrt(variance) * z)) * stats.norm.pdf(z), z
    )


@given(st.sampled_from([0, 1, 3, 40, 5000]), st.floats(-8, 9), st.floats(-7, 4))
def test_the_distribution_function(y, mu, log_variance):
    below, above = tails(np.array(y), np.array(mu), np.exp(log_variance))
    assert below == pytest.approx(exact_cdf(y, mu, np.exp(log_variance)), abs=1e-5)
    assert below + above == pytest.approx(1)


def test_the_three_scales(fitted, data):
    linear = fitted.model.exog @ fitted.coef.to_numpy() + np.log(data[["effort"]].to_numpy())
    np.testing.assert_allclose(fitted.predict(which="linear"), linear, atol=1e-10)
    np.testing.assert_allclose(fitted.fittedvalues, np.exp(linear + np.diag(fitted.sigma) / 2))
    absent = exact_cdf(0, linear[7, 4], fitted.sigma.e["e"])
    assert fitted.predict(which="presence").loc["s7", "e"] == pytest.approx(1 - absent)


def test_new_data_reuses_the_training_design(data):
    formula = "a:c ~ scale(noise) + bs(depth, df=4) + soil + offset(np.log(effort))"
    results = PLN.from_formula(formula, data).fit()
    new = data.loc[["s8", "s2"], ["effort", "soil", "noise", "depth"]]
    expected = results.fittedvalues.loc[new.index]
    for form in (new, new.convert_dtypes(), new.astype({"soil": "category"})):
        pd.testing.assert_frame_equal(results.predict(form), expected)
    np.testing.assert_allclose(results.predict(new.iloc[0].to_dict()), expected[:1])
    np.testing.assert_allclose(
        results.predict(new.drop(columns="effort"), exposure=new.effort[::-1]), expected
    )
    with pytest.raises(ValueError, match=r"offset\(np.log\(effort\)\).*lacks 'effort'"):
        results.predict(new.drop(columns="effort"))


def test_offsets_for_new_data(fitted, data):
    per_unit = fitted.fittedvalues.div(data.effort, axis=0)
    pd.testing.assert_frame_equal(fitted.predict(exposure=1), per_unit)
    pd.testing.assert_frame_equal(fitted.predict(data, offset=0), per_unit)
    both = PLN.from_formula("a ~ 1", data, offset=data.noise / 9, exposure="effort").fit()
    pd.testing.assert_frame_equal(both.predict(data, offset=data.noise / 9), both.fittedvalues)
    with pytest.raises(ValueError, match="pass offset="):
        both.predict(data, exposure=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda new: new.assign(soil="peat"), "'soil' has the level 'peat'.*'clay'"),
        (lambda new: new.drop(columns="depth"), "lacks 'depth'"),
        (lambda new: new.drop(columns="effort"), "'effort'.*exposure="),
        (lambda new: new.assign(depth="deep"), "'depth' was numeric.*'deep'"),
        (lambda new: new.assign(effort=0), "exposure is 0"),
        (np.asarray, "DataFrame"),
    ],
)
def test_bad_new_data(fitted, data, change, message):
    depth = data.depth[:3]  # noqa: F841 (the caller's variable must not stand in for a column)
    with pytest.raises((ValueError, TypeError), match=message):
        fitted.predict(change(data[:3]))


def test_a_missing_covariate_gives_nan(fitted, data):
    data.loc["s1", "soil"] = None
    with pytest.warns(ValueWarning, match="'s1'"):
        assert fitted.predict(data[:3], which="presence").a.isna().tolist() == [False, True, False]


def test_without_a_formula_columns_are_matched_by_name(data):
    exog = data[["depth", "noise"]].assign(const=1)
    results = PLN(data[["a", "b"]], exog).fit()
    pd.testing.assert_frame_equal(results.predict(exog.iloc[:, ::-1]), results.fittedvalues)
    np.testing.assert_allclose(results.predict(exog.to_numpy()[0]), results.fittedvalues[:1])
    with pytest.raises(ValueError, match="'noise'"):
        results.predict(exog.drop(columns="noise"))


def test_conditional_predictions_match_quadrature(data):
    results = PLN.from_formula("a + b + e ~ depth", data).fit()
    given = data[["b", "a"]][:6].astype(float)
    given.iloc[1, 0] = given.iloc[2] = np.nan
    mu = results.predict(data[:6], which="linear").to_numpy()
    y = given.reindex(columns=["a", "b", "e"]).to_numpy()
    _, z, weights = quadrature(y, mu, results.sigma.to_numpy(), 24)
    eta = mu[:, None] + z
    for which, values in {
        "linear": eta,
        "mean": np.exp(eta),
        "presence": -np.expm1(-np.exp(eta)),
    }.items():
        found = results.predict(data[:6], which=which, given=given.iloc[::-1])
        np.testing.assert_allclose(
            found, np.einsum("ir,ira->ia", weights, values), rtol=0.005, atol=0.002
        )
    with pytest.raises(ValueError, match="'z'"):
        results.predict(data[:6], given=given.assign(z=1))


def test_latent_uses_the_whole_row():
    counts, exog = table(30, 3)
    results = PLN(counts, exog, block_size=2).fit()
    _, z, weights = quadrature(
        1.0 * counts, exog @ results.coef.to_numpy(), results.sigma.to_numpy()
    )
    np.testing.assert_allclose(results.latent, np.einsum("ir,ira->ia", weights, z), atol=0.003)


@pytest.mark.parametrize("which", ["mean", "linear", "presence"])
def test_intervals_by_the_delta_method(fitted, data, which):
    def predict(params):
        coef, sigma = unpack(params, 5, 4)
        mu = fitted.model.exog[3] @ coef[:, 4] + np.log(data.effort["s3"])
        scales = {"linear": mu, "mean": np.exp(mu + sigma[4, 4] / 2)}
        return scales[which] if which in scales else 1 - exact_cdf(0, mu, sigma[4, 4])

    slope = derivative(predict, fitted.params)
    row = fitted.get_prediction(data[2:4], which=which).summary_frame().loc["s3", "e"]
    assert row["mean"] == pytest.approx(predict(fitted.params))
    assert row.mean_se == pytest.approx(np.sqrt(slope @ fitted.cov_params() @ slope), rel=0.005)
    link = {"mean": np.log, "linear": np.asarray, "presence": special.logit}[which]
    assert link(row.mean_ci_lower) + link(row.mean_ci_upper) == pytest.approx(2 * link(row["mean"]))


def test_intervals_for_new_counts(fitted, data):
    upper = fitted.get_prediction(data[:1]).summary_frame(0.1, obs=True).obs_ci_upper["s0", "a"]
    at = fitted.predict(which="linear").a["s0"], fitted.sigma.a["a"]
    assert exact_cdf(upper - 1, *at) < 0.95 <= exact_cdf(upper, *at)


def test_residuals_and_zeros_when_the_model_holds():
    results = PLN(*table(800, 3, intercepts=(-1, 4), variance=0.5)).fit()
    assert stats.kstest(results.resid_quantile.y1, "norm").pvalue > 0.05
    mean, variance = results.fittedvalues, np.diag(results.sigma)
    expected = (results.model.endog - mean) / np.sqrt(mean + mean**2 * np.expm1(variance))
    np.testing.assert_allclose(results.resid_pearson, expected)
    zeros = results.check_zeros()
    simulated = np.array([(results.simulate(seed) == 0).sum() for seed in range(200)])
    np.testing.assert_allclose(simulated.mean(axis=0), zeros.expected, rtol=0.02, atol=0.5)
    np.testing.assert_allclose(simulated.std(axis=0), zeros.sd, rtol=0.2, atol=0.2)
    assert (zeros.pvalue > 0.05).all()


def test_extra_zeros_are_found():
    counts, exog = table(300, 2, intercepts=(3, 4), variance=0.3)
    counts[::5, 1] = 0
    assert (PLN(counts, exog).fit().check_zeros().pvalue < 0.001).tolist() == [False, True]


def test_simulate_has_the_models_moments():
    coef = pd.DataFrame({"u": [1.0], "v": [0.5]}, ["one"])
    sigma = pd.DataFrame([[0.3, -0.2], [-0.2, 0.4]], ["v", "u"], ["v", "u"])
    exog = pd.DataFrame({"one": np.ones(200_000)})
    counts = simulate(exog, coef, sigma, np.log(2), 0)
    mean = 2 * np.exp([1.2, 0.65])
    np.testing.assert_allclose(counts.mean(), mean, rtol=0.01)
    assert counts.cov().u["v"] == pytest.approx(mean.prod() * np.expm1(-0.2), rel=0.03)
    pd.testing.assert_frame_equal(counts, simulate(exog, coef, sigma, seed=0, exposure=2))
    with pytest.raises(ValueError, match="transposed"):
        simulate(exog, coef.T, sigma)
    with pytest.raises(ValueError, match="semi-definite"):
        simulate(exog, coef, -sigma)


@pytest.mark.parametrize("which", ["mean", "linear", "presence"])
def test_the_model_predicts_at_given_parameters(fitted, which):
    model = fitted.model
    np.testing.assert_allclose(
        model.predict(fitted.params, which=which), fitted.predict(which=which)
    )
    np.testing.assert_allclose(
        model.predict(fitted.params, model.exog[:2], exposure=3, which=which),
        fitted.predict(exposure=3, which=which)[:2],
    )
