"""Random terms as users meet them: formulas, refusals, prediction, permutation and warnings."""

import pickle
import re
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, with_gaps
from scipy import stats
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._cli import main
from pln_cl._inference.diagnostics.misfit import Evidence
from pln_cl._methods import support
from pln_cl._results.diagnostics import missing_terms as too_simple

pytestmark = pytest.mark.filterwarnings("ignore:With block_size=1 the species")
RICH = "treated * week + (1 | cage) + (1 + scale(week) | mouse) + spatial(east, north)"


def fit(right, data=None, left="y1:y4", block_size=1):
    data = cohort() if data is None else data
    return PLN.from_formula(f"{left} ~ {right}", data, block_size=block_size).fit()


@pytest.fixture(scope="module")
def rich():
    return fit(RICH, block_size="auto")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("(1 | cage/mouse)", "(1 | mouse) + (1 | cage)"),
        ("(1 | cage/number)", "(1 | cage) + (1 | cage:number)"),
        ("(week | mouse)", "(1 + week | mouse)"),
        ("(1 + week || mouse)", "(1 | mouse) + (0 + week | mouse)"),
        ("(week - 1 | mouse)", '(0 + week | Q("a\\\\b"))'),
        ("temporal(week | mouse)", "temporal(date | mouse)"),
        ("temporal(date)", "temporal(text)"),
        ("spatial(east, north)", "spatial(1000 * north, 1000 * east - 7)"),
    ],
)
def test_ways_to_write_one_model(one, other):
    data = cohort().assign(number=np.arange(64) // 4 % 2)
    data["date"] = pd.Timestamp(2024, 1, 1) + pd.to_timedelta(7 * data["week"], "D")
    data = data.assign(text=data["date"].astype(str), **{"a\\b": data["mouse"]})
    one, other = (fit(f"z + {random}", data) for random in (one, other))
    assert one.llf == pytest.approx(other.llf, abs=1e-3)
    np.testing.assert_allclose(
        one.predict(data, random_effects=True), other.predict(random_effects=True), 0.01
    )


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(1 | cage) + (1 | cage/mouse)", r"has \(1 \| cage\) twice"),
        ("(1 | cage + mouse)", r"write \(1 \| a\) \+ \(1 \| b\)"),
        ("(1 | mouse) + (1 | cage:mouse)", r"cannot be told from \(1 \| mouse\)"),
        ("(1 + treated | mouse)", "must vary within groups"),
        ("(1 + C(week) | mouse)", "each site's own variance"),
        ("(1 + week + I(2 * week) | mouse)", "collinear"),
        ("(1 | mouse) + (1 + week | mouse)", "each give 'mouse' an intercept"),
        ("(0 | mouse)", "no effect"),
        ("(1 + weak | mouse)", "Did you mean 'week'"),
        ("spatial(east, cage)", "not text"),
        ("temporal(week, day)", "cannot be read"),
        ("temporal(treated)", "too few distinct"),
        ("treated:spatial(east, north)", "term of its own"),
        ("(1 + y1 | mouse)", "both a species"),
    ],
)
def test_what_is_refused(right, message):
    with pytest.raises(ValueError, match=message):
        PLN.from_formula(f"y1:y4 ~ {right}", cohort())


def test_too_many_places_are_refused_at_once():
    data, start = cohort(1000, 5), time.perf_counter()
    with pytest.raises(ValueError, match="10,000 distinct places, and the limit is 1,000"):
        PLN.from_formula("y1:y4 ~ spatial(east, north)", data)
    assert time.perf_counter() - start < 5


def test_a_function_of_the_users_own_keeps_its_name(tmp_path):
    def temporal(x):
        return x**2

    data = cohort()
    found = PLN.from_formula("y1 ~ temporal(week)", data).fit()
    found.save(tmp_path / "fit.pln")
    assert found.coef.index.tolist() == ["Intercept", "temporal(week)"]
    pd.testing.assert_frame_equal(
        pln_cl.load(tmp_path / "fit.pln").predict(data), found.predict(data)
    )


@pytest.mark.parametrize("column", ["week", "east", "cage"])
def test_a_row_that_a_random_term_lacks_is_dropped(column):
    data = cohort()
    data[column] = data[column].where(data.index != 5)
    with pytest.warns(ValueWarning, match=f"Dropped 1 of 64 rows.*{column}"):
        assert fit("(1 | cage) + (0 + week | mouse) + spatial(east, north)", data).nobs == 63


