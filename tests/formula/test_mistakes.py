"""Input that would run, and give an answer to another question than the user's."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, select_terms, size_factors


@pytest.fixture
def data(data):
    return data.assign(plot=np.arange(90) // 3, **{"T.max": data.noise})


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("plot + I(plot^2)", r"Write \*\*"),
        ("offset(plot^2)", r"Write \*\*"),
        ("depth + 1|plot", "in brackets"),
        ("depth - offset(log(effort))", "cannot be subtracted"),
        (".", "Name the covariates"),
        ("factor(plot)", r"write C\(x\)"),
        ("poly(depth, 2)", r"I\(x\*\*2\)"),
        ("T.max", r'Write Q\("T.max"\)'),
        ("cr(depth, df=4)", "constraints='center'"),
    ],
)
def test_habits_from_r_are_explained(data, right, message):
    with pytest.raises(ValueError, match=message):
        PLN.from_formula(f"a:c ~ {right}", data)


def test_the_same_signs_pass_where_they_are_meant(data):
    data["m^2 | . "] = data.noise
    right = 'I((depth > 11) | (depth < 9)) + Q("m^2 | . ") + I(.5 * depth)'
    assert PLN.from_formula(f"a:c ~ {right}", data).exog.shape == (90, 4)


def test_a_subset_of_zeros_and_ones_is_refused(data):
    data = data.reset_index(drop=True)
    with pytest.raises(ValueError, match="astype"):
        PLN.from_formula("a:c ~ depth", data, subset=(data.depth > 10).astype(int))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(all=y.sum(axis=1)), "'all' is the sum of the other species"),
        (lambda y: y.assign(site=np.arange(90)[::-1] + 1), "'site' holds consecutive numbers"),
        (lambda y: y.clip(upper=1), "Every count is 0 or 1"),
    ],
)
def test_columns_that_are_no_counts_are_noticed(data, change, message):
    with pytest.warns(ValueWarning, match=message):
        PLN(change(data[["a", "b", "e"]]))


def test_size_factors_as_an_offset_are_noticed(data):
    counts = data.loc[data.a > 0, "a":"e"]
    with pytest.warns(ValueWarning, match="looks unlogged"):
        PLN(counts, offset=size_factors(counts, "gmpr"))


def test_levels_that_differ_in_case_are_noticed(data):
    data["soil"] = data.soil.astype(str).mask((data.soil == "sand") & (data.noise > 0), "Sand ")
    with pytest.warns(ValueWarning, match="'Sand ', 'sand', which differ only in case"):
        PLN.from_formula("a:c ~ soil", data)
    assert PLN.from_formula("a:c ~ C(soil)", data).exog.shape[1] == 4


def test_dates_as_a_factor_are_noticed(data):
    data["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["plot"] % 3, "D")
    with pytest.warns(ValueWarning, match="'day' is taken as a factor.*dates"):
        PLN.from_formula("a:c ~ day", data)


@pytest.mark.parametrize(
    "term", ["I(depth - depth.mean())", "I(depth / np.std(depth))", "depth.rank()"]
)
def test_a_statistic_in_a_term_is_not_computed_again(data, term):
    results = PLN.from_formula(f"a ~ soil + {term}", data).fit()
    pd.testing.assert_frame_equal(results.predict(data), results.fittedvalues)
    with pytest.raises(ValueError, match=r"depth.*Use center"):
        results.predict(data[:2])


def test_a_statistic_that_new_rows_leave_alone_is_the_fitted_one(data):
    data["soil"] = pd.Categorical(data.soil, ["sand", "clay", "loam"])
    results = PLN.from_formula("a ~ soil + I(depth / depth.max())", data).fit()
    pd.testing.assert_frame_equal(results.predict(data[:2]), results.fittedvalues[:2])


@pytest.mark.parametrize("statistic", ["mean", "min", "max"])
def test_a_statistic_in_an_offset_is_not_computed_again(data, statistic):
    results = PLN.from_formula(f"a ~ offset(log(effort / effort.{statistic}()))", data).fit()
    with pytest.raises(ValueError, match="Pass its values as offset="):
        results.predict(data[:1])


def test_absences_that_an_interaction_absorbs_are_reported(data):
    data.loc[data.soil == "sand", "c"] = 0
    raw, centred = (
        PLN.from_formula(f"b:c ~ soil * {x}", data).fit() for x in ("depth", "center(depth)")
    )
    with pytest.warns(ValueWarning, match="'soil' leaves out the absences that separate 'c'"):
        together = raw.wald_test_terms(combine_terms=["soil"]).table.pvalue.iloc[-1]
    assert max(together, centred.wald_test_terms().table.pvalue["soil"]) < 1e-4


def test_a_given_count_that_the_fit_rules_out_is_reported(separated):
    new = pd.DataFrame({"depth": [10], "soil": "sand", "effort": 1})
    with pytest.warns(ValueWarning, match="given has 'c' where separation"):
        separated.predict(new, given={"c": [40]})


def test_misplaced_arguments_are_explained(data, fitted):
    with pytest.raises(TypeError, match="adjust='fdr_bh'"):
        fitted.coef_table("fdr_bh")
    with pytest.raises(TypeError, match="random intercept"):
        select_terms("a:c ~ depth", data, cov_type="cluster")


def test_a_sum_inside_cbind(data):
    with pytest.raises(ValueError, match=r"I\(a \+ b\)"):
        PLN.from_formula("cbind(a + b, c) ~ 1", data)
    pooled = PLN.from_formula("cbind(I(a + b), c) ~ 1", data)
    np.testing.assert_array_equal(pooled.endog[:, 0], data.a + data.b)


@pytest.mark.parametrize("container", [pd.DataFrame, dict])
def test_groups_are_those_at_the_time_of_the_fit(data, container):
    groups = data["plot"].to_numpy(copy=True)
    data = container({name: data[name].to_numpy(copy=True) for name in ("a", "depth", "plot")})
    results = PLN.from_formula("a ~ depth", data).fit()
    (data if container is pd.DataFrame else data["plot"])[:] = 0
    by_name, by_value = (
        results.get_robustcov_results("cluster", groups=g).bse for g in ("plot", groups)
    )
    pd.testing.assert_series_equal(by_name, by_value)


def test_clusters_on_either_side_of_a_ratio_test(data):
    large, small = (PLN.from_formula(f"a:b ~ {x}", data).fit() for x in ("noise", "1"))

    def clustered(results, groups="plot"):
        return results.get_robustcov_results("cluster", groups=groups)

    expected = clustered(large).compare_lr_test(small)
    assert large.compare_lr_test(clustered(small)) == expected != large.compare_lr_test(small)
    with pytest.raises(ValueError, match="different clusters"):
        clustered(large).compare_lr_test(clustered(small, np.arange(90) % 30))


def test_series_in_a_mapping_and_cov_p_are_matched_by_label(fitted, data):
    new = data.head(3)
    columns = {"depth": new.depth, "soil": new.soil}
    pd.testing.assert_frame_equal(
        fitted.predict(columns, exposure=new.effort[::-1], given={"a": new.a[::-1]}),
        fitted.predict(new, given=new[["a"]]),
    )
    turned = fitted.cov_params().iloc[::-1, ::-1]
    assert fitted.t_test("a:depth", cov_p=turned).sd == pytest.approx(fitted.bse["a:depth"])


def test_an_effort_of_modest_size_as_the_offset(data):
    with pytest.warns(ValueWarning, match="unlogged"):
        PLN.from_formula("a:e ~ depth", data, offset=6 * data.effort)


def test_a_joint_test_of_rare_species_covariances_warns(data):
    results = PLN.from_formula("a:e ~ 1", data.assign(e=np.arange(90) % 30 // 29)).fit()
    assert results.wald_test("cov(a,b) = 0, cov(a,c) = 0").pvalue < 0.05
    with pytest.warns(ValueWarning, match="rare species 'e'"):
        results.wald_test("cov(a,b) = 0, cov(a,e) = 0")


def test_an_empty_constraint_and_an_unknown_covariance_keyword(fitted):
    with pytest.raises(ValueError, match="empty"):
        fitted.t_test("")
    with pytest.raises(TypeError, match="not 'use_correction'"):
        fitted.model.fit(cov_kwds={"use_correction": False})
