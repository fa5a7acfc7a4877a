"""Maps of the significant coefficients and correlations, and forest plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._plots import style
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDEST_COLUMN = 60  # characters


def coefficient_map(
    table: pd.DataFrame, scales: pd.Series, alpha: float, adjust: str | None, ax: Axes | None
) -> Figure:
    """Draw rows (species, column) of ``coef_table``, with the finite estimates in ``shown``.

    ``scales`` holds the standard deviation of each continuous column, and NaN for the others. One
    colour scale serves all columns, so they are put in those units.
    """
    species, names, grid = _grids(table, alpha)
    effect = grid["shown"] * scales.fillna(1).to_numpy()
    longest = max(map(len, style.literal(names, _WIDEST_COLUMN)))
    height = 1.4 + 0.05 * longest + len(species) * style.row_inches(len(species))
    width = 2.4 + 0.07 * max(map(len, style.literal(species))) + 0.55 * len(names)
    figure, ax = style.one_panel(ax, (max(width, 4.2), height))
    shown = np.abs(effect[grid["significant"]])
    reach = float(np.quantile(shown, 0.95)) if len(shown) else 1.0
    label = "Effect on log abundance"
    label += "\n(per SD of a continuous covariate)" if scales.notna().any() else ""
    _map(ax, effect, grid["significant"], species, names, reach, label)
    title = f"Coefficients with {style.level(alpha, adjust)}"
    ax.set_title(title + _grey_note(effect), fontsize=10)
    return figure


def correlation_map(
    corr: pd.DataFrame, pvalues: pd.DataFrame, alpha: float, adjust: str | None, ax: Axes | None
) -> Figure:
    """Draw species by species correlations, where their adjusted p-values are below ``alpha``."""
    names, values = corr.index, corr.to_numpy()
    longest = max(map(len, style.literal(names)))
    side = 1.3 + 0.07 * longest + len(names) * style.row_inches(len(names))
    figure, ax = style.one_panel(ax, (max(side, 3.4) + 0.9, max(side, 3.4)))
    _map(ax, values, pvalues.to_numpy() < alpha, names, names, 1.0, "Latent correlation")
    ax.plot([-0.5, len(names) - 0.5], [-0.5, len(names) - 0.5], color=style.MUTED, linewidth=0.6)
    title = f"Correlations with {style.level(alpha, adjust)}"
    ax.set_title(title + _grey_note(values), fontsize=10)
    return figure


def _grids(table: pd.DataFrame, alpha: float) -> tuple[pd.Index, pd.Index, dict[str, Array]]:
    """Return the species, the design's columns, and each of the table's columns as a matrix."""
    species = table.index.unique(0)
    names = table.index.get_level_values(1)[: len(table) // len(species)]
    grid = {name: values.to_numpy().reshape(len(species), -1) for name, values in table.items()}
    return species, names, grid | {"significant": grid["pvalue_adj"] < alpha}


def _grey_note(values: Array) -> str:
    return "" if np.isfinite(values).all() else "\ngrey: no information"


def _map(
    ax: Axes,
    values: Array,
    significant: Array,
    rows: pd.Index,
    columns: pd.Index,
    reach: float,
    label: str,
) -> None:
    """Colour the significant cells, and repeat their signs for readers in black and white."""
    cells: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    shown = np.where(significant, values, np.nan)
    image = ax.imshow(shown, style.DIVERGING, vmin=-reach, vmax=reach, **cells)
    if not np.isfinite(values).all():
        grey = np.where(np.isfinite(values), np.nan, 0.3)
        ax.imshow(grey, "Greys", vmin=0, vmax=1, **cells)
    size = style.label_size(ax, len(rows))
    for sign, marker in ((1, "+"), (-1, "_")):
        i, j = np.nonzero(significant & (np.sign(values) == sign))
        dark = significant[i, j] & (np.abs(values[i, j]) > 0.6 * reach)
        colours = np.where(dark, "white", "black").tolist()
        ax.scatter(j, i, s=(0.65 * size) ** 2, c=colours, marker=marker, linewidths=size / 11)
    ax.set_yticks(range(len(rows)), style.literal(rows), fontsize=size)
    tilt: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    tilt = {"rotation": 90} if len(columns) > 12 else tilt
    labels, font = style.literal(columns, _WIDEST_COLUMN), style.label_size(ax, len(columns), False)
    ax.set_xticks(range(len(columns)), labels, fontsize=font, **tilt)
    across, down = np.arange(len(columns) + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    lines: dict[str, Any] = {"colors": "0.88", "linewidth": 0.4}
    ax.vlines(across, down[0], down[-1], **lines)
    ax.hlines(down, across[0], across[-1], **lines)
    ax.tick_params(which="both", length=0)
    extend = "both" if (np.abs(values[significant]) > reach).any() else "neither"
    shrink = min(1.0, 3.5 * ax.figure.dpi / ax.get_window_extent().height)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=shrink, anchor=(0, 1), extend=extend)


def forest(table: pd.DataFrame, alpha: float, adjust: str | None, ax: Axes | None) -> Figure:
    """Draw rows (species, column) of ``coef_table``, in a panel for each column."""
    species, names, grid = _grids(table, alpha)
    width = 0.9 + 0.07 * max(map(len, style.literal(species))) + 2.4 * len(names)
    size = width, 1.3 + len(species) * style.row_inches(len(species))
    if len(names) == 1:
        figure, ax = style.one_panel(ax, size)
        axes = [ax]
    elif ax is None:
        figure, axes = style.subplots(1, len(names), size, sharey=True)
    else:
        raise ValueError(
            f"A forest plot has a panel for each of {list(names)}. With ax, name one in terms."
        )
    rows = np.arange(len(species))
    for j, panel in enumerate(axes):
        coef, lower, upper = (grid[name][:, j] for name in ("coef", "lower", "upper"))
        significant = grid["significant"][:, j]
        signs = np.where(coef > 0, style.POSITIVE, style.NEGATIVE)
        colours = np.where(significant, signs, style.MUTED)
        known, apart = np.isfinite(coef), np.isinf(coef)
        panel.axvline(0, color="black", linewidth=0.6)
        hues = colours[known].tolist()
        panel.hlines(rows[known], lower[known], upper[known], hues, linewidth=1.2)
        faces = np.where(significant, colours, "white")[known].tolist()
        panel.scatter(coef[known], rows[known], 16, faces, edgecolors=hues, zorder=3)
        font = style.label_size(panel, len(species))
        for row in rows[np.isnan(coef)]:
            across, small = panel.get_yaxis_transform(), min(font, 7)
            panel.text(0.02, row, "no information", transform=across, va="center", size=small)
        shown = grid["shown"][:, j]
        for row in rows[apart]:
            hue, marker = colours[row], "<>"[int(coef[row] > 0)]
            face = hue if significant[row] else "white"
            panel.scatter(shown[row], row, 26, face, marker=marker, edgecolors=hue, zorder=3)
        # A rare species' long interval runs off the panel, and leaves the rest legible.
        if known.any():
            span = 4 * np.median((upper - lower)[known])
            low, high = min(np.nanmin(shown), 0), max(np.nanmax(shown), 0)
            left, right = panel.get_xlim()
            panel.set_xlim(max(left, low - span), min(right, high + span))
        ends = panel.set_xlim(panel.get_xlim())
        starts, stops = (bounds[apart].clip(*ends) for bounds in (lower, upper))
        panel.hlines(rows[apart], starts, stops, colours[apart].tolist(), linewidth=1.2)
        panel.set_yticks(rows, style.literal(species), fontsize=font)
        panel.set_ylim(len(species) - 0.4, -0.6)
        panel.set_title(style.title(names[j], 26), fontsize=10)
        panel.grid(axis="y", color="0.93", linewidth=0.5)
        panel.set_axisbelow(True)
    caption = f"Coefficient and {100 * (1 - alpha):g}% interval"
    caption += f"\nfilled: {style.level(alpha, adjust)}"
    if np.isinf(grid["coef"]).any():
        caption += "\ntriangles: absent from a group, so shrunk"
    if len(axes) == 1:
        axes[0].set_xlabel(caption, fontsize=9)
    else:
        figure.supxlabel(caption.replace("\n", "; ", 1), fontsize=9)
    return figure
