"""Nested, crossed and sloping terms and fields: against glmmTMB, brute force and the ANOVA."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    brute_force_cohort,
    cohort,
    derivative,
    gaussian,
    visits,
    with_gaps,
)
from scipy import stats
from scipy.spatial.distance import cdist
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import pln_cl
from pln_cl import PLN
from pln_cl._estimation.mixed.likelihood import MixedLikelihood
from pln_cl._estimation.mixed.newton import MixedSpecies

pytestmark = pytest.mark.filterwarnings("ignore:The random terms are too")
STRUCTURES = [
    "(1 | cage/mouse)",
    "(1 | mouse) + (1 | run)",
    "(1 + week | mouse)",
    "(1 | cage) + (1 + week || mouse)",
    "temporal(day | mouse)",
    "spatial(east, north) + (1 | cage)",
]


def fit(right, data, left="y1:y4", **options):
    return PLN.from_formula(f"{left} ~ {right}", data, block_size=1).fit(**options)


def test_against_glmmtmb():
    expected = pd.read_csv(Path(__file__).parents[1] / "reference" / "oaks_terms_glmmtmb.csv")
    row = np.arange(116)
    oaks = pln_cl.datasets.load_oaks()
    oaks = oaks.assign(run=row // 10, half=row // 5 % 2, lane=row % 7, t=row % 10 - 4.5)
    for random, rows in expected.groupby("random"):
        formula = f"{' + '.join(rows['species'].unique())} ~ orientation + t + {random}"
        found = PLN.from_formula(formula, oaks, exposure="fungal_reads", block_size=1).fit()
        assert (abs(found.coef.T.to_numpy().ravel() - rows["coef"]) / rows["se"]).max() < 0.05
        np.testing.assert_allclose(found.variances, rows["residual"][::3], rtol=0.04)


@pytest.mark.parametrize(
    "random", ["(1 + week | mouse)", "(1 | cage/mouse)", "temporal(week | mouse)"]
)
def test_a_rare_species_against_brute_force(random):
    data = cohort(6, 3, intercept=-1.2, slope=0.6, seed=1)
    found = fit(f"treated + week + {random}", data, "y1")
    assert (data["y1"] == 0).mean() > 0.5
    coef, llf = brute_force_cohort(found, random)
    assert (abs(found.params[:3] - coef) / found.bse[:3])[1:].max() < 0.1
    assert found.llf == pytest.approx(llf, abs=0.1)


@pytest.mark.parametrize("random", STRUCTURES)
def test_the_derivatives_and_the_maximum(random):
    data = cohort(intercept=0.5).astype({"y1": float})
    data.loc[[3, 17], "y1"] = np.nan
    found = fit(f"z + {random}", data, "y1")
    model, names = found.model, found.params.index
    at = found.params.to_numpy() + 0.2 * names.str.startswith("var")
    score, hessian = model.score(at), model.hessian(at)
    np.testing.assert_allclose(score, derivative(model.loglike, at, 1e-3), atol=0.01)
    scale = np.sqrt(abs(np.outer(np.diag(hessian), np.diag(hessian))))
    np.testing.assert_allclose(
        hessian / scale, derivative(model.score, at, 1e-3) / scale, atol=0.01
    )
    assert model.loglike(found.params) == pytest.approx(found.llf, abs=1e-3)
    assert abs(model.score(found.params) * found.bse)[:2].max() < 0.02
    assert len(model.loglikeobs(at)) == (
        1 if "run" in random or "east" in random else 8 if "cage" in random else 16
    )


@pytest.mark.parametrize("noise", [0.3, 1.5])
def test_large_counts_give_the_analysis_of_the_mice_own_slopes(noise):
    """With much noise, some variances stop at zero. The test is then the same all the same."""
    data = cohort(6, 5, 12, intercept=15, slope=0.3, noise=noise)
    found = fit("treated * week + (1 + week | mouse)", data, "y1:y12")
    table, logs = found.species_tests().loc["treated:week"], np.log(data.loc[:, "y1":])
    slopes = logs.mul(data["week"] - 2, axis=0).groupby(data["mouse"]).sum() / 10
    slopes["treated"] = data.groupby("mouse")["treated"].first()
    fits = [smf.ols(f"{name} ~ treated", slopes).fit() for name in logs]
    np.testing.assert_allclose(table["coef"], [ols.params["treated"] for ols in fits], atol=1e-3)
    tolerance = 0.002 if noise < 1 else 0.06  # past the bound it is one step of scoring
    np.testing.assert_allclose(
        table["pvalue"], [ols.pvalues["treated"] for ols in fits], atol=tolerance
    )


def test_groups_that_are_too_alike_still_give_the_analysis_of_variance():
    data, rng = visits(12, 5, 1), np.random.default_rng(0)
    logs = pd.DataFrame(15 + rng.normal(size=(60, 30))).add_prefix("s")
    found = fit("treated + (1 | plot)", data.join(np.exp(logs).round()), "s0:s29")
    means = logs.groupby(data["plot"]).mean()
    expected = stats.ttest_ind(means[::2], means[1::2]).pvalue
    spread = 5 * (means[::2].var(ddof=0) + means[1::2].var(ddof=0)) / 2 / found.variances
    assert (found.group_variance == 0).sum() > 10
    np.testing.assert_allclose(
        found.species_tests()["pvalue"][(spread > 0.4).to_numpy()],
        expected[spread > 0.4],
        rtol=0.15,
    )


def test_a_slopes_units_and_origin_change_nothing():
    data = cohort()
    one = fit("treated * week + (1 + week | mouse)", data)
    other = fit("treated * week + (1 + year | mouse)", data.assign(year=2020 + data["week"] / 52))
    pd.testing.assert_frame_equal(one.species_tests(), other.species_tests(), atol=1e-5)
    np.testing.assert_allclose(
        one.variance_components["week | mouse"] * 52**2,
        other.variance_components["year | mouse"],
        1e-4,
    )
    np.testing.assert_allclose(
        one.predict(random_effects=True), other.predict(random_effects=True), 1e-4
    )
    np.testing.assert_allclose(one.variance_partition(), other.variance_partition(), atol=1e-5)


def test_the_components_are_recovered():
    data = cohort(200, 5, 6, slope=0.4)
    found = fit("week + (1 | cage) + (1 + I(week - 2) | mouse)", data, "y1:y6").variance_components
    assert list(found) == [
        "cage", "mouse", "corr(Intercept, I(week - 2) | mouse)", "I(week - 2) | mouse", "residual"
    ]  # fmt: skip
    np.testing.assert_allclose(found.mean(), [0.49, 0.36, 0, 0.16, 0.36], atol=0.07)


def field_table(rng, n=60, p=150):
    places = rng.random((n, 2))
    corr = np.exp(-cdist(places, places) / 0.25)
    latent = rng.uniform(-1, 3, p) + gaussian(rng, corr, p).T + rng.normal(0, 0.5, (n, p))
    data = {"east": places[:, 0], "north": places[:, 1], "z": rng.normal(size=n)}
    return data | {
        "x": gaussian(rng, corr, None),
        "counts": with_gaps(rng, rng.poisson(np.exp(latent))),
    }


def test_a_field_has_its_range_and_holds_the_level():
    data = field_table(np.random.default_rng(0), p=400)
    found = fit("x + z + spatial(east, north)", data, "counts")
    assert 0.15 < found.correlation_ranges["spatial(east, north)"] < 0.4
    assert 0.025 < (found.species_tests("x")["pvalue"] < 0.05).mean() < 0.08


def test_a_field_of_no_variance_adds_no_evidence():
    data = field_table(np.random.default_rng(0), p=1)
    data["counts"] = np.random.default_rng(0).poisson(
        np.exp(np.random.default_rng(1).normal(2, 1, (60, 100)))
    )
    found, plain = (fit(f"x + z{more}", data, "counts") for more in ("+ spatial(east, north)", ""))
    zero = (found.variance_components.iloc[:, 0] == 0).to_numpy()
    ratios = found.species_tests("x")["pvalue"] / plain.species_tests("x")["pvalue"]
    assert zero.sum() > 20
    assert ratios[zero].min() > 0.95


@pytest.mark.parametrize(
    ("term", "slope"), [("treated:week", 0), ("treated:week", 0.4), ("treated", 0.4)]
)
@pytest.mark.filterwarnings("ignore:.*is part of an interaction")
def test_the_level(term, slope):
    data = cohort(6, 4, 600, intercept=0.5, slope=slope)
    counts = with_gaps(np.random.default_rng(1), data.loc[:, "y1":])
    right = "treated * week + z + (1 | cage) + (1 + week | mouse)"
    found = fit(right, data.to_dict("series") | {"counts": counts}, "counts")
    assert found.converged
    assert 0.02 < (found.species_tests(term)["pvalue"] < 0.05).mean() < 0.075


def test_correlations_between_species_are_what_the_terms_leave():
    data, rng = cohort(60, 4), np.random.default_rng(0)
    mouse, shared = np.arange(480) // 4, 0.8 + 0.2 * np.eye(4)
    latent = gaussian(rng, shared, 60)[mouse // 2] + gaussian(rng, 0.6 * np.eye(4) - 0.1, 480)
    latent += gaussian(rng, shared / 4, 120)[mouse] * data[["week"]].to_numpy()
    data.loc[:, "y1":] = rng.poisson(np.exp(2 + latent))
    found = PLN.from_formula("y1:y4 ~ week + (1 | cage) + (0 + week | mouse)", data).fit()
    assert found.corr_table()["coef"].mean() == pytest.approx(-0.2, abs=0.06)
    simulated = np.log1p(found.simulate(0)).groupby(data["cage"]).mean().corr()
    assert simulated.to_numpy()[np.triu_indices(4, 1)].mean() > 0.5


def test_threads_change_no_bit():
    data = cohort(p=80)
    one, three = (fit(STRUCTURES[2], data, "y1:y80", n_threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one.params, three.params)


def test_a_species_that_cannot_be_fitted_stops_no_other(monkeypatch):
    data, right = cohort(), "treated + z + (1 + week | mouse)"
    expected = fit(right, data).species_tests("z")

    def broken(method):
        def call(self, counts, offset, *arguments):
            is_huge = counts.max(axis=1, keepdims=True) > 10**6
            return method(self, np.where(is_huge, np.nan, counts), offset, *arguments)

        return call

    data["y2"] += 10**6
    for owner, name in ((MixedSpecies, "__init__"), (MixedLikelihood, "slopes")):
        monkeypatch.setattr(owner, name, broken(getattr(owner, name)))
    with pytest.warns(ConvergenceWarning, match="'y2'"):
        found = fit(right, data)
    with pytest.warns(ConvergenceWarning, match="'y2'"):
        table = found.species_tests("z")
    assert found.mle_retvals["failed"] == ["y2"]
    assert "not converged" in table.loc[("z", "y2"), "note"]
    assert found.coef_table()["pvalue"].isna().groupby("species").all().tolist() == [0, 1, 0, 0]
    others = table["pvalue"].notna()
    pd.testing.assert_series_equal(
        table["pvalue"][others], expected["pvalue"].drop("y2", level=1), atol=1e-5
    )
    assert "fit of 'y2' did not converge" in str(found.summary())