def test_predictions_against_dense_kriging():
    data = cohort(intercept=15)
    found, new = fit("z + (1 + week | mouse) + spatial(east, north)", data), cohort(seed=1)[:6]
    new = new.assign(mouse=["m3", "m3", "m4", "m9", "other", "other"])
    both, parts = pd.concat([data, new]), found.variance_components.loc["y2"]
    cov = parts.iloc[1] * np.sqrt(parts["mouse"] * parts["week | mouse"])
    sigma = np.nan_to_num([[parts["mouse"], cov], [cov, parts["week | mouse"]]])
    z, mouse, places = (
        np.c_[np.ones(70), both["week"]],
        both["mouse"].to_numpy(),
        both[["east", "north"]],
    )
    corr = np.exp(-cdist(places, places) / found.correlation_ranges.item())
    K = z @ sigma @ z.T * (mouse[:, None] == mouse) + parts["spatial(east, north)"] * corr
    linear = np.c_[np.ones(70), both["z"]] @ found.coef["y2"]
    pulled = np.linalg.solve(
        K[:64, :64] + parts["residual"] * np.eye(64), np.log(data["y2"]) - linear[:64]
    )
    known = found.predict(new, which="linear", random_effects=True)["y2"]
    np.testing.assert_allclose(known, linear[64:] + K[64:, :64] @ pulled, atol=1e-3)
    marginal = np.exp(linear + (np.diag(K) + parts["residual"]) / 2)
    np.testing.assert_allclose(found.predict(new)["y2"], marginal[64:], rtol=1e-6)
    np.testing.assert_allclose(found.fittedvalues["y2"], marginal[:64], rtol=1e-6)
    by_mouse = z[:64].T @ (pulled * (mouse[:64] == "m3"))
    effects = found.random_effects["y2"].loc[[("mouse", "m3"), ("week | mouse", "m3")]]
    np.testing.assert_allclose(effects, sigma @ by_mouse, atol=1e-3)

    names = found.params.index[found.params.index.str.contains("y2")]
    week = new["week"].iloc[2]
    gradient = pd.Series([1, new["z"].iloc[2], 0.5, 0.5, week, week**2 / 2, 0.5], names)
    se = np.sqrt(found.cov_params(r_matrix=gradient)) * marginal[66]
    assert found.get_prediction(new).se_mean["y2"].iloc[2] == pytest.approx(se)


def test_simulation_residuals_and_the_partition():
    data, right = cohort(120, 5, 2, slope=0.5), "week + (1 + week | mouse) + temporal(day | cage)"
    found = fit(right, data, "y1 + y2")
    again = fit(right, data.assign(**found.simulate(0)), "y1 + y2")
    assert (abs(again.params - found.params) / found.bse).max() < 4.5
    assert stats.kstest(found.resid_quantile["y1"][::10], "norm").pvalue > 0.01
    assert found.check_zeros()["pvalue"].min() > 0.01
    shares = found.variance_partition()
    assert list(shares) == ["week", "mouse", "temporal(day | cage)", "residual"]
    np.testing.assert_allclose(shares.mean(), np.array([0, 0.86, 0.49, 0.36]) / 1.71, atol=0.08)


