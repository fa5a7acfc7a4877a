"""Numbers, signs and missing values that a formula could take for something else."""

import re
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN
from pln_cl._formula.evaluation import left_side


@pytest.mark.parametrize(
    ("dtype", "scale", "term"),
    [
        ("int16", 30, "I(h**2)"),
        ("Int16", 30, "scale(h * h)"),
        ("uint8", 10, "I(h - 100)"),
        ("uint64", 10, "I(h - 100)"),
        ("int8", 5, "log(h)"),
        ("float16", 50, "I(h**2)"),
        ("int64", 10**6, "I(h**3)"),
        ("int64", 10, "I(h**-1)"),
        ("int64", 10**6, "offset(log(h**3) / 100)"),
    ],
)
def test_integers_give_what_floats_give(data, dtype, scale, term):
    data["h"] = (data.depth * scale).round().astype(dtype)
    found, right = (
        PLN.from_formula(f"a ~ {term}", table) for table in (data, data.astype({"h": float}))
    )
    np.testing.assert_allclose(found.exog, right.exog, rtol=1e-12)
    np.testing.assert_array_equal(found.offset, right.offset)


def test_sums_of_narrow_counts_and_of_flags(data):
    data[["a", "b"]] = (data[["a", "b"]] % 50 + 200).astype("uint8")
    data["wet"], data["cold"] = data.depth > 10, data.noise > 0
    model = PLN.from_formula("I(a + b) ~ I(wet + cold)", data)
    np.testing.assert_array_equal(model.endog[:, 0], data.a.astype(int) + data.b.astype(int))
    np.testing.assert_array_equal(model.exog[:, 1], data.wet.astype(int) + data.cold)


def test_a_flag_that_selects_rows_stays_a_flag(data):
    data["wet"] = data.noise > 0
    model = PLN.from_formula("a ~ I(depth - depth[wet].mean())", data)
    np.testing.assert_allclose(model.exog[:, 1], data.depth - data.depth[data.wet].mean())


def test_integer_levels_keep_their_names(data):
    data["year"] = np.resize(np.int16([2020, 2021]), 90)
    assert PLN.from_formula("a ~ C(year)", data).exog_names[1] == "C(year)[T.2021]"


def test_new_data_does_not_overflow(data):
    results = PLN.from_formula("a ~ I(h**2 / 1e5)", data.assign(h=np.arange(90) + 200)).fit()
    narrow = pd.DataFrame({"h": np.int16([250, 300])})
    pd.testing.assert_frame_equal(results.predict(narrow), results.predict(narrow.astype(float)))


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("depth + depth**2", "I(depth**2)"),
        ("soil * log(depth)**3", "I(log(depth)**3)"),
        ("depth + depth:depth", "I(depth**2)"),
        ("depth*depth", "I(depth**2)"),
        ("depth / effort", "I(depth/effort)"),
        ("depth - noise", "I(depth - noise)"),
        ("depth-effort", 'Q("depth-effort")'),
        ("soil + effort/noise", 'Q("effort/noise")'),
    ],
)
def test_signs_that_are_not_arithmetic(data, right, advice):
    data["depth-effort"] = data["effort/noise"] = data.noise
    with pytest.warns(ValueWarning, match=re.escape(advice)):
        PLN.from_formula(f"a ~ {right}", data)


@pytest.mark.parametrize(
    ("right", "n_columns"),
    [
        ("(depth + noise)**2", 4),
        ("soil * depth - soil:depth", 4),
        ("soil / depth - 1", 6),
        ('Q("depth-effort") + I(depth**2)', 3),
    ],
)
def test_signs_that_are_meant(data, right, n_columns):
    data["depth-effort"] = data.noise
    assert PLN.from_formula(f"a ~ {right}", data).exog.shape[1] == n_columns


@pytest.mark.parametrize(
    "term",
    ["I(depth > 10)", "C(depth > 10)", "np.where(depth > 10, 1, 0)", "offset(0.5 * (depth > 10))"],
)
def test_a_missing_value_is_not_false_in_new_data(data, term):
    results = PLN.from_formula(f"a ~ I(soil == 'sand') + {term}", data).fit()
    new = data[:3].assign(depth=[np.nan, *data.depth[1:3]], soil=["clay", None, "sand"])
    with pytest.warns(ValueWarning, match="'s0', 's1' lack a covariate"):
        predicted = results.predict(new).a
    np.testing.assert_allclose(predicted, [np.nan, np.nan, results.fittedvalues.a["s2"]])


@pytest.mark.parametrize(
    "term",
    ["scale(log(x))", "center(sqrt(x))", "bs(log(x), df=3)", "I(log(x) > 2.3)", "I(env.y > 10)"],
)
def test_one_undefined_value_costs_one_row(data, term):
    data["x"] = data.depth.mask(data.index == "s7", -1)
    env = pd.DataFrame({"y": data.x.where(data.x > 0)})
    with pytest.warns(ValueWarning, match=r"Dropped 1 of 90 rows.*: 's7'\."):
        model = PLN.from_formula(f"a ~ {term}", data)
    env = env.drop("s7")
    np.testing.assert_array_equal(model.exog, PLN.from_formula(f"a ~ {term}", data.drop("s7")).exog)


