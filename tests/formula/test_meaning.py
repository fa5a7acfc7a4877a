"""Formulas that Python would run, and covariates that a model would take, but not as meant."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import gaussian, survey
from hypothesis import given
from hypothesis import strategies as st

import pln_cl
from pln_cl import PLN
from pln_cl._formula import dates
from pln_cl.exceptions import (
    FormulaWarning,
    InterpretationWarning,
    PredictionWarning,
    SmallSampleWarning,
)


@pytest.fixture
def data():
    places = np.arange(90)
    more = {
        "time": places % 6,
        "id": places // 6,
        "male": (places % 10 == 0) * 1,
        "wet": places % 2,
    }
    return survey().assign(**more, **{"time.index": places % 5, "depth.size": places % 7})


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("time.index", r"write Q\('time.index'\)"),
        ("soil * scale(depth.size)", r"write Q\('depth.size'\)"),
        ("offset(log1p(time.index))", r"write Q\('time.index'\)"),
        ("(1 + time.index | id)", r"write Q\('time.index'\)"),
        ("temporal(time.index)", r"write Q\('time.index'\)"),
        ("noise.index", "no column"),
        ("noise.size", "no column"),
        *((code, "the bits of time") for code in ("time & id", "I(wet & time)", "I(time >> id)")),
        ("offset(~time)", "the bits of time"),
        ("(1 + I(time & wet) | id)", "the bits of time"),
        *((f"I({x})", r"write \(wet == 0\)") for x in ("~wet", "~wet & ~male", "~wet | (id > 3)")),
        ("I(wet==1 & male==1)", r"brackets: I\(\(wet == 1\) & \(male == 1\)\)"),
        ("C(time==1 | time==2)", r"brackets: C\(\(time == 1\) \| \(time == 2\)\)"),
        ("I(soil == 'a&b' | depth > 3)", r"brackets: I\(\(soil == 'a&b'\) \| \(depth > 3\)\)"),
        ("time==1 | time==2", r"brackets: I\(\(time == 1\) \| \(time == 2\)\)"),
        ("I(wet & male == 0)", r"brackets: I\(wet & \(male == 0\)\)"),
        *(
            (f"depth + {code}", r"temporal\(time \| name\)")
            for code in (
                "exp(time + 0 | id)",
                "exp(wet + 0 | male)",
                "ar1(factor(time) + 0 | soil)",
                "us(time | id)",
                "diag(time || id)",
                "I(1 | id)",
                "C(1 | wet)",
                "log(1 | id):depth",
            )
        ),
    ],
)
def test_what_python_would_misread_is_refused(data, right, message):
    with pytest.raises(ValueError, match=message):
        PLN.from_formula(f"a ~ {right}", data)


@pytest.mark.parametrize(
    "code",
    [
        "I(wet | male)",
        "I((time > 3) | (soil == 'sand'))",
        "depth.values",
        "I(depth / depth.size)",
        "I(time & 1)",
    ],
)
def test_python_that_is_meant_still_runs(data, code):
    assert PLN.from_formula(f"a ~ {code}", data.drop(columns="depth.size")).exog.shape == (90, 2)


@pytest.mark.parametrize(
    ("code", "meant"),
    [
        ("I((time > 0) & (id > 3))", "time > 0 and id > 3"),
        ("I(wet & late)", "wet == 1 and time > 2"),
        ("wet & late", "wet == 1 and time > 2"),
        ("I(~wet & late)", "wet == 0 and time > 2"),
        ("I(wet & late == 1)", "wet == 1 and time > 2"),
        ("I((wet & late) == 0)", "wet == 0 or time <= 2"),
        ("I(~flag)", "time <= 2"),
        ("I(~gappy & True)", "time <= 2"),
        ("I(~(flag | (id > 3)))", "time <= 2 and id <= 3"),
        ("I(~time.isin({1} | {2}))", "time != 1 and time != 2"),
    ],
)
@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.LeftOutWarning")
def test_logic_on_conditions_is_logic(data, code, meant):
    flag = data.time > 2
    data = data.assign(flag=flag, late=1 * flag, gappy=flag.astype("boolean").mask(data.id == 14))
    found = PLN.from_formula(f"a ~ {code}", data, missing="drop").exog[:84, 1]
    np.testing.assert_array_equal(found, data.eval(meant)[:84])


@pytest.mark.parametrize("post", [int, bool, str])
@pytest.mark.parametrize("start", [59, 60])
def test_the_time_since_an_event_is_right_as_it_is(data, post, start):
    day = np.arange(90)
    data = data.assign(day=day, post=day >= 60, since=np.maximum(0, day - start))
    PLN.from_formula("a ~ day + post + since", data.astype({"post": post}))


@pytest.mark.parametrize(
    "made",
    [
        lambda d: (d.time - 2) * d.wet,
        lambda d: (d.time - 2.5) * (1 - d.wet),
        lambda d: (d.depth - d.depth.mean()) * (d.time + 1),
        lambda d: (d.time - 2) * (d.side == "west"),
        lambda d: (d.depth - 10) ** 2,
    ],
)
def test_the_advised_term_leaves_the_other_coefficients_as_they_are(data, made):
    data["side"] = np.where(data.id % 2, "east", "west")
    terms, data["made"] = ["depth", "time", "wet", "side", "made"], made(data)
    with pytest.warns(FormulaWarning, match="is made from") as said:
        before = PLN.from_formula(f"a ~ {' + '.join(terms)}", data).fit().coef["a"]
    advice = str(said[0].message).partition("Write ")[2].removesuffix(".").split(", and ")
    new = dict(reversed(x.split(" in place of ")) for x in advice)
    after = PLN.from_formula(f"a ~ {' + '.join(new.get(x, x) for x in terms)}", data).fit()
    for name in before.index.drop(["Intercept", "made"]):
        assert after.coef["a"][new.get(name, name)] == pytest.approx(before[name], abs=2e-3)


@pytest.mark.parametrize(
    ("made", "code"),
    [
        (lambda d: (d.depth**2).round(1), r"I\(depth\*\*2\)"),
        (lambda d: ((d.depth - 10) / 2) ** 2, r"I\(\(depth - 10\)\*\*2\)"),
        (lambda d: np.log10(d.depth), r"log\(depth\)"),
        (lambda d: np.log1p(d.depth), r"log(1p)?\(depth\)"),
        (lambda d: d.depth * d.noise, "depth:noise"),
        (lambda d: (d.soil == "sand") * d.depth, "depth:soil"),
        (lambda d: (d.soil == "sand") * d.wet, "wet:soil"),
    ],
)
def test_a_column_that_was_made_by_hand_is_named(data, made, code):
    with pytest.warns(FormulaWarning, match=f"Write {code} in place of made"):
        PLN.from_formula("a ~ depth + noise + wet + made + soil", data.assign(made=made(data)))


def test_a_square_of_three_doses_and_a_ratio_are_named(data):
    data = data.assign(dose=data.time % 3, mass=data.depth.round(1), size=data.time + 3)
    with pytest.warns(FormulaWarning, match=r"I\(dose\*\*2\) in place of made"):
        PLN.from_formula("a ~ dose + made", data.assign(made=data.dose**2))
    with pytest.warns(FormulaWarning, match=r"I\(mass / size\) in place of made"):
        PLN.from_formula("a ~ size + mass + made", data.assign(made=data.mass / data["size"]))


@pytest.mark.parametrize("levels", [["+", "-"], ["K", "Na", "Ca"]])
def test_signs_and_sodium_are_no_gaps(data, levels):
    assert len(PLN.from_formula("a ~ g", data.assign(g=np.resize(levels, 90))).endog) == 90


@pytest.mark.parametrize("name", ["barents.csv", "spider.csv", "ants.csv"])
def test_real_covariates_pass_for_measured(external, name):
    table = pd.read_csv(external(name)).select_dtypes("number")
    PLN.from_formula(f"{table.columns[-1]} ~ {' + '.join(table.columns[:5])}", table)


@pytest.mark.parametrize("right", ["soil", "C(soil, Treatment('clay')) * depth"])
@pytest.mark.parametrize("word", ["", " ", "missing", "Unknown", "not collected", "N/A"])
def test_a_level_that_marks_a_gap_is_questioned(data, right, word):
    with pytest.warns(FormulaWarning, match="If it marks a gap"):
        PLN.from_formula(f"a ~ {right}", data.replace({"soil": {"sand": word}}))


def test_a_level_that_is_left_with_one_site_is_named(data):
    with pytest.warns(SmallSampleWarning, match="Only one site has soil = 'sand'"):
        PLN.from_formula("a ~ soil", data, subset=(data.soil != "sand") | (data.index == "s2"))


def test_ages_as_a_factor_get_advice_that_works(data):
    data["age"] = pd.Categorical((20 + 2 * (np.arange(90) % 30)).astype(str))
    with pytest.warns(FormulaWarning, match="make it a number") as said:
        PLN.from_formula("a ~ age", data)
    advised = re.search("write (.*) in its place", str(said[0].message))[1]
    assert PLN.from_formula(f"a ~ {advised}", data).exog[:3, 1].tolist() == [20, 22, 24]


def test_an_average_over_a_zero_one_number_says_how_it_weighs(data):
    results = PLN.from_formula("a ~ soil * male", data).fit()
    each = results.species_contrasts("soil", by="male")["coef"].to_numpy().reshape(2, 2)
    with pytest.warns(InterpretationWarning, match=r"10% have 1.*C\(male\)"):
        average = results.species_contrasts("soil")
    np.testing.assert_allclose(average["coef"], [0.9, 0.1] @ each, atol=1e-6)
    assert average["note"].str.contains("weighted as the samples are").all()
    assert "10% have 1" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("curve", ["bs(depth, df=4)", "log(depth)"])
def test_a_curve_is_found_by_its_variable_s_name(data, curve):
    results = PLN.from_formula(f"a + b ~ {curve} + soil * noise", data).fit()
    np.testing.assert_array_equal(*(results.species_tests(x)["pvalue"] for x in ("depth", curve)))
    assert "depth" in results.plot_species("depth").axes[0].get_title()
    assert len(results.species_tests("noise:soil")) == 2
    with pytest.raises(ValueError, match=re.escape(f"'{curve}'") + ".*'soil:noise'"):
        results.species_tests("zzz")


FORMS = [
    "%Y%m%d",
    "%d%m%Y",
    "%Y/%m/%d",
    "%d.%m.%Y",
    "%m/%d/%Y %I:%M %p",
    "%d %B %Y",
    "%b %d, %Y",
    "%d-%b-%y",
]


@given(st.integers(0, 999), st.sampled_from(FORMS), st.booleans())
def test_dates_are_read_in_any_form_that_leaves_no_doubt(seed, form, as_numbers):
    days = np.r_[np.random.default_rng(seed).integers(12000, 20000, 20), 18290]
    texts = pd.Series(pd.to_datetime(days, unit="D").strftime(form))
    texts = texts.astype(int) if as_numbers and texts.str.isdecimal().all() else texts
    assert dates.days(texts, dates.order_of(texts, True)).tolist() == days.tolist()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["01/02/2021", "01/03/2021", "02/03/2021"], "in doubt"),
        ([1022021, 1032021, 2032021], "in doubt"),
        ([200701, 200708, 200715, 210302], "in doubt"),
        (["Nov", "Dec", "Jan"], "need their year"),
        (["Jul-20", "Aug-20", "Jan-21"], "may be a year or a day"),
        (["2020-W07", "2020-W08", "2020-W09", "2020-W27"], "a year and a week"),
        (["2020-W07", "2020-W08", "2020-W09"], "a year and a week"),
        (["2021/03/01", "2021/03/15", "2021/02/30"], "'2021/02/30' is no date"),
        ([202050, 202052, 202101, 202130], "a week or a day"),
        ([2020.11, 2020.12, 2021.01], "a year and a month"),
    ],
)
def test_dates_in_doubt_are_refused(data, values, message):
    with pytest.raises(ValueError, match=message):
        PLN.from_formula("a ~ temporal(day)", data.assign(day=np.resize(values, 90)))


@pytest.mark.parametrize(
    "values",
    [[1984, 1985, 1990], [0, 7, 14], [43831, 43838, 43900], [42007, 42014, 42021], [0.5, 1, 2]],
)
def test_plain_numbers_are_no_dates(values):
    assert dates.order_of(pd.Series(values), True) == ""


def test_short_numbers_that_pass_for_dates_say_so(data):
    with pytest.warns(FormulaWarning, match="from 1999-12-25 to 1999-12-30"):
        PLN.from_formula("a ~ temporal(day)", data.assign(day=991225 + data.time))
    hours = pd.Series([2020073100, 2020073112, 2020080100])
    np.testing.assert_allclose(dates.days(hours, dates.order_of(hours, True)).diff()[1:], 0.5)


@pytest.mark.parametrize("values", [[202011, 202012, 202101], [30112020, 1122020, 25012021]])
def test_packed_dates_as_a_covariate_get_advice_that_works(data, values):
    data = data.assign(day=np.resize(values, 90))
    with pytest.warns(FormulaWarning, match="holds dates") as caught:
        PLN.from_formula("a ~ day", data)
    code = re.search(r"write (.*)\.$", str(caught[0].message))[1]
    assert np.ptp(PLN.from_formula(f"a ~ {code}", data).exog[:, 1]) in (56, 61)


@pytest.mark.parametrize("right", ["(1 + day | id)", "day + (1 + day | id)"])
def test_a_random_slope_on_packed_dates_is_questioned_once(data, right):
    data = data.assign(day=np.resize([20200701, 20200715, 20200801], 90))
    with pytest.warns(FormulaWarning, match="holds dates") as said:
        PLN.from_formula(f"a ~ {right}", data)
    assert sum("holds dates" in str(x.message) for x in said) == 1


def test_packed_dates_give_the_fit_of_real_ones_also_once_saved(data, tmp_path):
    data["day"] = pd.Timestamp("2020-07-01") + pd.to_timedelta(9 * (np.arange(90) // 2), "D")
    packed = data.assign(day=data.day.dt.strftime("%Y%m%d").astype(int))
    real = PLN.from_formula("a + b ~ temporal(day)", data).fit()
    PLN.from_formula("a + b ~ temporal(day)", packed).fit().save(tmp_path / "fit.pln")
    found = pln_cl.load(tmp_path / "fit.pln").predict(packed[:9], random_effects=True)
    np.testing.assert_allclose(found, real.predict(data[:9], random_effects=True))
    with pytest.warns(FormulaWarning, match="holds dates such as 20200701") as said:
        PLN.from_formula("a ~ day", packed)
    advised = re.search(r"write (.*)\.", str(said[0].message))[1]
    assert np.ptp(PLN.from_formula(f"a ~ {advised}", packed).exog[:, 1]) == 9 * 44


def plots(seed, n_plots=1):
    """Return 60 sites in UTM, with a field whose range is 20 m."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (60, 2)) + rng.uniform(0, 1e6, (n_plots, 2)).repeat(
        60 // n_plots, 0
    )
    field = gaussian(rng, np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 20), 30).T
    counts = rng.poisson(np.exp(2 + field + rng.normal(0, 0.3, (60, 30))))
    return {"counts": counts, "x": places[:, 0] + 5e5, "y": places[:, 1] + 5e6}


def fit_field(data):
    return PLN.from_formula("counts ~ spatial(x, y)", data, block_size=1, exposure=1).fit()


@pytest.mark.parametrize("seed", range(3))
def test_the_range_is_found_beside_a_stray_site_and_in_plots_far_apart(seed):
    assert 13 < fit_field(plots(seed, 3)).correlation_ranges.item() < 30
    data = plots(seed)
    data["x"][7] = data["y"][7] = 0
    with pytest.warns(FormulaWarning, match="the row 7 lies"):
        assert 13 < fit_field(data).correlation_ranges.item() < 30


@pytest.mark.filterwarnings("ignore:These means")
def test_new_data_in_other_units_is_questioned(data):
    sites = plots(0)
    results, new = fit_field(sites), pd.DataFrame({k: sites[k][:5] for k in "xy"})
    results.predict(new + 30, exposure=1, random_effects=True)
    for rows in (new, new[:1]):
        with pytest.warns(PredictionWarning, match="If its units"):
            results.predict(rows / 1000, exposure=1, random_effects=True)
    with pytest.warns(PredictionWarning, match="'depth' runs from"):
        PLN.from_formula("a ~ depth", data).fit().predict(data.assign(depth=data.depth / 1000))
