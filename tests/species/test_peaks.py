"""Sparse species with random terms, whose likelihoods can have several peaks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.discrete.discrete_model import Poisson

from pln_cl import PLN

pytestmark = pytest.mark.filterwarnings("ignore::pln_cl.exceptions.PLNWarning")


def slope_tests(counts, x):
    data = {"counts": counts, "x": x, "g": np.repeat(np.arange(8), 6)}
    return PLN.from_formula("counts ~ x + (1 + x | g)", data, block_size=1).fit().species_tests()


def test_a_walk_goes_on_from_a_null_that_lies_on_a_higher_branch():
    counts = [int(digit, 16) for digit in "2000004a61450000007371f4000000103112000000575427"]
    hundredths = "234 -194 16 100 114 -41 -103 248 222 18 5 13 -111 -2 114 78 "
    hundredths += "-94 82 -82 -164 39 69 153 -84 111 59 29 -41 -23 53 36 -121 "
    hundredths += "-59 -8 101 49 -3 -25 163 -47 -79 -46 37 1 -56 -48 55 50"
    row = slope_tests(pd.DataFrame({"y": counts}), np.array(hundredths.split(), float) / 100).iloc[
        0
    ]
    assert row["pvalue"] > 0.05
    assert row["lower"] < 0 < row["coef"]


@given(st.integers(0, 999))
@settings(max_examples=5)
def test_an_interval_holds_zero_exactly_if_its_test_accepts(seed):
    rng, p = np.random.default_rng(seed), 200
    x, effects = rng.normal(size=48), rng.normal(size=(8, p)).repeat(6, axis=0)
    latent = rng.uniform(-3, 2, p) + effects * rng.uniform(0, 2.5, p)
    latent += rng.normal(size=(48, p)) * rng.uniform(0, 2, p) + np.outer(x, rng.normal(size=p))
    table = slope_tests(pd.DataFrame(rng.poisson(np.exp(latent))).add_prefix("s"), x)
    table = table[(table["pvalue"] - 0.05).abs() > 1e-3].dropna(subset=["lower", "upper"])
    assert len(table) > 150
    excludes = (table["lower"] > 0) | (table["upper"] < 0)
    assert excludes.tolist() == (table["pvalue"] < 0.05).tolist()


def test_a_scout_that_frees_the_sites_own_variance_is_followed():
    # This species has a peak where both variances are zero, which is Poisson's, and a higher one.
    hundredths = "-56 93 11 57 -8 75 -10 -98 118 98 227 -14 -58 -145 -386 -131 49 -89 -259 61 "
    hundredths += "-59 -36 -43 -13 47 -173 -23 -51 114 -104 164 61 162 -70 81 36 -150 -26 -45 -97 "
    hundredths += "-77 -144 -47 33 -78 -156 105 -37 3 -23 -54 60 -53 3 -144 -164 -39 191 18 193"
    g, y = np.repeat(np.arange(6), 10), np.zeros(60)
    y[[12, 13, 14, 15, 17, 41, 47, 55]] = [1, 1, 12, 3, 1, 2, 1, 2]
    data = pd.DataFrame(
        {"y": y, "x": np.array(hundredths.split(), float) / 100, "g": g, "a": g % 2}
    )
    found = PLN.from_formula("y ~ a + x + (1 | g)", data, block_size=1).fit()
    assert found.llf > Poisson.from_formula("y ~ a + x", data).fit(disp=False).llf + 0.2
    assert found.variances["y"] == pytest.approx(0.66, abs=0.05)
