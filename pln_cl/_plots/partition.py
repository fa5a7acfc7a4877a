"""Each species' shares of its variance, as stacked bars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._plots import style
from pln_cl._plots.legend import COLOURS, side_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 120  # rows that fit on a page, at the smallest legible size
_N_BANDS = 50
_RESIDUAL, _HATCHES = "0.87", ("", "////", "....")


def stacked_bars(shares: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw species by components, of which the last is the residual."""
    means, n_species = shares.mean(), len(shares)
    shares = shares.iloc[np.argsort(shares.iloc[:, -1].to_numpy(), kind="stable")]
    named = len(shares) <= _MOST_NAMED
    if not named:  # bars thinner than a pixel would paint over each other
        shares = shares.groupby(np.arange(len(shares)) * _N_BANDS // len(shares)).mean()
    species, parts = style.literal(shares.index), style.literal(shares.columns)
    width = 6 + 0.07 * max(map(len, parts)) + (0.07 * max(map(len, species)) if named else 0)
    height = 1.1 + (len(shares) * style.row_inches(len(shares)) if named else 4.5)
    figure, ax = style.one_panel(ax, (width, max(height, 1.2 + 0.22 * len(parts))))

    rows, values, keys = np.arange(len(shares)), shares.to_numpy(), []
    for t, (name, mean) in enumerate(zip(parts, means, strict=True)):
        colour, hatch = COLOURS[t % len(COLOURS)], _HATCHES[t // len(COLOURS) % len(_HATCHES)]
        colour, hatch = (_RESIDUAL, "") if t == len(parts) - 1 else (colour, hatch)
        look: dict[str, Any] = dict(color=colour, hatch=hatch, edgecolor="white", linewidth=0)
        bars = ax.barh(rows, values[:, t], 0.85 if named else 1, values[:, :t].sum(axis=1), **look)
        keys.append((bars, f"{name}: {mean:.0%}"))

    if named:
        size = style.label_size(ax, len(rows))
        ax.set_yticks(rows, species, fontsize=size)
    else:
        ax.set(yticks=[], ylabel=f"{n_species:,} species by rank, averaged in {len(rows)} bands")
    ax.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlabel("Share of the variance in log abundance")
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.tick_params(axis="y", length=0)
    side_legend(ax, keys, "Mean share")
    return figure
