"""compositional=True: total reads, unless a majority is unchanged; and the warnings of that."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import study, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._cli import main
from pln_cl._estimation import species
from pln_cl._inference.composition.centre import joined
from pln_cl._inference.composition.majority import Evidence, weigh

pytestmark = pytest.mark.filterwarnings("ignore:The latent spread")


def reads(seed=0, n=60, p=200, share=0.3, dominant=0.0, between=0.0):
    """Return shares of a total, in which the first taxa fall in arm b, and others rise with z."""
    rng, row = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame({"arm": np.array(list("abc"))[row // 2 % 3], "z": rng.normal(size=n)})
    data = data.assign(day=row % 2, mouse=row // 2)
    logs = rng.normal(rng.normal(size=p), 0.7, (n, p)) + between * rng.normal(size=(n, p))[row // 2]
    logs[:, : round(share * p)] -= 1.6 * (data[["arm"]] == "b").to_numpy()
    logs[:, p - round(share * p) :] += 0.6 * data[["z"]].to_numpy()
    logs[:, p // 2] += dominant
    rates = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True) * rng.lognormal(9.5, 0.5, (n, 1))
    counts = pd.DataFrame(rng.poisson(rates)).add_prefix("t")
    return data.assign(total=counts.sum(axis=1)).to_dict("series") | {"counts": counts}


def fit(right, data, **options):
    return PLN.from_formula(f"counts ~ {right}", data, **{"compositional": True} | options).fit()


def maturing(seed, n=80, p=120):
    """Return shares in which most taxa rise with age, the erratic ones furthest."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": np.tile([0.0, 1, 2, 3], n // 4), "child": np.arange(n) // 4})
    data = data.assign(old=data["age"] > 1, z=rng.normal(size=n))
    spread = np.r_[np.full(10, 0.4), rng.uniform(0.8, 2.5, p - 10)]
    logs = np.r_[np.full(10, 4), np.zeros(p - 10)] + spread * rng.normal(size=(n, p))
    logs += np.outer(data["age"] - 3, (spread - 0.4) * rng.normal(0.5, 0.4, p))
    rates = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True) * rng.lognormal(10, 0.4, (n, 1))
    return data.to_dict("series") | {"counts": pd.DataFrame(rng.poisson(rates)).add_prefix("t")}


def with_totals(right, data):
    totals = data["counts"].sum(axis=1)
    return fit(right, data, exposure=totals, compositional=False, block_size=1)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(0.3, 3), st.sampled_from([0.01, 0.1, 0.3]))
def test_the_shift_follows_an_unchanged_majority(seed, centre, error):
    rng = np.random.default_rng(seed)
    errors = error * rng.uniform(0.5, 2, 100)
    estimates = rng.normal(centre - 1.5 * (rng.permutation(100) < 30), errors)
    found = weigh(estimates, errors)
    assert abs(found.shift - centre) < 5 * np.sqrt(found.variance) < 2 * error
    assert weigh(-estimates, errors).shift == pytest.approx(-found.shift, abs=1e-4)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-2, 2), st.floats(0.6, 3), st.sampled_from([0, 1]))
def test_a_spread_is_no_majority(seed, mean, spread, power):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.1, 0.5, 200)
    effects = rng.normal(mean, spread, 200) * (errors / 0.3) ** power
    assert weigh(rng.normal(effects, errors), errors).shift == 0


