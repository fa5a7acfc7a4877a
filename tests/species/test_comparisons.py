"""compare=, differences of differences, and the peers' tutorials."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pln_cl
from pln_cl import PLN
from pln_cl._formula.grid import Variable
from pln_cl._results.species.comparisons import WAYS, of_levels
from pln_cl._results.species.contrasts import contrasts
from pln_cl.exceptions import InterpretationWarning

REFERENCE = Path(__file__).parents[1] / "reference"
STAGES = ["egg", "larva", "pupa", "adult"]


def impact(seed=0):
    """Return a study in which "hit" falls fourfold at the farm, beyond a doubling everywhere."""
    rng = np.random.default_rng(seed)
    cells = [(z, f"{z}{k}", y) for z in ("N", "S", "WF") for k in range(16) for y in (2003, 2010)]
    data = pd.DataFrame(cells, columns=["zone", "station", "year"])
    data["stage"], data["x"] = rng.choice(STAGES, 96), rng.normal(size=96)
    after, station = data.year == 2010, np.repeat(rng.normal(0, 0.5, 48), 2)
    for name, effect in {
        "hit": -np.log(4) * (after & (data.zone == "WF")),
        "same": 0,
        "grows": 0.5 * data.stage.map(STAGES.index),
    }.items():
        logs = 4 + np.log(2) * after + effect + station + rng.normal(0, 0.2, 96)
        data[name] = rng.poisson(np.exp(logs))
    return data


def fit(right, data):
    return PLN.from_formula(f"hit:grows ~ {right}", data, block_size=1).fit()


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.DesignWarning")
@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.FormulaWarning")
def test_the_weights_against_emmeans_also_where_it_has_no_estimate():
    data = pd.read_csv(REFERENCE / "contrast_weights_data.csv").assign(count=np.arange(63) % 5)
    expected = pd.read_csv(REFERENCE / "contrast_weights.csv")
    for (case, formula), rows in expected.groupby(["case", "formula"]):
        used = data[~data.gap] if formula == "gap" else data
        model = PLN.from_formula("count ~ " + formula.replace("gap", "zone * year + x"), used)
        grid, coef = model._spec.grid({}), np.linalg.lstsq(model.exog, used.y)[0]
        (term, *by, way), find = case.split(), grid.variables.get
        variables, by = list(map(find, term.split(":"))), list(map(find, by[1:]))
        found = contrasts(grid, variables, by, ways={variables[0].name: [way]})
        estimates = [(x.weights @ coef).item() for x in found]
        np.testing.assert_allclose(
            np.sort(estimates), np.sort(rows["estimate"]), atol=1e-9, err_msg=f"{case}: {formula}"
        )


@given(st.integers(2, 9), st.sampled_from(WAYS), st.floats(-5, 5))
def test_every_way_ignores_a_constant_and_reads_a_line(k, way, slope):
    variable = Variable("v", np.arange(k), tuple("abcdefghi"[:k]))
    for one in of_levels(variable, way, 0):
        assert sum(one.weights.values()) == pytest.approx(0)
        if way in ("trend", "successive"):
            found = sum(slope * place * weight for place, weight in one.weights.items()) / one.per
            assert found == pytest.approx(slope)


@pytest.mark.parametrize("right", ["zone * C(year)", "year * zone", "C(zone, Sum) * C(year)"])
def test_a_difference_of_differences_has_words_and_a_size(right):
    data = impact()
    data.loc[::11, "hit"] = np.nan
    results = fit(f"{right} + x + (1 | station)", data)
    table = results.species_contrasts("zone:year")
    assert table.index.unique(0).tolist() == [f"{z} vs N, in 2010 vs 2003" for z in ("S", "WF")]
    rest = results.species_contrasts("zone:year", compare="rest")
    hit, same = (rest.loc["WF vs the rest, in 2010 vs 2003", x] for x in ("hit", "same"))
    changes = np.log(data.pivot(index=["zone", "station"], columns="year", values="hit")).diff(
        axis=1
    )
    north, south, farm = changes[2010].groupby("zone").mean()
    assert hit["coef"] == pytest.approx(farm - (north + south) / 2, abs=0.05)
    assert hit["upper"] < -np.log(2)
    assert same["lower"] < 0 < same["upper"]
    turned = results.species_contrasts("zone:year", reference={"zone": "WF", "year": 2010})
    np.testing.assert_allclose(
        turned.loc["N vs WF, in 2003 vs 2010", ["coef", "pvalue"]],
        table.loc["WF vs N, in 2010 vs 2003", ["coef", "pvalue"]],
        rtol=0.02,
    )


def test_slopes_differ_between_levels_and_three_factors_cross():
    results = fit("zone * C(year) * x", impact())
    slopes = results.species_contrasts("x", by="zone")["coef"]
    found = results.species_contrasts("zone:x").loc["S vs N, in the slope of x", "coef"]
    np.testing.assert_allclose(found, slopes["x | zone = S"] - slopes["x | zone = N"], atol=1e-6)
    three = results.species_contrasts("zone:year:x").index.unique(0)
    assert three[0] == "S vs N, in 2010 vs 2003, in the slope of x"


@pytest.mark.parametrize("code", ["stage", "C(stage, Treatment('pupa'))"])
@pytest.mark.parametrize("ordered", [True, False])
def test_levels_keep_their_order(code, ordered):
    data = impact()
    data["stage"] = pd.Categorical(data.stage, [*STAGES, "unused"], ordered=ordered)
    results = fit(f"{code} + C(year) + (1 | station)", data)
    steps = results.species_contrasts("stage", compare="successive").xs("grows", level=1)
    assert steps.index.tolist() == ["larva vs egg", "pupa vs larva", "adult vs pupa"]
    assert steps["mean_b"].iloc[0] == pytest.approx(data.grows[data.stage == "egg"].mean())
    trend = results.species_contrasts("stage", compare="trend").loc["trend", "grows"]
    assert 0.4 < trend["lower"] < 0.5 < trend["upper"] < 0.6


@pytest.mark.parametrize(
    ("levels", "is_doubtful"),
    [
        (["low", "medium", "high", "top"], True),
        (["day 1", "day 2", "day 10", "day 20"], True),
        (["T1", "T2", "T3", "T4"], False),
        ([-7, 0, 2, 12], False),
    ],
)
def test_an_order_that_nobody_chose_is_questioned(levels, is_doubtful):
    data = impact().assign(stage=np.resize(levels, 96))
    results = fit("C(stage)", data)
    if is_doubtful:
        with pytest.warns(InterpretationWarning, match="alphabetical order"):
            results.species_contrasts("stage", compare="trend")
    else:
        assert len(results.species_contrasts("stage", compare="trend")) == 3


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("zone", {"compare": "each"}, "compare must be one of"),
        ("zone", {"compare": "rest", "pairwise": True}, "disagree"),
        ("zone", {"compare": "rest", "reference": "N"}, "has no reference"),
        ("x", {"compare": "trend"}, "is a number"),
        ("zone:x", {}, r"Write zone \* x"),
        ("zone:zone", {}, "twice"),
        ("zone:x", {"by": "x"}, "another variable"),
        ("zone", {"reference": {"x": 1}}, "does not compare"),
    ],
)
def test_mistakes(term, options, message):
    with pytest.raises(ValueError, match=message):
        fit("zone + x", impact()).species_contrasts(term, **options)


def tutorial(study, external):
    if study == "spider":
        formula = "Alopacce:Zoraspin ~ soil_dry + I(soil_dry**2)"
        results = PLN.from_formula(formula, pd.read_csv(external("spider.csv")), block_size=1).fit()
        return pd.concat({"optimum": results.species_optima("soil_dry")})["optimum"]
    if study == "windfarms":
        data, formula = pd.read_csv(external("windfarms.csv")), "Zone * C(Year) + (1 | Station)"
        results = PLN.from_formula(f"Torsk + Oxsimpa ~ {formula}", data).fit()
        return results.species_contrasts("Zone:Year", compare="rest")["coef"]
    if study == "infants":
        data = pd.read_csv(external("infant_diet_he.csv.gz"))
        formula = "otu3 + otu18 ~ diet + C(month) + (1 | subject)"
        results = PLN.from_formula(formula, data, exposure="reads", block_size=1).fit()
        ways = (results.species_contrasts("month", compare=x) for x in ("trend", "successive"))
        return pd.concat(ways)["coef"]
    data = pln_cl.read_table(external("hmp2_shares.csv.gz"), totals="reads")
    left = "Faecalibacterium_prausnitzii + Blautia_wexlerae + Bacteroides_uniformis"
    right, by = "diagnosis + diagnosis:dysbiosis", "diagnosis"
    if study == "crohn":
        data, right, by = data[data.diagnosis == "CD"], "dysbiosis", None
    formula = f"{left} ~ {right} + antibiotics + (1 | subject)"
    results = PLN.from_formula(formula, data, exposure="reads", block_size=1).fit()
    return results.species_contrasts("dysbiosis", by=by, reference="none")["coef"]


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.PLNWarning")
@pytest.mark.parametrize("study", ["hmp2", "crohn", "windfarms", "infants", "spider"])
def test_real_studies_against_glmmtmb_and_emmeans(external, study):
    """glmmTMB's Laplace approximation is itself off where a species has many zeros."""
    expected = pd.read_csv(REFERENCE / "tutorials_glmmtmb.csv", index_col=[0, 2, 1]).sort_index()
    expected = expected.loc[study]
    gaps = (tutorial(study, external)[expected.index] - expected["estimate"]) / expected["se"]
    assert gaps.abs().max() < 0.25


