"""Power against sample size."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pln_cl._plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOOKS = (("#08306b", "o"), ("#2171b5", "s"), ("#4eb3d3", "^"), ("#e08214", "v"))
_MOST_TICKS = 8


def plot_power(
    means: pd.DataFrame, enough: float, title: str, label: str, ax: Axes | None
) -> Figure:
    """Draw rows (class, number of species) against the columns. The last row is for all species."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    figure, ax = style.one_panel(ax, (7.2, 4))
    sizes, names = means.columns.to_numpy(), [f"{name} ({n:,})" for name, n in means.index]
    for name, row, (colour, marker) in zip(names[:-1], means.to_numpy(), _LOOKS, strict=False):
        ax.plot(sizes, row, color=colour, marker=marker, markersize=5, label=name, clip_on=False)
    if len(means) > 2:
        ax.plot(sizes, means.iloc[-1], ".--", color="black", linewidth=1, label=names[-1])
    ax.axhline(enough, color=style.MUTED, linestyle=":", linewidth=1, zorder=0)
    ax.set(ylim=(0, 1), xlabel=style.title(label, 60), ylabel="mean power")
    ax.set_xlim(left=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.xaxis.set_major_locator(MaxNLocator(_MOST_TICKS, integer=True, steps=[1, 2, 5, 10]))
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_title(style.title(title, 70), fontsize=10)
    heading = "mean count in the pilot\n(number of species)"
    ax.legend(title=heading, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
