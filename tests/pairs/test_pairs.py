"""pair_tests and network: against quadrature and Pearson's test, and on simulated graphs."""

import sys

import numpy as np
import pandas as pd
import pytest
from helpers import gaussian, pair_loglike, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN, _kernel
from pln_cl.exceptions import SlowWarning

pytestmark = pytest.mark.filterwarnings("ignore:The rows' totals")


def equal(p, rho):
    return rho + (1 - rho) * np.eye(p)


def alone(counts, exog=None, **options):
    return PLN(counts, exog, block_size=1, **options).fit()


@pytest.mark.parametrize(
    ("mean", "sd", "rho"), [(8, 1, 0.99), (4, 2, -0.95), (-2, 3, 0.9), (0, 1, 0.4), (4, 0.3, -0.5)]
)
def test_against_two_dimensional_quadrature(mean, sd, rho):
    rng, x = np.random.default_rng(0), np.arange(30) % 3
    counts = with_gaps(rng, rng.poisson(np.exp(mean + sd * gaussian(rng, equal(2, rho), 30))))
    counts[x == 0, 0] = 0
    fit = PLN.from_formula("y ~ C(x)", {"y": counts, "x": x}).fit()
    found, own = fit.pair_tests().iloc[0], alone(counts, fit.model.exog)
    both = (x > 0) & ~np.isnan(counts).any(axis=1)
    arrays = counts[both].T, own.predict(which="linear").to_numpy()[both].T, own.variances**0.5
    best = optimize.minimize_scalar(
        lambda r: -pair_loglike(*arrays, r), bounds=(-0.999, 0.999), options={"xatol": 5e-4}
    )
    assert found["corr"] == pytest.approx(best.x, abs=0.002)
    assert found["statistic"] == pytest.approx(-2 * (best.fun + pair_loglike(*arrays, 0)), abs=0.01)


def test_large_counts_give_pearsons_test_and_nearly_fishers_interval():
    logs = 15 + gaussian(np.random.default_rng(0), 0.8 ** abs(np.subtract(*np.indices((6, 6)))), 80)
    table = alone(np.exp(logs).round()).pair_tests()
    expected = stats.pearsonr(*(logs[:, side] for side in np.triu_indices(6, 1)))
    np.testing.assert_allclose(table["corr"], expected.statistic, atol=1e-3)
    np.testing.assert_allclose(np.log(table["pvalue"]), np.log(expected.pvalue), atol=0.01)
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, expected.confidence_interval(), atol=0.02
    )


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(-2, 9), st.floats(0.1, 4), st.floats(-0.3, 0.995))
def test_every_pair_gets_an_interval_that_agrees_with_its_test(seed, mean, sd, rho):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(np.exp(np.minimum(mean + sd * gaussian(rng, equal(4, rho), 25), 22)))
    counts[0] += 2
    table = alone(counts).pair_tests()
    table = table[table["note"] != "no latent variance"]
    assert ((table["lower"] <= table["corr"]) & (table["corr"] <= table["upper"])).all()
    clear = table[~table["pvalue"].between(0.045, 0.055)]
    assert ((clear["lower"] * clear["upper"] > 0) == (clear["pvalue"] < 0.05)).all()


def test_every_build_of_the_kernel_agrees():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(3 + 2 * gaussian(rng, equal(3, 0.97), 21).T)).astype(float)
    mu, pairs = np.where(rng.random((3, 21)) < 0.1, -np.inf, 3.0), np.array([[0, 1], [1, 2]])
    first, *others = (
        build.Pairs(build.hermite_means(counts, mu, np.full(3, 4.0)), np.full(3, 2.0), np.ones(3))
        .test(pairs, np.zeros(2), np.full(2, 3.84))
        for build in _kernel.available_builds()
    )  # fmt: skip
    assert first[:, 0].min() > 0.9
    for other in others:
        np.testing.assert_allclose(other, first, atol=1e-3)


def test_neither_seed_blocks_threads_nor_other_species_matter(fitted, data):
    table = fitted.pair_tests()
    assert list(table) == ["corr", "lower", "upper", "statistic", "pvalue", "pvalue_adj", "note"]
    assert table.index.equals(fitted.corr_table().index)
    model = PLN.from_formula("a:e ~ depth + soil", data, exposure="effort", block_size=1)
    other = model.fit(seed=4, n_threads=3)
    pd.testing.assert_frame_equal(other.pair_tests(), table, atol=1e-6)
    some = other.pair_tests(["d", "b"], adjust=None)
    assert some["pvalue_adj"].item() == pytest.approx(table.loc[("b", "d"), "pvalue"])


def test_the_level_on_a_real_table_with_each_species_shuffled():
    rng, oaks = np.random.default_rng(0), pln_cl.datasets.load_oaks()
    counts = with_gaps(rng, rng.permuted(oaks.loc[:, "b_OTU_1045":].to_numpy(), axis=0))
    pvalues = alone(counts, np.c_[np.ones(116), rng.normal(size=116)]).pair_tests()["pvalue"]
    assert 0.04 < (pvalues < 0.05).mean() < 0.06
    assert (pvalues < 0.001).mean() < 0.003


