"""Sites and species on two axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._plots import style
from pln_cl._plots.labels import name_points
from pln_cl._plots.legend import COLOURS, side_legend
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 20  # species with an arrow; more would hide the sites
_MARKERS = "os^Dv"
_SPECIES, _SITES, _NO_VALUE = "#4d1f1f", "#6f9fc8", "0.6"
_ARROW: dict[str, Any] = {
    "arrowstyle": "-|>,head_length=3.5,head_width=1.4",
    "shrinkA": 0,
    "shrinkB": 0,
    "color": _SPECIES,
    "linewidth": 0.6,
    "alpha": 0.6,
}


def biplot(
    sites: pd.DataFrame,
    species: pd.DataFrame,
    explained: pd.Series,
    color: pd.Series | None,
    title: str,
    ax: Axes | None,
) -> Figure:
    """Draw the sites as points, and the species as arrows on a scale of their own."""
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.patheffects import withStroke

    most = len(COLOURS) * len(_MARKERS)
    if color is not None and color.dtype == "category" and color.nunique() > most:
        raise ValueError(
            f"color has {color.nunique()} levels, and a reader can tell {most} apart at most. "
            "Merge some, or give numbers."
        )
    is_own = ax is None
    figure, ax = style.one_panel(ax, (7 if color is None else 8.2, 7.2))
    points, loadings = sites.to_numpy(), species.to_numpy()
    reach = np.abs(points).max() or 1.0
    stretch = reach / (np.abs(loadings).max() or 1.0)
    tips = loadings * stretch
    leading = np.argsort(-np.hypot(*tips.T), kind="stable")[:_MOST_NAMED]

    ax.axhline(0, color="0.85", linewidth=0.6, zorder=0)
    ax.axvline(0, color="0.85", linewidth=0.6, zorder=0)
    _draw_sites(ax, points, color)
    x, y = np.delete(tips, leading, axis=0).T
    ax.scatter(x, y, s=14, c=_SPECIES, marker="+", linewidths=0.6)
    for tip in tips[leading]:
        ax.add_artist(FancyArrowPatch((0, 0), tuple(tip), **_ARROW))

    # One unit is as long on both axes, so that distances and angles can be read.
    everything = np.vstack([points, tips, [0, 0]])
    centre = (everything.min(axis=0) + everything.max(axis=0)) / 2
    half = 0.6 * (np.ptp(everything, axis=0).max() or 1.0)
    ax.set(xlim=centre[0] + [-half, half], ylim=centre[1] + [-half, half], aspect="equal")
    ax.set_xlabel(f"Axis 1: {explained.iloc[0]:.1%} of the latent variance")
    ax.set_ylabel(f"Axis 2: {explained.iloc[1]:.1%} of the latent variance")
    functions: Any = (lambda x: x / stretch, lambda x: x * stretch)
    top = ax.secondary_xaxis("top", functions=functions)
    top.set_xlabel("Species' loadings, in log abundance", color=_SPECIES, fontsize=8)
    top.tick_params(colors=_SPECIES, labelsize=8)
    key = "species"
    if len(tips) > len(leading):
        key = f"the {len(leading)} of {len(tips)} species that load most; +: the others"
    ax.set_title(f"{title}\npoints: sites; arrows: {key}", fontsize=10)

    names = np.array(style.literal(species.index), dtype=object)[leading].tolist()
    shafts = np.linspace(0.3, 0.95, 12)[:, None, None] * tips[leading]
    others = np.vstack([points, tips, shafts.reshape(-1, 2)])
    halo = [withStroke(linewidth=2, foreground="white")]
    style.lay_out(figure, is_own)
    name_points(ax, tips[leading], names, others, color=_SPECIES, path_effects=halo)
    return figure


def _draw_sites(ax: Axes, points: Array, color: pd.Series | None) -> None:
    area = float(np.clip(3000 / len(points), 6, 32))

    def draw(some: Any, **look: Any) -> Any:
        edges: dict[str, Any] = {"edgecolors": "white", "linewidths": 0.3}
        return ax.scatter(points[some, 0], points[some, 1], area, **(edges | look))

    if color is None:
        draw(slice(None), color=_SITES)
        return
    title = "" if color.name is None else style.literal([color.name])[0]
    unknown, keys = color.isna().to_numpy(), []
    if color.dtype == "category":
        for code, name in enumerate(style.literal(color.cat.categories)):
            # Shapes as well as colours, for readers in black and white.
            look = {"color": COLOURS[code % len(COLOURS)], "marker": _MARKERS[code % len(_MARKERS)]}
            keys.append((draw((color.cat.codes == code).to_numpy(), **look), name))
    else:
        drawn = draw(~unknown, c=color.to_numpy()[~unknown], cmap="viridis")
        ax.figure.colorbar(drawn, ax=ax, label=title, shrink=0.6, anchor=(0, 0.3))
    if unknown.any():
        hollow = draw(unknown, facecolors="none", edgecolors=_NO_VALUE, linewidths=0.8)
        keys.append((hollow, "no value"))
    if keys:
        side_legend(ax, keys, title)
