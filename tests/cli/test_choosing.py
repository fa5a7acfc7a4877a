"""--where, --id, --missing, --totals and --compare."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import pln_cl
from pln_cl._cli.entry import main
from pln_cl._cli.where import matching
from pln_cl.exceptions import InterpretationWarning

ABOUT = pd.DataFrame(
    {
        "body-site": ["gut", "left palm", "gut", "it's", None],
        "age": [1, 20, np.nan, 40, -5],
        "ill": [True, False, True, False, True],
        "day": ["2024-01-05 09:00", "2024-02-01", "2023-12-31", None, "2024-03-01"],
        "packed": [20240105, 20240201, 20231231, 20240301, 20240301],
        "size": pd.Categorical(list("SMLSL"), list("SML"), ordered=True),
    }
)


@pytest.mark.filterwarnings("ignore:Kept the")
@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("body-site == gut", [0, 2]),
        ("`body-site`='left palm'", [1]),
        ("Q('body-site') != left palm", [0, 2, 3]),
        ('body-site == "it\'s"', [3]),
        ("body-site %in% c('gut', 'left palm') & age>=20", [1]),
        ("body-site not in [gut]", [1, 3]),
        ("not (age < 10 or ill == TRUE)", [1, 3]),
        ("age == 40 or age < 10 and ill == true", [0, 3, 4]),
        ("age > -6e0 && age != 20.0", [0, 3, 4]),
        ("day >= 2024-01-05", [0, 1, 4]),
        ("day <= 2024-01-05", [0, 2]),
        ("day == 2024-01-05", [0]),
        ("packed < 2024-02-01", [0, 2]),
        ("size >= M", [1, 2, 4]),
    ],
)
def test_where(text, rows):
    assert np.flatnonzero(matching(ABOUT, [text])).tolist() == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("body-site != Gut", "Did you mean 'gut'"),
        ("agee > 3", "Did you mean 'age'"),
        ("age > old", "holds numbers"),
        ("age > 100", "none of the 5"),
        ("body-site > gut", "no order"),
        ("age", "cannot be read"),
        ("1 < age < 3", "is no column"),
        ("age > 1 < 3", "cannot be read at '<'"),
        ("age.map(print) == 1", "is no column"),
        ("age == open('marker', 'w')", "holds numbers"),
        ("", "cannot be read"),
    ],
)
def test_where_refuses(text, message):
    with pytest.raises(ValueError, match=message):
        matching(ABOUT, [text])


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, n = np.random.default_rng(0), 72
    about = pd.DataFrame(
        {
            "barcode": [f"b{i}" for i in range(n)],
            "sample": [f"{i:03}" for i in range(n)],
            "zone": np.repeat(["north", "south", "farm"], 24),
            "month": np.resize([2, 4, 12], n),
            "period": np.resize(["before", "after"], n),
            "x": rng.uniform(0, 10, n).round(1),
            "reads": rng.integers(20_000, 60_000, n),
        }
    )
    logs = rng.normal([0, 0, 0, 5], 0.2, (n, 4))
    logs[:, 0] += np.log(4) * ((about.zone == "farm") & (about.period == "after"))
    logs[:, 1] -= (about.x - 4) ** 2 / 10
    shares = pd.DataFrame(np.exp(logs), about["sample"], list("abcd"))
    (100 * shares.div(shares.sum(axis=1), axis=0)).round(5).to_csv("shares.csv")
    about.iloc[::-1].to_csv("about.csv", index=False)
    return about


def run(right, *options):
    start = "fit shares.csv --covariates about.csv --id sample --out out --block-size 1"
    return main([*start.split(), "--formula", f"counts ~ {right}", *options])


def report():
    with open("out/report.html", encoding="utf-8") as page:
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", page.read())).split())


@pytest.mark.parametrize("reference", ["--reference period=before", ""])
def test_an_impact_study_from_percentages(files, capsys, reference):
    assert run("zone") == 1
    assert "--totals" in capsys.readouterr().err
    options = f"--totals reads --compare rest {reference}"
    assert run("period * zone", *options.split()) == 0
    text, table = report(), pd.read_csv("out/contrasts.csv", index_col=[0, 1, 2]).sort_index()
    row = table.loc["zone:period", "farm vs the rest, in after vs before", "a"]
    assert row["size_lower"] < 4 < row["size_upper"] < 6
    assert row["mean_a"] / row["mean_a_ref"] == pytest.approx(4, rel=0.2)
    assert "farm vs the rest, in the change from period before to after" in text
    assert re.search(r"a rose more or fell less in farm abundance .{,70}-fold \(", text)
    assert "percentages, which were turned into counts with each sample's total reads" in text
    assert "in place of *" not in text
    exposure = pln_cl.load("out/fit.pln").model.exposure[:, 0]
    np.testing.assert_array_equal(exposure, files["reads"])


def test_some_samples_with_codes_for_gaps_a_trend_and_a_curve(files, capsys):
    about = files.astype({"x": object})
    about.loc[[0, 1, 2], "x"], about.loc[[2, 3], "month"] = "not known", -999
    about.to_csv("about.csv", index=False)
    options = ["--totals=1e5", "--compare=trend,successive", "--reference=month=4"]
    options += ["--missing", "-999,not known", "--where", "zone != farm"]
    assert run("C(month) + zone + x + I(x**2)", *options) == 0
    assert "Dropped 4 of 48 rows with a missing value in 'x' (3), 'month' (2)" in report()
    assert "samples where zone != farm" in report()
    table = pd.read_csv("out/contrasts.csv")
    names = ["trend", "4 vs 2", "12 vs 4", "2 vs 4", "south vs north"]
    assert table["contrast"].unique().tolist() == names
    optimum = pd.read_csv("out/optima.csv", index_col="species").loc["b"]
    assert optimum["lower"] < 4 < optimum["upper"] < 4.5
    assert f"b {optimum['optimum']:.2f} {optimum['lower']:.2f} to" in report()


def test_a_control_is_compared_with_each_treated_cell(files):
    files.assign(month=files.month * (files.zone != "north")).to_csv("about.csv", index=False)
    assert run("zone * C(month)", "--totals", "reads") == 0
    assert "farm at month = 12 vs north" in report()
    assert "no site has zone = 'farm' and month = 0" in report()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--id zone", "repeats 'farm'"),
        ("--id sampel", "Did you mean 'sample'"),
        ("--totals zone", "number of reads"),
        ("--compare x=trend", "is a number"),
        ("--where zone==farm", "the terms are then x"),
        ("--round", "Leave out round"),
    ],
)
def test_mistakes(files, capsys, options, message):
    assert run("zone + zone:x", "--totals", "reads", *options.split()) == 1
    assert message in capsys.readouterr().err


def test_a_reference_does_not_upset_a_saved_fits_trend(files):
    assert run("C(month)", "--totals", "reads", "--reference", "month=4") == 0
    with pytest.warns(InterpretationWarning, match="its reference first: '4', '2', '12'"):
        pln_cl.load("out/fit.pln").species_contrasts("month", compare="trend")

    pytest.importorskip("pyarrow")
    ages = pd.Categorical.from_codes(np.arange(72) % 3, ["young", "grown", "old"], ordered=True)
    counts = np.random.default_rng(0).poisson(20 * 2.0**ages.codes)
    pd.DataFrame({"age": ages, "y": counts}).to_parquet("t.parquet")
    assert main(["fit", "t.parquet", "--formula=y ~ age", "--reference=age=old", "--out=out"]) == 0
    assert "young vs old" in pd.read_csv("out/contrasts.csv")["contrast"].tolist()
    found = pln_cl.load("out/fit.pln").species_contrasts("age", compare="trend")
    assert found["coef"].item() == pytest.approx(np.log(2), abs=0.05)
