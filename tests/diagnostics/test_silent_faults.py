"""Calls that could mislead without a word."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, gaussian, quadrature
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._inference.covariance import variational
from pln_cl._inference.prediction import conditional
from pln_cl._utils.messages import short_labels


@pytest.mark.parametrize("flag", [True, False, np.True_])
def test_transform_by_position_is_refused(fitted, data, flag):
    for predict in (fitted.predict, fitted.get_prediction):
        with pytest.raises(TypeError, match="no transform argument"):
            predict(data, flag)


def test_edited_results_change_nothing_else(data):
    fit = PLN.from_formula("a:c ~ depth", data, block_size=2).fit()

    def everything():
        tables = fit.tvalues, fit.pvalues, fit.conf_int(), fit.coef, fit.species_tests(), fit.ess
        return [*(table.to_csv() for table in tables), str(fit.summary()), fit.predict().to_csv()]

    before = everything()
    for name in ("bse", "params", "mcse", "coef", "sigma", "variances", "ess", "fittedvalues"):
        edited = getattr(fit, name)
        edited.iloc[:] = 1
    tests = fit.species_tests()
    tests.loc[:, "pvalue"] = 1
    fit.model.block_weights[:] = 5
    assert everything() == before


def test_a_given_covariance_keeps_the_checks(fitted, separated):
    cov = fitted.cov_params()
    once = fitted.wald_test("a:depth = 0.3", cov_p=cov)
    with pytest.warns(ValueWarning, match="Only 1 of the 2"):
        twice = fitted.wald_test("a:depth = 0.3, 2 * a:depth = 0.6", cov_p=cov)
    assert (twice.df_num, twice.pvalue) == (1, pytest.approx(once.pvalue))
    for given in ({"cov_p": np.eye(len(cov))}, {"invcov": np.eye(1)}):
        with pytest.raises(ValueError, match="no finite estimate"):
            separated.wald_test("c:soil[T.sand] = 0", **given)


def test_a_given_covariance_keeps_its_labels(fitted):
    cov = fitted.cov_params()
    pd.testing.assert_frame_equal(fitted.cov_params(cov_p=cov.iloc[::-1, ::-1]), cov)
    assert fitted.cov_params(cov_p=2 * cov, column="a:depth") == 2 * cov.loc["a:depth", "a:depth"]


def test_cov_kwds(data):
    model, groups = PLN.from_formula(FORMULA, data, block_size=1), np.arange(90) % 30
    assert not model.fit(cov_kwds={"use_t": False}).use_t
    with pytest.raises(TypeError, match="given twice"):
        model.fit(cov_type="cluster", groups=groups, cov_kwds={"groups": groups[::-1]})


def test_select_terms_without_a_scope(data):
    hidden = data["depth"].to_numpy()  # noqa: F841
    assert len(pln_cl.select_terms("a + b ~ hidden", data, block_size=1).table) == 2
    assert len(pln_cl.select_terms("a + b ~ depth", data, block_size=1, eval_env=-1).table) == 2
    with pytest.raises(ValueError, match="hidden"):
        pln_cl.select_terms("a + b ~ hidden", data, eval_env=-1)


def test_a_jackknife_that_does_not_converge_says_so(data, monkeypatch):
    monkeypatch.setattr(variational, "_JACKKNIFE_ITERATIONS", 0)
    fit = PLN.from_formula("a + b ~ depth", data.iloc[:20]).fit(method="vem", cov_type="jackknife")
    with pytest.warns(ConvergenceWarning, match="without the rows 1, 2"):
        fit.coef_table()


def test_many_given_species_against_quadrature():
    """A hundred independent triples are one table to the package, and easy for quadrature."""
    rng, triple = np.random.default_rng(0), 1.2 + 0.8 * np.eye(3)
    mu = rng.uniform(-2, 3, (100, 3))
    counts = rng.poisson(np.exp(mu + gaussian(rng, triple, 100))).astype(float)
    counts[::2, 2] = np.nan
    _, z, weights = quadrature(counts, mu, triple, 20)
    table = counts.reshape(1, -1), mu.reshape(1, -1), np.kron(np.eye(100), triple)
    rate = np.exp(mu[:, None] + z)
    for which, values in (("mean", rate), ("presence", -np.expm1(-rate))):
        exact = np.einsum("in,inj->ij", weights, values).ravel()
        np.testing.assert_allclose(conditional.predict_given(*table, which, 1)[0], exact, rtol=0.02)
    exact = np.einsum("in,inj->ij", weights, z).ravel()
    np.testing.assert_allclose(conditional.latent_means(*table, 1)[0], exact, atol=0.01)


def test_many_given_species_with_one_common_factor():
    """Given the factor the species are independent, so the exact answer is a double integral."""
    rng, p = np.random.default_rng(1), 200
    loadings, mu = rng.uniform(0.5, 2, p), rng.uniform(-4, 1, p)
    counts = rng.poisson(np.exp(mu - 0.5 * loadings + rng.normal(0, 0.5, p)))
    factor, own = np.linspace(-1.5, 0.5, 101)[:, None, None], np.linspace(-6, 6, 121)
    z = factor * loadings[:, None] + 0.5 * own
    joint = np.exp(counts[:, None] * (mu[:, None] + z) - np.exp(mu[:, None] + z) - own**2 / 2)
    logs = np.log(joint.sum(axis=2)).sum(axis=1) - factor.ravel() ** 2 / 2
    weights = np.exp(logs - logs.max())
    exact = weights @ ((joint * z).sum(axis=2) / joint.sum(axis=2)) / weights.sum()
    sigma = np.outer(loadings, loadings) + 0.25 * np.eye(p)
    found = conditional.latent_means(counts[None] * 1.0, mu[None], sigma, 1)
    np.testing.assert_allclose(found[0], exact, atol=0.005)


def test_lineages_keep_the_end_that_tells_them_apart(data):
    names = {old: "k__Bacteria;p__Firmicutes;" * 6 + f"s__{old}" for old in "abcde"}
    counts = data[list(names)].rename(columns=names)  # noqa: F841
    fit = PLN.from_formula("counts ~ depth", data).fit()
    text = str(fit.summary())
    assert max(map(len, text.splitlines())) < 160
    assert "s__c:depth" in text
    for figure in (fit.plot_coef(), fit.plot_coef(kind="forest"), fit.plot_corr()):
        figure.draw_without_rendering()
        labels = figure.axes[0].get_yticklabels()
        assert [label.get_text()[-4:] for label in labels] == [f"s__{old}" for old in "abcde"]
        assert min(label.get_window_extent().x0 for label in labels) >= 0
    alike = short_labels(f"{'k' * 60};f__{name};{'unclassified;' * 6}" for name in ("One", "Two"))
    assert ["One" in alike[0], "Two" in alike[1], max(map(len, alike)) <= 45] == [True] * 3