@pytest.mark.parametrize("rho", [0, 0.5])
def test_correlation_between_groups_does_not_leak(rho):
    rng, groups = np.random.default_rng(0), np.arange(600) // 2
    latent = gaussian(rng, equal(20, 0.8) / 2, 300)[groups] + gaussian(rng, equal(20, rho), 600)
    counts, exog = with_gaps(rng, rng.poisson(np.exp(latent))), np.c_[np.ones(600), groups % 2]
    table = alone(counts, exog, groups=groups).pair_tests()
    assert table["corr"].mean() == pytest.approx(rho, abs=0.05)
    assert ((table["lower"] < rho) & (rho < table["upper"])).mean() > 0.88


@pytest.mark.parametrize("random", ["(1 | g)", "(1 + t | g)", "(1 | g) + (1 | t)", "temporal(t)"])
def test_the_fit_has_the_estimates_of_pair_tests(random):
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(300), 10)
    latent = gaussian(rng, equal(5, 0.8), 30)[g] + gaussian(rng, equal(5, 0.3), 300)
    data = {
        "y": with_gaps(rng, rng.poisson(np.exp(1 + latent))),
        "g": g,
        "t": t + 10 * g * ("temporal" in random),
    }
    fit = PLN.from_formula(f"y ~ {random}", data).fit()
    table, tests = fit.corr_table(), fit.pair_tests()
    np.testing.assert_allclose(table["coef"], tests["corr"], atol=1e-6)
    np.testing.assert_allclose(table[["lower", "upper"]], tests[["lower", "upper"]], atol=0.03)


def test_the_fit_keeps_correlation_between_groups_in_their_term():
    """Small groups of sparse counts are where a pair's own likelihood lets it leak."""
    rng, groups, means = np.random.default_rng(0), np.arange(80) // 2, []
    for _ in range(25):
        latent = gaussian(rng, equal(10, 0.8), 40)[groups] + rng.normal(size=(80, 10))
        fit = PLN(rng.poisson(np.exp(latent - 0.5)), groups=groups).fit()
        of_term = fit._fit.solution.extras["term_corr"][0][np.triu_indices(10, 1)]
        means.append([fit.corr_table()["coef"].mean(), of_term.mean()])
    within, between = np.mean(means, axis=0)
    assert abs(within) < 0.04
    assert 0.6 < between < 0.9


def test_the_default_leaves_out_slow_pairs_and_says_so():
    rng = np.random.default_rng(0)
    data = {"y": rng.poisson(3, (3000, 300)), "t": np.arange(3000)}
    with pytest.warns(SlowWarning, match="block_size=2"):
        assert not PLN.from_formula("y ~ temporal(t)", data)._spec.layout.has_pairs
    assert PLN.from_formula(
        "y ~ temporal(t)", data | {"y": data["y"][:, :20]}
    )._spec.layout.has_pairs


def test_large_counts_in_groups_give_the_test_within_them():
    rng, groups = np.random.default_rng(0), np.arange(60) // 4
    logs = 15 + gaussian(rng, equal(4, 0.9), 15)[groups] + gaussian(rng, equal(4, 0.3) / 3, 60)
    table = alone(np.exp(logs).round(), groups=groups).pair_tests()
    r = (logs - pd.DataFrame(logs).groupby(groups).transform("mean")).corr().to_numpy()
    r = r[np.triu_indices(4, 1)]
    np.testing.assert_allclose(table["corr"], r, atol=2e-3)
    exact = 2 * stats.t.sf(abs(r) * np.sqrt(44 / (1 - r**2)), 44)
    assert (table["pvalue"] / exact).min() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("random", ["(1 + t | g)", "(1 | g) + (1 | t)", "temporal(t | g)"])
def test_other_random_terms(random):
    rng, (g, t), true = np.random.default_rng(0), np.divmod(np.arange(480), 8), np.eye(16)
    true[0, 1] = true[1, 0] = 0.7
    latent = gaussian(rng, equal(16, 0.9), 60)[g] + gaussian(rng, true, 480)
    data = {"y": with_gaps(rng, rng.poisson(np.exp(2 + latent))), "g": g, "t": t}
    corr = PLN.from_formula(f"y ~ t + {random}", data, block_size=1).fit().pair_tests()["corr"]
    assert corr.iloc[0] == pytest.approx(0.7, abs=0.1)
    assert abs(corr.iloc[1:].mean()) < 0.03


