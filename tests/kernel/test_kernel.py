"""The E-step against quadrature, in every build that this processor runs."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import derivative, gaussian, quadrature, unpack
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from pln_cl import _kernel
from pln_cl._estimation.estep import EStep
from pln_cl._estimation.louis import block_hessians
from pln_cl._estimation.points import fresh_sampling, sobol_sampling
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solvers.published import Proposals, e_step


def one_block(y, mu, sigma):
    n, k = y.shape
    offset = np.where(np.isnan(y), -np.inf, mu).T
    problem = Problem(np.nan_to_num(y).T, offset, np.ones((n, 1)), np.arange(k)[None], np.ones(1))
    return problem, problem.layout.join(np.zeros(k), sigma)


def scores(y, mu, sigma, n_particles):
    problem, theta = one_block(y, mu, sigma)
    estep = EStep(problem, sobol_sampling(problem, n_particles, 0), 1)
    parts = [cells for _, cells in estep.map_scores(theta, lambda _, cells: cells)]
    return type(parts[0])(
        *(np.concatenate(field, axis=-1)[0] for field in zip(*parts, strict=True))
    )


def cells(seed, n=11, k=3):
    rng = np.random.default_rng(seed)
    root = rng.normal(0, 0.6, (k, k))
    sigma, mu = root @ root.T + 0.2 * np.eye(k), rng.normal(1, 1.5, (n, k))
    y = rng.poisson(np.exp(mu + gaussian(rng, sigma, n))).astype(float)
    y[0, 0] = np.nan
    return y, mu, sigma


@pytest.mark.parametrize("build", _kernel.available_builds(), ids=lambda build: build.__name__)
def test_likelihood_and_score_match_quadrature(build, monkeypatch):
    monkeypatch.setattr(_kernel, "Cells", build.Cells)
    y, mu, sigma = cells(0)

    def exact(params):
        shift, spread = unpack(params, 3, 1)
        return quadrature(y, mu + shift, spread, 24)[0]

    params = np.r_[np.zeros(3), sigma[np.triu_indices(3)]]
    found = scores(y, mu, sigma, 16384)
    np.testing.assert_allclose(found.loglike, exact(params), atol=2e-3)
    np.testing.assert_allclose(
        np.vstack([found.mu, found.sigma]).T, derivative(exact, params), atol=3e-3
    )


@pytest.mark.parametrize("k", [1, 2, 5, 9])
def test_builds_agree(k, monkeypatch):
    y, mu, sigma = cells(k, k=k)
    default = scores(y, mu, sigma, 100)
    for build in _kernel.available_builds():
        monkeypatch.setattr(_kernel, "Cells", build.Cells)
        for one, other in zip(scores(y, mu, sigma, 100)[:4], default[:4], strict=True):
            np.testing.assert_allclose(one, other, atol=2e-3)


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_random_cells_match_quadrature(seed, k):
    y, mu, sigma = cells(seed, k=k)
    np.testing.assert_allclose(
        scores(y, mu, sigma, 4096).loglike, quadrature(y, mu, sigma, 40)[0], atol=5e-3
    )


def test_a_huge_count_is_a_log_normal_observation():
    y, mu, sigma = np.array([[1e9, 3e8]]), np.array([[20.0, 20.5]]), np.array([[1, 0.5], [0.5, 2]])
    found = scores(y, mu, sigma, 4096)
    exact = stats.multivariate_normal(mu[0], sigma).logpdf(np.log(y[0])) - np.log(y).sum()
    assert found.loglike[0] == pytest.approx(exact, abs=2e-3)
    np.testing.assert_allclose(
        found.mu[:, 0], np.linalg.solve(sigma, np.log(y[0]) - mu[0]), atol=1e-6
    )


@pytest.mark.parametrize("mu", [-15.0, 0.0, 6.0])
def test_a_zero_under_a_variance_of_60(mu):
    z = np.linspace(-70, 30, 200_001)
    density = np.exp(-np.exp(mu + z)) * stats.norm.pdf(z, 0, np.sqrt(60))
    found = scores(np.zeros((1, 1)), np.array([[mu]]), np.array([[60.0]]), 4096)
    assert found.loglike[0] == pytest.approx(np.log(np.trapezoid(density, z)), abs=2e-3)
    assert found.mu[0, 0] == pytest.approx(density @ z / density.sum() / 60, abs=1e-3)
    assert found.ess[0] > 0.6


def test_a_rate_too_small_for_single_precision():
    z = np.linspace(-400, 130, 400_001)
    density = np.exp(-np.exp(z - 100)) * stats.norm.pdf(z, 0, 60)
    found = scores(np.zeros((1, 1)), np.array([[-100.0]]), np.array([[3600.0]]), 16384)
    assert found.loglike[0] == pytest.approx(np.log(np.trapezoid(density, z)), abs=2e-3)


def on_a_slope(y, mu, sigma):
    problem, _ = one_block(y, mu, sigma)
    design = np.column_stack([np.ones(len(y)), np.linspace(-1, 1, len(y))])
    problem = replace(problem, design=design)
    return problem, problem.layout.join(np.zeros((len(sigma), 2)), sigma)


@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize("build", _kernel.available_builds(), ids=lambda build: build.__name__)
def test_totals_are_the_cells_summed(build, k, monkeypatch):
    monkeypatch.setattr(_kernel, "Cells", build.Cells)
    problem, theta = on_a_slope(*cells(k, k=k))
    estep = EStep(problem, sobol_sampling(problem, 64, 0), 1)
    ((_, found),) = estep.map_scores(theta, lambda _, cells: cells)
    totals = estep.totals(theta)
    np.testing.assert_array_equal(totals.ess, found.ess)
    np.testing.assert_allclose(totals.loglike, found.loglike.sum(axis=1))
    np.testing.assert_allclose(totals.score, found.by_site(problem.design, 1).sum(axis=2))
    np.testing.assert_allclose(totals.precision, found.precision.sum(axis=2))


@pytest.mark.parametrize("build", _kernel.available_builds(), ids=lambda build: build.__name__)
def test_the_curvature_is_near_louis_hessian(build, monkeypatch):
    monkeypatch.setattr(_kernel, "Cells", build.Cells)
    problem, theta = on_a_slope(*cells(4, n=101, k=5))
    estep = EStep(problem, sobol_sampling(problem, 512, 0), 1)
    expected, observed = (estep.totals(theta, None, np.full(1, x)).curvature[0] for x in (0.0, 1.0))
    exact = -block_hessians(estep, theta)[0]
    assert np.abs(linalg.eigvalsh(observed - exact, expected)).max() < 0.2
    assert np.abs(linalg.eigvalsh(expected - exact, expected)).max() > 0.5


@pytest.mark.parametrize("k", [3, 34])
def test_the_curvature_of_huge_counts_is_the_gaussians(k):
    rng = np.random.default_rng(k)
    sigma = 0.3 + np.eye(k)
    y = np.round(np.exp(20 + gaussian(rng, sigma, 7)))
    problem, theta = on_a_slope(y, np.full(y.shape, 20.0), sigma)
    totals = EStep(problem, sobol_sampling(problem, 64, 0), 1).totals(theta, None, np.ones(1))
    step = rng.normal(size=len(theta))

    def loglike(length):
        at = theta + length * step
        normal = stats.multivariate_normal(cov=problem.layout.sigma(at))
        return normal.logpdf(np.log(y) - problem.mu(at).T).sum()

    bend = (2 * loglike(0) - loglike(1e-4) - loglike(-1e-4)) / 1e-8
    assert step @ totals.curvature[0] @ step == pytest.approx(bend, rel=1e-3)


def test_plain_moments_match_quadrature():
    y, mu, sigma = cells(3, k=2)
    loglike, z, weights = quadrature(y, mu, sigma, 40)
    mean = np.einsum("ir,ira->ia", weights, z)
    second = np.einsum("ir,ira,irb->iab", weights, z, z)
    covariance = second - mean[:, :, None] * mean[:, None, :]
    problem, theta = one_block(y, mu, sigma)
    sampling = fresh_sampling(problem, 50_001, 0.9, np.random.default_rng(0))
    start = Proposals(mean[None] + 0.05, 1.3 * covariance[None])
    total, _, moments, matched = e_step(EStep(problem, sampling, 1), theta, start)
    assert total == pytest.approx(loglike.sum(), abs=0.03)
    np.testing.assert_allclose(matched.mean[0], mean, atol=0.02)
    np.testing.assert_allclose(moments.second[0], second.mean(axis=0), atol=0.01)
    rate = np.einsum("ir,ira->ia", weights, np.exp(mu[:, None] + z)) * ~np.isnan(y)
    np.testing.assert_allclose(moments.rate[0].T, rate, rtol=0.02)
