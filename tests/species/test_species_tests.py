"""species_tests against grids, least squares and published tables."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, grid_fit, study, with_gaps
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._estimation import species


def two_groups(counts, x, **options):
    exog = pd.DataFrame({"Intercept": 1.0, "x": x})
    fit_options = {k: options.pop(k) for k in ("cov_type", "groups") if k in options}
    return PLN(counts, exog, block_size=1, **options).fit(**fit_options)


def null_fit(rng, counts, x, **options):
    """Fit with missing counts and a nuisance covariate, behind whose absence faults can hide."""
    exog = pd.DataFrame({"Intercept": 1.0, "z": rng.normal(size=len(x)), "x": x})
    exposure = options.pop("exposure", None)
    return PLN(with_gaps(rng, counts), exog, exposure=exposure, block_size=1).fit(**options)


def test_against_a_grid_with_missing_counts_and_offsets_by_cell(data):
    rng = np.random.default_rng(0)
    data = data.iloc[:45].astype({"e": float})
    data.loc[data.index[::7], "e"] = np.nan
    offset = rng.normal(0, 0.3, (45, 2))
    model = PLN.from_formula("b + e ~ noise + soil", data, offset=offset, block_size=1)
    table, y, x = model.fit().species_tests(), model.endog[:, 1], model.exog
    n, (top, params) = np.isfinite(y).sum(), grid_fit(y, x, offset[:, 1])
    for term, kept, q in (("soil", [0, 3], 2), ("noise", [0, 1, 2], 1)):
        row, ratio = table.loc[term, "e"], 2 * (top - grid_fit(y, x[:, kept], offset[:, 1])[0])
        assert row.statistic == pytest.approx(ratio, abs=1e-4)
        f = (n - 4) / q * np.expm1(ratio / n)
        assert row.pvalue == pytest.approx(stats.f.sf(f, q, n - 4), rel=1e-3)
        assert (row.df, row.n_present) == (q, (y > 0).sum())
    assert table.loc["soil", ["coef", "lower", "upper"]].isna().all(axis=None)
    assert row.coef == pytest.approx(params[3], abs=1e-4)
    for bound in (row.lower, row.upper):
        ratio = 2 * (top - grid_fit(y, x[:, :3], offset[:, 1] + bound * x[:, 3])[0])
        assert stats.f.sf((n - 4) * np.expm1(ratio / n), 1, n - 4) == pytest.approx(0.05, abs=2e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_species_absent_from_a_group_has_a_one_sided_interval(sign):
    rng, x = np.random.default_rng(1), np.repeat([0.0, 1], 20)
    y = rng.poisson(np.exp(rng.normal(0, 1.5, (40, 2)))) * (x == (sign > 0))[:, None]
    row = two_groups(y, x).species_tests().iloc[0]
    finite, infinite = (row.lower, row.upper)[::sign]
    assert (row.coef, infinite, row.note) == (sign * np.inf, sign * np.inf, "separated")
    y, ones, present = y[:, 0].astype(float), np.ones((40, 1)), x == (sign > 0)
    top = grid_fit(y[present], ones[present], np.zeros(20))[0]
    assert row.statistic == pytest.approx(2 * (top - grid_fit(y, ones, 0 * x)[0]), abs=1e-3)
    ratio = 2 * (top - grid_fit(y, ones, finite * x)[0])
    assert stats.f.sf(38 * np.expm1(ratio / 40), 1, 38) == pytest.approx(0.05, abs=2e-4)


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_large_counts_give_least_squares(data, cov_type):
    logs = np.random.default_rng(2).normal(16, np.where(data.noise > 0, 1, 0.5), (2, len(data)))
    data[["a", "b"]] = np.exp(logs).round().T
    fit = PLN.from_formula("a + b ~ depth + soil", data, block_size=1).fit(cov_type=cov_type)
    table, ols = fit.species_tests(), smf.ols("np.log(a) ~ depth + soil", data)
    row = table.loc["depth", "a"]
    if cov_type == "model":
        ols = ols.fit()
        np.testing.assert_allclose([row.lower, row.upper], ols.conf_int().loc["depth"], atol=1e-4)
        soil = ols.wald_test_terms(scalar=True).table.loc["soil", "pvalue"]
        assert table.loc[("soil", "a"), "pvalue"] == pytest.approx(soil, rel=1e-3)
    else:
        t = ols.fit(cov_type="HC2").tvalues["depth"]
        assert 86 * np.expm1(row.statistic / 90) == pytest.approx(t**2, rel=1e-2)


def test_a_row_depends_on_its_species_alone(fitted, data):
    table = fitted.species_tests()
    assert table.index.names == ["term", "species"]
    assert list(table.index.unique("term")) == ["soil", "depth"]
    for options in ({"block_size": 1}, {}):
        other = PLN.from_formula("e + b ~ depth + soil", data, exposure="effort", **options)
        other = other.fit(seed=5).species_tests().drop(columns=["pvalue_adj", "shrunk"])
        expected = table.loc[other.index, other.columns]
        pd.testing.assert_frame_equal(other, expected, rtol=1e-6, atol=1e-8)


@given(seed=st.integers(0, 10**6), sd=st.floats(0, 10), mean=st.floats(-6, 4), robust=st.booleans())
@example(seed=194149, sd=0, mean=-1, robust=True)  # a variance with two peaks at one bound
@pytest.mark.filterwarnings("ignore:The latent spread", "ignore:Every count")
def test_every_species_gets_a_test_that_agrees_with_its_interval(seed, sd, mean, robust):
    rng, x = np.random.default_rng(seed), np.repeat([0.0, 1], [22, 8])
    counts = rng.poisson(np.exp(np.minimum(mean + x[:, None] + rng.normal(0, sd, (30, 12)), 20)))
    counts[rng.integers(30, size=12), np.arange(12)] += 1
    table = two_groups(counts, x, cov_type="robust" if robust else None).species_tests()
    assert table["pvalue"].between(0, 1).all()
    assert (
        (table["lower"] < table["upper"]) & table["coef"].between(table.lower, table.upper)
    ).all()
    clear = table[abs(table["pvalue"] - 0.05) > 1e-3]
    assert (((clear["lower"] > 0) | (clear["upper"] < 0)) == (clear["pvalue"] < 0.05)).all()


def test_terms(data):
    fit = PLN.from_formula("a:c ~ depth * soil + noise", data, block_size=1).fit()
    assert set(fit.species_tests().index.unique("term")) == {"depth:soil", "noise"}
    with pytest.warns(ValueWarning, match="only where depth = 0"):
        column = fit.species_tests("soil[T.sand]", adjust=None)
    np.testing.assert_allclose(column["coef"], fit.coef.loc["soil[T.sand]"], atol=1e-8)
    assert column["pvalue"].equals(column["pvalue_adj"].rename("pvalue"))
    with pytest.raises(ValueError, match="Did you mean 'noise'"):
        fit.species_tests("noize")
    plain = PLN.from_formula("a:c ~ 1", data, block_size=1).fit()
    assert plain.species_tests().empty
    assert plain.species_tests("Intercept")["pvalue"].max() < 1e-6


def test_a_term_of_which_the_cells_say_nothing(data):
    data["e"] = data["e"].where(data.soil != "sand")
    table = (
        PLN.from_formula(FORMULA, data, block_size=1).fit().species_tests(["soil[T.sand]", "soil"])
    )
    row = table.loc["soil[T.sand]", "e"]
    assert (row.pvalue, row.df, row.lower, row.note) == (1, 0, -np.inf, "no information")
    assert table.loc[("soil", "e"), "df"] == 1


def test_unequal_spread_is_noticed_and_robust_holds_the_level():
    rng, x = np.random.default_rng(3), np.repeat([1.0, 0], [12, 58])
    latent = rng.uniform(0, 3, 2000) + rng.normal(size=(70, 2000)) * np.where(x, 1.3, 0.5)[:, None]
    fit = null_fit(rng, rng.poisson(np.exp(latent)), x)
    with pytest.warns(ValueWarning, match="spread differs with 'x'.*robust"):
        assert (fit.species_tests("x")["pvalue"] < 0.05).mean() > 0.2
    assert (
        0.03
        < (fit.get_robustcov_results("robust").species_tests("x")["pvalue"] < 0.05).mean()
        < 0.07
    )


@pytest.mark.parametrize("between", [True, False])
def test_clusters_hold_the_level(between):
    rng, groups = np.random.default_rng(4), np.repeat(np.arange(30), 4)
    latent = rng.uniform(-2, 3, 1500) + rng.normal(0, 0.7, (120, 1500))
    counts = rng.poisson(np.exp(latent + rng.normal(size=(30, 1500))[groups]))
    x = (groups if between else np.arange(120)) % 2
    table = null_fit(rng, counts, x, cov_type="cluster", groups=groups).species_tests("x")
    assert 0.03 < (table["pvalue"] < 0.05).mean() < 0.07


def test_a_bloom_points_to_gmpr():
    rng, x = np.random.default_rng(5), np.repeat([0.0, 1], 30)
    latent = rng.uniform(1, 3, 40) + rng.normal(size=(60, 40))
    latent[:, :3] += 2 + 2 * x[:, None]
    counts = rng.poisson(np.exp(latent))
    with pytest.warns(ValueWarning, match="shift the same way with 'x'.*gmpr"):
        two_groups(counts, x, exposure=counts.sum(axis=1)).species_tests()
    table = two_groups(counts, x, exposure=pln_cl.size_factors(counts, "gmpr")).species_tests()
    assert (table["pvalue_adj"] < 0.05).tolist()[:3] == [True] * 3


@pytest.mark.filterwarnings("ignore:The latent spread")
def test_results_that_hang_on_one_sample():
    rng, x = np.random.default_rng(6), np.r_[np.linspace(-1, 1, 39), 7]
    counts = rng.poisson(30 * np.exp(np.outer(x.clip(-1, 1), [0, 0.3, 1, 0]))).astype(float)
    counts[-1, 0], counts[20, 1], counts[:, 3] = 3000, 1e9, np.arange(40) == 5
    counts[-1, 1:3] = np.nan
    table = two_groups(counts, x).species_tests()
    assert (table["pvalue"] < 0.05).tolist() == [True, False, True, False]
    expected = [f"hangs on one sample (row {site})" if site else "" for site in (39, 20, 0, 5)]
    assert table["note"].tolist() == expected


def test_a_fit_that_fails_is_reported(data, monkeypatch):
    fit = PLN.from_formula("a + b ~ depth", data).fit()
    monkeypatch.setattr(species, "MAX_STEPS", 0)
    with pytest.warns(ConvergenceWarning, match="'a', 'b' alone did not converge"):
        table = fit.species_tests()
    assert table["pvalue"].isna().all()
    assert table["note"].str.contains("not converged").all()


def test_ibd_against_independent_values(external):
    samples, counts = study(external("ibd.csv.gz"))  # noqa: RUF059
    expected = pd.read_csv(external("ibd_ratio.csv"), index_col="species")
    fit = PLN.from_formula("counts ~ group", samples, exposure="reads", block_size=1).fit()
    table = fit.species_tests().loc["group"]
    np.testing.assert_allclose(table["statistic"], expected["ratio"], atol=1e-3)
    np.testing.assert_allclose(table["pvalue"], expected["pvalue"], rtol=2e-3, atol=1e-3)
    finite = np.isfinite(table["coef"])
    np.testing.assert_allclose(table["coef"][finite], expected["coef"][finite], atol=2e-3)
    assert (table["pvalue_adj"] < 0.05).sum() == 26


def test_the_level_on_a_real_table_with_shuffled_labels():
    oaks, rng, pvalues = pln_cl.datasets.load_oaks(), np.random.default_rng(7), []
    counts = oaks.filter(like="b_OTU").to_numpy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(50):
            x = rng.permutation(np.arange(len(oaks)) < 35) * 1.0
            fit = null_fit(rng, counts, x, exposure=oaks["bacterial_reads"].to_numpy())
            pvalues.append(fit.species_tests("x")["pvalue"])
    assert 0.035 < (np.array(pvalues) < 0.05).mean() < 0.065
    assert sum(warning.category is ValueWarning for warning in caught) <= 3


@pytest.mark.parametrize("size", [1, 4])
@pytest.mark.filterwarnings(
    "ignore:The coefficients of 'x' rest on a single", "ignore:The latent spread"
)
def test_a_level_that_one_site_or_cluster_has_to_itself(size):
    rng, groups = np.random.default_rng(8), np.repeat(np.arange(30), size)
    latent = 2 + rng.normal(size=(30, 800))[groups] + rng.normal(0, 0.5, (len(groups), 800))
    model = two_groups(rng.poisson(np.exp(latent)), (groups == 0) * 1.0)
    options = {"cov_type": "cluster", "groups": groups} if size > 1 else {"cov_type": "robust"}
    table = model.get_robustcov_results(**options).species_tests()
    assert (table["statistic"] <= model.species_tests()["statistic"] + 1e-9).all()
    assert not (table["pvalue_adj"] < 0.05).any()


def test_a_quoted_term_is_found_by_its_plain_name(data):
    data = data.rename(columns={"soil": "soil-type"}).assign(**{"plot-id": np.arange(90) // 9})
    fit = PLN.from_formula('a + b ~ Q("soil-type") + (1 | plot-id)', data, block_size=1).fit()
    assert (
        fit.species_tests("soil-type")["pvalue"].tolist() == fit.species_tests()["pvalue"].tolist()
    )
