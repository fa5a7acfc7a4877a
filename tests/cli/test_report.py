"""The report and contrasts.csv: one verdict, in the user's words."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import pln_cl
from pln_cl._cli import main

FORMULA = 'up:rare ~ Q("body-site") * C(day) + z + I(z**2)'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rng, row, path = np.random.default_rng(0), np.arange(72), tmp_path_factory.mktemp("report")
    site = np.array(["<i>palm", "=gut", "tongue"])[row % 3]
    data = pd.DataFrame({"body-site": site, "day": row // 36 * 82, "z": rng.normal(9, 1, 72)})
    logs = 3 + np.outer(site == "tongue", [2, -2, 0, 0]) + rng.normal(0, 0.3, (72, 4))
    data[["up", "down", "flat", "rare"]] = rng.poisson(np.exp(logs))
    data.loc[site == "=gut", "rare"] = 0
    data.to_csv(path / "table.csv", index=False)
    options = ["--reference", "body-site==gut", "--reference", "day=82", "--min-prevalence", "0.1"]
    arguments = ["fit", str(path / "table.csv"), "--formula", FORMULA, "--out", str(path)]
    assert main([*arguments, *options, "--pairwise", "--block-size", "1"]) == 0
    return path


def text_of(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


@pytest.mark.filterwarnings("ignore")
def test_the_files_agree_with_the_library(folder):
    written = pd.read_csv(folder / "contrasts.csv", index_col=[0, 1, 2])
    fit = pln_cl.load(folder / "fit.pln")
    expected = fit.species_contrasts("body-site", by="day", pairwise=True)
    found = written.loc["body-site"].loc[expected.index]
    np.testing.assert_allclose(
        found[["coef", "pvalue_adj"]], expected[["coef", "pvalue_adj"]], 1e-4
    )
    average = written.loc["body-site"].loc["tongue vs =gut"]
    assert average["direction"].tolist()[:2] == ["higher in tongue", "higher in =gut"]
    assert average.loc["up", "fold_change"] == pytest.approx(np.exp(2), rel=0.25)
    assert 'Q("body-site")[T.tongue]:C(day)[T.0]' in fit.coef.index
    assert "z, I(z ** 2)" in set(pd.read_csv(folder / "species.csv")["term"])
    for _, rows in pd.read_csv(folder / "coefficients.csv").dropna().groupby("term"):
        assert rows["pvalue_adj"].max() == pytest.approx(rows["pvalue"].max())


def test_the_report_says_what_was_compared_and_which_way(folder):
    text, page = text_of(folder), (folder / "report.html").read_text(encoding="utf-8")
    rows = pd.read_csv(folder / "contrasts.csv").query("contrast == 'tongue vs =gut | day = 82'")
    up, down = (((sign * rows["coef"] > 0) & (rows["pvalue_adj"] < 0.05)).sum() for sign in (1, -1))
    assert f"tongue vs =gut, where day = 82 {up} higher in tongue {down} higher in =gut" in text
    assert re.search(r"down higher in =gut [6-9]\.?\d*-fold [\d.]+ to [\d.]+", text)
    assert re.search(
        r"rare higher in tongue no limit at least [\d,]+ .{,30} never seen in =gut", text
    )
    assert "Does abundance differ by body-site, averaged over day? " in text
    assert "Does the effect of body-site depend on day?" in text
    assert "Does abundance change with z? 0 of 4" in text
    assert not re.search(r"\[T\.|Q\(|Separation", text.replace(FORMULA, ""))
    assert 'class="warning"' not in page
    assert "<i>" not in page
    assert all(path.name in text for path in folder.glob("*.csv") if path.name != "table.csv")
    methods = text.rpartition("Methods")[2]
    for part in ("table.csv", "10% of", "not normalised", FORMULA, "likelihood ratio", "Stoehr"):
        assert part in methods
    assert pln_cl.__version__ in methods


@pytest.mark.parametrize(
    ("reference", "message"),
    [("body-site=toe", "has no level 'toe'"), ("site=gut", "not among"), ("z=9", r"write C\(z\)")],
)
def test_a_wrong_reference_is_refused(folder, capsys, reference, message):
    arguments = ["--formula", FORMULA, "--out", str(folder / "no"), "--reference", reference]
    assert main(["fit", str(folder / "table.csv"), *arguments]) == 1
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("C(day) / z", "Does z matter, at any value of day?"),
        ("C(day) + I(z.rank())", "Does abundance differ by day?"),
        ("log(z)", "fold change when z doubles"),
    ],
)
def test_other_formulas(folder, tmp_path, right, expected):
    arguments = ["--formula", f"up ~ {right}", "--out", str(tmp_path)]
    assert main(["fit", str(folder / "table.csv"), *arguments]) == 0
    assert expected in text_of(tmp_path)
