"""The model's likelihood, derivatives and estimates against quadrature, with offsets and k = 3."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import block_loglikes, derivative, table

from pln_cl import PLN

BLOCKS = [(0, 1, 2), (0, 1, 3), (2, 3)]
WEIGHTS = np.array([1.0, 0.5, 2.0])


@pytest.fixture(scope="module")
def case():
    counts, exog = table(70, 4)
    counts = counts.astype(float)
    counts[[3, 9, 9], [0, 1, 2]] = np.nan
    exog[:, 1] = 5 + 3 * exog[:, 1]
    offset = np.random.default_rng(1).normal(0, 0.3, counts.shape)
    model = PLN(counts, exog, offset=offset, blocks=BLOCKS, block_weights=WEIGHTS)
    results = model.fit(cov_type="sandwich")

    def exact(params):
        return block_loglikes(params, counts, exog, offset, BLOCKS, 12)

    by_block = derivative(exact, results.params)
    by_site = np.einsum("b,bia->ia", WEIGHTS, by_block)
    H = np.einsum("b,bia,bic->ac", WEIGHTS, by_block, by_block)
    return SimpleNamespace(model=model, results=results, exact=exact, by_site=by_site, H=H)


def test_loglike(case):
    exact = WEIGHTS @ case.exact(case.results.params)
    np.testing.assert_allclose(case.model.loglikeobs(case.results.params), exact, atol=0.01)
    assert case.results.llf == pytest.approx(exact.sum(), abs=0.02)
    assert case.model.loglike(case.results.params) == pytest.approx(case.results.llf, rel=1e-12)


def test_score_by_site(case):
    found = case.model.score_obs(case.results.params)
    np.testing.assert_allclose(
        found / case.by_site.std(0), case.by_site / case.by_site.std(0), atol=0.01
    )
    np.testing.assert_allclose(found.sum(axis=0), case.model.score(case.results.params), atol=1e-8)


def test_estimates_maximise_the_exact_likelihood(case):
    step = np.linalg.solve(case.H, case.by_site.sum(axis=0))
    assert np.abs(step / case.results.bse).max() < 0.03


def test_sandwich_is_the_papers_godambe_matrix(case):
    J, inverse = case.by_site.T @ case.by_site, np.linalg.inv(case.H)
    exact = inverse @ J @ inverse
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(case.results.cov_params() / scale, exact / scale, atol=0.005)
    np.testing.assert_allclose(case.results.bse, np.sqrt(np.diag(exact)), rtol=0.003)
    assert case.results.effective_dim == pytest.approx(np.trace(J @ inverse), rel=0.002)


def test_louis_hessian_matches_finite_differences(case):
    params = case.results.params.to_numpy() * 1.03  # away from the maximum
    differences = derivative(case.model.score, params)
    scale = np.sqrt(np.abs(np.outer(np.diag(differences), np.diag(differences))))
    hessian = case.model.hessian(params)
    np.testing.assert_allclose(hessian / scale, differences / scale, atol=0.003)
    np.testing.assert_array_equal(case.model.information(params), -hessian)


def test_hessian_matches_quadrature_for_abundant_and_rare_species():
    counts, exog = table(40, 2, seed=2)
    counts[:, 0] = counts[:, 0] * 3000 + 500
    counts[:, 1] //= 6
    params = np.array([9.0, 0.2, -1.0, 0.3, 1.2, 0.4, 0.9])

    def exact(at):
        return block_loglikes(at, counts, exog, 0, [(0, 1)], 24).sum()

    second = derivative(lambda at: derivative(exact, at, 2e-3), params, 2e-3)
    np.testing.assert_allclose(PLN(counts, exog).hessian(params), second, rtol=0.005, atol=0.03)


def test_parameters_are_matched_by_name(case):
    params = case.results.params
    turned = params.iloc[::-1].rename({"cov(y1,y2)": "cov(y2,y1)"})
    assert case.model.loglike(turned) == pytest.approx(case.results.llf, rel=1e-12)
    with pytest.raises(ValueError, match="lacks 'y1:const'"):
        case.model.loglike(params.iloc[1:])
    with pytest.raises(ValueError, match="18 parameters"):
        case.model.loglike(np.ones(3))
    with pytest.raises(ValueError, match="not positive definite"):
        case.model.loglike(pd.Series(-params))


def test_information_criteria(case):
    results = case.results
    assert results.cl_bic == pytest.approx(results.llf - np.log(70) / 2 * results.effective_dim)
    assert results.bic == -2 * results.cl_bic
    assert results.aic == pytest.approx(-2 * results.llf + 2 * results.effective_dim)
    default = results.get_robustcov_results("model")
    assert default.effective_dim != results.effective_dim
    assert default.get_robustcov_results("sandwich").effective_dim == results.effective_dim


def test_the_full_likelihood_has_one_dimension_for_each_parameter():
    results = PLN(*table(12, 4), block_size="full").fit()
    assert results.effective_dim == len(results.params) == 18
