"""compositional=True: effects relative to the typical taxon, and the warnings that name it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._cli import main
from pln_cl._inference.centre import typical

pytestmark = pytest.mark.filterwarnings("ignore:Separation", "ignore:The latent spread")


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


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-5, 5), st.sampled_from([0.01, 0.1, 0.3]))
def test_the_centre_follows_the_majority(seed, centre, error):
    rng = np.random.default_rng(seed)
    errors = error * rng.uniform(0.5, 2, 100)
    estimates = rng.normal(centre - 1.5 * (np.arange(100) < 35), errors)
    found, variance = typical(estimates, errors)
    assert abs(found - centre) < 5 * np.sqrt(variance) < 2 * error
    assert typical(-estimates, errors) == pytest.approx((-found, variance))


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
        for table in (lambda x: x.species_tests("z"), lambda x: x.coef_table(intercept=False)):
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
        fit("arm * day + z", data, exposure=biased),
    ):
        found = other.species_contrasts("arm", by="day")
        np.testing.assert_allclose(found[["coef", "upper"]], expected[["coef", "upper"]], atol=0.01)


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
    assert "relative to the typical taxon" in (tmp_path / "report.html").read_text(encoding="utf-8")
