"""One count's likelihood against a fine grid, and its derivatives against differences."""

import numpy as np
import pytest
from helpers import grid_loglike
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pln_cl import _kernel


def cell(build, y, mu, variance):
    arrays = np.array([[y]], float), np.array([[mu]], float), np.array([variance], float)
    return build.count_derivatives(*arrays)[:, 0, 0]


@pytest.mark.parametrize("build", _kernel.available_builds(), ids=lambda build: build.N_LANES)
@settings(max_examples=60)
@given(y=st.sampled_from([0, 0, 1, 2, 7, 300]), z=st.floats(-3, 3), log_variance=st.floats(-2, 2))
def test_against_a_grid_and_differences(build, y, z, log_variance):
    variance = 10**log_variance
    mu = np.log(y + 0.5) + z * np.sqrt(variance)
    found = cell(build, y, mu, variance)
    exact = grid_loglike(np.array([y]), [mu], variance, 40_001)[0]
    assert found[0] + stats.poisson.logpmf(y, y) == pytest.approx(exact, abs=1e-6)

    h, k = 1e-3, 1e-3 * variance
    by_mu = (cell(build, y, mu + h, variance) - cell(build, y, mu - h, variance)) / (2 * h)
    by_variance = (cell(build, y, mu, variance + k) - cell(build, y, mu, variance - k)) / (2 * k)
    expected = [by_mu[0], by_variance[0], -by_mu[1], -by_variance[1], -by_variance[2]]
    np.testing.assert_allclose(found[1:], expected, rtol=1e-3, atol=1e-4 / variance)


@pytest.mark.parametrize(("y", "rate"), [(0, 0.01), (0, 30), (3, 2), (10**6, 1.001e6)])
def test_a_variance_of_zero_is_poisson(y, rate):
    loglike, score, _, bend, *_ = cell(_kernel, y, np.log(rate), 0)
    exact = stats.poisson.logpmf(y, rate) - stats.poisson.logpmf(y, y)
    np.testing.assert_allclose([loglike, score, bend], [exact, y - rate, rate], 1e-5, 1e-6)


@pytest.mark.parametrize("build", _kernel.available_builds(), ids=lambda build: build.N_LANES)
@pytest.mark.parametrize("variance", [0.25, 0.5, 1, 2, 4, 16])
def test_each_rule_at_its_largest_variance(build, variance):
    y, z = (x.ravel() for x in np.meshgrid([0.0, 1, 3, 20, 300], np.linspace(-3, 3, 13)))
    mu = np.log(y + 0.5) + z * np.sqrt(variance)
    found = build.count_derivatives(y[None], mu[None], np.array([variance], float))[0, 0]
    exact = grid_loglike(y, mu, variance, 10_001)
    np.testing.assert_allclose(found + stats.poisson.logpmf(y, y), exact, rtol=0, atol=1e-6)


def test_a_missing_count_adds_nothing():
    assert not cell(_kernel, 0, -np.inf, 1).any()