def test_a_guarded_log_loses_no_row_and_a_zero_is_named(data):
    assert PLN.from_formula("a ~ np.where(noise > 0, log(noise), 0)", data).nobs == 90
    with pytest.raises(ValueError, match="infinite in the rows 's7'"):
        PLN.from_formula("a ~ scale(log(x))", data.assign(x=data.depth * (data.index != "s7")))


@pytest.mark.parametrize("term", ["soak", "scale(soak)", "I(end - start)", "offset(log(soak))"])
def test_durations_are_given_a_unit(data, term):
    data["soak"], data["start"] = pd.to_timedelta(data.effort, "D"), pd.Timestamp("2021-03-01")
    data["end"] = data.start + data.soak
    with pytest.raises(ValueError, match="durations") as error:
        PLN.from_formula(f"a ~ {term}", data)
    advised = re.search("write (.*);", str(error.value))[1]
    np.testing.assert_allclose(PLN.from_formula(f"a ~ {advised}", data).exog[:, 1], data.effort)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y-%m-%d %H:%M:%S",
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d %b %Y",
        "date",
        "stamp",
        "period",
    ],
)
@pytest.mark.filterwarnings("ignore:Could not infer format")
def test_dates_get_advice_that_works(data, form):
    days = np.resize([0, 9, 20, 45], 90)
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(days, "D")
    data["day"] = {"date": dates.date, "stamp": dates, "period": dates.to_period("D")}.get(
        form, dates.strftime(form)
    )
    with pytest.warns(ValueWarning, match=r"holds dates.*C\(day\)") as caught:
        PLN.from_formula("a ~ day", data)
    advised = re.search("write (.*); to keep", str(caught[0].message))[1]
    trend = PLN.from_formula(f"a ~ {advised}", data).exog[:, 1]
    np.testing.assert_allclose(trend, days - days.mean(), atol=1e-8)


@pytest.mark.parametrize("right", ["soil * C(zone)", "soil:C(zone)", "soil * C(zone) * depth"])
def test_an_empty_cell_is_named(data, right):
    data["zone"] = np.where(data.soil == "sand", 1, np.arange(90) % 2 + 1)
    with pytest.warns(ValueWarning, match=r"no site has soil = 'sand' and zone = 2\."):
        PLN.from_formula(f"a ~ {right}", data)


@pytest.mark.parametrize(
    ("left", "species"),
    [
        ("counts - b", "a c d e-1"),
        ("counts - e-1 - a", "b c d"),
        ("counts - (a + c) - Q('e-1')", "b d"),
        ("a:e-1 - b:c", "a d e-1"),
        ("a + b + c - a + d", "b c d"),
        ("array - y2", "y1 y3 y4 y5"),
    ],
)
def test_species_can_be_taken_away(data, left, species):
    data = data.rename(columns={"e": "e-1"})
    counts, array = data.loc[::-1, "a":], data.loc[:, "a":].to_numpy()
    model = PLN.from_formula(f"{left} ~ depth", data)
    assert model.species.tolist() == species.split()
    named = counts[::-1].join(pd.DataFrame(array, data.index, [f"y{j + 1}" for j in range(5)]))
    np.testing.assert_array_equal(model.endog, named[species.split()])


def test_taking_away_in_a_mapping(data):
    mapping = {"counts": data[["a", "b", "c"]], "ones": data[["a", "b", "c"]].clip(upper=1)}
    np.testing.assert_array_equal(
        PLN.from_formula("counts - b ~ 1", mapping).endog, data[["a", "c"]]
    )
    difference = mapping["counts"] - mapping["ones"]
    np.testing.assert_array_equal(PLN.from_formula("counts - ones ~ 1", mapping).endog, difference)


def test_a_minus_that_is_arithmetic_or_a_mistake(data):
    data["total"], counts = data.a + data.b, data[["a", "b"]]
    np.testing.assert_array_equal(PLN.from_formula("cbind(a, total - a) ~ 1", data).endog, counts)
    for left, message in (("counts - bb", "Did you mean 'b'"), ("counts - a:b", "no species")):
        with pytest.raises(ValueError, match=message):
            PLN.from_formula(f"{left} ~ 1", data)


@given(st.permutations(["a", "a-b", "b c", "c.1", "d"]), st.integers(1, 4))
def test_taking_away_leaves_the_rest_in_order(names, n_gone):
    table = pd.DataFrame(np.eye(5), columns=sorted(names))
    found = left_side(" - ".join(["counts", *names[:n_gone]]), table[[]], {"counts": table})
    pd.testing.assert_frame_equal(found, table[sorted(names[n_gone:])])


@pytest.mark.parametrize("form", ["range", "sum", "cbind", "minus"])
def test_a_very_wide_left_side(form):
    table = pd.DataFrame(np.ones((3, 12_000))).add_prefix("otu")
    left = {
        "range": "otu1:otu11999",
        "sum": " + ".join(table.columns[1:]),
        "cbind": f"cbind({', '.join(table.columns[1:])})",
        "minus": "counts - otu0",
    }[form]
    start = time.process_time()
    assert left_side(left, table, {"counts": table}).columns.equals(table.columns[1:])
    assert time.process_time() - start < 2  # looking through all names for each takes 5 or more
