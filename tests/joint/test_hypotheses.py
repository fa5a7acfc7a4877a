"""Wald, likelihood ratio and bootstrap tests."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, table
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN
from pln_cl._inference.joint.many_constraints import mixture_sf
from pln_cl._inference.joint.resampling import step_down
from pln_cl._inference.joint.term_constraints import term_constraints


def test_forms_of_a_constraint(fitted):
    row = pd.Series({"a:depth": 1.0, "b:depth": -1.0})
    matrix = row.reindex(fitted.params.index, fill_value=0).to_numpy()
    statistic = (matrix @ fitted.params - 0.5) / np.sqrt(matrix @ fitted.cov_params() @ matrix)
    for form in (
        "a:depth = b:depth + 0.5",
        ["a:depth - b:depth = 0.5"],
        (matrix, 0.5),
        (row, [0.5]),
    ):
        assert fitted.t_test(form).tvalue == pytest.approx(statistic)
        assert fitted.f_test(form).fvalue == pytest.approx(statistic**2)
        assert fitted.wald_test(form).pvalue == pytest.approx(2 * stats.t.sf(abs(statistic), 86))
    np.testing.assert_allclose(
        fitted.t_test("cov(a,b), var(c)").pvalue, fitted.pvalues[["cov(a,b)", "var(c)"]]
    )


def test_few_constraints_under_the_sandwich_are_as_in_statsmodels(fitted):
    results, names = fitted.get_robustcov_results("sandwich"), ["c:depth", "cov(a,e)"]
    wald = results.params[names] @ np.linalg.solve(
        results.cov_params(column=names), results.params[names]
    )
    for test in (
        results.wald_test(names),
        fitted.wald_test(names, results.cov_params(), use_f=False),
    ):
        assert test.statistic == pytest.approx(wald)
        assert test.pvalue == pytest.approx(stats.chi2.sf(wald, 2))
    assert results.f_test(names).pvalue == pytest.approx(stats.f.sf(wald / 2, 2, 86))
    with pytest.warns(ValueWarning, match="too often.*cov_type='model'"):
        results.wald_test_terms()


@pytest.mark.parametrize("term", ["noise", "soil"])
def test_large_counts_give_the_lawley_hotelling_trace(data, term):
    counts, _ = table(90, 5, intercepts=(12, 14))
    found = PLN.from_formula("counts ~ noise + soil", data).fit().wald_test_terms().table.loc[term]
    logs = pd.DataFrame(np.log(counts), data.index, list("abcde")).join(data[["noise", "soil"]])
    manova = MANOVA.from_formula("a + b + c + d + e ~ noise + soil", logs).mv_test()
    exact = manova[term]["stat"].loc["Hotelling-Lawley trace"]
    assert (found.df_constraint, found.df_denom) == pytest.approx(
        (exact["Num DF"], exact["Den DF"])
    )
    assert found.statistic == pytest.approx(exact["F Value"], rel=0.03)


def test_terms(fitted):
    tests = fitted.wald_test_terms()
    assert tests.table.df_constraint.to_dict() == {"Intercept": 5, "soil": 10, "depth": 5}
    assert tests.table.pvalue["depth"] < 1e-10
    assert "Hotelling F" in str(tests)
    by_hand = fitted.wald_test([name for name in fitted.params.index if "soil" in name])
    assert by_hand.pvalue == pytest.approx(tests.table.pvalue["soil"])
    assert by_hand.reference in str(by_hand)
    assert fitted.wald_test_terms("c").table.pvalue["depth"] == pytest.approx(
        fitted.pvalues["c:depth"]
    )
    assert fitted.wald_test_terms(species=["c", "d", "e"]).table.pvalue["depth"] > 0.01
    extra = fitted.wald_test_terms(skip_single=True, extra_constraints=[("own", "a:depth")]).table
    assert list(extra.index) == ["soil", "own"]


def test_a_constraint_with_a_tiny_variance_is_kept(data):
    plain, scaled = (
        PLN.from_formula("a:b ~ depth + noise", data.assign(depth=data.depth * unit))
        .fit()
        .wald_test("a:depth, a:noise")
        for unit in (1, 1e10)
    )
    assert scaled.statistic == pytest.approx(plain.statistic)


def test_more_species_than_sites():
    counts, exog = table(25, 32)
    exog = np.column_stack([exog, np.random.default_rng(1).normal(size=25)])
    results = PLN(counts, exog).fit()
    tests = results.wald_test_terms().table
    assert set(tests.reference) == {"chi2 mixture"}
    assert tests.pvalue["x1"] < 0.01 < tests.pvalue["x2"]
    for term in ("x1", "x2"):
        cov = results.cov_params(column=[f"y{j + 1}:{term}" for j in range(32)]).to_numpy()
        null = np.random.default_rng(0).multivariate_normal(np.zeros(32), cov, 200_000)
        simulated = np.mean((null**2 / np.diag(cov)).sum(axis=1) > tests.statistic[term])
        assert tests.pvalue[term] == pytest.approx(simulated, rel=0.15)
    by_species = stats.chi2.isf(results.coef_table().pvalue.xs("x2", level="term"), 1)
    assert tests.statistic["x2"] == pytest.approx(by_species.sum())
    assert results.f_test([f"y{j + 1}:x2" for j in range(32)]).pvalue == pytest.approx(
        tests.pvalue["x2"]
    )


def test_bad_constraints(fitted):
    with pytest.warns(ValueWarning, match="Only 2 of the 3"):
        assert fitted.wald_test("a:depth, b:depth, a:depth = b:depth").df_num == 2
    with pytest.raises(ValueError, match="contradict"):
        fitted.wald_test("a:depth = 0, a:depth = 1")
    with pytest.raises(ValueError, match="named like 'a:Intercept'"):
        fitted.t_test("depth = 0")
    with pytest.raises(ValueError, match="35 parameters"):
        fitted.t_test(np.eye(20))
    with pytest.raises(ValueError, match="no species 'z'"):
        fitted.wald_test_terms(["a", "z"])


def test_pairwise(fitted, data):
    frame = fitted.t_test_pairwise("soil", method="holm").result_frame
    assert frame.shape[0] == 15
    by_hand = fitted.t_test("e:soil[T.sand] = e:soil[T.loam]")
    assert frame.loc[("e", "sand-loam"), ["coef", "P>|t|"]].tolist() == pytest.approx(
        [by_hand.effect[0], float(by_hand.pvalue)]
    )
    summed = PLN.from_formula(
        "a:e ~ depth + C(soil, Sum)", data, exposure="effort", block_size=3
    ).fit()
    np.testing.assert_allclose(
        summed.t_test_pairwise("C(soil, Sum)").result_frame.t, frame.t, atol=1e-4
    )
    with pytest.raises(ValueError, match=r"not a factor.*'soil'"):
        fitted.t_test_pairwise("depth")


@given(st.lists(st.floats(0.05, 20), min_size=2, max_size=12), st.floats(0.3, 3))
def test_the_mixtures_tail(weights, multiple):
    weights = np.array(weights)
    draws = np.random.default_rng(0).chisquare(1, (100_000, len(weights))) @ weights
    x = multiple * weights.sum()
    assert mixture_sf(x, weights) == pytest.approx((draws > x).mean(), rel=0.08, abs=1e-3)


def test_the_likelihood_ratio_of_large_counts_is_the_f_test(data):
    counts, _ = table(90, 1, intercepts=(12, 14))
    large, small = (
        PLN.from_formula(f"y ~ {right}", data.assign(y=counts)).fit()
        for right in ("depth + soil", "depth")
    )
    exact = sm.OLS(np.log(counts), large.model.exog).fit().f_test(np.eye(4)[1:3])
    _, pvalue, df = large.compare_lr_test(small)
    assert pvalue == pytest.approx(exact.pvalue, abs=0.01)
    assert df == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("k", [4, 2])
def test_the_ratio_of_large_counts_is_that_of_the_blocks_regressions(data, k):
    counts, _ = table(90, 4, intercepts=(12, 14))
    data = data.assign(**dict(zip("abcd", counts.T, strict=True)))
    large, small = (
        PLN.from_formula(f"a:d ~ {right}", data, block_size=k).fit()
        for right in ("depth + soil", "depth")
    )
    logs, ratio, information = np.log(counts), 0, np.zeros((4, 4))
    sigma = np.cov(sm.OLS(logs, small.model.exog).fit().resid.T)
    for block in map(list, combinations(range(4), k)):
        manova = MANOVA(logs[:, block], large.model.exog).mv_test([("soil", np.eye(4)[1:3])])
        wilks = manova.results["soil"]["stat"].iloc[0]
        ratio -= (86 - (k - 1) / 2) * np.log(wilks["Value"])  # with Bartlett's factor
        information[np.ix_(block, block)] += np.linalg.inv(sigma[np.ix_(block, block)])
    weights = np.linalg.eigvals(sigma @ information).real.repeat(2)
    df = weights.sum() ** 2 / (weights**2).sum()
    found = large.compare_lr_test(small)
    # With several blocks, the weights come from simulated sites.
    assert found.df_diff == pytest.approx(df, rel=0.02)
    assert found.statistic == pytest.approx(ratio * df / weights.sum(), rel=0.02)
    if k == 4:
        assert found.pvalue == pytest.approx(wilks["Pr > F"], abs=1e-3)


def test_the_composite_ratio_is_adjusted(fitted, data):
    def fit(formula=FORMULA, data=data, **options):
        return PLN.from_formula(
            formula, data, **{"exposure": "effort", "block_size": 3} | options
        ).fit()

    no_soil = fit("a:e ~ depth")
    test = fitted.compare_lr_test(no_soil)
    assert test.statistic < fitted.llf - no_soil.llf  # each species is counted twice or more
    assert test.pvalue == pytest.approx(fitted.wald_test_terms().table.pvalue["soil"], abs=0.15)
    assert fitted.compare_lr_test(fit("e + d + a:c ~ soil")).pvalue < 0.001
    for other, message in (
        (fit("a:e ~ noise"), "not nested.*'noise'"),
        (fitted, "the same"),
        (fit("a:e ~ 1", data[1:]), "different data"),
        (fit("a:e ~ 1", data.assign(a=data.a + 1)), "different data"),
        (fit("a:e ~ 1", exposure=None), "offsets"),
        (fit("a:e ~ 1", block_size=2), "blocks"),
    ):
        with pytest.raises(ValueError, match=message):
            fitted.compare_lr_test(other)


def test_bootstrap(fitted):
    depth = fitted.bootstrap_test("depth", 59, disp=False)
    assert depth.pvalue == 1 / 60
    assert (depth.table.pvalue_adj < 0.05).tolist() == [True, True, False, False, False]
    # Under a true null each ratio is near chi2(2), and 199 resamples leave an error of 0.035.
    soil = fitted.bootstrap_test("soil", 199, disp=False)
    np.testing.assert_allclose(soil.table.pvalue, stats.chi2.sf(soil.table.statistic, 2), atol=0.12)
    assert soil.pvalue > 0.05
    with pytest.raises(ValueError, match="Did you mean 'soil'"):
        fitted.bootstrap_test("soils")
    with pytest.raises(ValueError, match="wald_test_terms"):
        fitted.get_robustcov_results("cluster", groups=np.arange(90) // 3).bootstrap_test("soil")


def test_the_bootstraps_statistic_is_each_species_own_ratio(fitted, data):
    large, small = (
        PLN.from_formula(f"b ~ {x}", data, exposure="effort").fit().llf
        for x in ("depth + soil", "soil")
    )
    found = fitted.bootstrap_test("depth", 1).table.statistic["b"]
    assert found == pytest.approx(2 * (large - small), rel=0.03)


def test_an_intercept_alone_can_be_tested(data):
    results = PLN.from_formula("a:b ~ 1", data).fit()
    assert results.wald_test_terms().table.pvalue["Intercept"] < 1e-10
    assert results.bootstrap_test("Intercept", 9).pvalue == 0.1


def test_step_down_by_hand():
    resampled = np.array([[1.0, 6, 0], [4, 0, 2], [0, 0, 0], [0, 2, 0]])
    raw, adjusted, maxima = step_down(np.array([3.0, 5, 1]), resampled.T.__getitem__, 4)
    assert raw.tolist() == adjusted.tolist() == [2 / 5, 2 / 5, 2 / 5]
    assert maxima.tolist() == [6, 4, 0, 2]
    adjusted = step_down(np.array([7.0, 1, 3]), resampled.T.__getitem__, 4)[1]
    assert adjusted.tolist() == [1 / 5, 3 / 5, 2 / 5]


def test_a_score_test_where_some_rates_all_but_vanish():
    """One species lives at the end of a steep gradient, where one soil happens not to be."""
    x = np.linspace(-30, 2, 97)
    data = pd.DataFrame(
        {"x": x, "soil": np.where(x > -1.5, np.resize([0, 1], 97), np.arange(97) % 3)}
    )
    data["a"] = np.exp(2 * x).round()
    found = []
    for sites in (data, data[data["x"] > -7]):
        spec = PLN.from_formula("a ~ x + C(soil)", sites)._spec
        problems = spec.prepared.whole, spec.prepared.reduced
        _, tests = term_constraints(
            *problems, spec.design_under(np.eye(len(spec.columns))[1:3]), np.arange(1)
        )
        found.append(tests[0].statistic)
    assert 0 < found[0] == pytest.approx(found[1], rel=1e-3)
