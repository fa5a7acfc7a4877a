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
    assert re.search(r"down higher in =gut abundance .{,30} [6-9]\.?\d*-fold \([\d.]+ to ", text)
    assert re.search(r"rare higher in tongue presence 100% vs 0% \d+ vs 0 \S+ yes never seen", text)
    assert "Does abundance differ by body-site, averaged over day? " in text
    assert "Does the effect of day depend on body-site?" in text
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
        ("log(z)", "typical sample when z doubles"),
    ],
)
def test_other_formulas(folder, tmp_path, right, expected):
    arguments = ["--formula", f"up ~ {right}", "--out", str(tmp_path)]
    assert main(["fit", str(folder / "table.csv"), *arguments]) == 0
    assert expected in text_of(tmp_path)


@pytest.mark.filterwarnings("ignore")
def test_a_fold_change_is_quoted_only_where_it_describes_the_data(tmp_path):
    rng, treated = np.random.default_rng(0), np.arange(200) % 2
    chances = {"found": (0.15, 0.7), "both": (0.2, 0.7), "steady": (1, 1)}
    data = pd.DataFrame({"arm": np.array(["a", "b"])[treated]})
    for (name, chance), fold in zip(chances.items(), (1, 4, 3), strict=True):
        rates = rng.lognormal(5, 0.4, 200) * fold**treated
        data[name] = rng.poisson(rates * (np.arange(200) // 2 < 100 * np.take(chance, treated)))
    model = pln_cl.PLN.from_formula("found:steady ~ arm", data, block_size=1)
    pln_cl.Report(tmp_path, alpha=0.01, adjust=None).write(model.fit())
    rows = pd.read_csv(tmp_path / "contrasts.csv", index_col="species")
    assert rows["matter_of"].tolist() == ["presence", "both", "abundance"]
    np.testing.assert_allclose(rows["size"], [np.nan, 4, 3], rtol=0.2)
    assert rows["size_of"].tolist()[1:] == ["where present", "all samples"]
    np.testing.assert_allclose(rows["presence_b"], [0.15, 0.2, 1])
    assert rows.loc["found", "fold_change"] > 100  # though it is equally abundant where found
    assert re.search(r"= b presence 70% vs 15% \d+ vs \d+ \S+ yes", text_of(tmp_path))
