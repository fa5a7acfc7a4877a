"""Designs with empty cells or nested factors give what can be estimated, and nothing else."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import pln_cl
from pln_cl import PLN
from pln_cl._formula.aliasing import Aliasing
from pln_cl.exceptions import DesignWarning, LeftOutWarning, PredictionWarning

pytestmark = pytest.mark.filterwarnings("ignore::pln_cl.exceptions.DesignWarning")
NUMBERS = ["coef", "lower", "upper", "pvalue"]
NESTED = "diagnosis + diagnosis:state"


def cohort(n=120):
    """Return patients who may flare, in a way of their own; and a control that has no dose."""
    rng = np.random.default_rng(0)
    cells = [("CD", "flareCD"), ("CD", "none"), ("UC", "flareUC"), ("UC", "none"), ("well", "none")]
    data = pd.DataFrame(cells * (n // 5), columns=["diagnosis", "state"])
    data["drug"] = rng.permutation(np.resize(["A", "A", "B", "B", "control"], n))
    data["dose"] = np.where(data.drug == "control", 0, rng.choice([1, 10], n))
    data["plot"], data["x"] = np.arange(n) // 10, rng.normal(size=n)
    data["region"] = np.where(data["plot"] < 4, "east", "west")
    data["cell"] = data.diagnosis + data.state
    data["arm"] = data.drug + data.dose.astype(str)
    logs = 2 + (data.state == "flareCD") + 0.1 * data.dose * (data.drug == "A")
    for name in "abc":
        data[name] = rng.poisson(np.exp(logs + rng.normal(0, 0.5, n)))
    data["b"] = data.b.mask(rng.random(n) < 0.1)
    data["c"] *= data.state != "flareUC"
    return data


def fit(right, **options):
    return PLN.from_formula(f"a:c ~ {right}", cohort(), **{"block_size": 1} | options).fit()


def same(one, other):
    np.testing.assert_allclose(one[NUMBERS], other[NUMBERS], rtol=0.01, atol=1e-3)


def test_the_empty_cells_are_named():
    with pytest.warns(DesignWarning, match="no site has diagnosis = 'CD' and state = 'fl") as said:
        PLN.from_formula(f"a ~ {NESTED}", cohort())
    assert len(said[0].message.subjects) == 4


@pytest.mark.parametrize("more", ["", " + x + (1 | plot)"])
@pytest.mark.parametrize(
    "right",
    [NESTED, "diagnosis * state", "0 + diagnosis:state", "C(diagnosis, Sum) / C(state, Sum)"],
)
def test_any_coding_gives_what_one_factor_of_the_cells_gives(right, more):
    results, cells = fit(right + more), fit("cell" + more)
    with pytest.warns(LeftOutWarning, match="empty cell"):
        found = results.species_contrasts("state", by="diagnosis", reference="none")
    names = [f"flare{x} vs none | diagnosis = {x}" for x in ("CD", "UC")]
    assert found.index.unique(0).tolist() == names
    for name, x in zip(names, ("CD", "UC"), strict=True):
        expected = cells.species_contrasts("cell", reference=f"{x}none")
        same(found.loc[name], expected.loc[f"{x}flare{x} vs {x}none"])
    with pytest.raises(ValueError, match="cannot be estimated"):
        results.species_contrasts("diagnosis")


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.LeftOutWarning")
def test_another_level_stands_in_where_the_default_reference_is_absent():
    found = fit(NESTED).species_contrasts("state", by="diagnosis").index.unique(0)
    assert found.tolist() == [f"none vs flare{x} | diagnosis = {x}" for x in ("CD", "UC")]


@pytest.mark.parametrize("right", ["region + C(plot) + x", "C(plot) + region + x"])
def test_a_term_is_tested_as_if_it_were_left_out_of_the_formula(right):
    results = fit(right)
    table = results.species_tests()
    assert table.index.unique(0).tolist() == ["C(plot)", "x"]
    assert table.loc["C(plot)", "df"].tolist() == [10] * 3
    ratio = 2 * (results.llf - fit("region + x").llf)
    assert table.loc["C(plot)", "statistic"].sum() == pytest.approx(ratio, rel=1e-3)
    for call in (results.species_tests, results.species_contrasts, results.permutation_test):
        with pytest.raises(ValueError, match="cannot be estimated"):
            call("region")


def test_a_coefficient_that_is_mixed_with_others_is_not_tested():
    results = fit("region + C(plot)")
    for text in ("C(plot)[T.5]", "C(plot)[T.5] - C(plot)[T.1]"):
        with pytest.raises(ValueError, match="cannot be estimated"):
            results.species_tests(text)
    text = "C(plot)[T.6] - C(plot)[T.5]"
    same(results.species_tests(text), fit("C(plot)").species_tests(text))


@pytest.mark.parametrize("right", ["drug * C(dose)", "drug + drug:dose", "dose * drug"])
def test_a_control_with_no_dose(right):
    found = fit(right).species_contrasts(["drug", "dose"])
    names = [f"{drug} at dose = {dose} vs control" for drug in "AB" for dose in (1, 10)]
    assert found.index.unique(0).tolist() == names
    expected = fit("arm").species_contrasts("arm", reference="control0")
    same(found, expected)
    np.testing.assert_allclose(found["mean_a"], expected["mean_a"])


def test_an_empty_cell_is_never_predicted(tmp_path):
    fit(f"{NESTED} + x").save(tmp_path / "fit.pln")
    results, cells = pln_cl.load(tmp_path / "fit.pln"), fit("cell + x")
    new = pd.DataFrame({"diagnosis": "UC", "state": ["none", "flareCD"], "cell": "UCnone", "x": 1})
    for which in ("linear", "calibrated"):
        with pytest.warns(PredictionWarning, match="Rows 1 have a combination"):
            found = results.predict(new, which=which)
        assert found.loc[1].isna().all()
        np.testing.assert_allclose(found.loc[0], cells.predict(new, which=which).loc[0], 1e-3)
    with pytest.warns(LeftOutWarning, match="'CD, flareUC'"):
        means = results.species_means("state", by="diagnosis")
    np.testing.assert_allclose(means, cells.species_means("cell"), rtol=0.01, atol=1e-6)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + I(2 * x) + diagnosis * state", "'I\\(2 \\* x\\)' is a linear combination of 'x'"),
        ("0 + drug + x + I(1 - x)", "collinear"),
        ("drug + C(drug.str.lower())", "same covariate"),
        ("region * x + I(1.0 * (plot < 4))", "same covariate"),
        ("C(plot) + I(plot**2)", "no effect of its own"),
        ("region * x + I(x * (plot < 4))", "no effect of its own"),
    ],
)
def test_covariates_that_are_the_same_stay_an_error(right, message):
    with pytest.raises(ValueError, match=message):
        PLN.from_formula(f"a ~ {right}", cohort())


@pytest.mark.parametrize(
    "right", [NESTED, "C(plot) + region * x", "region / C(plot)", "drug + C(dose)", "drug * dose"]
)
def test_every_result_is_given_or_clearly_refused(right, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pln_cl.exceptions.PLNWarning)
        results = fit(right, block_size="auto")
        assert "empty" in str(results.summary()) or "nested" in str(results.summary())
        assert results.wald_test_terms().table["pvalue"].between(0, 1).all()
        np.testing.assert_allclose(results.variance_partition().sum(axis=1), 1)
        assert pln_cl.select_terms(f"a ~ {right}", cohort()).table["converged"].all()
        results.plot_coef(), results.cross_validate()
        for term in results._fit.spec.terms[1:]:
            for call in (results.plot_species, results.t_test_pairwise):
                with contextlib.suppress(ValueError):
                    call(term.name)
        pyplot.close("all")


@given(st.integers(0, 999))
def test_a_row_is_estimable_if_it_is_a_sum_of_the_sites_rows(seed):
    rng = np.random.default_rng(seed)
    exog = (rng.random((7, 9)) < 0.3) * 10.0 ** rng.integers(-3, 4, 9)
    aliasing = Aliasing.of(exog, np.arange(9))
    assert len(aliasing.dropped) == 9 - np.linalg.matrix_rank(exog > 0)
    inside = rng.normal(size=(1, 7)) @ exog
    np.testing.assert_allclose(aliasing.expanded(aliasing.reduced(inside)), inside, atol=1e-7)
    assert np.isnan(aliasing.reduced(rng.normal(size=(1, 9)) * exog.max(axis=0).clip(1e-3))).all()


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.LeftOutWarning")
@pytest.mark.parametrize("variable", ["region", "east"])
def test_a_factor_within_which_plots_lie_has_no_effect_of_its_own_through_a_slope(variable):
    data = cohort().assign(year=np.resize([2003, 2010], 120))
    data["east"] = (data.region == "east") * 1
    results = PLN.from_formula(f"a ~ C(plot) + year + year:{variable}", data).fit()
    with pytest.raises(ValueError, match="cannot be estimated"):
        results.species_contrasts(variable, by="year")
    assert results.species_contrasts("plot").index.unique(0).tolist() == [
        "1 vs 0",
        "2 vs 0",
        "3 vs 0",
    ]
    assert abs(results.species_contrasts(f"{variable}:year")["coef"].item()) < 1


@pytest.mark.parametrize("doses", [(1, 2), (0.1, 0.3), (5, 50), (1, 10)])
def test_a_dose_of_zero_is_exactly_zero(doses):
    data = cohort()[:40]
    data["dose"] = data.dose.map({0: 0, 1: doses[0], 10: doses[1]})
    found = PLN.from_formula("a ~ drug * dose", data).fit().species_contrasts(["drug", "dose"])
    assert [name.endswith("vs control") for name in found.index.unique(0)] == [True] * 4


def test_a_control_whose_dose_is_blank_does_not_vanish_unnamed():
    data = cohort()
    with pytest.warns(LeftOutWarning) as said:
        PLN.from_formula("a ~ drug * C(dose)", data.assign(dose=data.dose.replace(0, np.nan)))
    assert "all those with drug = 'control'" in str(said[1].message)


def test_a_difference_of_differences_needs_no_cell_at_the_second_reference():
    results = fit("drug * C(dose)")
    with pytest.warns(LeftOutWarning, match="control"):
        found = results.species_contrasts("drug:dose").loc["B vs A, in 10 vs 1"]
    within = fit("arm").species_contrasts("arm", compare="pairwise")["coef"]
    np.testing.assert_allclose(found["coef"], within["B10 vs A10"] - within["B1 vs A1"], atol=1e-3)
