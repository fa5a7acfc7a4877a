"""A missing count equals a dropped row, in every test."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN

pytestmark = pytest.mark.filterwarnings("ignore:The latent spread", "ignore:The random terms")
COUNTED = (np.arange(72) < 6) | (np.arange(72) >= 36) & (np.arange(72) % 9 > 0)


@pytest.fixture
def data():
    rng, site = np.random.default_rng(0), np.arange(72)
    data = pd.DataFrame({"x": 1.0 * (site < 36), "z": rng.normal(size=72), "pair": site // 2})
    data["soil"] = np.array(list("abc"))[site % 3]
    latent = 1.5 + rng.normal(0, 0.7, (72, 2)) + rng.normal(0, 0.7, (36, 2))[site // 2]
    data[["a", "b"]] = rng.poisson(np.exp(latent))
    return data.assign(a=data["a"].where(COUNTED))


@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("", {}),
        ("", {"cov_type": "robust"}),
        ("", {"cov_type": "cluster", "groups": "pair"}),
        ("+ (1 | pair)", {}),
    ],
)
def test_the_tests_by_species(data, random, options):
    gaps, dropped = (
        PLN.from_formula(f"a + b ~ z + x + soil {random}", rows, block_size=1).fit(**options)
        for rows in (data, data[COUNTED])
    )
    for table, level in (("species_tests", 1), ("coef_table", 0)):
        found, expected = (getattr(fit, table)().xs("a", level=level) for fit in (gaps, dropped))
        found, expected = (
            x.drop(columns=["pvalue_adj", "note", "shrunk"], errors="ignore")
            for x in (found, expected)
        )
        pd.testing.assert_frame_equal(found, expected, rtol=2e-3, atol=1e-4)
    intervals = (fit.get_prediction(data[:1]).conf_int().iloc[0] for fit in (gaps, dropped))
    np.testing.assert_allclose(*intervals, rtol=2e-3)
    found, expected = (fit.permutation_test("x", 4999).table.loc["a"] for fit in (gaps, dropped))
    assert found["statistic"] == pytest.approx(expected["statistic"], rel=0.01)
    assert found["pvalue"] == pytest.approx(expected["pvalue"], abs=0.03)


def test_a_joint_fit_has_the_species_own_degrees_of_freedom(data):
    gaps, dropped = (
        PLN.from_formula("a + b ~ z + x", rows).fit(cov_type="robust")
        for rows in (data, data[COUNTED])
    )
    assert gaps.t_test("a:x").df_denom == pytest.approx(dropped.t_test("a:x").df_denom)
    assert gaps.t_test("a:x").df_denom < 10 < gaps.t_test("b:x").df_denom


@pytest.mark.parametrize("table", ["species_tests", "coef_table"])
def test_the_level_of_species_counted_at_three_of_the_treated_sites(table):
    rng, x = np.random.default_rng(1), np.repeat([1.0, 0], 30)
    counts = rng.poisson(np.exp(3 + rng.normal(size=(60, 1500)))).astype(float)
    counts[3:30] = np.nan
    exog = pd.DataFrame({"Intercept": 1.0, "z": rng.normal(size=60), "x": x})
    found = getattr(PLN(counts, exog, block_size=1).fit(cov_type="robust"), table)()
    assert 0.015 < (found.xs("x", level="term")["pvalue"] < 0.05).mean() < 0.07


def test_a_level_that_missing_counts_leave_to_one_site(data):
    data.loc[1:35, "a"] = np.nan
    with pytest.warns(ValueWarning, match="'x', where the counts of 'a' are missing, rest on"):
        PLN.from_formula("a + b ~ x", data, block_size=1).fit(cov_type="robust")
