"""Pooled variances, against limma's eBayes and where they meet other features."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pln_cl
from pln_cl import PLN
from pln_cl._cli import main
from pln_cl._inference.species.pooling import VariancePrior
from pln_cl._results.species.species_tests import species_tests
from pln_cl.exceptions import CovarianceWarning

LIMMA = pd.read_csv(Path(__file__).parents[1] / "reference" / "limma_pooled.csv")
pytestmark = pytest.mark.filterwarnings("ignore::pln_cl.exceptions.CompositionWarning")


def mice(n=8, p=40, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"arm": np.resize(["a", "b"], n), "z": rng.normal(size=n)})
    logs = 6 + np.outer(data.arm == "b", np.arange(p) < 4) * 1.5 + rng.normal(0, 0.5, (n, p))
    data["cage"] = np.arange(n) // 2
    return data.join(pd.DataFrame(rng.poisson(np.exp(logs))).add_prefix("t"))


def model(right="arm", data=None, **options):
    data = mice() if data is None else data
    return PLN.from_formula(f"t0:t39 ~ {right}", data, **{"compositional": True} | options)


def pools(results):
    return "pooled variances" in " ".join(str(results.summary()).split())


@pytest.fixture(scope="module")
def large():
    data = {"y": LIMMA.iloc[:, 6:].T.to_numpy(), "x": np.repeat([0, 1], 3)}
    return PLN.from_formula("y ~ x", data, block_size=1).fit(pool_variances=True)


def test_the_prior_and_the_tests_are_near_limmas(large):
    prior, rank = large._fit.variance_prior, large._fit.spec.prepared.coordinates.rank
    assert abs(prior.df - 6) < abs(LIMMA["df"][0] - 6)  # the truth; limma estimates it by moments
    assert np.median(prior.variances[rank] / LIMMA["s2"]) == pytest.approx(1, abs=0.1)
    gaps = np.log10(large.species_tests()["pvalue"].to_numpy() / LIMMA["P.Value"])
    assert gaps.abs().quantile(0.95) < 0.15


def test_given_a_prior_the_test_is_the_moderated_t(large):
    logs, prior = np.log(LIMMA.iloc[:, 6:].to_numpy()), VariancePrior(5, np.full(300, 0.3))
    own = (logs[:, :3].var(axis=1, ddof=1) + logs[:, 3:].var(axis=1, ddof=1)) / 2
    error, t = np.sqrt((4 * own + 5 * 0.3) / 9 * 2 / 3), stats.t(9)
    fit = replace(large._fit, variance_prior=prior, computed={})
    found = species_tests(fit, None, 0.05, None)
    np.testing.assert_allclose(found["pvalue"], 2 * t.sf(abs(LIMMA["logFC"]) / error), rtol=0.01)
    np.testing.assert_allclose(found["coef"], LIMMA["logFC"], atol=0.002)
    np.testing.assert_allclose(found["upper"], LIMMA["logFC"] + t.isf(0.025) * error, atol=0.005)


def test_auto_pools_only_a_small_study_of_shares():
    assert pools(model(data=mice(12)).fit())
    assert not pools(model(data=mice(13)).fit())
    assert not pools(model(compositional=False, block_size=1).fit())
    assert not pools(model().fit(pool_variances=False))
    assert not pools(model("arm + (1 | cage)").fit())
    assert not pools(model().fit().get_robustcov_results("robust"))
    assert pools(model().fit().get_robustcov_results("robust").get_robustcov_results("model"))
    assert pools(model().fit(cov_type="robust").get_robustcov_results("model"))


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.SmallSampleWarning")
def test_a_selected_model_is_pooled_as_its_own_fit_is():
    best = pln_cl.select_terms("t0:t39 ~ arm + z", mice(), keep=["arm"], compositional=True).best
    assert pools(best)
    np.testing.assert_allclose(
        best.species_tests()["pvalue"], best.model.fit().species_tests()["pvalue"], rtol=0.02
    )


def test_each_library_has_its_own_scale():
    rng, is_noisy = np.random.default_rng(0), np.arange(100) < 15
    data = {"y": rng.poisson(rng.lognormal(7, np.where(is_noisy, 1, 0.25), (8, 100)))}
    libraries = np.where(is_noisy, "ITS", "16S").tolist()
    fit = PLN.from_formula("y ~ 1", data, compositional=True, libraries=libraries).fit()._fit
    scales = np.sqrt(fit.variance_prior.variances[fit.spec.prepared.coordinates.rank])
    np.testing.assert_allclose(
        [np.median(scales[x]) for x in (is_noisy, ~is_noisy)], [1, 0.25], 0.2
    )


def test_what_cannot_be_pooled_says_why():
    with pytest.raises(ValueError, match="random terms"):
        model("arm + (1 | cage)").fit(pool_variances=True)
    with pytest.raises(ValueError, match="'robust'"):
        model().fit(pool_variances=True, cov_type="robust")
    with pytest.raises(ValueError, match="'auto', True or False"):
        model().fit(pool_variances="yes")
    data = mice()
    data.loc[0, "t3":] = 0
    with pytest.warns(CovarianceWarning, match="found in every sample"):
        assert not pools(
            model(data=data, compositional=False, exposure=np.ones(8), block_size=1).fit(
                pool_variances=True
            )
        )


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.PLNWarning")
@pytest.mark.parametrize("part", [None, "abundance"])
@pytest.mark.parametrize("block_size", [1, 2])
def test_it_narrows_intervals_with_gaps_a_covariate_and_separation(part, block_size, tmp_path):
    data = mice(10)
    data.loc[0, "t1"], data.loc[3, "t5"] = np.nan, 0
    data.loc[data.arm == "a", "t6"] = 0
    own = model("arm + z", data, block_size=block_size)
    own.fit().save(tmp_path / "fit.pln")
    pooled, alone = (
        x.species_contrasts("arm", part=part).droplevel(0)
        for x in (pln_cl.load(tmp_path / "fit.pln"), own.fit(pool_variances=False))
    )
    np.testing.assert_allclose(pooled["coef"], alone["coef"], atol=0.02)
    pd.testing.assert_series_equal(pooled["n_present"], alone["n_present"])
    widths = (pooled["upper"] - pooled["lower"]) / (alone["upper"] - alone["lower"])
    assert widths.median() < 0.95
    assert pooled["pvalue"][:4].median() < alone["pvalue"][:4].median() / 3
    if part is None:  # species with zeros keep their own tests
        kept = ["t5", "t6"]
        np.testing.assert_allclose(pooled.loc[kept, "pvalue"], alone.loc[kept, "pvalue"], rtol=0.02)


def test_a_shift_is_undone_for_the_shares():
    data = mice()
    data.loc[data.arm == "b", "t0"] *= 200
    reads = data.loc[:, "t0":].sum(axis=1)
    tests = model(data=data).fit().species_tests()
    plain = model(data=data, compositional=False, exposure=reads, block_size=1)
    shares = plain.fit(pool_variances=True).species_tests()
    assert (tests["coef"] - tests["coef_share"]).min() > 1
    np.testing.assert_allclose(tests["coef_share"], shares["coef"], atol=0.01)
    np.testing.assert_allclose(*np.log([tests["pvalue_adj_share"], shares["pvalue_adj"]]), atol=0.2)


@pytest.mark.parametrize(("flags", "expected"), [([], True), (["--no-pool-variances"], False)])
def test_the_command_line_and_its_methods(tmp_path, flags, expected):
    mice().to_csv(table := tmp_path / "mice.csv", index=False)
    formula = ["--formula", "t0:t39 ~ arm", "--compositional"]
    assert main(["fit", str(table), *formula, "--out", str(tmp_path), *flags]) == 0
    assert ("empirical Bayes" in (tmp_path / "report.html").read_text("utf-8")) == expected