@pytest.mark.parametrize(
    ("right", "term", "scheme"),
    [
        ("treated + (1 | cage/mouse)", "treated", "whole groups of cage"),
        (
            "sex + (1 | cage/mouse)",
            "sex",
            "whole groups of cage:mouse that share their groups of cage",
        ),
        ("z + (1 | cage/mouse)", "z", "sites within groups of cage and groups of cage:mouse"),
        ("treated * week + (1 + week | cage)", "treated:week", "whole groups"),
        ("treated * C(week) + temporal(day | cage)", "treated:C(week)", "whole groups"),
        ("z + (1 + week | cage)", "z", "sites within groups"),
    ],
)
def test_what_is_permuted(right, term, scheme):
    data = cohort(10, slope=0).assign(sex=np.arange(80) // 4 % 2)
    assert fit(right, data).permutation_test(term, 99).scheme == scheme


@pytest.mark.parametrize(
    ("right", "term", "reason"),
    [
        ("week + (1 + week | mouse)", "week", "slope of its own"),
        ("z + spatial(east, north)", "z", "near ones"),
        ("z + temporal(day | mouse)", "z", "near ones"),
        ("treated + (1 | cage) + temporal(day)", "treated", "near ones"),
        ("z + (1 | mouse) + (1 | week)", "z", "does not vary there"),
    ],
)
def test_what_cannot_be_permuted(right, term, reason):
    with pytest.raises(ValueError, match=f"{reason}.*species_tests"):
        fit(right).permutation_test(term)


def test_permuting_whole_courses_holds_the_level_and_has_power():
    def pvalue(seed, growth):
        treated = np.random.default_rng([seed, 1]).permutation(16).repeat(4) % 2
        data = cohort(8, 4, 5, seed, slope=0.5).assign(treated=treated)
        data["y1"] = (data["y1"] + 1) * growth ** (data["treated"] * data["week"])
        counts = with_gaps(np.random.default_rng(seed), data.loc[:, "y1":])
        found = fit(
            "treated * week + z + (1 + week | mouse)", data.to_dict("series") | {"c": counts}, "c"
        )
        return found.permutation_test("treated:week", 99).pvalue

    assert stats.kstest([pvalue(seed, 1) for seed in range(40)], "uniform").pvalue > 0.01
    assert pvalue(0, 7) < 0.05


def advice(right, data, term):
    """Return the formula that a warning gives, if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(right, data, "counts").species_tests(term)
    return next(
        (m[1] for w in caught if (m := re.search("Write: counts ~ (.*)", str(w.message)))), None
    )


def with_counts(data, rng):
    return data.to_dict("series") | {"counts": with_gaps(rng, data.filter(regex=r"y\d"))}


@pytest.mark.parametrize(
    ("right", "term", "expected"),
    [
        ("treated * week + z + (1 | mouse)", "treated:week", "(1 + center(week) | mouse)"),
        ("week + (1 | mouse) + (1 | run)", "week", "(1 | run) + (1 + center(week) | mouse)"),
        ("treated + week + z + (1 | mouse)", "treated", None),
        ("z + (1 | mouse)", "z", None),
        (
            "treated * C(week) + (1 | mouse)",
            "treated:C(week)",
            "C(week) (1 + center(week) | mouse)",
        ),
        ("treated * week + (1 + week || mouse)", "treated:week", "(1 + center(week) | mouse)"),
        ("week + (1 | mouse) + (0 + week | mouse)", "week", "(1 + center(week) | mouse)"),
    ],
)
def test_a_missing_slope_is_noticed(right, term, expected):
    data = cohort(10, 5, 20)
    data = with_counts(data.assign(week=data["week"] + 2015), np.random.default_rng(0))
    found = advice(right, data, term)
    if expected is None:
        assert found is None
    else:
        assert set(re.findall(r"\(.*?\)", found)) == set(re.findall(r"\(.*?\)", expected))
        assert found.endswith("| mouse)")
        assert advice(found, data, term) is None


@pytest.mark.parametrize("finer", ["", " + (1 | mouse)"])
def test_cages_that_are_numbered_alike_are_noticed(finer):
    data = cohort(12, 4, 30, slope=0)
    data["cage"] = np.arange(96) // 16
    data = with_counts(data, np.random.default_rng(0))
    found = advice(f"treated + z + (1 | cage){finer}", data, "treated")
    assert found.endswith("(1 | treated:cage)")
    assert advice(found, data, "treated") is None


def test_mice_that_are_numbered_alike_and_differ_only_in_slope():
    rng, data = np.random.default_rng(0), cohort(18, 6, 30)
    trends = rng.normal(0, 0.3, (36, 30)).repeat(6, axis=0) * (data[["week"]].to_numpy() - 2.5)
    data.loc[:, "y1":] = rng.poisson(np.exp(rng.normal(2 + trends, 0.5)))
    data = with_counts(data.assign(mouse=np.arange(216) // 6 % 18, treated=data.index // 108), rng)
    found = advice("treated * week + z + (1 + week | mouse)", data, "treated:week")
    assert found.endswith("(1 + week | treated:mouse)")
    assert advice(found, data, "treated:week") is None


def test_mice_that_are_numbered_within_cages():
    data = cohort(16, 4, 30, slope=0).assign(ear=np.arange(128) // 4 % 2)
    data["sex"] = np.random.default_rng(0).integers(0, 2, 32).repeat(4)
    data = with_counts(data, np.random.default_rng(0))
    assert advice("sex + (1 | cage) + (1 | ear)", data, "sex").endswith("(1 | ear:cage)")


def test_permuting_few_of_the_groups_is_said():
    data = cohort(12, slope=0)
    data.loc[data["mouse"] == "m0", "treated"] = 1
    with pytest.warns(ValueWarning, match="mostly between groups of cage"):
        fit("treated + (1 | cage/mouse)", data).permutation_test("treated", 99)


def test_the_warning_is_rare_when_the_model_is_right():
    tables = (cohort(6, 5, 8, seed, intercept=0.5, slope=0) for seed in range(40))
    rng, right = np.random.default_rng(0), "treated * week + z + (1 | mouse)"
    assert sum(bool(advice(right, with_counts(data, rng), "treated:week")) for data in tables) <= 4


def test_saving(rich, tmp_path):
    rich.save(tmp_path / "fit.pln")
    new = cohort(seed=1)[:3]
    for other in (pln_cl.load(tmp_path / "fit.pln"), pickle.loads(pickle.dumps(rich))):
        assert str(other.summary()) == str(rich.summary())
        for name in ("variance_components", "random_effects"):
            pd.testing.assert_frame_equal(getattr(other, name), getattr(rich, name))
        pd.testing.assert_frame_equal(other.species_tests(), rich.species_tests())
        predictions = (
            each.predict(new, random_effects=True, given=new[["y1"]]) for each in (other, rich)
        )
        pd.testing.assert_frame_equal(*predictions)


def test_selection_keeps_the_random_terms():
    best = pln_cl.select_terms(
        "y1:y4 ~ z + run + (1 + week | cage/mouse)", cohort(), block_size=1
    ).best
    assert best.model.formula == "y1:y4 ~ (1 + week | cage) + (1 + week | cage:mouse)"
    assert best.predict(cohort()[:2], random_effects=True).notna().all(axis=None)


def test_the_command_line(rich, tmp_path, capsys):
    cohort().to_csv(tmp_path / "table.csv", index=False)
    arguments = ["--formula", f"y1:y4 ~ {RICH}", "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "table.csv"), *arguments]) == 0
    assert "Slope on scale(week) Between Groups of mouse" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "variance_components.csv", index_col=0)
    pd.testing.assert_frame_equal(written, rich.variance_components, atol=1e-4)


def test_the_docs_say_what_each_kind_of_fit_supports():
    page = Path(__file__).parents[2] / "docs" / "reference" / "tests.md"
    if not page.exists():
        pytest.skip("the docs are not beside the tests")
    rows = [["", *(kind.heading for kind in support.KINDS)], ["---"] * (1 + len(support.KINDS))]
    for feature, refused in support.REFUSED.items():
        name = feature.replace("'", '"')
        rows.append([f"`{name}`", *("no" if kind in refused else "yes" for kind in support.KINDS)])
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    assert table in page.read_text(encoding="utf-8")


def test_a_warning_never_asks_for_a_term_that_would_be_refused(monkeypatch):
    """With one sample a visit, (1 | t:s) cannot be fitted, whatever the evidence for it."""

    def always(fits, groups, columns):
        return None if groups.is_constant(columns.T) else Evidence(9, 10, 50)

    monkeypatch.setattr(too_simple, "varying_effect", always)
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(80), 4)
    data = {
        "y": rng.poisson(np.exp(rng.normal(2, 1, (80, 5)))),
        "s": subject,
        "t": visit,
        "arm": subject % 2,
    }

    def tests(random):
        model = pln_cl.PLN.from_formula(f"y ~ arm * C(t) + {random}", data, block_size=1)
        return model.fit().species_tests("arm:C(t)")

    with pytest.warns(ValueWarning, match=r"Write: .*\+ \(1 \+ t \| s\)$"):
        tests("(1 | s)")
    assert tests("(1 + t | s)")["pvalue"].notna().all()
