"""The summary, the report, its files and the plots all take their comparisons from one grid."""

import copy
import re

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import pln_cl
from pln_cl import PLN
from pln_cl.exceptions import LeftOutWarning

pytestmark = pytest.mark.filterwarnings("ignore::pln_cl.exceptions.PLNWarning")
FACTORS = ["g", "C(g, Sum)", "C(g, Treatment('trt'))"]
PARTNERS = ["x", "bs(x, df=4)", "log(x)", "scale(x)", "(x + I(x**2))", "h", "h * x", "I(x * z)"]


def crossing(seed=0, n=120):
    """Return species whose response to g changes sign along a skewed x, and is zero at its mean."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.resize(["ctl", "trt"], n), "x": rng.lognormal(0, 0.6, n)})
    data = data.assign(h=rng.choice(list("uvw"), n, p=[0.5, 0.3, 0.2]), z=rng.normal(size=n))
    effect = (data["g"] == "trt") * np.abs(data["x"] - data["x"].mean()).clip(upper=2)
    logs = 3 + np.outer(effect, [1, -1, 0]) + rng.normal(0, 0.3, (n, 3))
    return data.join(pd.DataFrame(rng.poisson(np.exp(logs))).add_prefix("t"))


def leading(summary, start):
    """Return the summary's table of tests whose title holds some words."""
    title, *lines = re.search(rf"{start}.*?Species.*?\n\n", str(summary), re.DOTALL)[0].split("\n")
    rows = {line.split()[0]: line.split()[1:] for line in lines if re.match(r"t\d ", line)}
    return title, pd.DataFrame(rows).T.sort_index().iloc[:, [0, 4]].astype(float)


@settings(max_examples=10)
@given(st.sampled_from(FACTORS), st.sampled_from(PARTNERS), st.booleans(), st.integers(0, 99))
def test_all_outputs_agree(tmp_path_factory, factor, partner, is_first, seed):
    right = f"{factor} * {partner}" if is_first else f"{partner} * {factor}"
    found, folder = (
        PLN.from_formula(f"t0:t2 ~ {right}", crossing(seed)).fit(),
        tmp_path_factory.mktemp("out"),
    )
    expected = found.species_contrasts("g")
    (name,), n_clear = expected.index.unique(0), (expected["pvalue_adj"] < 0.05).sum()
    summary = pln_cl.Report(folder).write(found)
    for text in (summary, found.summary(), pln_cl.load(folder / "fit.pln").summary()):
        title, table = leading(text, f"{name}, (averaged|at the mean)")
        assert f"{n_clear} of 3" in title
        np.testing.assert_allclose(table.iloc[:, 0], expected["coef"], atol=0.006)
        np.testing.assert_allclose(table.iloc[:, 1], expected["pvalue"], rtol=0.06)
    written = pd.read_csv(folder / "contrasts.csv").query("contrast == @name")
    np.testing.assert_allclose(written[["coef", "pvalue"]], expected[["coef", "pvalue"]], 1e-6)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert re.search(r"differ by g, .*?(\d) of 3", page, re.DOTALL)[1] == str(n_clear)
    drawn = np.vstack([x.get_offsets() for x in found.plot_species("g").axes[0].collections])
    np.testing.assert_allclose(np.sort(drawn[:, 0]), np.sort(expected["shrunk"]))


def test_the_summary_holds_a_number_at_its_mean_under_a_spline(external):
    data = pd.read_csv(external("../faults/curve_summary.csv"))
    found = PLN.from_formula("t0:t2 ~ g * bs(x, df=4)", data).fit()
    table = leading(found.summary(), "trt vs ctl, at the mean x")[1]
    assert table.iloc[0].tolist() == pytest.approx([-0.03, 0.79], abs=0.02)


def test_a_copied_model_keeps_its_grid_without_the_users_function():
    def square(x):
        return x**2

    model = PLN.from_formula("t0:t2 ~ g * square(x)", crossing(), compositional=True)
    del square
    pd.testing.assert_frame_equal(
        copy.deepcopy(model).fit().species_contrasts("x"), model.fit().species_contrasts("x")
    )


@pytest.mark.parametrize("compositional", [False, True])
def test_species_that_are_never_seen_or_rare_are_left_out(compositional):
    data = crossing().assign(t3=0, t4=np.r_[5000, 900, np.zeros(118)])
    options = {"compositional": True, "libraries": list("aaaaa")} if compositional else {}
    with pytest.warns(LeftOutWarning, match="never seen") as caught:
        model = PLN.from_formula("t0:t4 ~ g", data, data["x"] > 0, **options)
    assert caught.pop(LeftOutWarning).message.subjects == ("t3",)
    assert model.species.tolist() == ["t0", "t1", "t2", "t4"]
    common = PLN.from_formula("t0:t4 ~ g", data, min_prevalence=0.1, **options)
    assert common.species.tolist() == ["t0", "t1", "t2"]
    if compositional:  # the rare taxon's reads still count in the totals
        np.testing.assert_allclose(common.exposure[:, 0], model.exposure[:, 0])


def test_the_report_groups_warnings_by_kind_and_gravity(tmp_path):
    kinds = pln_cl.exceptions
    earlier = [
        kinds.LeftOutWarning("One."),
        kinds.RandomTermsWarning("<Two>"),
        kinds.LeftOutWarning("Three."),
    ]
    found = PLN.from_formula("t0:t2 ~ z", crossing()).fit()
    pln_cl.Report(tmp_path).write(found, warned=earlier * 2, names={"t0": "Alpha", "t1": np.nan})
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    blocks = re.findall(r'<div class="([^"]*)"><b>(.*?)</b>(.*?)</div>', page, re.DOTALL)
    assert [(*block[:2], re.findall("<p>(.*)</p>", block[2])) for block in blocks] == [
        ("warning serious", "Random terms", ["&lt;Two&gt;"]),
        ("note", "Left out", ["One.", "Three."]),
    ]
    assert "Alpha (t0)" in page


@pytest.mark.parametrize("right", ["g", "g * z"])
def test_a_reports_reference_turns_every_output(right, tmp_path):
    found = PLN.from_formula(f"t0:t2 ~ {right}", crossing()).fit()
    summary = pln_cl.Report(tmp_path, reference={"g": "trt"}).write(found)
    expected = found.species_contrasts("g", reference="trt")["coef"]
    np.testing.assert_allclose(leading(summary, "ctl vs trt")[1].iloc[:, 0], expected, atol=0.006)
    if right == "g":
        np.testing.assert_allclose(pd.read_csv(tmp_path / "species.csv")["coef"], expected)


@pytest.mark.parametrize(("partner", "words"), [("(x + I(x**2))", "x"), ("I(x * z)", r"x \* z")])
def test_a_curve_or_a_product_in_an_interaction_is_asked_about(partner, words):
    text = str(PLN.from_formula(f"t0:t2 ~ g * {partner}", crossing()).fit().summary())
    assert re.search(rf"{words}\)?, averaged over g: \d of 3", text)


def test_a_report_leaves_the_users_figures_alone(tmp_path):
    found = PLN.from_formula("t0:t2 ~ z", crossing()).fit()
    with matplotlib.rc_context({"figure.max_open_warning": 2}):
        own = [pyplot.figure().number for _ in range(2)]
        pyplot.figure(own[0])
        pln_cl.Report(tmp_path).write(found)
    assert (pyplot.get_fignums(), pyplot.gcf().number) == (own, own[0])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "data:image/png" in page
    assert "figures have been opened" not in page
