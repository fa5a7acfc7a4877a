"""block_size=1: each species alone."""

import pickle
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import FORMULA, derivative, gaussian, grid_fit, grid_loglike, quadrature, survey, table
from scipy import sparse, special, stats
from statsmodels.multivariate.manova import MANOVA
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import pln_cl
from pln_cl import PLN, _fitting


@pytest.fixture(scope="module")
def alone():
    return PLN.from_formula(FORMULA, survey(), exposure="effort", block_size=1).fit()


def test_against_a_grid(alone):
    model, names = alone.model, [name for name in alone.params.index if name[0] == "e"] + ["var(e)"]
    y, offset = model.endog[:, 4], np.log(model.exposure[:, 4])
    np.testing.assert_allclose(alone.params[names], grid_fit(y, model.exog, offset)[1], atol=1e-3)

    def loglike(params):
        return grid_loglike(y, offset + model.exog @ params[:-1], params[-1]).sum()

    hessian = derivative(lambda at: derivative(loglike, at, 1e-3), alone.params[names], 1e-3)
    places = alone.params.index.get_indexer(names)
    np.testing.assert_allclose(
        model.hessian(alone.params)[np.ix_(places, places)], hessian, 1e-3, 1e-3
    )
    widening = alone.bse[names] / np.sqrt(np.diag(np.linalg.inv(-hessian)))
    assert widening.between(np.sqrt(90 / 86) - 1e-3, 1.04).all()


def test_the_likelihood_and_its_criteria(alone):
    model, mu = alone.model, alone.predict(which="linear").to_numpy()
    exact = sum(
        grid_loglike(model.endog[:, j], mu[:, j], alone.variances.iloc[j], 8001) for j in range(5)
    )
    np.testing.assert_allclose(model.loglikeobs(alone.params), exact, atol=1e-5)
    assert alone.cl_bic == pytest.approx(exact.sum() - np.log(90) * 25 / 2)
    away = alone.params.to_numpy() + 0.02
    np.testing.assert_allclose(model.score(away), derivative(model.loglike, away), 1e-3, 1e-2)
    chosen = pln_cl.select_terms("a:e ~ depth + noise", survey(), exposure="effort", block_size=1)
    assert chosen.table["terms"].iloc[0] == ("depth",)


def test_large_counts_give_the_multivariate_regression():
    rng = np.random.default_rng(0)
    exog = sm.add_constant(rng.normal(size=60))
    counts = np.exp(16 + gaussian(rng, 0.8 + 0.2 * np.eye(3), 60)).round()
    fit = PLN(counts, exog, block_size=1).fit()
    difference = sm.OLS(np.log(counts[:, 0] / counts[:, 1]), exog).fit()
    test = fit.t_test("y1:x1 = y2:x1")
    assert test.sd.item() == pytest.approx(difference.bse[1], rel=1e-4)
    assert test.pvalue == pytest.approx(difference.pvalues[1], rel=1e-3)
    manova = MANOVA(np.log(counts), exog).mv_test().results["x1"]["stat"]["Pr > F"].iloc[0]
    assert fit.wald_test_terms().table.loc["x1", "pvalue"] == pytest.approx(manova, rel=1e-3)
    for cov_type, name in (("robust", "HC2"), ("sandwich", "HC0")):
        sd = fit.get_robustcov_results(cov_type).t_test("y1:x1 = y2:x1").sd.item()
        assert sd == pytest.approx(difference.get_robustcov_results(name).bse[1], rel=1e-4)


def test_a_contrast_across_dependent_species_has_its_spread():
    rng, x = np.random.default_rng(1), sm.add_constant(np.arange(80) % 2)
    latent = np.hstack([gaussian(rng, 0.8 + 0.2 * np.eye(2), 80) for _ in range(500)])
    fit = PLN(rng.poisson(np.exp(0.5 + latent)), x, block_size=1).fit()
    contrasts = sparse.hstack(
        [sparse.kron(sparse.eye(500), [[0, 1, 0, -1]]), sparse.csr_array((500, 1000))]
    )
    assert 0.9 < fit.t_test(contrasts).tvalue.std() < 1.1


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_the_covariance_is_one_matrix(alone, cov_type):
    fit = alone.get_robustcov_results(cov_type)
    cov = fit.cov_params()
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), fit.bse)
    assert np.linalg.eigvalsh(cov)[0] > 0


def test_a_variance_of_zero_is_a_poisson_regression():
    rng = np.random.default_rng(2)
    exog = sm.add_constant(rng.normal(size=50))
    counts = rng.binomial(6, 0.6, (50, 2))
    fit, glm = (
        PLN(counts, exog, block_size=1).fit(),
        sm.GLM(counts[:, 0], exog, sm.families.Poisson()).fit(),
    )
    assert fit.converged
    assert fit.variances.tolist() == [0, 0]
    np.testing.assert_allclose(fit.params[:2], glm.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse[:2], glm.bse, rtol=0.03)
    np.testing.assert_allclose(fit.resid_pearson["y1"], glm.resid_pearson, atol=1e-5)
    assert np.isfinite(fit.conf_int()).all(axis=None)
    assert "var(y1)" in str(fit.summary())


def test_it_agrees_with_the_joint_fit(alone, fitted):
    assert (abs(alone.params - fitted.params) / alone.bse).max() < 0.5
    assert (alone.bse / fitted.bse).dropna().between(0.85, 1.15).all()
    for which in ("mean", "presence"):
        ours, joint = (fit.get_prediction(which=which).summary_frame() for fit in (alone, fitted))
        assert (abs(ours["mean"] - joint["mean"]) / ours["mean_se"]).max() < 0.5


