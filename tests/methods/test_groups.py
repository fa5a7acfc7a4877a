"""Random intercepts: the estimates against brute force and lme4, and the tests against ANOVA."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import derivative, visits, with_gaps
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pln_cl
from pln_cl import PLN
from pln_cl._estimation.solvers.nearest import nearest_definite
from pln_cl._inference.species.species_ratio import Reference
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._results.species.species_tests import term_fits

FORMULA = "y1:y4 ~ treated + x + (1 | plot)"


def brute_force(params, y, exog, groups):
    """Return the log-likelihood and each group's E[u], on plain grids; the last two are sds."""
    nodes = np.linspace(-6, 6, 61)
    weights = stats.norm.pdf(nodes) * 0.2
    eta = (exog @ params[:-2])[:, None, None] + params[-1] * nodes[:, None] + params[-2] * nodes
    cells = np.exp(y[:, None, None] * eta - np.exp(eta) - special.gammaln(y + 1)[:, None, None])
    cells = np.where(np.isnan(y)[:, None], 1, cells @ weights)
    joint = np.array([cells[groups == g].prod(axis=0) for g in np.unique(groups)]) * weights
    return np.log(joint.sum(axis=1)).sum(), params[-1] * joint @ nodes / joint.sum(axis=1)


def test_against_brute_force_with_unequal_groups_and_a_missing_count():
    data = visits(9, 4, intercept=0.3).drop(index=[0, 1, 2, 5, 6, 9]).astype({"y1": float})
    data.loc[20, "y1"] = np.nan
    fit = PLN.from_formula(
        "y1 ~ treated + x + (1 | plot)", data.sample(frac=1, random_state=0)
    ).fit()
    arrays = (
        data["y1"].to_numpy(),
        np.column_stack([np.ones(30), data.treated, data.x]),
        data["plot"],
    )
    best = optimize.minimize(lambda at: -brute_force(at, *arrays)[0], [0, 0, 0, 1, 1]).x
    assert (abs(fit.params - np.r_[best[:3], best[3:] ** 2]) / fit.bse).max() < 0.002
    loglike, effects = brute_force(best, *arrays)
    assert fit.llf == pytest.approx(loglike, abs=1e-3)
    assert fit.effective_dim == 5
    np.testing.assert_allclose(fit.random_effects["y1"], effects, atol=1e-3)
    assert list(fit.random_effects.index) == sorted(set(data["plot"]))


def test_a_profile_interval_between_groups_against_brute_force():
    data = visits(9, 3, intercept=0.3)
    fit = PLN.from_formula("y1 ~ treated + (1 | plot)", data).fit()
    upper, reference = (
        fit.species_tests()["upper"].item(),
        Reference.under_model(term_fits(fit._fit, Hypothesis("x", np.eye(2)[[1]]))),
    )
    np.testing.assert_allclose([reference.n_sites, reference.df_denom], [[9], [7]], atol=0.3)
    arrays = data["y1"].to_numpy(), np.column_stack([np.ones(27), data.treated]), data["plot"]
    best = optimize.minimize(lambda at: -brute_force(at, *arrays)[0], [0, 0, 1, 1])
    held = optimize.minimize(
        lambda at: -brute_force(np.insert(at, 1, upper), *arrays)[0], [0, 1, 1]
    )
    assert reference.pvalues(2 * (held.fun - best.fun)).item() == pytest.approx(0.05, abs=2e-4)


@given(st.floats(-3, 5), st.floats(-2, 1.5), st.floats(-2, 1.5))
def test_the_derivatives(intercept, log_within, log_between):
    model = PLN.from_formula("y1 ~ x + (1 | plot)", visits(5, 3, intercept=1))
    at = np.array([intercept, 0.2, 10**log_within, 10**log_between])
    scale = np.array([1, 1, *at[2:]])
    hessian = model.hessian(at) * np.outer(scale, scale)
    size = np.abs(hessian).max()
    score = derivative(lambda x: model.loglike(x * scale), at / scale, 1e-3)
    np.testing.assert_allclose(model.score(at) * scale, score, atol=2e-3 * size)
    expected = derivative(lambda x: model.score(x * scale) * scale, at / scale, 1e-3)
    np.testing.assert_allclose(hessian, expected, atol=2e-3 * size)