@pytest.mark.parametrize("p", [10, 30])
def test_shares_of_a_dominant_taxon(p):
    rng, corr, pvalues = np.random.default_rng(0), np.eye(p), []
    for _ in range(6000 // p**2):
        shares = np.exp(rng.normal(np.r_[6, np.zeros(p - 1)], size=(100, p)))
        counts = rng.poisson(5e4 * shares / shares.sum(axis=1, keepdims=True))
        pvalues.append(alone(counts, compositional=True).pair_tests()["pvalue"])
    assert 0.035 < (np.array(pvalues) < 0.05).mean() < 0.065
    corr[1, 2] = corr[2, 1] = 0.7
    shares = np.exp(np.r_[6, np.zeros(p - 1)] + gaussian(rng, corr, 200))
    counts = rng.poisson(5e4 * shares / shares.sum(axis=1, keepdims=True))
    with pytest.warns(ValueWarning, match="compositional=True"):
        alone(counts, exposure=counts.sum(axis=1)).pair_tests()
    table = alone(counts, exposure=counts.sum(axis=1), compositional=True).pair_tests()
    assert table.loc[("y2", "y3"), "corr"] == pytest.approx(0.7, abs=0.15)
    others = table.drop(["y1", "y2", "y3"], level=0)
    assert abs(others["corr"].mean()) < 0.04


def test_a_few_taxa_of_unequal_variance():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(30):
        logs = 4 + rng.normal(size=(100, 8)) * np.linspace(0.3, 1.5, 8) + rng.normal(size=(100, 1))
        pvalues.append(alone(rng.poisson(np.exp(logs)), compositional=True).pair_tests()["pvalue"])
    assert (np.array(pvalues) < 0.05).mean() < 0.075
    assert (np.array(pvalues) < 0.001).mean() < 0.005


@pytest.mark.parametrize(("mean", "missing"), [(3, 0.5), (-3, 0)])
def test_a_few_shared_sites_in_groups_are_never_strong_evidence(mean, missing):
    rng, groups = np.random.default_rng(0), np.arange(80) // 2
    logs = mean + rng.normal(size=(40, 60))[groups] + rng.normal(0, 0.7, (80, 60))
    counts = np.where(rng.random(logs.shape) < missing, np.nan, rng.poisson(np.exp(logs)))
    table = alone(counts[:, np.nansum(counts, axis=0) > 0], groups=groups).pair_tests().dropna()
    assert table["pvalue_adj"].min() > 0.05
    assert ((table["pvalue"] < 0.05) == (table["lower"] * table["upper"] > 0)).all()


def test_rare_species_do_not_hide_an_edge_between_common_ones():
    pytest.importorskip("sklearn")
    rng, corr = np.random.default_rng(0), np.eye(60)
    corr[0, 1] = corr[1, 0] = 0.7
    counts = rng.poisson(np.exp(np.r_[[4] * 4, [-1.5] * 56] + gaussian(rng, corr, 60)))
    assert alone(counts).network().edges.iloc[0, :2].tolist() == ["y1", "y2"]


def test_notes_and_limits():
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(2, 1, (40, 4)))).astype(float)
    counts[:, 0], counts[:20, 1], counts[20:, 2] = 3, np.nan, np.nan
    fit = alone(counts)
    notes = fit.pair_tests()["note"]
    assert notes.tolist() == ["no latent variance"] * 3 + ["no information", "", ""]
    with pytest.raises(ValueError, match="two or more"):
        fit.pair_tests("y2")
    with pytest.warns(ValueWarning, match="ignore cov_type='cluster'"):
        fit.get_robustcov_results("cluster", groups=np.arange(40)).pair_tests()
    with pytest.raises(ValueError, match=r"499,500 pairs.*species=\["):
        alone(rng.poisson(5, (6, 1001)) + 1).pair_tests()


@pytest.fixture(scope="module")
def chain():
    """A chain of 30 species, and ten rare ones that are tied to nothing."""
    rng, corr = np.random.default_rng(0), np.eye(40)
    corr[:30, :30] = 0.6 ** abs(np.subtract(*np.indices((30, 30))))
    rates = np.exp(np.r_[rng.uniform(0, 3, 30), np.full(10, -3)] + gaussian(rng, corr, 200))
    return alone(with_gaps(rng, rng.poisson(rates)))


def test_the_network_finds_direct_edges_and_few_others(chain):
    pytest.importorskip("sklearn")
    found = chain.network()
    source, target = (found.edges[end].str[1:].astype(int) for end in ("source", "target"))
    true = (target - source == 1) & (target <= 30)
    assert true.sum() >= 26
    assert true.mean() > 0.85
    matrix = found.partial_corr.to_numpy()
    np.testing.assert_array_equal(matrix, matrix.T)
    np.testing.assert_array_equal(matrix[source - 1, target - 1], found.edges["partial_corr"])
    assert np.count_nonzero(np.triu(matrix, 1)) == len(found.edges)
    sizes = [len(chain.network(found.penalty * x).edges) for x in (0.3, 1, 100)]
    assert sizes[0] > sizes[1] > sizes[2] == 0
    assert f"{len(found.edges)} edges" in repr(found)


def test_plot_network_names_its_species_apart(chain):
    pytest.importorskip("sklearn")
    figure, edges = chain.plot_network(), chain.network().edges
    figure.draw_without_rendering()
    texts = figure.axes[0].texts
    assert {text.get_text() for text in texts} == {*edges["source"], *edges["target"]}
    boxes = [text.get_bbox_patch().get_window_extent() for text in texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert "No association" in chain.plot_network(1).axes[0].get_title()


def test_what_network_refuses(chain, monkeypatch):
    with pytest.raises(ValueError, match="above 0"):
        chain.network(0)
    monkeypatch.setitem(sys.modules, "sklearn.covariance", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        chain.network()
