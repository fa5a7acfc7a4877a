"""The summary in its four formats, and the plots."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from helpers import survey
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from pln_cl import PLN

NAMES = ["<script>x</script>", "=SUM(A1)", 'a,"b"', r"$\bad{ & 5%_#^~", "[Pi-]"]


@pytest.fixture(scope="module")
def hostile():
    data = survey()
    exog = data[["depth"]].rename(columns={"depth": "<b>&"}).assign(const=1)
    return PLN(data[list("abcde")].set_axis(NAMES, axis=1), exog).fit()


def test_text(fitted):
    summary = fitted.summary(alpha=0.1)
    assert isinstance(summary, Summary)
    text, row = str(summary), fitted.coef_table(0.1).loc["a", "depth"]
    for part in ("CL-BIC:", f"{fitted.cl_bic:.1f}", "ESS", "Converged:", "var(e)", "[0.05"):
        assert part in text
    line = next(line for line in text.splitlines() if line.startswith("a:depth"))
    expected = row[["coef", "se", "stat", "pvalue", "lower", "upper"]].tolist()
    assert list(map(float, line.split()[1:])) == pytest.approx(expected, abs=6e-4)
    assert "b:depth" not in str(fitted.summary(species="a"))
    assert "a:depth" in str(summary_col([fitted]))


def test_html_keeps_names_as_text(hostile):
    for page in (hostile.summary().as_html(), hostile.summary().tables[1].as_html()):
        assert "<script>" not in page
        assert "<b>" not in page
        assert "&lt;script&gt;x&lt;/script&gt;:&lt;b&gt;&amp;" in page


def test_latex_keeps_names_as_text(hostile):
    latex = hostile.summary().as_latex()
    assert r"\$\textbackslash{}bad\{ \& 5\%\_\#\textasciicircum{}\textasciitilde{}" in latex
    assert "\n[" not in latex
    assert "<" not in latex


def test_csv_keeps_names_as_text(hostile):
    rows = list(csv.reader(io.StringIO(hostile.summary().as_csv())))
    cells = [cell for row in rows for cell in row]
    assert 'var(a,"b")' in cells
    assert "'=SUM(A1):const" in cells
    assert not any(cell.startswith("=") for cell in cells)
    assert f"{hostile.llf:.1f}" in cells


def test_the_map_shows_the_significant_cells(fitted):
    _, ax = pyplot.subplots()
    assert fitted.plot_coef(adjust="holm", ax=ax) is ax.figure
    slopes = fitted.coef_table(adjust="holm", intercept=False)
    shown = ax.images[0].get_array()
    np.testing.assert_array_equal(~shown.mask.ravel(), slopes.pvalue_adj < 0.05)
    assert shown[0, 2] > 0 > shown[1, 2]
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abcde")


def test_the_correlation_map(fitted):
    shown = fitted.plot_corr(species=["b", "a"]).axes[0].images[0].get_array()
    assert shown.shape == (2, 2)
    assert shown[0, 1] == fitted.pair_tests().loc[("a", "b"), "corr"]


def test_the_forest_shows_the_intervals(fitted):
    _, ax = pyplot.subplots()
    fitted.plot_coef(kind="forest", terms="depth", ax=ax)
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(
        ends, fitted.coef_table().xs("depth", level="term")[["lower", "upper"]]
    )
    assert len(fitted.plot_coef(kind="forest", terms="soil").axes) == 2
    with pytest.raises(ValueError, match="name one"):
        fitted.plot_coef(kind="forest", ax=ax)


@pytest.mark.parametrize("case", ["hostile", "separated", "one species", "vem"])
def test_every_plot_renders(case, hostile, separated, data):
    results = {"hostile": hostile, "separated": separated}.get(case)
    results = results or (hostile.model.fit(method="vem") if case == "vem" else PLN(data.a).fit())
    figures = results.plot_coef(), results.plot_coef(kind="forest"), results.plot_corr()
    for figure in (*figures, results.plot_diagnostics(), results.plot_convergence()):
        figure.canvas.draw()
        assert all(map(has_data, figure.axes))


def has_data(ax):
    """Return whether a panel shows more than its frame and its guide lines."""
    lines = [line.get_xydata() for line in ax.lines if line.get_transform() is ax.transData]
    points = [c.get_offsets() for c in ax.collections if len(c.get_paths())]
    return bool(ax.images) or any(np.isfinite(xy).all(axis=1).any() for xy in lines + points)


def test_empty_axes_have_no_data():
    _, ax = pyplot.subplots()
    ax.axhline(0), ax.scatter([], [])
    assert not has_data(ax)


def test_the_diagnostics_show_the_residuals_and_the_zeros(fitted):
    qq, _, _, zeros, *_ = fitted.plot_diagnostics().axes
    np.testing.assert_allclose(qq.lines[0].get_ydata(), np.sort(fitted.resid_quantile, axis=None))
    drawn = np.vstack([points.get_offsets() for points in zeros.collections])
    assert sorted(drawn[:, 1]) == sorted((fitted.model.endog == 0).sum(axis=0))


def test_plot_species_draws_the_tests_and_names_the_leaders():
    rng, x = np.random.default_rng(0), np.arange(60) % 2
    counts = rng.poisson(np.exp(1 + np.outer(x, np.arange(200) < 30) + rng.normal(size=(60, 200))))
    counts[x == 1, 199] = 0
    fit = PLN(counts, np.column_stack([np.ones(60), x]), block_size=1).fit()
    tests, figure = fit.species_tests().loc["x1"], fit.plot_species("x1")
    (ax,) = figure.axes
    drawn = np.vstack([points.get_offsets() for points in ax.collections])
    np.testing.assert_allclose(np.sort(drawn[:, 1]), np.sort(-np.log10(tests["pvalue"])))
    assert drawn[drawn[:, 1].argmax(), 0] == drawn[:, 0].min() == tests["shrunk"].iloc[199]
    assert [text.get_text() for text in ax.texts] == tests["pvalue"].nsmallest(12).index.tolist()
    figure.draw_without_rendering()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_plot_species_has_a_panel_for_each_column(fitted):
    assert len(fitted.plot_species("soil").axes) == 2
    with pytest.raises(ValueError, match="Name one of 'soil', 'depth'"):
        fitted.plot_species()


def test_the_summary_leads_with_the_tests_by_species(fitted):
    summary, count = fitted.summary(), (fitted.species_tests("soil")["pvalue_adj"] < 0.05).sum()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert text.index(f"soil: {count} of 5 Species") < text.index("Coefficients")
    assert summary.tables[1].title == "Coefficients"


def test_plots_name_comparisons_in_words(data):
    results = PLN.from_formula("a:e ~ C(soil, Sum) + depth", data, block_size=1).fit()
    first, second, third = sorted(set(data["soil"]))
    axes = results.plot_species("soil").axes
    assert [ax.get_title().split("\n")[0] for ax in axes] == [
        f"{second} vs {first}",
        f"{third} vs {first}",
    ]
    assert re.match(f"← higher in {first} +higher in {second} →", axes[0].get_xlabel())
    both = PLN.from_formula("a:e ~ soil * depth", data, block_size=1).fit().plot_coef().axes[0]
    assert [label.get_text() for label in both.get_xticklabels()][1:4] == [
        f"{third} vs {first} | depth = 0",
        f"depth | soil = {first}",
        f"({second} vs {first}) × depth",
    ]


def test_a_separated_species_is_drawn_like_the_rest(separated):
    ax = separated.plot_coef().axes[0]
    assert len(ax.images) == 1  # and no grey layer
    tests = separated.species_tests(separated.model.exog_names[1:])
    apart = tests[np.isinf(tests["coef"]) & (tests["pvalue"] < 0.05)]
    assert len(apart)
    assert np.isin(apart["shrunk"], ax.images[0].get_array().compressed()).all()


@pytest.mark.parametrize(("term", "by"), [("soil", None), ("depth", "soil"), ("soil", "depth")])
def test_plot_counts_shows_each_count_at_one_exposure(data, term, by):
    data = data.astype({"a": float})
    data.loc[data.index[:3], "a"] = np.nan, 0, 0
    results = PLN.from_formula("a:e ~ soil * depth", data, exposure="effort", block_size=1).fit()
    ax = results.plot_counts("a", term, by=by).axes[0]
    points = [c for c in ax.collections if isinstance(c, PathCollection)]
    known = data.dropna(subset="a")
    expected = known["a"] / known["effort"] * data["effort"].median()
    heights = np.concatenate([c.get_offsets()[:, 1] for c in points])
    np.testing.assert_allclose(np.sort(heights), np.sort(expected))
    assert all(len(c.get_facecolors()) == 0 for c in points if (c.get_offsets()[:, 1] == 0).any())
    assert ax.get_ylim()[0] < 0
    assert len(results.plot_counts(["a", "b"], term, by=by).axes) == 2


def test_the_fit_in_plot_counts_is_the_mean_of_simulated_points():
    rng, group = np.random.default_rng(0), np.arange(4000) % 2
    counts = rng.poisson(np.exp(rng.normal(4 * group - 2, 1.5)))
    results = PLN.from_formula("y ~ C(g)", {"y": counts, "g": group}).fit()
    bars = results.plot_counts("y", "g").axes[0].collections[-1].get_segments()
    expected = [counts[group == level].mean() for level in (0, 1)]
    np.testing.assert_allclose(np.array(bars)[:, 0, 1], expected, rtol=0.1)


def test_the_summary_leads_with_the_means_and_presences_to_quote():
    counts = {"a": [0, 0, 0, 4, 10, 20, 30, 40, 5, 5, np.nan, 8], "g": np.repeat(list("uvw"), 4)}
    text = str(PLN.from_formula("a ~ g", pd.DataFrame(counts)).fit().summary())
    leading = " ".join(text.partition("Coefficients")[0].split())
    assert "v 25 (100%) u 1 (25%)" in leading


@pytest.mark.parametrize("right", ["g", "C(g, Treatment('v'))", "g * x"])
def test_the_summary_marks_means_that_one_sample_has_turned_round(right):
    plain, turned = [20, 30] * 10 + [2, 3] * 10, [20, 30] * 10 + [2, 3] * 9 + [2, 900]
    data = {
        "plain": plain,
        "turned": turned,
        "g": np.repeat(list("uv"), 20),
        "x": np.arange(40) % 5,
    }
    results = PLN.from_formula(f"plain + turned ~ {right}", pd.DataFrame(data), block_size=1).fit()
    lines = str(results.summary()).splitlines()
    assert [line.split()[0] for line in lines if "go against" in line] == ["turned"]


@pytest.mark.parametrize(
    ("label", "font"), [("W" * 8, 10), ("a long name of a level " * 2, 10), ("x", 16)]
)
def test_the_diagnostics_keep_their_text_within_the_figure(data, label, font):
    data = data.assign(soil=label + data["soil"].astype(str), depth2=data["depth"] ** 2 * 1e-5)
    found = PLN.from_formula("a:e ~ depth2 + soil", data, block_size=1).fit()
    with pyplot.rc_context({"font.size": font}):
        figure = found.plot_diagnostics()
        figure.draw_without_rendering()
        box = figure.get_tightbbox()
    assert box.min.min() >= 0
    assert (box.max <= figure.get_size_inches()).all()