@pytest.mark.parametrize("words", [("before", "after"), ("Pre", "Post"), ("pre-op", "post-op")])
def test_a_change_runs_forwards_in_time(words):
    data = impact().assign(period=np.resize(words, 96))
    found = fit("zone * period", data).species_contrasts("zone:period")
    assert found.loc[(f"WF vs N, in {words[1]} vs {words[0]}", "hit"), "upper"] < -0.5


@pytest.mark.parametrize(
    ("labels", "is_doubtful"),
    [
        (["10/2020", "11/2020", "12/2020", "01/2021"], True),
        (["Q2 2020", "Q3 2020", "Q4 2020", "Q1 2021"], True),
        (["2020-10", "2020-11", "2020-12", "2021-01"], False),
        (["01/2020", "02/2020", "03/2020", "04/2020"], False),
        (["10-19", "20-29", "30-39", "40-49"], False),
    ],
)
def test_labels_with_several_numbers_are_in_order_only_if_the_year_leads(labels, is_doubtful):
    data = impact()
    results = fit(
        "C(visit)", data.assign(visit=data.stage.map(dict(zip(STAGES, labels, strict=True))))
    )
    if is_doubtful:
        with pytest.warns(InterpretationWarning, match="alphabetical"):
            results.species_contrasts("visit", compare="trend")
    else:
        assert results.species_contrasts("visit", compare="trend")["lower"].iloc[2] > 0.2


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.SmallSampleWarning")
def test_the_report_names_a_discovery_that_one_empty_control_decides(tmp_path):
    data = impact()
    data["same"] *= (data.zone != "S") | (data.year == 2010)
    pln_cl.Report(tmp_path, compare="rest").write(fit("zone * C(year)", data))
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "Take care with 'same' in WF vs the rest, in the change" in page
    assert "Take care with 'hit'" not in page
