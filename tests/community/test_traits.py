import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import gaussian, study
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._inference.community.meta_regression import meta_regression


def regress(slopes, cov, traits):
    design = np.column_stack([np.ones(len(slopes)), traits])
    return meta_regression(slopes, np.diag(cov), lambda c: np.diag(c @ cov @ c.T), 50, design)


def rejects(found, truth=0):
    return abs(found.coef[1] - truth) > found.se[1] * stats.t.isf(0.025, found.df[1])


@pytest.fixture(scope="module")
def community():
    """Sites, counts and traits, where size adds 0.5 to the slope on x."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"x": rng.normal(size=60), "soil": np.resize(["a", "b", "c"], 60)})
    traits = pd.DataFrame(
        {"size": rng.normal(size=24), "diet": np.resize(["meat", "seeds", "leaves"], 24)},
        [f"s{j}" for j in range(24)],
    )
    slopes = 0.5 * traits["size"] + rng.normal(0, 0.3, 24)
    latent = gaussian(rng, 0.2 + 0.3 * np.eye(24), 60)
    counts = rng.poisson(np.exp(1.5 + np.outer(sites.x, slopes) + latent))
    return sites, pd.DataFrame(counts, columns=traits.index), traits


def fit(sites, counts):
    return PLN.from_formula("counts ~ x + soil", sites, block_size=1).fit()


@pytest.fixture(scope="module")
def res(community):
    return fit(*community[:2])


@given(st.integers(0, 10**6), st.integers(4, 20), st.floats(1e-4, 100), st.floats(0, 0.9))
def test_equal_errors_give_least_squares(seed, m, variance, corr):
    rng = np.random.default_rng(seed)
    slopes, traits = rng.normal(size=m), rng.normal(size=(m, 2))
    found = regress(slopes, variance * (corr + (1 - corr) * np.eye(m)), traits)
    ols = sm.OLS(slopes, sm.add_constant(traits)).fit()
    expected = [ols.params[1:], ols.bse[1:], [m - 3] * 2]
    np.testing.assert_allclose(np.array(found)[:, 1:], expected, rtol=1e-6)


def test_the_table_agrees_with_dense_matrices(res, community):
    traits, names = community[2], [f"s{j}:x" for j in range(24)]
    b, V = res.params[names].to_numpy(), np.asarray(res.cov_params(column=names))
    T = np.column_stack(
        [np.ones(24), traits["size"], traits.diet == "meat", traits.diet == "seeds"]
    )
    tau2 = optimize.brentq(lambda t: sm.WLS(b, T, 1 / (np.diag(V) + t)).fit().scale - 1, 0, 9)
    W = np.diag(1 / (np.diag(V) + tau2))
    C = np.linalg.solve(T.T @ W @ T, T.T @ W)
    P = W - W @ T @ C
    tau2 = (b @ P @ P @ b - np.trace(P @ V @ P)) / np.trace(P @ P)
    table = res.trait_test(traits)
    assert table.index.unique("term").tolist() == ["soil[T.b]", "soil[T.c]", "x"]
    assert table.loc["x"].index.tolist() == ["size", "diet[T.meat]", "diet[T.seeds]"]
    np.testing.assert_allclose(table.loc["x"].coef, (C @ b)[1:])
    np.testing.assert_allclose(
        table.loc["x"].se ** 2, np.diag(C @ (V + tau2 * np.eye(24)) @ C.T)[1:]
    )
    np.testing.assert_allclose(table.pvalue_adj, multipletests(table.pvalue, method="fdr_bh")[1])
    assert 0 < table.lower["x", "size"] < 0.5 < table.upper["x", "size"]


@pytest.mark.parametrize("spread", [0, 0.5])
def test_intervals_cover_when_the_errors_follow_the_trait(spread):
    rng = np.random.default_rng(0)
    trait = rng.normal(size=25)
    cov = 0.02 * np.outer(trait, trait) + np.diag(rng.uniform(0.01, 0.2, 25))
    draws = 0.3 * trait + gaussian(rng, cov + spread**2 * np.eye(25), 500)
    # Three standard errors about 5%.
    assert 0.02 < np.mean([rejects(regress(b, cov, trait), 0.3) for b in draws]) < 0.08


def test_level_on_ants(external):
    sites, counts = study(external("ants.csv"))
    res = PLN(counts, sm.add_constant(sites[["bare_ground", "shrub_cover"]]), block_size=1).fit()
    names, rng = [f"{name}:bare_ground" for name in counts], np.random.default_rng(0)
    b, cov = res.params[names].to_numpy(), np.asarray(res.cov_params(column=names))
    rate = np.mean([rejects(regress(b, cov, trait)) for trait in rng.normal(size=(1000, 41))])
    assert 0.03 < rate < 0.07  # three standard errors


def test_order_units_extra_species_and_saving_do_not_matter(res, community, tmp_path):
    sites, counts, traits = community
    expected = res.trait_test(traits)
    other = fit(sites.assign(x=sites.x * 1000 + 5), counts.iloc[:, ::-1])
    extra = pd.DataFrame({"size": [np.inf, np.nan], "diet": "fruit"}, ["new", "new"])
    moved = pd.concat([extra, traits.assign(size=traits["size"] * 1e-9 + 1e-6)[::-1]])
    np.testing.assert_allclose(other.trait_test(moved).pvalue, expected.pvalue, rtol=1e-5)
    res.save(tmp_path / "fit.pln")
    pd.testing.assert_frame_equal(pln_cl.load(tmp_path / "fit.pln").trait_test(traits), expected)


def test_species_that_are_left_out_are_named(community):
    sites, counts, traits = community
    res = fit(sites, counts.assign(s5=counts.s5.where(sites.soil != "c", 0)))
    gaps = traits.drop("s0").assign(diet=traits.diet.mask(traits.index == "s1", " "))
    with pytest.warns(ValueWarning, match=r"'s0', 's1', for a missing.*'s5', for .* 'soil\[T.c\]'"):
        table = res.trait_test(gaps)
    assert table.attrs["left_out"]["x"] == ["s0", "s1"]
    assert table.attrs["left_out"]["soil[T.c]"] == ["s0", "s1", "s5"]
    without = fit(sites, counts.drop(columns=["s0", "s1", "s5"])).trait_test(traits)
    np.testing.assert_allclose(table.pvalue["soil[T.c]"], without.pvalue["soil[T.c]"], rtol=1e-5)

    only = traits[["size"]].assign(residual=traits.index == "s5")
    with pytest.warns(ValueWarning) as caught:
        table = res.trait_test(only)
    assert "('soil[T.c]', 'residual') are NaN" in str(caught[-1].message)
    assert table.pvalue.isna().tolist() == [False, False, False, True, False, False]


def test_other_kinds_of_fit_agree(fitted):
    trait = pd.Series([2.0, -1.0, 0.3, 0.0, -0.2], list("abcde"))
    expected = fitted.trait_test(trait, "depth")
    clustered = fitted.get_robustcov_results("cluster", groups=np.arange(90) // 2)
    for other in (clustered, fitted.model.fit(method="vem")):
        found = other.trait_test(trait, "depth")
        np.testing.assert_allclose(found[["coef", "se"]], expected[["coef", "se"]], atol=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.to_numpy(), "names as its index"),
        (lambda t: t.reset_index(), r"set_index\('index'\)"),
        (lambda t: t.T, "transposed"),
        (lambda t: t[[]], "no columns"),
        (lambda t: pd.concat([t, t[3:4]]), "several rows for 's3'"),
        (lambda t: t[["size", "size"]], "several columns named 'size'"),
        (lambda t: t.assign(legs=6), "'legs' is 6 for all 24"),
        (lambda t: t.assign(legs=np.nan), "value for 'legs'"),
        (lambda t: t.assign(mm=t["size"] * 10 + 1), "'mm' follows from 'size' among"),
        (lambda t: t.assign(mm=[*range(23), np.inf]), "inf for trait 'mm' in row 's23'"),
        (lambda t: t.assign(mm=[*map(str, range(23)), "?"]), r"'mm' .* '\?' in row 's23'"),
        (lambda t: t.assign(name=t.index), "need at least 28 species"),
        (lambda t: t[:2], "Only 2 of the fit's 24"),
    ],
)
def test_bad_traits_are_refused(res, community, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        res.trait_test(change(community[2]))


def test_a_model_without_slopes_is_refused(community):
    with pytest.raises(ValueError, match="no slopes"):
        PLN(community[1], block_size=1).fit().trait_test(community[2])
