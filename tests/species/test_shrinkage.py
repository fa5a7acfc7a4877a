"""The shrunk estimates: finite, on the estimate's side, and nearer to the truth."""

import numpy as np
import pytest
from helpers import with_gaps
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pln_cl import PLN
from pln_cl._inference.species.shrinkage import shrunk

pytestmark = pytest.mark.filterwarnings("ignore:The latent spread")


def of_normal(estimates, errors):
    margin = stats.norm.isf(0.025) * errors
    pvalues = 2 * stats.norm.sf(abs(estimates / errors))
    return shrunk(estimates, estimates - margin, estimates + margin, pvalues)


def test_against_the_posterior_mean_under_a_known_prior():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.2, 2, 200_000)
    estimates = rng.normal(0, np.hypot(1, errors))
    gaps = of_normal(estimates, errors) - estimates / (1 + errors**2)
    assert np.sqrt((gaps**2).mean()) < 0.02


@given(st.integers(0, 10**6), st.integers(1, 30))
def test_it_lies_between_zero_and_the_estimate(seed, p):
    rng = np.random.default_rng(seed)
    estimates, errors = rng.standard_cauchy(p), np.exp(rng.normal(0, 3, p))
    found = of_normal(estimates, errors)
    assert ((found / estimates >= 0) & (found / estimates <= 1)).all()
    np.testing.assert_allclose(of_normal(-estimates, errors), -found)


def test_separated_species_are_ranked_and_partitioned_by_their_evidence():
    rng, x = np.random.default_rng(0), np.arange(40) % 2
    effects = rng.normal(0, 2, 400) * (np.arange(400) % 2)
    rates = np.exp(
        rng.uniform(-3, 2, 400) + np.outer(x - 0.5, effects) + rng.normal(size=(40, 400))
    )
    counts = with_gaps(rng, rng.poisson(rates))
    counts[:, :2] = np.outer(x, [50, 0]) + np.outer(np.arange(40) == 1, [0, 1])
    seen = np.nansum(counts, axis=0) > 0
    exog = np.column_stack([np.ones(40), x, rng.normal(size=40)])
    fit = PLN(counts[:, seen], exog, exposure=1, block_size=1).fit()
    tests, shares = fit.species_tests("x1"), fit.variance_partition()
    assert np.isinf(tests["coef"]).sum() > 10
    assert np.isfinite(tests["shrunk"]).all()
    assert tests["shrunk"].iloc[0] == tests["shrunk"].max() > tests["lower"].iloc[0]
    assert 0 <= tests["shrunk"].iloc[1] < 0.7
    assert shares["x1"].iloc[0] > 0.9 > 0.1 > shares["x1"].iloc[1]
    np.testing.assert_allclose(shares.sum(axis=1, skipna=False), 1)
    errors = tests[["coef", "shrunk"]].sub(effects[seen], axis=0)[np.isfinite(tests["coef"])] ** 2
    assert errors["shrunk"].mean() < 0.7 * errors["coef"].mean()
    np.testing.assert_array_equal(fit.species_tests("x1", alpha=0.2)["shrunk"], tests["shrunk"])
