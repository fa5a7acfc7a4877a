import itertools
import re

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA
from hypothesis import given
from hypothesis import strategies as st

import pln_cl
from pln_cl import PLN
from pln_cl._inference.community.principal_axes import principal_axes
from pln_cl._plots.biplot import biplot
from pln_cl._plots.partition import stacked_bars
from pln_cl._report.community import community_sections
from pln_cl._report.findings import Findings


def legend(figure):
    return [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


@given(st.integers(0, 10**6), st.integers(2, 8))
def test_axes_are_the_principal_components(seed, p):
    latent = np.random.default_rng(seed).normal(size=(20, p)) * np.arange(1, p + 1)
    axes = principal_axes(latent.T @ latent / 20, latent, 2)
    left, singular, right = np.linalg.svd(latent, full_matrices=False)
    best = left[:, :2] * singular[:2] @ right[:2]
    np.testing.assert_allclose(axes.scores @ axes.loadings.T, best, atol=1e-8)
    np.testing.assert_allclose(axes.scores.T @ axes.scores / 20, np.eye(2), atol=1e-8)
    np.testing.assert_allclose(axes.shares, singular[:2] ** 2 / (singular**2).sum())
    assert (axes.loadings.max(axis=0) > -axes.loadings.min(axis=0)).all()


def test_all_axes_give_back_the_fit_even_under_separation(separated):
    found = separated.ordination(5)
    pd.testing.assert_frame_equal(
        found.sites @ found.species.T, separated.latent, check_names=False
    )
    np.testing.assert_allclose(found.species @ found.species.T, separated.sigma)
    assert found.explained.sum() == pytest.approx(1)


def test_column_order_and_units_do_not_matter(fitted, data):
    moved = data.assign(depth=data.depth * 100 + 3)
    model = PLN.from_formula(
        "e + d + c + b + a ~ depth + soil", moved, exposure="effort", block_size=3
    )
    found, expected = model.fit().ordination(), fitted.ordination()
    np.testing.assert_allclose(found.sites, expected.sites, atol=1e-4)
    np.testing.assert_allclose(found.species[::-1], expected.species, atol=1e-4)


def test_without_covariates_the_axes_show_the_gradient(data):
    found = PLN.from_formula("a:e ~ 1", data, exposure="effort").fit(method="vem").ordination()
    regression = np.linalg.lstsq(found.sites.assign(one=1), data.depth, rcond=None)
    assert regression[1][0] < 0.5 * 90 * data.depth.var()


def test_axes_without_variance_are_flagged():
    res = PLN(np.full((20, 2), 4)).fit()
    with pytest.warns(Warning, match="axes are arbitrary"):
        found = res.ordination()
    assert np.isfinite(found.sites).all(axis=None)


def test_refusals(fitted, data):
    alone = PLN.from_formula(FORMULA, data, block_size=1).fit()
    for call, message in [
        (alone.ordination, "block_size='auto'"),
        (alone.plot_ordination, "block_size='auto'"),
        (lambda: fitted.ordination(6), "no more axes than species"),
        (lambda: fitted.ordination(0), "at least 1"),
        (lambda: fitted.plot_ordination("dept"), "Did you mean 'depth'"),
        (lambda: fitted.plot_ordination([1, 2]), "2 rows, but there are 90 sites"),
        (lambda: fitted.plot_ordination(data.index), "90 levels"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_sites_are_coloured_by_label_and_in_a_loaded_fit(fitted, data, tmp_path):
    found = fitted.ordination()
    fitted.save(tmp_path / "fit.pln")
    figure = pln_cl.load(tmp_path / "fit.pln").plot_ordination("soil")
    assert legend(figure) == ["clay", "loam", "sand"]
    np.testing.assert_allclose(
        figure.axes[0].collections[1].get_offsets(), found.sites[data.soil == "loam"]
    )
    assert f"{found.explained.iloc[1]:.1%}" in figure.axes[0].get_ylabel()

    figure = fitted.plot_ordination(data.noise.mask(data.index == "s0")[::-1])
    np.testing.assert_allclose(figure.axes[0].collections[0].get_array(), data.noise[1:])
    assert legend(figure) == ["no value"]


def test_names_do_not_overlap_with_100_species():
    rng = np.random.default_rng(0)
    species = pd.DataFrame(
        rng.normal(0.5, 1, (100, 2)), [f"$Genus$ species {j}" for j in range(100)]
    )
    figure = biplot(
        pd.DataFrame(rng.normal(size=(50, 2))), species, pd.Series([0.3, 0.2]), None, "", None
    )
    figure.draw_without_rendering()
    names = [text for text in figure.axes[0].texts if text.get_text()]
    assert len(names) >= 15
    assert names[0].get_text() == (species**2).sum(axis=1).idxmax().replace("$", r"\$")
    boxes = [name.get_window_extent() for name in names]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_bars_are_the_shares(separated):
    shares = separated.variance_partition()
    figure = separated.plot_variance_partition()
    ax = figure.axes[0]
    rows = shares.loc[[label.get_text() for label in ax.get_yticklabels()]]
    assert rows.residual.is_monotonic_increasing
    widths = [[bar.get_width() for bar in bars] for bars in ax.containers]
    np.testing.assert_allclose(np.transpose(widths), rows, atol=1e-12)
    assert legend(figure)[-1] == f"residual: {shares.residual.mean():.0%}"


def test_thousands_of_species_are_drawn_as_bands():
    shares = pd.DataFrame({"_$x$": np.linspace(0, 1, 3000), "residual": np.linspace(1, 0, 3000)})
    figure = stacked_bars(shares, None)
    assert legend(figure) == [r"_\$x\$: 50%", "residual: 50%"]
    widths = [bar.get_width() for bar in figure.axes[0].containers[0]]
    np.testing.assert_allclose(widths, shares.to_numpy()[::-1, 0].reshape(50, 60).mean(axis=1))
    assert "3,000 species" in figure.axes[0].get_ylabel()


@pytest.mark.parametrize(
    ("formula", "block_size", "expected"),
    [
        ("a:b ~ depth", 2, [0, 2, 1]),
        ("a:b ~ depth", 1, [0, 2]),
        ("a:b ~ 1", 2, [2, 1]),
        ("a ~ 1", 1, []),
    ],
)
def test_the_report_shows_what_the_fit_allows(data, formula, block_size, expected):
    res = PLN.from_formula(formula, data, block_size=block_size).fit()
    drawn = re.findall(
        r'alt="(.{4})', "".join(community_sections(Findings(res._fit, [], 0.05, None, False)))
    )
    assert drawn == [["Each", "The ", "Map "][which] for which in expected]
