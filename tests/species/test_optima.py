"""Where species peak along a gradient."""

import numpy as np
import pandas as pd
import pytest
from helpers import grid_fit
from scipy import stats

from pln_cl import PLN
from pln_cl.exceptions import InterpretationWarning

SQUARE = "x + I(x**2)"


def gradient(curves, n=80, seed=0, noise=0.4):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(0, 10, n), "g": np.resize(["aa", "bb"], n)})
    data["z"], data["plot"] = rng.normal(size=n), np.arange(n) // 4
    counts = {k: np.exp(f(data) + rng.normal(0, noise, n)) for k, f in curves.items()}
    return {**data, "counts": pd.DataFrame({k: rng.poisson(x) for k, x in counts.items()})}


def bell(centre, width=2.0, height=3.0):
    return lambda data: height - ((data.x - centre) / width) ** 2 / 2


def optima(right, data, **options):
    results = PLN.from_formula(f"counts ~ {right}", data, block_size=1).fit()
    return results.species_optima("x", **options)


@pytest.mark.parametrize("curve", [bell(4), bell(7, 1.2, 1.5), bell(5, 3, 8)])
def test_the_interval_is_the_profile_interval(curve):
    data = gradient({"a": curve})
    x, y, zeros = data["x"].to_numpy(), data["counts"]["a"].to_numpy(float), np.zeros(80)
    found = optima(SQUARE, data).loc["a"]
    top, params = grid_fit(y, np.column_stack([x**0, x - 5, (x - 5) ** 2]), zeros)
    assert found["optimum"] == pytest.approx(5 - params[1] / (2 * params[2]), abs=2e-3)
    for bound in found[["lower", "upper"]]:
        ratio = 2 * (top - grid_fit(y, np.column_stack([x**0, (x - bound) ** 2]), zeros)[0])
        assert stats.f.sf(77 * np.expm1(ratio / 80), 1, 77) == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize(
    "right", [SQUARE, "bs(x, df=4) + z", "scale(x) + I(scale(x)**2) + (1 | plot)"]
)
def test_intervals_cover_with_missing_counts(right):
    centres = np.linspace(3, 7, 200)
    data = gradient({f"y{j}": bell(centre) for j, centre in enumerate(centres)})
    data["counts"] = data["counts"].mask(np.random.default_rng(1).random((80, 200)) < 0.05)
    found = optima(right, data)
    assert 0.91 <= ((found["lower"] < centres) & (centres < found["upper"])).mean() < 0.995
    assert (found["upper"] - found["lower"]).median() < 2  # a fifth of the range


def test_species_without_a_peak_say_why():
    curves = {
        "rises": lambda d: 0.4 * d.x,
        "valley": lambda d: 1 + (d.x - 6) ** 2 / 12,
        "levels off": bell(9.7, 4),
        "two": lambda d: np.logaddexp(bell(2.5, 1)(d), bell(7.5, 1)(d)).clip(0),
        "once": bell(5),
    }
    data = gradient(curves, 150)
    data["counts"]["once"] = 9 * (np.arange(150) == 3)
    found = optima(SQUARE, data)
    assert found.loc[["rises", "valley", "once"], "optimum"].isna().all()
    valley = "no peak within the data: highest at the low end, with a dip between the ends"
    assert found.loc["valley", "note"] == valley
    assert found.loc["rises", "note"].endswith("high end")
    assert "too few values" in found.loc["once", "note"]
    assert not np.isfinite(found.loc["levels off", "upper"])
    two = optima("bs(x, df=8)", data).loc["two"]
    assert "second peak" in two["note"]
    assert two["lower"] < 2.5 < 7.5 < two["upper"]


def test_each_level_has_its_own_optimum_in_the_data_s_units():
    data = gradient({"a": lambda d: bell(np.where(d.g == "aa", 3, 6))(d)}, 160)
    data["x"] = np.exp(data["x"])
    right = "g * (log(x) + I(log(x)**2))"
    found = optima(right, data, by="g")
    np.testing.assert_allclose(np.log(found["optimum"]), [3, 6], atol=0.3)
    assert found.index.tolist() == [("aa", "a"), ("bb", "a")]
    with pytest.warns(InterpretationWarning, match="give by='g'"):
        optima(right, data)


@pytest.mark.parametrize("right", ["x", "log1p(x)", "C(x > 5) + x"])
def test_a_line_has_no_optimum(right):
    with pytest.raises(ValueError, match=r"x \+ I\(x\*\*2\)"):
        optima(right, gradient({"a": bell(5)}))


@pytest.mark.parametrize("right", [SQUARE, "bs(x, df=5)"])
def test_a_curve_is_known_only_where_its_species_was_counted(right):
    data = gradient({"inside": bell(3), "beyond": bell(8), "everywhere": bell(8)}, n=200)
    data["counts"].loc[data["x"] > 6, ["inside", "beyond"]] = np.nan
    found = optima(right, data)
    assert found.loc["inside", "optimum"] == pytest.approx(3, abs=0.5)
    assert not found.loc["beyond", "optimum"] > 6
    assert not np.isfinite(found.loc["beyond", "upper"])
    assert found.loc["everywhere", "optimum"] == pytest.approx(8, abs=0.5)
