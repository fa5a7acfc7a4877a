import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import survey, table
from hypothesis import given
from hypothesis import strategies as st

import pln_cl
from pln_cl import PLN
from pln_cl._inference.community.partition import term_variances


def alone(formula, data, **more):
    return PLN.from_formula(formula, data, block_size=1, **more).fit()


def by_orders(x, predictor):
    """PMVD as it is defined: sequential sums of squares, averaged over weighted orders."""

    def left(columns):
        design = np.column_stack([np.ones(len(x)), x[:, list(columns)]])
        return np.var(predictor - design @ np.linalg.lstsq(design, predictor, rcond=None)[0])

    total, weights = np.zeros(x.shape[1]), 0
    for order in itertools.permutations(range(x.shape[1])):
        lefts = np.array([left(order[:k]) for k in range(len(order) + 1)])
        weight = 1 / lefts[1:-1].prod()
        total[list(order)] -= weight * np.diff(lefts)
        weights += weight
    return total / weights


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_shares_are_the_weighted_mean_over_orders(seed, n_terms):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(25, n_terms)) @ rng.normal(size=(n_terms, n_terms)) + 5
    coef, design = rng.normal(size=(1, n_terms + 1)), np.column_stack([np.ones(25), x])
    terms = [(x[:, [t]], x[:, :0]) for t in range(n_terms)]
    found, _ = term_variances(design, coef, np.zeros((1, n_terms + 1, n_terms + 1)), terms)
    np.testing.assert_allclose(found[0], by_orders(x, design @ coef[0]), rtol=1e-6, atol=1e-7)


def test_one_term_gets_its_square_less_its_error():
    data = survey()
    res = alone("a:b ~ depth", data, exposure="effort")
    slopes, spread = res.coef_table().xs("depth", level="term"), data.depth.var(ddof=0)
    expected = (slopes.coef**2 - slopes.se**2) * spread / (slopes.coef**2 * spread + res.variances)
    np.testing.assert_allclose(res.variance_partition().depth, expected)


def test_a_follower_gets_nothing_and_cancelling_terms_crowd_out_no_other():
    rng = np.random.default_rng(0)
    x, z, noise, latent = rng.normal(size=(4, 3000))
    data = pd.DataFrame({"x": x + 20, "z": z, "follower": z + 0.5 * noise})
    data["y"] = rng.poisson(np.exp(3 - x**2 / np.sqrt(8) + z / 2 + latent / 2))
    shares = alone("y ~ x + I(x**2) + z + follower", data).variance_partition().iloc[0]
    found = [shares.x + shares["I(x ** 2)"], shares.z, shares.follower, shares.residual]
    np.testing.assert_allclose(found, [1 / 3, 1 / 3, 0, 1 / 3], atol=0.03)


@pytest.mark.parametrize(
    ("intercepts", "variance"), [((0, 2), 0.9), ((-2, 0), 0.9), ((1, 3), 1e-9)]
)
def test_a_useless_covariate_gets_about_nothing_at_30_sites(intercepts, variance):
    counts, exog = table(30, 200, intercepts=intercepts, variance=variance, corr=0)
    exog = np.column_stack([exog, np.random.default_rng(1).normal(size=30)])
    res = PLN(counts[:, (counts > 0).sum(axis=0) > 3], exog, block_size=1).fit()
    shares = res.variance_partition()
    assert shares.iloc[:, 1].mean() < 0.04
    assert (shares >= 0).all(axis=None)
    np.testing.assert_allclose(shares.sum(axis=1), 1)


def test_order_units_origins_and_contrasts_do_not_matter():
    data = survey()
    data.loc["s3":"s9", "b"] = np.nan
    first = alone("a:e ~ depth * soil + noise", data).variance_partition()
    assert list(first) == ["soil", "depth", "depth:soil", "noise", "residual"]
    soil = pd.Categorical(data.soil, ["sand", "clay", "loam"])
    moved = data.assign(depth=2000 - data.depth / 50, noise=data.noise * 1e9, soil=soil)
    second = alone("e + d + c + b + a ~ 0 + noise + soil + depth + depth:soil", moved)
    np.testing.assert_allclose(
        second.variance_partition().loc[first.index, first.columns], first, atol=1e-4
    )


def test_a_separated_species_has_shares_in_any_coding(separated):
    shares, data = separated.variance_partition(), separated.model.data.frame
    np.testing.assert_allclose(shares.sum(axis=1, skipna=False), 1)
    assert shares.loc["c", "soil"] > 0.5
    formula = separated.model.formula.replace("soil", "C(soil, Sum)")
    recoded = PLN.from_formula(formula, data, exposure=separated.model.exposure).fit()
    np.testing.assert_allclose(recoded.variance_partition(), shares, atol=0.02)


def test_no_terms_and_a_term_named_residual(data):
    assert alone("a:b ~ 1", data).variance_partition().to_dict("list") == {"residual": [1, 1]}
    named = alone("a:b ~ residual", data.assign(residual=data.depth)).variance_partition()
    assert list(named) == ["residual (term)", "residual"]
    np.testing.assert_allclose(named, alone("a:b ~ depth", data).variance_partition())


def test_too_many_terms_are_refused(data):
    exog = np.column_stack([np.ones(90), np.random.default_rng(0).normal(size=(90, 17))])
    with pytest.raises(ValueError, match="16 terms at most, and the model has 17"):
        PLN(data[["a", "b"]].to_numpy(), exog, block_size=1).fit().variance_partition()


def test_every_kind_of_fit_agrees(fitted, data, tmp_path):
    expected, one = (
        fitted.variance_partition(),
        alone(fitted.model.formula, data, exposure="effort"),
    )
    clustered = one.get_robustcov_results("cluster", groups=np.arange(90) // 2)
    for other in (
        one,
        clustered,
        one.get_robustcov_results("robust"),
        fitted.model.fit(method="vem"),
    ):
        np.testing.assert_allclose(other.variance_partition(), expected, atol=0.05)
    fitted.save(tmp_path / "fit.pln")
    pd.testing.assert_frame_equal(pln_cl.load(tmp_path / "fit.pln").variance_partition(), expected)
