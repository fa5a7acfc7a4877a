"""Name points on a plot, so that no name hides another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DISTANCES = 5, 13, 24, 38, 55, 75  # from a point to its name, in typographic points
_ANGLES = np.radians([0, 180, 30, 150, -30, -150, 60, 120, -60, -120, 90, -90])
_COST_OF_HIDING, _COST_OF_MISLEADING = 12, 60  # as much as that many points of distance


def name_points(
    ax: Axes, points: Array, names: Sequence[str], others: Array, size: float = 7.5, **text: Any
) -> None:
    """Write each name at the nearest free place to its point, in order of importance.

    A name keeps clear of the named points, and of as many ``others`` as it can. One that finds no
    place is left out. Call this last, once the figure has been laid out.
    """
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    unit = 72 / ax.figure.dpi
    named = ax.transData.transform(np.reshape(points, (-1, 2))) * unit
    others = ax.transData.transform(np.reshape(others, (-1, 2))) * unit
    low, high = ax.get_window_extent().get_points() * unit
    turns = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    steps = np.concatenate([distance * turns for distance in _DISTANCES])
    sides = np.tile(np.sign(turns.round(6)) * [1, 0], (len(_DISTANCES), 1))
    taken = [(point, np.full(2, 2.5)) for point in named]
    for number, (point, at, name) in enumerate(zip(points, named, names, strict=True)):
        font = FontProperties(size=size)
        width = text_to_path.get_text_width_height_descent(f"{name}.", font, False)[0]
        half = np.array([width, 1.15 * size]) / 2
        centres = at + steps + sides * half
        free = ((centres - half > low) & (centres + half < high)).all(axis=1)
        for centre, reach in taken:
            free &= (np.abs(centres - centre) > half + reach).any(axis=1)
        if not free.any():
            continue
        x, y = others[(np.abs(others - at) < 2 * half + _DISTANCES[-1] + 1).all(axis=1)].T
        is_under = (abs(centres[:, :1] - x) < half[0] + 1) & (abs(centres[:, 1:] - y) < half[1] + 1)
        hidden = is_under.sum(axis=1)
        # A name that lies nearer to another named point would be read as that one's.
        gaps = np.linalg.norm((np.abs(centres[:, None] - named) - half).clip(min=0), axis=2)
        misleads = gaps.min(axis=1) < gaps[:, number]
        cost = np.hypot(*steps.T) + _COST_OF_HIDING * hidden + _COST_OF_MISLEADING * misleads
        best = np.where(free, cost, np.inf).argmin()
        taken.append((centres[best], half))
        if best >= len(_ANGLES) or misleads[best]:
            edge = np.clip(at, centres[best] - half, centres[best] + half)
            _lead(ax, point, edge - at)
        ax.annotate(
            name,
            tuple(point),
            tuple(centres[best] - at),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            in_layout=False,
            bbox={"boxstyle": "square,pad=0", "facecolor": "none", "edgecolor": "none"},
            **text,
        )


def _lead(ax: Axes, point: Array, step: Array) -> None:
    """Draw a line from a point, over a step in typographic points."""
    from matplotlib.patches import ConnectionPatch
    from matplotlib.transforms import ScaledTranslation

    moved = ax.transData + ScaledTranslation(step[0] / 72, step[1] / 72, ax.figure.dpi_scale_trans)
    look: dict[str, Any] = {"linewidth": 0.4, "color": "0.5", "shrinkA": 2, "in_layout": False}
    ax.add_artist(ConnectionPatch(tuple(point), tuple(point), ax.transData, moved, **look))
