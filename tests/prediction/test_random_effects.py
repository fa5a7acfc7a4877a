"""Random intercepts as users meet them: formulas, prediction, permutation and output."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import visits
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._cli import main

FORMULA = "y1:y4 ~ treated + x + (1 | plot)"


@pytest.fixture(scope="module")
def grouped():
    return PLN.from_formula(FORMULA, visits()).fit()


@pytest.fixture
def data():
    data = visits()
    return data.assign(block=data.index // 20, place=data.index // 5 % 4, **{"a b": data["plot"]})


@pytest.mark.parametrize(
    "right",
    [
        "(1|plot) + treated + x",
        "treated + ( 1 | C(plot) ) + x",
        "treated + x + (1 | block:place)",
        'treated + x + place + (1 | Q("a b")) - place',
    ],
)
def test_ways_to_write_it(grouped, data, right):
    fit = PLN.from_formula(f"y1:y4 ~ {right}", data).fit()
    np.testing.assert_allclose(fit.params, grouped.params, atol=1e-8)
    np.testing.assert_allclose(
        fit.predict(data, random_effects=True), grouped.predict(random_effects=True), 1e-6
    )


def test_groups_as_an_argument(grouped, data):
    shuffled = data["plot"].sample(frac=1, random_state=0)
    for model in (
        PLN.from_formula("y1:y4 ~ treated + x", data, groups="plot"),
        PLN.from_formula("y1:y4 ~ treated + x", data, groups=shuffled),
        PLN(data.loc[:, "y1":"y4"], grouped.model.exog, groups=shuffled),
    ):
        pd.testing.assert_frame_equal(model.fit().random_effects, grouped.random_effects)
    assert PLN.from_formula("y1 ~ 0 + x + (1 | plot)", data).exog.shape[1] == 1
    assert PLN.from_formula("y1 ~ (1 | plot)", data).exog.shape[1] == 1


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("(1 | plot)", {"groups": "block"}, "Keep one grouping"),
        ("x:(1 | plot)", {}, "term of its own"),
        ("(1 | plto)", {}, "Did you mean 'plot'"),
        ("(1 | x)", {}, "single site"),
        ("C(block) + (1 | block)", {}, "no variance is left"),
        ("(1 | plot)", {"block_size": "full"}, "alone and then in pairs"),
        ("(1 | plot)", {"subset": range(5)}, "one group only"),
    ],
)
def test_what_is_refused(data, right, options, message):
    with pytest.raises(ValueError, match=message):
        PLN.from_formula(f"y1:y4 ~ {right}", data, **options)


def test_methods_that_do_not_support_groups(grouped):
    for call in (
        lambda: grouped.model.fit(method="vem"),
        lambda: grouped.model.fit(method="isem-plain"),
        lambda: grouped.model.fit(cov_type="cluster", groups="plot"),
        lambda: grouped.get_robustcov_results("robust"),
        lambda: grouped.bootstrap_test("x"),
        lambda: grouped.compare_lr_test(grouped),
    ):
        with pytest.raises(ValueError, match="random intercept"):
            call()


def test_a_missing_group_drops_its_row(data):
    data.loc[3, "plot"] = None
    with pytest.warns(ValueWarning, match="Dropped 1 of 60 rows.*'plot'"):
        assert PLN.from_formula(FORMULA, data).nobs == 59


def test_a_subject_as_a_fixed_term_gets_a_hint(data):
    with pytest.warns(ValueWarning, match=r"12 levels for 60 sites.*\(1 \| plot\)"):
        PLN.from_formula("y1:y4 ~ x + plot", data)


def test_prediction_for_new_and_known_groups(grouped):
    new = pd.DataFrame({"treated": 1, "x": 0.5, "plot": ["p03", "elsewhere"]})
    linear, total = grouped.coef.T @ [1, 1, 0.5], grouped.variances + grouped.group_variance
    expected = np.exp(linear + total / 2)
    np.testing.assert_allclose(grouped.predict(new.drop(columns="plot")), [expected, expected])
    known = np.exp(linear + grouped.random_effects.loc["p03"] + grouped.variances / 2)
    np.testing.assert_allclose(grouped.predict(new, random_effects=True), [known, expected])
    np.testing.assert_allclose(grouped.predict(new, random_effects=True, groups="p03"), [known] * 2)
    with pytest.raises(ValueError, match="each new site's 'plot'"):
        grouped.predict(new.drop(columns="plot"), random_effects=True)
    gradient = pd.Series(
        [1, 1, 0.5, 0.5, 0.5], ["y1:Intercept", "y1:treated", "y1:x", "var(y1)", "group_var(y1)"]
    )
    se = np.sqrt(grouped.cov_params(r_matrix=gradient)) * expected["y1"]
    assert grouped.get_prediction(new).se_mean.loc[0, "y1"] == pytest.approx(se)


def test_residuals_and_simulation():
    data = visits(300, 4, 2, between=0.8)
    fit = PLN.from_formula("y1 + y2 ~ x + (1 | plot)", data).fit()
    assert stats.kstest(fit.resid_quantile["y1"][::4], "norm").pvalue > 0.01
    assert fit.check_zeros()["pvalue"].min() > 0.01
    again = PLN.from_formula("y1 + y2 ~ x + (1 | plot)", data.assign(**fit.simulate(0))).fit()
    assert (abs(again.params - fit.params) / fit.bse).max() < 3.5
    assert again.random_effects.corr().iloc[0, 1] > 0.5
    rate = np.exp(fit.predict(which="linear", random_effects=True) + fit.latent)
    abundant = data["y1"] > 100
    np.testing.assert_allclose(rate["y1"][abundant], data["y1"][abundant], rtol=0.06)


def test_permutation_suits_the_term(grouped, data):
    assert grouped.permutation_test("treated").scheme == "whole groups"
    test = grouped.permutation_test("x")
    assert (test.scheme, test.pvalue < 0.01) == ("sites within groups", True)
    with pytest.raises(
        ValueError, match="cannot be tested by permuting whole groups within strata"
    ):
        grouped.permutation_test("treated", strata="treated")
    with pytest.warns(ValueWarning, match="too few arrangements"):
        PLN.from_formula(FORMULA, data[:20]).fit().permutation_test("treated")
    data["x"] = data["place"] + data["x"] / 10
    with pytest.warns(ValueWarning, match="mostly between groups"):
        PLN.from_formula(FORMULA, data).fit().permutation_test("x")


def test_selection_keeps_the_random_intercept(data):
    best = pln_cl.select_terms(FORMULA, data).best
    assert best.model.formula == "y1:y4 ~ x + (1 | plot)"
    assert best.cl_bic == pytest.approx(PLN.from_formula(best.model.formula, data).fit().cl_bic)
    assert best.cl_bic > PLN.from_formula("y1:y4 ~ x", data, block_size=1).fit().cl_bic


@pytest.mark.parametrize("block_size", [1, "auto"])
def test_saving(data, tmp_path, block_size):
    fit = PLN.from_formula("y1:y4 ~ x + (1 | block:place)", data, block_size=block_size).fit()
    fit.save(tmp_path / "fit.pln")
    assert "group_var(y4)" in str(fit.summary())
    for other in (pln_cl.load(tmp_path / "fit.pln"), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(other.random_effects, fit.random_effects)
        pd.testing.assert_frame_equal(other.species_tests(), fit.species_tests())
        predictions = (each.predict(data[:3], random_effects=True) for each in (other, fit))
        pd.testing.assert_frame_equal(*predictions)


def test_the_command_line(grouped, data, tmp_path, capsys):
    data.to_csv(tmp_path / "table.csv", index=False)
    assert (
        main(["fit", str(tmp_path / "table.csv"), "--formula", FORMULA, "--out", str(tmp_path)])
        == 0
    )
    assert "Between Groups of plot" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "species.csv")
    np.testing.assert_allclose(written["pvalue"], grouped.species_tests()["pvalue"])


def test_the_groups_have_their_share_of_the_variance():
    fit = PLN.from_formula("y1:y4 ~ x + (1 | plot)", visits(150, 4), block_size=1).fit()
    shares = fit.variance_partition()
    assert list(shares) == ["x", "plot", "residual"]
    np.testing.assert_allclose(shares.mean(), np.array([0.09, 0.8, 0.5]) / 1.39, atol=0.04)


def test_labels_that_nearly_match_are_pointed_out(grouped, data):
    with pytest.warns(ValueWarning, match="'P03' differ from fitted groups"):
        grouped.predict(data[:1], random_effects=True, groups="P03")
    data.loc[0, "plot"] += " "
    with pytest.warns(ValueWarning, match="'p00', 'p00 ' of 'plot' look alike"):
        PLN.from_formula(FORMULA, data)
    data["plot"] = [pd.Timestamp(2020, 1, 1) if row < 5 else row // 5 for row in data.index]
    np.testing.assert_allclose(
        PLN.from_formula(FORMULA, data).fit().params, grouped.params, atol=1e-6
    )


def test_a_rare_species_that_takes_an_axis_is_named(data):
    data["y4"] = 40 * (data.index == 7)
    with pytest.warns(ValueWarning, match="An axis is mostly 'y4'"):
        PLN.from_formula("y1:y4 ~ 1 + (1 | plot)", data).fit().ordination()