@pytest.mark.parametrize(
    ("b", "se"),
    [
        ([0.9, 0.6, -1.2, 0.8, 1.1, 0.4], [0.2, 0.3, 0.3, 0.4, 0.6, 0.8]),
        # In doubt between the explanations, so that the shares, scatters and outliers all matter.
        ([0.2, 0.3, 1.7, 0.1, 0.9, -1, 6, 1.8], [0.15, 0.15, 0.2, 0.2, 0.3, 0.3, 0.4, 0.5]),
        ([0.2, -0.6, 0.9, -0.1, 7, 0.5], [0.3] * 6),
    ],
)
def test_the_evidence_against_plain_integration(b, se):
    """Each marginal likelihood is a mean over draws from its prior."""
    rng, n = np.random.default_rng(0), 400_000
    b, se = np.array(b), np.array(se)

    def drawn(values, k=1):
        return rng.choice(values, (n, k))

    def majority(delta):
        shares = drawn([0.02, 0.15, 0.3, 0.45, 0.6], 2)
        amounts = drawn([-3, -2, -1.4, -0.8, 0, 0.8, 1.4, 2, 3])
        changed = 0.9 * norm.pdf(b, delta + amounts, np.hypot(se, drawn([0.3, 1.1])))
        changed += 0.1 * norm.pdf(b, delta, np.hypot(se, 5))
        by_taxon = shares.repeat(len(b) // 2, axis=1)
        likelihoods = (by_taxon * changed + (1 - by_taxon) * norm.pdf(b, delta, se)).prod(axis=1)
        return likelihoods * (kept := shares.mean(axis=1) <= 1 / 3) / kept.mean()

    ratios, (tau, kappa) = se / np.median(se), drawn([0, 0.3, 0.6, 1.2, 2.4], 2).T[:, :, None]
    line = (rng.normal(size=(n, 1)) + rng.normal(size=(n, 1)) * ratios) * np.hypot(tau, kappa) / 2
    spread = 0.98 * norm.pdf(b, line, np.sqrt(se**2 + tau**2 + (kappa * ratios) ** 2))
    spread = (spread + 0.02 * norm.pdf(b, np.median(b), np.hypot(se, 5))).prod(axis=1)
    elsewhere = majority(deltas := rng.normal(size=(n, 1)))
    odds = [3 * elsewhere.mean(), majority(0).mean(), spread[(tau + kappa)[:, 0] > 0].mean()]
    found = weigh(b, se)
    np.testing.assert_allclose(found[:3], np.divide(odds, sum(odds)), atol=0.01)
    assert found.delta == pytest.approx(np.average(deltas[:, 0], weights=elsewhere), abs=0.01)


def test_how_the_contrasts_verdicts_are_joined():
    def majority(delta, spread=0.0):
        return Evidence(1 - spread, 0, spread, delta, 0.01)

    none, still = Evidence(0, 0, 1, 2.0, 0.01), Evidence(0, 1, 0, 0.0, 0.01)
    steps = np.array([[1.0, 0], [-1, 1], [0, 1]])  # b - a, c - b and c - a
    assert joined(steps, [majority(0.5, 0.3), majority(0.5, 0.3), none])[0][1] == pytest.approx(0)
    # A treatment in two body sites, and the sites under each treatment; columns t, s and t:s.
    cells = np.array([[1.0, 0, 0], [1, 0, 1], [0, 1, 0], [0, 1, 1]])
    shift = joined(cells, [majority(1), still, none, none])[0]
    np.testing.assert_allclose(cells @ shift, [1, 0, 0.5, -0.5], atol=1e-9)


@pytest.mark.filterwarnings("ignore:There is no typical")
@pytest.mark.parametrize(
    "right", ["age", "C(age) + z", "bs(age, df=3)", "age * z", "age + (1 + age | child)"]
)
def test_where_most_taxa_change_the_answer_is_that_of_total_reads(right):
    data = maturing(0)
    # The fit with total reads must give no advice to switch.
    found, expected = (
        x.species_tests(right) if "bs" in right else x.species_contrasts("age")
        for x in (fit(right, data), with_totals(right, data))
    )
    np.testing.assert_allclose(found["coef_share"], expected["coef"], atol=0.02)
    clear = expected["pvalue_adj"] < 0.05
    kept = (found["pvalue_adj"] < 0.05) & ~(found["coef"] * expected["coef"] < 0)
    assert clear.sum() > 30
    assert kept[clear].mean() >= 0.9


@pytest.mark.parametrize(
    ("name", "right", "up", "down"),
    [
        ("cd_jacobs", "group", 117, 15),
        ("cd_vandeputte", "group", 65, 15),
        ("ibd", "group", 14, 33),
        ("diabimmune", "log(age)", 52, 9),
    ],
)
def test_real_biology_is_not_reversed(external, name, right, up, down):
    samples, counts = study(external(f"{name}.csv.gz"))
    data = samples.to_dict("series") | {"counts": counts}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with_totals(right, data).species_tests()
        assert not any("compositional" in str(warning.message) for warning in caught)
        tests = fit(right, data).species_tests()
    clear = tests["coef"][tests["pvalue_adj"] < 0.05]
    assert ((clear > 0).sum(), (clear < 0).sum()) == (up, down)


def blooming(seed=0):
    """Return shares in which t0 blooms in arm b, and t1 rises by less than the total does."""
    data = reads(seed, 120, 60, share=0, dominant=0)
    counts, rng = data["counts"], np.random.default_rng(seed)
    rise = np.outer(data["arm"] == "b", np.r_[np.log(5), 1, np.zeros(58)])
    rates = np.exp(rise) * counts.assign(t0=40 * counts.mean(axis=1) * rng.lognormal(1, 0.2, 120))
    data["counts"] = pd.DataFrame(rng.poisson(rates / rates.sum(axis=1).to_numpy()[:, None] * 2e4))
    return data | {"counts": data["counts"].add_prefix("t"), "b": data["arm"] == "b"}


@pytest.mark.filterwarnings("ignore:.*shift the same way")
@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("b + z", {}),
        ("arm", {"block_size": 2}),
        ("b * z + (1 | mouse)", {}),
        ("b + z", {"cov_type": "cluster", "groups": "mouse"}),
    ],
)
def test_the_share_columns_are_the_fit_with_total_reads(right, options):
    data, variable = blooming(), right.split()[0]
    data["counts"].loc[data["b"], "t5"] = 0
    blocks = {"block_size": options.pop("block_size", 1)}
    model = PLN.from_formula(f"counts ~ {right}", data, compositional=True, **blocks)
    found, totals = model.fit(**options), data["counts"].sum(axis=1)
    plain = PLN.from_formula(f"counts ~ {right}", data, exposure=totals, block_size=1).fit(
        **options
    )
    assert found.common_shift.min() < -0.8
    tests, expected = found.species_contrasts(variable), plain.species_contrasts(variable)
    np.testing.assert_allclose(tests["coef_share"], expected["coef"], atol=1e-3)
    np.testing.assert_allclose(
        *np.log([tests["pvalue_adj_share"], expected["pvalue_adj"]]), 0.01, 0.01
    )


