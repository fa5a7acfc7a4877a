"""permutation_test: its level, its power, and what it permutes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, gaussian, with_gaps
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN

pytestmark = pytest.mark.filterwarnings("ignore:There are only")


def fit(counts, cov_type=None, groups=None, **columns):
    exog = pd.DataFrame({"Intercept": 1.0, **columns}).astype(float)
    return PLN(counts, exog, block_size=1).fit(cov_type=cov_type, groups=groups)


def is_uniform(pvalues):
    return (
        stats.kstest(pvalues, "uniform").pvalue > 0.001 and np.mean(np.less(pvalues, 0.05)) < 0.13
    )


def test_it_finds_the_species(fitted):
    test = fitted.permutation_test("depth")
    assert test.pvalue == 1 / 1000
    assert test.table.index[test.table["pvalue_adj"] < 0.05].tolist() == ["a", "b"]
    assert (test.table["pvalue_adj"] >= test.table["pvalue"]).all()
    assert "999 permutations of sites" in repr(test)
    soil = fitted.permutation_test("soil")
    ratios = fitted.species_tests("soil").loc["soil"]
    np.testing.assert_allclose(soil.table["pvalue"], ratios["pvalue"], atol=0.08)
    assert soil.pvalue == fitted.permutation_test("soil").pvalue
    assert soil.pvalue != fitted.permutation_test("soil", seed=1).pvalue


def test_against_every_permutation_of_large_counts():
    logs, x = np.random.default_rng(0).normal(15, 1, (10, 2)), np.arange(10) < 5
    logs[x] += 1
    table = fit(np.exp(logs).round(), x=x).permutation_test("x", 50_000).table
    centred = stats.zscore(logs)
    sums = np.abs(
        [centred[list(some)].sum(axis=0) for some in itertools.combinations(range(10), 5)]
    )
    np.testing.assert_allclose(table["pvalue"], (sums >= sums[0] - 1e-6).mean(axis=0), atol=0.006)
    family = (sums.max(axis=1) >= sums[0].max() - 1e-6).mean()
    assert table["pvalue_adj"].min() == pytest.approx(family, abs=0.006)


def test_the_level_beside_a_correlated_covariate_that_matters():
    oaks, rng = pln_cl.datasets.load_oaks(), np.random.default_rng(1)
    counts, z = (
        oaks.filter(like="f_OTU").iloc[:, :15].to_numpy(),
        (oaks["tree"] == "resistant") * 1.0,
    )
    assert is_uniform(
        [
            fit(with_gaps(rng, counts), z=z, x=z + rng.normal(0, 0.4, len(z)))
            .permutation_test("x", 99)
            .pvalue
            for _ in range(80)
        ]
    )


def test_many_weak_effects_against_a_common_factor():
    rng, x = np.random.default_rng(2), np.arange(60) % 2
    latent = (
        3 + gaussian(rng, 0.9 + 0.1 * np.eye(30), 60) + np.outer(x, np.resize([0.15, -0.15], 30))
    )
    test = fit(rng.poisson(np.exp(latent)), x=x).permutation_test("x")
    assert test.pvalue < 0.01 < test.table["pvalue_adj"].min()


@pytest.mark.parametrize(("between", "scheme"), [(True, "whole clusters"), (False, "within")])
def test_clusters(between, scheme):
    rng, pvalues = np.random.default_rng(3), []
    groups = np.repeat(np.arange(16), [2, 3, 4, 5] * 4)
    for _ in range(60):
        x = rng.normal(size=16)[groups] + (0 if between else rng.normal(0, 2, 56))
        latent = 1 + rng.normal(size=(16, 8))[groups] + rng.normal(0, 0.5, (56, 8))
        results = fit(rng.poisson(np.exp(latent)), "cluster", groups, x=x, z=rng.normal(size=56))
        test = results.permutation_test("x", 99)
        pvalues.append(test.pvalue)
    assert scheme in test.scheme
    assert is_uniform(pvalues)
    latent[:, :3] += 1.5 * x[:, None]
    assert (
        fit(rng.poisson(np.exp(latent)), "cluster", groups, x=x).permutation_test("x").pvalue < 0.02
    )


def test_strata_take_out_a_confounder():
    rng, strata = np.random.default_rng(4), np.repeat([0, 1], 40)
    x = rng.random(80) < np.where(strata, 0.8, 0.2)
    results = fit(rng.poisson(np.exp(1 + 2 * strata[:, None] + rng.normal(size=(80, 6)))), x=x)
    assert results.permutation_test("x").pvalue < 0.01
    assert results.permutation_test("x", strata=strata).pvalue > 0.05


def test_what_cannot_be_permuted(data):
    data["plot"], data["is_clay"] = np.arange(90) % 30, data.soil == "clay"
    results = PLN.from_formula(FORMULA, data, block_size=1).fit()
    with pytest.raises(ValueError, match="does not vary there"):
        results.permutation_test("soil", strata="plot")
    with pytest.warns(ValueWarning, match="only 1 of the 2 contrasts"):
        results.permutation_test("soil", strata="is_clay")
    with pytest.raises(ValueError, match="no intercept"):
        results.permutation_test("Intercept")
    with pytest.raises(ValueError, match=r"strata is missing in rows 's0'"):
        results.permutation_test("soil", strata=data["plot"].where(data.index != "s0"))
    clustered = results.get_robustcov_results("cluster", groups="plot")
    with pytest.raises(ValueError, match="several strata"):
        clustered.permutation_test("soil", strata=data.noise > 0)
