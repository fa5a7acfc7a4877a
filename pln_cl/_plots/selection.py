"""The paper's figure of model selection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pln_cl._plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_MODELS = 64


def plot_selection(table: pd.DataFrame, criterion: str) -> Figure:
    """Draw the models by number of terms, relative to the smallest, and circle each size's best."""
    table = table[table["converged"]].head(_MOST_MODELS)
    table = table.assign(size=table["terms"].map(len))
    table = table.sort_values(["size", criterion], ignore_index=True)
    names = [" + ".join(terms) or "(no terms)" for terms in table["terms"]]
    height = 1.2 + len(table) * min(style.row_inches(len(table)), 0.26)
    size = 7.5 + 0.07 * max(map(len, names)), height
    figure, axes = style.subplots(1, 3, size, sharey=True)
    best = table.groupby("size")[criterion].idxmax()
    origin, title = table["llf"][0], criterion.upper().replace("_", "-")
    panels = {
        "Composite log-likelihood\n(less the first model's)": table["llf"] - origin,
        "Effective dimension": table["effective_dim"],
        f"{title}\n(less the first model's log-likelihood)": table[criterion] - origin,
    }
    for ax, (label, values) in zip(axes, panels.items(), strict=True):
        ax.scatter(values, table.index, 18, style.NEGATIVE, zorder=3)
        for boundary in np.flatnonzero(np.diff(table["size"])):
            ax.axhline(boundary + 0.5, color=style.MUTED, linestyle="--", linewidth=0.6)
        ax.set_xlabel(label, fontsize=9)
        ax.grid(axis="y", color="0.93")
        ax.margins(x=0.08)
        ax.locator_params("x", nbins=4)
    circled = table[criterion][best] - origin
    axes[2].scatter(circled, best, 110, "none", edgecolors=style.POSITIVE, zorder=3)
    axes[2].set_title("circled: best of its size", fontsize=9)
    font = style.label_size(axes[0], len(table))
    axes[0].set_yticks(table.index, style.literal(names), fontsize=font)
    axes[0].set_ylim(len(table) - 0.4, -0.6)
    return figure