@pytest.mark.parametrize(
    ("which", "link", "inverse"),
    [("mean", np.log, np.exp), ("presence", special.logit, special.expit)],
)
def test_a_predictions_interval_against_a_grid(alone, which, link, inverse):
    model, names = alone.model, [name for name in alone.params.index if name[0] == "e"] + ["var(e)"]

    def predicted(params):
        mu = np.log(model.exposure[:, 4]) + model.exog @ params[:-1]
        if which == "mean":
            return np.exp(mu + params[-1] / 2)
        return -np.expm1(grid_loglike(np.zeros(90), mu, params[-1]))

    def error(function):
        slopes = np.array([(function(at + h) - function(at - h)) / 2e-4 for h in 1e-4 * np.eye(5)])
        return np.sqrt(np.diag(slopes.T @ cov @ slopes))

    at, cov = alone.params[names].to_numpy(), alone.cov_params(column=names).to_numpy()
    mean, margin = predicted(at), stats.t.ppf(0.975, 86) * error(lambda x: link(predicted(x)))
    exact = mean, error(predicted), inverse(link(mean) - margin), inverse(link(mean) + margin)
    found = alone.get_prediction(which=which).summary_frame().xs("e", level="species")
    np.testing.assert_allclose(found, np.transpose(exact), rtol=2e-3)


def test_latent_values_are_given_the_species_own_count(alone):
    y, mu = alone.model.endog[:, 4:], alone.predict(which="linear").to_numpy()[:, 4:]
    _, z, weights = quadrature(y, mu, np.array([[alone.variances["e"]]]), 30)
    np.testing.assert_allclose(alone.latent["e"], (z[:, :, 0] * weights).sum(axis=1), atol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.sigma,
        lambda fit: fit.corr,
        lambda fit: fit.corr_table(),
        lambda fit: fit.bootstrap_test("soil"),
        lambda fit: fit.compare_lr_test(fit),
        lambda fit: fit.predict(given=survey()[["a"]]),
    ],
)
def test_what_needs_a_covariance_says_how_to_get_one(alone, call):
    with pytest.raises(ValueError, match=r"Refit the species of interest.*default blocks"):
        call(alone)


def test_simulation_says_that_it_is_independent(alone):
    with pytest.warns(ValueWarning, match="independently"):
        assert alone.simulate(0).shape == (90, 5)


def test_options(alone):
    model = alone.model
    with pytest.raises(ValueError, match="larger blocks"):
        model.fit(method="vem")
    with pytest.warns(ConvergenceWarning, match="The fit of 'a'.*Raise maxiter"):
        assert not model.fit(maxiter=1).converged
    assert model.fit(alone.params).mle_retvals["iterations"] == 0


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_saving(alone, tmp_path, cov_type):
    fit = alone.get_robustcov_results(cov_type)
    fit.save(tmp_path / "fit.pln")
    for other in (pln_cl.load(tmp_path / "fit.pln"), pickle.loads(pickle.dumps(fit))):
        assert str(other.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(other.species_tests(), fit.species_tests())
        pd.testing.assert_frame_equal(other.cov_params(), fit.cov_params())


def test_threads_and_workers_change_no_bit():
    model = PLN(*table(40, 900, corr=0), block_size=1)
    serial = model.fit(n_threads=1)
    with joblib.parallel_config("threading"):  # processes and Dask are in utils/test_parallel.py
        for other in (model.fit(n_threads=3), model.fit(n_jobs=2)):
            assert other.params.equals(serial.params)
            assert other.species_tests().equals(serial.species_tests())


def test_a_wide_sparse_table_needs_nothing_of_size_species_by_species():
    rng, n, p = np.random.default_rng(3), 12, 6000
    counts = rng.poisson(np.exp(rng.normal(-1, 1.5, (n, p))))
    counts[0] += 1
    tracemalloc.start()
    with pytest.warns(ValueWarning, match="6,000 species.*block_size=1"):
        model = PLN(sparse.csr_array(counts), sm.add_constant(rng.permutation(n) % 2))
    fit = model.fit(cov_type="robust")
    text, _ = str(fit.summary()), (fit.bse, fit.permutation_test("x1"), fit.t_test("y1:x1 = y2:x1"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < p * p
    assert len(text.splitlines()) < 50
    assert "of 6,000 Species" in text
    with pytest.raises(ValueError, match="permutation_test"):
        fit.wald_test_terms()


def test_too_large_a_table_is_refused_before_it_is_filled_in(monkeypatch):
    with pytest.raises(ValueError, match="limit is 100,000 species"):
        PLN(sparse.csr_array((10**6, 100_001)))
    monkeypatch.setattr("pln_cl._utils.memory.free_memory", lambda: 2e9)
    with pytest.raises(ValueError, match=r"2\.0 GB is free"):
        PLN(sparse.csr_array((10**6, 90_000)), block_size=1)


def test_a_long_joint_fit_is_announced(monkeypatch):
    monkeypatch.setattr(_fitting, "estimate_cost", lambda *_: (600, 0))
    with pytest.warns(ValueWarning, match=r"about 5 minutes.*block_size=1.*about 1 second"):
        PLN(*table(30, 3)).fit(n_threads=2)