def test_a_verdict_that_depends_on_the_reference_is_noted_everywhere(tmp_path):
    data = blooming()
    data["counts"]["t1"] = np.random.default_rng(0).binomial(
        data["counts"]["t1"], 1 - 0.3 * data["b"]
    )
    found = fit("b", data)
    tests = found.species_tests().loc["b"]
    assert tests.loc["t1", "coef"] > 0 > tests.loc["t1", "coef_share"]
    assert (tests.loc["t1", ["pvalue_adj", "pvalue_adj_share"]] < 0.05).all()
    assert tests["note"].iloc[:2].tolist() == [
        "",
        "depends on the reference: its share is clearly lower",
    ]
    n, n_shares = (tests[["pvalue_adj", "pvalue_adj_share"]] < 0.05).sum()
    assert n < 5 < 50 < n_shares
    assert f"{n} of 60 Species ({n_shares} as Shares)" in str(found.summary())
    assert "rings" in found.plot_species().axes[0].get_xlabel()

    data["counts"].assign(b=data["b"].map({True: "sick", False: "healthy"})).to_csv(
        tmp_path / "t.csv"
    )
    arguments = ["--formula", "t0:t59 ~ b", "--compositional", "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "t.csv"), *arguments]) == 0
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{n} of 60 ({n_shares} as shares of the reads)" in report
    assert "its share is clearly higher in healthy" in report


@pytest.mark.parametrize("block_size", [1, 2])
def test_counts_are_drawn_at_a_common_depth_and_never_shifted(block_size):
    data = blooming()
    totals = data["counts"].sum(axis=1)
    ax = fit("b", data, block_size=block_size).plot_counts("t0", "b").axes[0]
    expected = with_totals("b", data).plot_counts("t0", "b").axes[0]
    heights = np.concatenate([points.get_offsets()[:, 1] for points in expected.collections])
    assert heights.max() <= totals.median()
    for ours, theirs in zip(ax.collections, expected.collections, strict=True):
        np.testing.assert_allclose(ours.get_offsets()[:, 1], theirs.get_offsets()[:, 1], 0.05)


def test_a_missing_count_does_not_shrink_its_rows_depth():
    data = reads(p=30, share=0, dominant=4)
    whole = np.log(PLN.from_formula("counts ~ z", data, compositional=True).exposure[:, 0])
    data["counts"] = data["counts"].astype(float)
    data["counts"].loc[::2, "t15"] = np.nan
    gaps = np.log(PLN.from_formula("counts ~ z", data, compositional=True).exposure[:, 0]) - whole
    assert abs(gaps[::2].mean() - gaps[1::2].mean()) < 0.2  # plain totals are 0.7 apart


def test_building_a_model_fits_nothing_and_no_fit_is_repeated(monkeypatch):
    calls, maximise = [], species._maximise

    def counted(*arguments):
        calls.append(np.isnan(arguments[-1]).any(axis=1).sum())  # those without a start
        return maximise(*arguments)

    monkeypatch.setattr(species, "_maximise", counted)
    data = blooming() | {"time": pd.Series(np.arange(120) // 6)}
    model = PLN.from_formula("counts ~ b + temporal(time)", data, compositional=True)
    assert calls == []
    found = model.fit()
    assert sum(calls) == 60
    assert model.loglike(found.params) == pytest.approx(found.llf, abs=0.01)
    calls.clear()
    pd.testing.assert_series_equal(model.fit().params, found.params)
    assert calls == []
    fresh = PLN.from_formula("counts ~ b + temporal(time)", data, compositional=True)
    assert fresh.loglike(found.params) == pytest.approx(found.llf, abs=0.01)


@pytest.mark.parametrize("random", ["", "+ (1 | mouse)"])
def test_the_level_and_the_effects_in_a_rich_design(random):
    data = reads(n=96, p=300, between=0.5 * bool(random))
    data["counts"] = data["counts"].mask(
        np.isnan(with_gaps(np.random.default_rng(0), data["counts"]))
    )
    data["counts"].loc[data["arm"] == "c", "t100"] = 0
    found = fit(f"arm * C(day) + z {random}", data, exposure="total")
    tables = found.species_contrasts("arm"), found.species_contrasts("arm", by="day")
    for table in (tables[0].loc["b vs a"], tables[1].loc["b vs a | day = 1"]):
        assert 0.015 < (table["pvalue"][90:] < 0.05).mean() < 0.09
        assert table["coef"][:90].mean() == pytest.approx(-1.6, abs=0.1)
    slopes = found.species_tests("z")
    assert 0.015 < (slopes["pvalue"][:210] < 0.05).mean() < 0.09
    assert slopes["coef"][210:].mean() == pytest.approx(0.6, abs=0.05)
    assert tables[0].loc[("c vs a", "t100"), "coef"] == -np.inf


@pytest.mark.filterwarnings("ignore:There is no typical")
def test_few_taxa_hold_the_level_and_have_wider_intervals():
    tables = [fit("arm + z", reads(seed, 48, 10)).species_contrasts("arm") for seed in range(60)]
    assert np.mean([table.loc["b vs a", "pvalue"][3:] < 0.05 for table in tables]) < 0.075
    data = reads(0, 48, 10)
    found = fit("arm + z", data, exposure="total")
    known = found.model.exog @ found.common_shift.to_numpy()
    plain = fit("arm + z", data, exposure="total", offset=known, compositional=False, block_size=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for table in (lambda x: x.species_tests("z"), lambda x: x.coef_table().xs("z", level=1)):
            widths = [table(x)["upper"] - table(x)["lower"] for x in (found, plain)]
            assert (widths[0] / widths[1]).between(1.02, 2).all()
    difference = "t0:z - t1:z"  # the centre's error cancels
    assert found.t_test(difference).sd == pytest.approx(plain.t_test(difference).sd)


@pytest.mark.filterwarnings("ignore:There is no typical")
def test_a_contrast_without_a_typical_taxon_spoils_no_other():
    data, taxa = reads(n=90, p=60, share=0), np.arange(60)
    kept = np.where(np.outer(data["arm"] == "b", taxa < 18), 0.2, 1)
    kept *= np.where(np.outer(data["arm"] != "c", taxa >= 42), 0.2, 1)
    data["counts"] = np.random.default_rng(0).binomial(data["counts"], kept)
    table = fit("arm", data).species_contrasts("arm")["coef"].unstack(0, sort=False)
    assert table[18:42].mean().abs().max() < 0.12


def test_only_a_common_shift_changes(tmp_path):
    data = reads(p=40)
    found = fit("arm + z", data, exposure="total")
    plain = fit("arm + z", data, exposure="total", compositional=False, block_size=1)
    np.testing.assert_allclose(found.coef.add(found.common_shift, axis=0), plain.coef, atol=1e-4)
    assert found.common_shift["Intercept"] == 0 == plain.common_shift.abs().sum()
    assert found.common_shift["arm[T.b]"] > 0.1
    new = pd.DataFrame({"arm": ["b"], "z": 2, "total": 1000})
    found.save(tmp_path / "fit.pln")
    for other in (found, pln_cl.load(tmp_path / "fit.pln")):
        np.testing.assert_allclose(other.predict(new), plain.predict(new), rtol=1e-3)
        np.testing.assert_allclose(other.fittedvalues, plain.fittedvalues, rtol=1e-3)
        pd.testing.assert_frame_equal(other.coef_table(), found.coef_table())
        pd.testing.assert_frame_equal(other.species_tests(), found.species_tests())


def test_neither_coding_nor_blocks_nor_a_biased_exposure_matter():
    data = reads(p=20)
    expected = fit("arm * day + z", data, exposure="total").species_contrasts("arm", by="day")
    biased = data["total"] * np.exp(data["z"] + 2 * (data["arm"] == "b"))
    for other in (
        fit("0 + C(arm, Helmert) * scale(day) + I(z / 9)", data, exposure="total"),
        fit("arm * day + z", data, exposure="total", block_size=3),
    ):
        found = other.species_contrasts("arm", by="day")
        np.testing.assert_allclose(found[["coef", "upper"]], expected[["coef", "upper"]], atol=0.01)
    # The exposure is the reference, so with few taxa the shift is drawn a little towards it.
    found = fit("arm * day + z", data, exposure=biased).species_contrasts("arm", by="day")
    assert (found["coef"] - expected["coef"]).abs().max() < 0.3


def test_without_a_formula_or_an_exposure():
    data = reads(p=30)
    dummies = pd.get_dummies(data["arm"]).astype(float).assign(z=data["z"])
    found = PLN(data["counts"], dummies, compositional=True).fit()
    assert len(found.model.blocks) == 30
    formula = fit("arm + z", data)
    np.testing.assert_allclose(formula.predict(data), formula.predict(exposure=1))
    assert np.corrcoef(np.log(found.model.exposure[:, 0]), np.log(data["total"]))[0, 1] > 0.8
    assert abs(found.species_tests("b - a")["coef"][9:].mean()) < 0.15


@pytest.mark.parametrize("p", [12, 30])
def test_correlations_lose_what_all_taxa_share(p):
    data = reads(n=300, p=p, share=0, dominant=6)
    with pytest.warns(ValueWarning, match="correlations are positive.*compositional=True"):
        fit("z", data, exposure="total", compositional=False).corr_table()
    data["counts"]["t1"] = np.random.default_rng(0).poisson(2 * data["counts"]["t0"] + 1)
    table = fit("z", data, exposure="total", block_size=3).corr_table(adjust="fdr_bh")
    assert table["coef"].iloc[0] > 0.8
    assert abs(table["coef"].iloc[1:].mean()) < 0.03
    assert (table["pvalue_adj"].iloc[2 * p :] < 0.05).mean() <= 0.02


def test_warnings_name_the_switch():
    data = reads(p=40, share=0)
    with pytest.warns(ValueWarning, match="no exposure is given.*compositional=True"):
        fit("arm", data, compositional=False, block_size=1)
    data["counts"]["t0"] *= np.where(data["arm"] == "b", 200, 1)
    found = fit("arm", data, exposure=data["counts"].sum(axis=1), compositional=False, block_size=1)
    with pytest.warns(ValueWarning, match="shift the same way.*compositional=True"):
        found.species_tests()


def test_it_says_where_no_taxon_is_typical():
    with pytest.warns(ValueWarning, match="4 taxa there are too few"):
        fit("arm", reads(p=4))
    with pytest.warns(ValueWarning, match="no typical taxon"):
        fit("arm + z", reads(p=60, share=0.5)).species_tests("z")
    with pytest.raises(ValueError, match="there is one"):
        fit("arm", reads(p=1, share=0))


@pytest.mark.parametrize(
    ("name", "formula", "exposure"),
    [
        ("barents.csv", "Re_hi:Tr_spp ~ Depth + Latitude", None),
        ("barents.csv", "Re_hi:Tr_spp ~ Depth + Latitude", "Effort"),
        ("mollusk.csv", "Bit:Vea ~ season", None),
        ("ants.csv", "counts ~ 1", None),
        ("ants.csv", "counts ~ 1", "reads"),
    ],
)
def test_field_surveys_are_not_taken_for_reads(external, name, formula, exposure):
    data = pd.read_csv(external(name))
    counts = data.loc[:, "reads":].iloc[:, 1:] if "reads" in data else None  # noqa: F841
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = PLN.from_formula(formula, data, exposure=exposure).fit()
        found.species_tests(), found.corr_table()
    assert not any("compositional" in str(warning.message) for warning in caught)


def test_the_command_line(tmp_path, capsys):
    data = reads(p=30)
    data["counts"].assign(arm=data["arm"], z=data["z"]).to_csv(tmp_path / "t.csv", index=False)
    arguments = ["--formula", "t0:t29 ~ arm + z", "--compositional", "--out", str(tmp_path)]
    assert main(["fit", str(tmp_path / "t.csv"), *arguments]) == 0
    assert capsys.readouterr().err == ""
    written = pd.read_csv(tmp_path / "species.csv")
    np.testing.assert_allclose(written["pvalue"], fit("arm + z", data).species_tests()["pvalue"])
    assert "relative to the majority" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.CompositionWarning")
@pytest.mark.parametrize("right", ["treated + z", "treated + z + (1 | cage)"])
def test_a_dominant_taxon_is_no_better_known_than_a_minor_one(right):
    """Both have one spread, though the share of the first is pressed against one."""
    rng, n = np.random.default_rng(0), 120
    data = {"treated": np.arange(n) % 2, "z": rng.normal(size=n), "cage": np.arange(n) // 4}
    true = rng.lognormal(0, 0.4, (n, 40))
    true[:, 0] *= 50 * 5.0 ** data["treated"]
    counts = rng.multinomial(50_000, true / true.sum(axis=1, keepdims=True)).astype(float)
    counts[::15, 1] = np.nan
    results = fit(right, data | {"counts": pd.DataFrame(counts)})
    row = results.species_tests("treated").iloc[0]
    assert row["coef"] > row["coef_share"] + 1
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.98 * 0.4 * np.sqrt(4 / n), rel=0.25)
