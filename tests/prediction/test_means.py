"""Calibrated means: predictions, means by level and along gradients, and cross-validation."""

import numpy as np
import pandas as pd
import pytest
from helpers import cohort, study
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import pln_cl
from pln_cl import PLN
from pln_cl._inference.prediction import calibration
from pln_cl.exceptions import PredictionWarning


def patchy(seed=0, n=120, p=12):
    """Return species that are absent or abundant: present more often in b, and commoner with x."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.resize(["a", "b"], n), "x": rng.normal(size=n)})
    data = data.assign(depth=rng.lognormal(7, 0.4, n), plot=np.arange(n) // 6)
    is_there = rng.random((n, p)) < np.where(data[["g"]] == "b", 0.6, 0.25)
    rates = 0.2 * data[["depth"]].to_numpy() * rng.lognormal(0.4 * data[["x"]], 0.5, (n, p))
    return data.join(pd.DataFrame(rng.poisson(rates * is_there)).add_prefix("t"))


def fit(right, data, **options):
    options = {"exposure": "depth", "block_size": 1} | options
    return PLN.from_formula(f"t0:t11 ~ {right}", data, **options).fit()


def test_the_regression_minimises_its_penalised_deviance():
    rng = np.random.default_rng(0)
    design, offset = np.column_stack([np.ones(40), rng.normal(size=40)]), rng.normal(0, 0.3, 40)
    y = rng.poisson(np.exp(1 + offset + design[:, 1] + rng.normal(0, 0.5, 40))) * 1.0
    plain = np.exp(offset) * y.sum() / np.exp(offset).sum()

    def best(dispersion):  # Tweedie's loss with the power 1.5, for rates with efforts as weights
        def loss(coef):
            half, ridge = design @ coef / 2, dispersion / calibration.MEAN_PRIOR**2
            return 2 * (y * np.exp(-half) + plain * np.exp(half)).sum() + ridge * coef[1] ** 2 / 2

        return optimize.minimize(loss, [0, 0]).x

    ratio = np.exp(design @ best(((y - plain) ** 2).sum() / y.sum() * 40 / 39 / 25))
    mean = plain * ratio * y.sum() / (plain @ ratio)
    dispersion = ((y - mean) ** 2 / ratio).sum() / (mean / np.sqrt(ratio)).sum() * 40 / 38
    found = calibration.means(design, np.diag([0.0, 1]), y[None], offset[None]).coef[0]
    assert found[1] == pytest.approx(best(dispersion)[1], abs=1e-4)
    assert np.exp(offset + design @ found).sum() == pytest.approx(y.sum())


@pytest.mark.parametrize("options", [{}, {"compositional": True}, {"groups": "plot"}])
@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.CompositionWarning")
def test_calibrated_means_agree_with_the_data_where_the_others_warn(options, tmp_path):
    data, new = patchy(), patchy(1, 600)
    data.loc[::7, "t0"] = np.nan
    found = fit("g + x", data, **options)
    with pytest.warns(PredictionWarning, match="which='calibrated'"):
        assert found.predict().sum().sum() > 3 * data.loc[:, "t0":].sum().sum()
    means = found.predict(which="calibrated")
    np.testing.assert_allclose(
        means.where(data.loc[:, "t0":].notna()).sum(), data.loc[:, "t0":].sum()
    )
    found.save(tmp_path / "fit.pln")
    pd.testing.assert_frame_equal(
        pln_cl.load(tmp_path / "fit.pln").predict(data, which="calibrated"), means
    )
    frame = found.get_prediction(new, which="calibrated").summary_frame()
    truth = (
        0.2 * new["depth"] * np.exp(0.4 * new["x"] + 0.125) * np.where(new["g"] == "b", 0.6, 0.25)
    )
    assert frame["mean"].sum() == pytest.approx(12 * truth.sum(), rel=0.15)
    assert (
        truth.repeat(12)
        .set_axis(frame.index)
        .between(frame["mean_ci_lower"], frame["mean_ci_upper"])
        .mean()
        > 0.9
    )


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from(["g", "0 + g", "C(g, Sum)"]))
def test_a_lone_factor_gives_about_the_observed_means(seed, right):
    data = patchy(seed)
    found, counts = fit(right, data), data.loc[:, "t0":]
    table, depth = found.species_means("g"), data["depth"].median()
    pooled = counts.groupby(data["g"]).sum().div(data.groupby("g")["depth"].sum(), axis=0) * depth
    assert (table["mean"] / pooled.stack().to_numpy()).between(1 / 1.5, 1.5).all()
    np.testing.assert_allclose(
        table["presence"], (counts > 0).groupby(data["g"]).mean().stack(), atol=0.06
    )
    whole = found.community_means("g")
    np.testing.assert_allclose(
        whole[["total", "richness"]], table.groupby("level")[["mean", "presence"]].sum()
    )
    sides = found.species_contrasts("g").loc["b vs a"]
    scaled = counts.mul(depth / data["depth"], axis=0)
    np.testing.assert_allclose(sides[["mean_b", "mean_a"]].T, scaled.groupby(data["g"]).mean())
    np.testing.assert_allclose(sides["presence_a"], (counts[data["g"] == "b"] > 0).mean())


def test_means_are_averaged_over_the_studys_own_sites():
    data = patchy()
    found = fit("g * bs(x, df=3) + plot", data)
    table = found.species_means("x", by="g", at=[-1, 0.5])
    assert table.index.names == ["by", "level", "species"]
    moved = data.assign(g="b", x=0.5, depth=data["depth"].median())
    expected = found.predict(moved, which="calibrated").mean()
    np.testing.assert_allclose(table.loc[("b", 0.5), "mean"], expected)
    assert len(found.species_means("x")) == 25 * 12
    with pytest.warns(PredictionWarning, match="outside the values"):
        found.species_means("plot", at=[99])
    for bad, message in (({"at": ["c"]}, "no level 'c'"), ({"by": "g"}, "another variable")):
        with pytest.raises(ValueError, match=message):
            found.species_means("g", **bad)


@pytest.mark.parametrize("between", [0, 0.6])
def test_intervals_cover(between):
    rng, plot = np.random.default_rng(0), np.arange(80) // 4
    latent = rng.normal(0, 0.7, (80, 400)) + between * rng.normal(size=(20, 400))[plot]
    data = {
        "counts": rng.poisson(np.exp(1 + 0.5 * (plot % 2)[:, None] + latent)),
        "g": plot % 2,
        "plot": plot,
    }
    right = "C(g)" + " + (1 | plot)" * bool(between)
    table = (
        PLN.from_formula(f"counts ~ {right}", data, block_size=1).fit().species_means("g").loc["1"]
    )
    variance, nodes = 0.49 + between**2, special.ndtri((np.arange(999) + 0.5) / 999)
    mean, chance = (
        np.exp(1.5 + variance / 2),
        1 - np.exp(-np.exp(1.5 + variance**0.5 * nodes)).mean(),
    )
    assert 0.9 <= ((table["lower"] < mean) & (mean < table["upper"])).mean() <= 0.98
    assert ((table["presence_lower"] < chance) & (chance < table["presence_upper"])).mean() > 0.9


def test_the_totals_interval_allows_for_species_that_vary_together():
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        counts = rng.poisson(np.exp(1 + rng.normal(0, 0.5, (60, 1)) + rng.normal(0, 0.3, (60, 12))))
        data = pd.DataFrame(counts).add_prefix("t").assign(g=np.resize(["a", "b"], 60), depth=1)
        table = fit("g", data).community_means("g")
        covered += [
            *(table["total_lower"].lt(truth := 12 * np.exp(1.17)) & table["total_upper"].gt(truth))
        ]
    assert np.mean(covered) > 0.88


def test_a_species_that_is_absent_or_everywhere_has_bounds_that_say_so():
    data = patchy()
    data["t0"], data["t1"] = data["t0"] * (data["g"] == "b"), data["t1"] + 1
    table = fit("g + x", data).species_means("g")
    assert np.isfinite(table).all(axis=None)
    assert table.loc[("a", "t0"), ["lower", "presence_lower"]].tolist() == [0, 0]
    assert table.loc[("a", "t0"), "upper"] < table.loc[("b", "t0"), "mean"] / 10
    assert table.loc[("a", "t1"), "presence_upper"] == 1


@pytest.mark.parametrize("right", ["soil_dry", "soil_dry + I(soil_dry**2)", "bs(soil_dry, df=4)"])
def test_no_band_rises_where_a_spider_is_never_found(external, right):
    data = pd.read_csv(external("spider.csv"))
    found = PLN.from_formula(f"Alopacce:Zoraspin ~ {right}", data, block_size=1).fit()
    curve = found.species_means("soil_dry").xs("Arctperi", level="species")
    assert curve["upper"][curve.index > 2.3].max() < 2 < curve["mean"].iloc[0]


def test_an_index_over_time():
    rng, dates = np.random.default_rng(0), pd.date_range("2020-06-01", periods=8, freq="365D")
    data = pd.DataFrame({"date": dates.repeat(20), "plot": np.tile(np.arange(20), 8), "depth": 1})
    logs = 2 + rng.normal(size=(8, 12)).repeat(20, axis=0) + rng.normal(0, 0.4, (160, 12))
    counts = pd.DataFrame(rng.poisson(np.exp(logs))).add_prefix("t")
    for random in ("temporal(date) + (1 | plot)", "temporal(date | plot)"):
        found = fit(random, data.join(counts))
        table = found.species_means("date")
        assert table.index.unique("level").tolist() == dates.tolist()
        observed = counts.groupby(data["date"]).mean().stack().to_numpy()
        assert np.median(np.abs(np.log(table["mean"] / observed))) < 0.1
        assert ((table["lower"] < observed) & (observed < table["upper"])).mean() > 0.95
    one = found.species_means("date", at=[dates[2]])
    pd.testing.assert_frame_equal(one, table.loc[[dates[2]]], check_index_type=False)
    assert found.plot_counts("t0", "date").axes[0].get_xlabel() == "date"
    assert "Along date" in [ax.get_title() for ax in found.plot_diagnostics().axes]


def test_a_fitted_groups_calibrated_means_follow_its_counts():
    data = cohort(slope=0, noise=0.2)
    found = PLN.from_formula("y1:y4 ~ z + (1 | mouse)", data).fit()
    counts = data.loc[:, "y1":]
    new, own = (found.predict(data, which="calibrated", random_effects=x) for x in (False, True))
    np.testing.assert_allclose(own.sum(), counts.sum(), rtol=1e-6)
    assert (special.kl_div(counts, own).sum() < special.kl_div(counts, new).sum() / 3).all()
    stranger = found.predict(data.assign(mouse="new"), which="calibrated", random_effects=True)
    pd.testing.assert_frame_equal(stranger, new)


def test_the_plot_draws_species_means_with_the_term_across():
    found = fit("g * x", patchy())
    ax = found.plot_counts("t0", "x").axes[0]
    expected = found.species_means("x").xs("t0", level="species")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected["mean"].reset_index())
    band = ax.collections[-1].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx(
        (expected["lower"].min(), expected["upper"].max())
    )
    assert found.plot_counts("t0", "g", by="x").axes[0].get_xlabel() == "g"


def test_the_diagnostics_show_a_missed_curve():
    rng, x = np.random.default_rng(0), np.linspace(-2, 2, 120)
    logs = 2 + np.outer(x**2, np.resize([0.4, -0.4], 12)) + rng.normal(0, 0.5, (120, 12))
    data = pd.DataFrame(rng.poisson(np.exp(logs))).add_prefix("t").assign(x=x, depth=1)

    def share_above(right):
        (ax,) = (x for x in fit(right, data).plot_diagnostics().axes if x.get_title() == "Along x")
        return (
            ax.lines[1].get_ydata() > ax.collections[1].get_paths()[0].vertices[:, 1].max()
        ).mean()

    assert share_above("x + I(x**2)") == 0 < share_above("x")


def test_cross_validation_equals_refitting_by_hand():
    data = patchy(n=72).assign(fold=np.arange(72) // 24, rare=np.eye(72)[0])
    table = (
        PLN.from_formula("t0:t11 + rare ~ g + x", data, exposure="depth", block_size=1)
        .fit()
        .cross_validate(groups="fold")
    )
    assert np.isfinite(table).all(axis=None)
    ours, plain = 0, 0
    for held in (data["fold"] == k for k in range(3)):
        old, new = data.loc[~held, "t0":"t11"], data.loc[held, "t0":"t11"]
        ours += special.kl_div(
            new, fit("g + x", data[~held]).predict(data[held], which="calibrated")
        ).sum()
        plain += special.kl_div(
            new, np.outer(data["depth"][held], old.sum() / data["depth"][~held].sum())
        ).sum()
    np.testing.assert_allclose(table["explained"][:12], 1 - ours / plain, atol=0.03)
    assert table["auc"][:12].mean() > 0.6


def test_cross_validation_holds_out_whole_groups():
    rng, plot = np.random.default_rng(0), np.arange(96) // 8
    data = pd.DataFrame(rng.normal(size=(12, 6))[plot]).add_prefix("x").assign(plot=plot, depth=1)
    logs = 2 + rng.normal(size=(12, 12))[plot] + rng.normal(0, 0.2, (96, 12))
    data = data.join(pd.DataFrame(rng.poisson(np.exp(logs))).add_prefix("t"))
    found = fit("x0 + x1 + x2 + x3 + x4 + x5 + (1 | plot)", data)
    by_site = found.cross_validate(groups=np.arange(96))["explained"].mean()
    assert found.cross_validate()["explained"].mean() < 0 < by_site


def test_held_out_beetles(external):
    samples, counts = study(external("beetles.csv.gz"))
    data = samples.to_dict("series") | {"counts": counts}
    found = PLN.from_formula("counts ~ pH + moisture + elevation", data, block_size=1).fit()
    assert found.cross_validate().mean().gt([0.05, 0.65]).all()


def survey(trend=0.0):
    """Return forty sites, of which the richer half is counted early and the poorer half late."""
    rng = np.random.default_rng(0)
    levels = np.sort(rng.normal(size=40))
    data = pd.DataFrame([(i, y) for i in range(40) for y in range(7)], columns=["site", "year"])
    data["year"] += 3 * (data.site < 20)
    logs = np.c_[1 + levels[data.site] + trend * data.year] + rng.normal(0, 0.3, (280, 12))
    return data.join(pd.DataFrame(rng.poisson(np.exp(logs))).add_prefix("t"))


@pytest.mark.parametrize("trend", [0, 0.1])
@pytest.mark.parametrize(
    "right", ["year + (1 | site)", "C(year) + (1 | site)", "temporal(year) + (1 | site)"]
)
def test_an_index_follows_the_sites_and_not_their_turnover(right, trend):
    found = fit(right, survey(trend), exposure=None).community_means("year", at=[1, 8])
    raw = survey(trend).groupby("year").mean().drop(columns="site").sum(axis=1)[[1, 8]]
    ours, false_fall = (np.diff(np.log(x))[0] - 7 * trend for x in (found.total, raw))
    assert false_fall < -1.2
    assert abs(ours) < -false_fall / 4  # the model's own effects keep a little, as they are shrunk
    assert trend or abs(found.richness.diff().iloc[1]) < 1


def test_series_that_cover_different_times_warn():
    found = fit("temporal(year | site)", survey(), exposure=None)
    with pytest.warns(PredictionWarning, match=r"add temporal\(year\)"):
        found.species_means("year")


def test_each_level_has_its_own_curve_over_time():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"zone": np.repeat(["a", "b"], 72), "year": np.arange(144) % 12})
    logs = 2.5 + np.where(data.zone == "a", 0.25, -0.25) * (data.year - 5.5)
    counts = rng.poisson(np.exp(np.c_[logs] + rng.normal(0, 0.3, (144, 12))))
    data = data.join(pd.DataFrame(counts).add_prefix("t"))
    found = fit("zone + temporal(year | zone)", data, exposure=None)
    observed = data.groupby(["zone", "year"]).mean().sum(axis=1)
    np.testing.assert_allclose(found.community_means("year", by="zone").total, observed, rtol=0.25)


def test_no_mean_is_made_up_where_a_species_was_not_counted():
    data = patchy()
    data.loc[data.g == "b", "t3"] = np.nan
    found = fit("g", data)
    with pytest.warns(PredictionWarning, match="'t3'.* never counted"):
        means, totals = found.species_means("g"), found.community_means("g")
    with pytest.warns(PredictionWarning, match="'t3'.* never counted"):
        predicted = found.predict(data[:2], which="calibrated")
    assert means.index[means.isna().any(axis=1)].tolist() == [("b", "t3")]
    assert means.loc["b", "t3"].isna().all()
    assert totals.loc["b"].isna().all()
    assert predicted.isna().sum().sum() == 1
    assert np.isnan(predicted.loc[1, "t3"])
    at_median = found.predict(data[:1], exposure=data.depth.median(), which="calibrated")
    np.testing.assert_allclose(means.loc["a", "mean"], at_median.iloc[0])


def test_a_steep_gradient_is_not_flattened():
    rng, x = np.random.default_rng(0), np.linspace(-1.7, 1.7, 60)
    counts = rng.poisson(np.exp(2 + 1.5 * x[:, None] + rng.normal(0, 0.7, (60, 200))))
    data = {"x": x, "y": counts}
    found = PLN.from_formula("y ~ x", data, block_size=1).fit()
    means = found.species_means("x", at=[-1.7, 0, 1.7])
    truth = np.exp(2 + 0.7**2 / 2 + 1.5 * means.index.get_level_values(0))
    assert ((means.lower < truth) & (truth < means.upper)).groupby(level=0).mean().min() > 0.88
    with pytest.warns(PredictionWarning, match="outside the study's range"):
        found.predict({"x": [9.0]}, which="calibrated")
