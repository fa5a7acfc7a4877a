import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

from pln_cl import PLN
from pln_cl._estimation.coordinates import orthogonalise
from pln_cl._estimation.problem import null_basis
from pln_cl._estimation.separation import separated_cells
from pln_cl._estimation.species import rough_start


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_detection_matches_linear_programming(seed, n_present):
    rng = np.random.default_rng(seed)
    x = np.column_stack(
        [np.eye(3)[np.arange(24) % 3], rng.normal(size=24), rng.integers(3, size=24)]
    )
    present = rng.permutation(24) < n_present
    zeros, n = x[~present], 24 - n_present
    best = linprog(
        np.r_[np.zeros(5), -np.ones(n)],
        np.hstack([zeros, np.eye(n)]),
        np.zeros(n),
        np.hstack([x[present], np.zeros((n_present, n))]),
        np.zeros(n_present),
        [(None, None)] * 5 + [(0, 1)] * n,
    )
    found = separated_cells(1.0 * present[None], np.ones((1, 24), bool), orthogonalise(x)[0])[0]
    np.testing.assert_array_equal(found[~present], best.x[5:] > 0.5)


def test_the_coefficients_are_named_and_marked(separated):
    assert separated.converged
    assert separated.separated == [
        "c:soil[T.sand]",
        "d:Intercept",
        "d:soil[T.loam]",
        "d:soil[T.sand]",
    ]
    assert list(separated.bse.index[separated.bse.isna()]) == separated.separated
    table = separated.coef_table(adjust="fdr_bh")
    assert table.coef[table.se.isna()].tolist() == [-np.inf, -np.inf, np.inf, np.inf]
    assert table.pvalue_adj.notna().sum() == 16
    line = next(
        x for x in separated.summary().as_text().splitlines() if x.startswith("c:soil[T.sand]")
    )
    assert line.split() == ["c:soil[T.sand]", "-inf", "sep"]


def test_the_rest_equals_a_fit_without_the_level(data):
    data.loc[data.soil == "clay", "d"] = 0
    whole = PLN.from_formula("d ~ depth + soil", data).fit()
    rest = PLN.from_formula("d ~ depth + soil", data, subset=data.soil != "clay").fit()
    assert whole.llf == pytest.approx(rest.llf, abs=0.01)
    for one, other in (
        ("d:depth",) * 2,
        ("var(d)",) * 2,
        ("d:soil[T.sand] - d:soil[T.loam]", "d:soil[T.sand]"),
    ):
        one, other = whole.t_test(one), rest.t_test(other)
        assert one.effect == pytest.approx(other.effect, abs=0.02 * other.sd[0])
        assert one.sd == pytest.approx(other.sd, rel=0.03)


def test_the_term_can_still_be_tested(separated):
    assert separated.wald_test_terms().table.df_constraint["soil"] == 10
    assert separated.wald_test_terms().table.pvalue["soil"] < 1e-6
    assert separated.wald_test_terms("d").table.pvalue["soil"] < 1e-6
    assert separated.wald_test_terms().table.test["depth"] == "Hotelling F"
    test = separated.bootstrap_test("soil", 39)
    assert (test.table.pvalue_adj < 0.05).tolist() == [False, False, True, True, False]


def test_one_individual_is_no_evidence(data):
    data["e"] = (data.index == "s4").astype(int)
    test = PLN.from_formula("e ~ soil", data).fit().wald_test_terms().table.loc["soil"]
    assert test.statistic == pytest.approx(2, rel=0.05)  # Pearson's chi-square for (0, 1, 0)


def test_tests_that_cannot_be_done_say_so(separated):
    with pytest.raises(ValueError, match=r"'c:soil\[T.sand\]'.*bootstrap_test"):
        separated.wald_test("c:soil[T.sand], a:depth")
    with pytest.warns(ValueWarning, match="no finite estimate"):
        assert np.isnan(separated.t_test("c:soil[T.sand], a:depth").pvalue).tolist() == [
            True,
            False,
        ]
    pairs = separated.t_test_pairwise("soil", species="d").result_frame
    assert pairs["pvalue-hs"].isna().tolist() == [True, True, False]


def test_predictions_and_residuals(separated):
    new = pd.DataFrame({"depth": [30, 10], "soil": ["sand", "clay"], "effort": 1})
    assert (separated.predict(new) == 0).to_numpy().nonzero()[1].tolist() == [2, 3]
    for values in (separated.resid_pearson, separated.resid_quantile, separated.latent):
        assert np.isfinite(values).all(axis=None)
    assert (separated.simulate(0).c[2::3] == 0).all()
    with pytest.warns(PerfectSeparationWarning):
        start = separated.params
    assert separated.model.fit(start).llf == pytest.approx(separated.llf, abs=0.01)


def test_a_prediction_that_the_data_leave_open_is_nan(data):
    data["e"] = 3 * (data.depth == data.depth.max())
    results = PLN.from_formula("a + e ~ depth", data).fit()
    with pytest.warns(ValueWarning, match="'e' are NaN"):
        predicted = results.predict({"depth": [5, 50]}).e
    np.testing.assert_array_equal(predicted, [0, np.nan])


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.integers(1, 6))
def test_a_rare_species_under_a_spline_is_handled(seed, n_present):
    """A spline's tails put cells within rounding error of separation."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=150), "f": np.arange(150) % 3})
    data["y"] = 2 * (rng.permutation(150) < n_present)
    prepared = PLN.from_formula("y ~ bs(x, df=5) + C(f)", data)._spec.prepared
    assert not prepared.separated[0, data.y > 0].any()
    assert np.isfinite(prepared.user_params(np.r_[np.zeros(8), 1.0])).all()


def test_splines_leave_the_likelihood_and_residuals_whole(barents):
    rare = barents.loc[:, "Re_hi":].gt(0).sum().nsmallest(6).index
    formula = " + ".join(rare) + " ~ bs(Latitude, df=5) + bs(Temperature, df=4)"
    results = PLN.from_formula(formula, barents, block_size=3).fit()
    assert results.converged
    assert results.llf == pytest.approx(results.mle_retvals["history"].iloc[-1, 0], abs=0.5)
    assert np.isfinite(results.resid_quantile).all(axis=None)


@given(st.integers(0, 9), st.integers(1, 9), st.integers(0, 9), st.integers(0, 99))
def test_the_null_basis_is_that_of_the_singular_values(n, d, rank, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, d)) + 1e-14 * rng.normal(size=(n, d))
    found = null_basis(rows)
    axes = np.linalg.svd(np.vstack([rows, np.zeros((d, d))]))[2][min(n, d, rank) :]
    np.testing.assert_allclose(found @ found.T, axes.T @ axes, atol=1e-8)


@pytest.mark.parametrize(("least", "n_free"), [(0.7e-8, 1), (1.4e-8, 0)])
def test_a_direction_that_is_hardly_seen_is_judged_by_its_singular_value(least, n_free):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 8)))[0] for n in (12, 8))
    assert null_basis(left * np.r_[np.ones(7), least] @ right).shape == (8, n_free)


def test_a_start_is_found_where_the_cells_hardly_span_the_design():
    design = np.array([[1, 1], [1, 1 + 1e-9], [1, -2.0]])
    counts, offset = np.array([[3.0, 5, 0]]), np.array([[0, 0, -np.inf]])
    start = rough_start(counts, offset, design, np.zeros((1, 2, 2)))
    np.testing.assert_allclose(np.exp(start.coef @ design[0]), 4.4, rtol=0.1)
