"""Each species' effect against its evidence."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pln_cl._plots import style
from pln_cl._plots.labels import name_points
from pln_cl._utils.messages import short_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED, _FEWEST_NAMED = 12, 5
_MOST_PANELS_ACROSS, _TITLE_WIDTH = 3, 48


def volcano(
    tables: Sequence[tuple[str, tuple[str, str], pd.DataFrame]],
    alpha: float,
    adjust: str | None,
    ax: Axes | None,
) -> Figure:
    """Draw a panel for each title, words for its two directions, and table of ``species_tests``."""
    is_own = ax is None
    if len(tables) == 1:
        figure, ax = style.one_panel(ax, (7, 5))
        axes = [ax]
    elif ax is None:
        across = 2 if len(tables) in (2, 4) else _MOST_PANELS_ACROSS
        down = -(-len(tables) // across)
        n_lines = max(len(style.title(title, _TITLE_WIDTH).splitlines()) for title, _, _ in tables)
        margins = 0.7, 0.3, 0.95, 0.55 + 0.17 * n_lines
        figure, axes = style.evenly(down, across, (4.5, 4 + 0.17 * n_lines), margins)
    else:
        titles = [title for title, _, _ in tables]
        raise ValueError(f"There is a panel for each of {titles}. With ax, name one of them.")
    for spare in axes[len(tables) :]:
        spare.remove()
    points = [
        _panel(panel, name, table, words, alpha, adjust)
        for panel, (name, words, table) in zip(axes, tables, strict=False)
    ]
    if len(tables) == 1 or figure.get_layout_engine():
        style.lay_out(figure, is_own)
    for panel, shown in zip(axes, points, strict=False):
        most = _MOST_NAMED if len(tables) == 1 else _FEWEST_NAMED
        n_named = np.clip(shown["significant"].sum(), _FEWEST_NAMED, most)
        leading = shown.assign(label=short_labels(shown.index)).nlargest(n_named, "y")
        xy = ["x", "y"]
        name_points(
            panel,
            leading[xy].to_numpy(),
            style.literal(leading["label"], 999),
            shown[xy].to_numpy(),
        )
    return figure


def _brief(sides: tuple[str, str]) -> list[str]:
    """Shorten the words for a difference of differences, so that its group still fits."""
    short = {"rose more or fell less": "better", "fell more or rose less": "worse"}
    return [re.sub("|".join(short), lambda found: short[found[0]], words) for words in sides]


def _panel(
    ax: Axes,
    name: str,
    table: pd.DataFrame,
    sides: tuple[str, str],
    alpha: float,
    adjust: str | None,
) -> pd.DataFrame:
    """Draw the points, and return where they are."""
    n_species, table = len(table), table.dropna(subset=["coef", "pvalue"])
    coef, significant = table["coef"].to_numpy(), (table["pvalue_adj"] < alpha).to_numpy()
    finite, x = np.isfinite(coef), table["shrunk"].to_numpy()
    reach = 1.05 * (np.abs(x).max(initial=0) or 1)
    y = -np.log10(np.maximum(table["pvalue"].to_numpy(), 1e-300))
    area = float(np.clip(1500 / max(len(x), 1), 7, 24))
    kinds = (
        (~significant, style.MUTED, 0.55),
        (significant & ~(coef > 0), style.NEGATIVE, 1),
        (significant & (coef > 0), style.POSITIVE, 1),
    )
    for marker, some in (("o", finite), ("<", coef == -np.inf), (">", coef == np.inf)):
        for kind, hue, opacity in kinds:  # points of one colour are drawn several times faster
            if (kind := kind & some).any():
                shape = {"marker": marker, "linewidths": 0, "rasterized": bool(kind.sum() > 2000)}
                size = area * (1 if marker == "o" else 1.8) * (1 + opacity) / 1.5
                ax.scatter(x[kind], y[kind], size, hue, alpha=opacity, **shape)  # type: ignore[arg-type]
    shares = table.get("pvalue_adj_share", table["pvalue_adj"]).to_numpy() < alpha
    opposed = shares & (np.sign(table.get("coef_share", coef)) * np.sign(coef) < 0)
    if opposed.any():
        ax.scatter(x[opposed], y[opposed], 3 * area, "none", edgecolors="black", linewidths=0.5)
    ax.axvline(0, color="black", linewidth=0.6)
    if significant.any():
        ax.axhline(y[significant].min(), color=style.MUTED, linewidth=0.6, linestyle="--")
    ax.set_xlim(-1.12 * reach, 1.12 * reach)
    ax.set_ylim(0, 1.12 * max(y.max(initial=0), 1.5))
    edge = "" if finite.all() else "\ntriangles: absent from a group"
    edge += "\nrings: the share clearly goes the other way" * bool(opposed.any())
    up, down = (style.title(words, 28, 1) for words in _brief(sides))
    ax.set_xlabel(
        f"← {down}      {up} →\nEffect on the model's log scale, shrunk{edge}", fontsize=9
    )
    ax.set_ylabel("Evidence, −log₁₀ p", fontsize=9)
    ax.spines[["top", "right"]].set_visible(False)
    found = f"{significant.sum():,} of {n_species:,} species with {style.level(alpha, adjust)}"
    if (shares != significant).any():
        found += f"\n({shares.sum():,} as shares)"
    ax.set_title(f"{style.title(name, _TITLE_WIDTH)}\n{found}", fontsize=10, y=1)
    ax.locator_params(nbins=5)
    return pd.DataFrame({"x": x, "y": y, "significant": significant}, table.index)
