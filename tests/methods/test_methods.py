"""The published EM, and the variational fit."""

import numpy as np
import pytest
from helpers import block_loglikes, derivative, quadrature, table
from scipy import optimize, special

from pln_cl import PLN, covering_design
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solvers.mstep import Moments, m_step
from pln_cl._estimation.solvers.vem import evaluate_bound


@pytest.mark.parametrize(
    "blocks", [covering_design(3, 2), covering_design(3, 3)], ids=["pairs", "full"]
)
def test_an_exact_em_step_never_lowers_the_composite_likelihood(blocks):
    """Proposition 1, with the E-step by quadrature and the package's M-step."""
    counts, exog = table(30, 3)
    offset = np.random.default_rng(0).normal(0, 0.3, counts.shape)
    weights = np.arange(1.0, len(blocks) + 1)
    problem = Problem(counts.T.astype(float), offset.T, exog, blocks, weights)
    theta, values = problem.layout.join(np.zeros((3, 2)), 2 * np.eye(3)), []
    for _ in range(15):
        values.append(weights @ block_loglikes(theta, counts, exog, offset, blocks).sum(axis=1))
        mu, sigma, rates, seconds = problem.mu(theta).T, problem.layout.sigma(theta), [], []
        for block in blocks:
            _, z, w = quadrature(
                problem.counts.T[:, block], mu[:, block], sigma[np.ix_(block, block)]
            )
            rates.append(np.einsum("ir,ira->ai", w, np.exp(mu[:, None, block] + z)))
            seconds.append(np.einsum("ir,ira,irb->ab", w, z, z) / 30)
        theta = m_step(problem, theta, Moments(np.array(rates), np.array(seconds)))
    assert (np.diff(values) > 0).all()


@pytest.mark.parametrize(
    ("p", "options"),
    [
        (6, {"block_size": 3}),
        (3, {"block_size": "full"}),
        (3, {"blocks": [(0, 1, 2), (1, 2)], "block_weights": [1, 3]}),
    ],
)
def test_plain_em_ends_at_the_default_fit(p, options):
    model = PLN(*table(100, p), **options)
    default, plain = model.fit(), model.fit(method="isem-plain", disp=False)
    assert plain.converged
    assert ((plain.params - default.params) / default.bse).abs().max() < 0.3
    history = plain.mle_retvals["history"]
    assert len(history) > 50
    assert history.n_particles.tolist() == [200 * h for h in range(1, len(history) + 1)]
    assert history.ess_median.iloc[-1] > 0.8
    assert (plain.mcse / plain.bse).max() < 0.1


def test_the_bounds_gradient():
    counts, exog = table(6, 2)
    problem = PLN(counts, exog)._spec.prepared.reduced
    state = np.random.default_rng(0).normal(size=(2, 2, 6))
    exact = derivative(
        lambda flat: evaluate_bound(problem, flat.reshape(state.shape)).value, state.ravel()
    )
    np.testing.assert_allclose(evaluate_bound(problem, state).gradient.ravel(), exact, atol=1e-5)


def test_vem_maximises_the_elbo():
    counts, exog = table(25, 1)
    y = counts[:, 0]

    def minus_elbo(values):
        coef, log_variance, m, log_s = np.split(values, [2, 3, 28])
        eta, s = exog @ coef + m, np.exp(log_s)
        divergence = ((m**2 + s) / np.exp(log_variance) + log_variance - log_s - 1) / 2
        return -(y * eta - np.exp(eta + s / 2) - special.gammaln(y + 1) - divergence).sum()

    best = optimize.minimize(minus_elbo, np.zeros(53))
    results = PLN(y, exog).fit(method="vem")
    assert results.llf == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(results.params, [*best.x[:2], np.exp(best.x[2])], atol=2e-3)
    assert results.llf < results.model.loglike(results.params)


def test_jackknife_matches_separate_refits():
    counts, exog = table(20, 2)
    refits = [
        PLN(np.delete(counts, i, 0), np.delete(exog, i, 0)).fit(method="vem").params
        for i in range(20)
    ]
    results = PLN(counts, exog).fit(method="vem", cov_type="jackknife")
    np.testing.assert_allclose(results.bse, np.sqrt(19) * np.std(refits, axis=0), rtol=0.01)


def test_a_variational_fit_says_what_it_is(fitted):
    results = fitted.model.fit(method="vem")
    text = results.summary().as_text()
    assert results.cov_type == "sandwich"
    assert "ELBO:" in text
    assert "approximation" in text
    assert "Log-Lik" not in text
    assert 0.7 < (results.bse / fitted.bse).median() < 1.1
    with pytest.raises(ValueError, match="no likelihood"):
        results.compare_lr_test(fitted)
