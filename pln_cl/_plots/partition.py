"""Each species' shares of its variance, as stacked bars."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pln_cl._plots import style
from pln_cl._plots.legend import COLOURS, side_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 120  # rows that fit on a page, at the smallest legible size
_RESIDUAL = "0.87"


def stacked_bars(shares: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw species by components, of which the last is the residual."""
    from matplotlib.patches import Patch

    named, n_unknown = len(shares) <= _MOST_NAMED, int(shares.isna().any(axis=1).sum())
    shares = shares.iloc[np.argsort(shares.iloc[:, -1].to_numpy(), kind="stable")]
    shares = shares if named else shares.dropna()
    species, parts = style.literal(shares.index), style.literal(shares.columns)
    width = 6 + 0.07 * max(map(len, parts)) + (0.07 * max(map(len, species)) if named else 0)
    height = 1.1 + (len(shares) * style.row_inches(len(shares)) if named else 4.5)
    figure, ax = style.one_panel(ax, (width, max(height, 1.2 + 0.22 * len(parts))))

    rows, values = np.arange(len(shares)), shares.fillna(0).to_numpy()
    keys = []
    for t, (name, mean) in enumerate(zip(parts, shares.mean(), strict=True)):
        left, hatch = values[:, :t].sum(axis=1), ["", "////", "...."][t // len(COLOURS) % 3]
        look = {"facecolor": COLOURS[t % len(COLOURS)], "hatch": hatch}
        look = {"facecolor": _RESIDUAL} if t == len(parts) - 1 else look
        look |= {"edgecolor": "white", "linewidth": 0}
        if named:
            ax.barh(rows, values[:, t], 0.85, left, **look)
        elif len(rows):  # thousands of bars would be slow to draw, and streaked
            edges = np.arange(len(rows) + 1) - 0.5
            right = left + values[:, t]
            ax.stairs(right, edges, baseline=left, orientation="horizontal", fill=True, **look)
        keys.append((Patch(**look), name if np.isnan(mean) else f"{name}: {mean:.0%}"))

    size = style.label_size(ax, max(len(rows), 1))
    if named:
        ax.set_yticks(rows, species, fontsize=size)
        for row in rows[shares.isna().any(axis=1)]:
            ax.text(0.01, row, "no finite estimate", va="center", size=size, color="0.35")
    else:
        left_out = f"\n({n_unknown:,} more have no finite estimate)" if n_unknown else ""
        ax.set(yticks=[], ylabel=f"{len(rows):,} species, from the best explained down{left_out}")
    ax.set(xlim=(0, 1), ylim=(max(len(rows), 1) - 0.5, -0.5))
    ax.set_xlabel("Share of the variance in log abundance")
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.tick_params(axis="y", length=0)
    side_legend(ax, keys, "Mean share")
    return figure