def test_against_lme4():
    expected = pd.read_csv(Path(__file__).parents[1] / "reference" / "oaks_groups_lme4.csv")
    formula = " + ".join(expected["species"].unique()) + " ~ orientation + (1 | run)"
    fit = PLN.from_formula(
        formula,
        pln_cl.datasets.load_oaks().assign(run=np.arange(116) // 10),
        exposure="fungal_reads",
    ).fit()
    coefs = expected.dropna()
    assert (abs(fit.coef.T.to_numpy().ravel() - coefs["coef"]) / coefs["se"]).max() < 0.05
    by_term = expected.set_index(["term", "species"])["coef"].sort_index()
    np.testing.assert_allclose(fit.variances, by_term["var"], rtol=0.03)
    np.testing.assert_allclose(fit.group_variance, by_term["group_var"], rtol=0.03, atol=0.002)


def test_large_counts_in_equal_groups_give_the_analysis_of_variance():
    data = visits(8, 4, intercept=14, within=0.5, between=0.8)
    data["x"] -= data.groupby("plot")["x"].transform("mean")
    fit = PLN.from_formula(FORMULA, data).fit()
    logs = data.assign(**np.log(data.loc[:, "y1":]))
    between = smf.ols("y1 ~ treated", logs.groupby("plot").mean()).fit()
    within = [smf.ols(f"{name} ~ x + plot", logs).fit() for name in ("y1", "y2")]
    for term, ols in (("treated", between), ("x", within[0])):
        for row in (fit.species_tests().loc[term, "y1"], fit.coef_table().loc["y1", term]):
            assert row["pvalue"] == pytest.approx(ols.pvalues[term], rel=2e-3)
            np.testing.assert_allclose(
                [row["lower"], row["upper"]], ols.conf_int().loc[term], atol=1e-3
            )
    difference = smf.ols("I(y1 - y2) ~ treated", logs.groupby("plot").mean()).fit()
    test = fit.t_test("y1:treated = y2:treated")
    assert test.sd.item() == pytest.approx(difference.bse["treated"], rel=2e-3)
    assert test.df_denom == pytest.approx(6, abs=1e-3)
    pair = fit.corr_table().iloc[0]
    assert pair["coef"] == pytest.approx(within[0].resid.corr(within[1].resid), abs=0.01)
    assert pair["se"] == pytest.approx((1 - pair["coef"] ** 2) / np.sqrt(23), rel=0.1)


@pytest.mark.parametrize("intercept", [0, 2])
def test_species_that_covary_between_groups_only_are_not_correlated(intercept):
    data = visits(40, 4, 20, intercept=intercept, between=0.8)
    table = PLN.from_formula("y1:y20 ~ x + (1 | plot)", data).fit().corr_table()
    assert abs(table["coef"].mean()) < 0.03
    assert (table["pvalue"] < 0.05).mean() < 0.07


def test_correlations_within_groups_are_found():
    data = visits(600, 4, 6, intercept=1, within=0.5, between=-0.15)
    fit = PLN.from_formula("y1:y6 ~ x + (1 | plot)", data).fit()
    table = fit.corr_table()
    assert table["coef"].mean() == pytest.approx(0.5, abs=0.04)
    assert (table["pvalue"] < 0.001).all()
    cov = fit.cov_params()
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), fit.bse)
    assert np.linalg.eigvalsh(cov)[0] > 0
    alone = PLN.from_formula("y1:y6 ~ x + (1 | plot)", data, block_size=1).fit()
    pd.testing.assert_series_equal(alone.params, fit.params[alone.params.index])


def test_variances_of_zero_are_ordinary_results():
    data = visits(10, 4)
    data["y1"], data["y2"] = np.tile([1, 5, 20, 60], 10), np.repeat(np.arange(10) ** 2 + 1, 4)
    fit = PLN.from_formula("y1:y4 ~ treated + (1 | plot)", data).fit()
    assert fit.converged
    assert (fit.group_variance["y1"], fit.variances["y2"]) == (0, 0)
    plain = PLN.from_formula("y1 + y3 ~ treated", data, block_size=1).fit()
    np.testing.assert_allclose(fit.coef["y1"], plain.coef["y1"], atol=1e-5)
    assert not fit.random_effects["y1"].any()
    assert fit.corr_table()["pvalue"].isna().tolist() == [True, False, False, True, True, False]
    assert "variances of 'y2' are zero" in str(fit.summary())
    assert fit.predict(given=data[["y2", "y3"]]).notna().all(axis=None)


@pytest.mark.parametrize("between", [True, False])
def test_the_level(between):
    data = visits(6, 6, 600, intercept=1).astype({f"y{j + 1}": float for j in range(600)}).copy()
    data.loc[:, "y1":] = with_gaps(np.random.default_rng(0), data.loc[:, "y1":])
    data["z"] = data["treated"] if between else np.arange(36) % 2
    fit = PLN.from_formula("y1:y600 ~ x + z + (1 | plot)", data, block_size=1).fit()
    for pvalues in (fit.species_tests("z")["pvalue"], fit.coef_table().xs("z", level=1)["pvalue"]):
        assert 0.02 < (pvalues < 0.05).mean() < 0.07


@given(st.integers(0, 10**6))
def test_the_nearest_correlations(seed):
    rng = np.random.default_rng(seed)
    corr = np.triu(rng.uniform(-1, 1, (8, 8)), 1)
    corr = corr + corr.T + np.eye(8)
    found = nearest_definite(corr, np.r_[1, 1, np.full(6, 0.02)])
    assert np.linalg.eigvalsh(found)[0] > 0
    assert (np.diag(found) == 1).all()
    assert abs(found - corr)[0, 1] < 0.1


@pytest.mark.parametrize("other", ["none", "within", "missing", "nearly between"])
def test_a_species_of_one_group_is_no_evidence_for_a_covariate_between_groups(other):
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(8), 6)
    counts = rng.poisson(3, (48, 8)) * np.eye(8)[groups]
    exog = np.column_stack([np.ones(48), np.arange(8)[groups], rng.normal(size=48)])
    if other == "missing":
        counts = with_gaps(rng, counts, 0.15)
    if other == "nearly between":
        exog[:, 1] = (groups > 3) + (np.arange(48) == 20)
    exog = exog[:, :2] if other == "none" else exog
    table = PLN(counts, exog, groups=groups, block_size=1).fit().species_tests("x1")
    assert np.isinf(table["coef"].iloc[[0, 7]]).all() or other == "nearly between"
    assert table["pvalue"].min() > 0.1
    assert table["upper"].iloc[0] > 0 > table["lower"].iloc[7]


def test_the_former_name_of_the_method_still_works():
    assert PLN.from_formula(FORMULA, visits()).fit(method="nested-quadrature").converged
