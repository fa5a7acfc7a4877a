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


def name_points(
    ax: Axes, points: Array, names: Sequence[str], others: Array, size: float = 7.5, **text: Any
) -> None:
    """Write each name at the nearest free place to its point, in order of importance.

    A name keeps clear of the named points, and of as many ``others`` as it can. One that finds no
    place is left out. Call this last, as it measures the finished axes.
    """
    from matplotlib.textpath import TextPath

    ax.figure.draw_without_rendering()  # type: ignore[union-attr]
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    unit = 72 / ax.figure.dpi
    named, others = (
        ax.transData.transform(np.reshape(p, (-1, 2))) * unit for p in (points, others)
    )
    low, high = ax.get_window_extent().get_points() * unit
    turns = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
    steps = np.concatenate([distance * turns for distance in _DISTANCES])
    sides = np.tile(np.sign(turns.round(6)) * [1, 0], (len(_DISTANCES), 1))
    taken = [(point, np.full(2, 2.5)) for point in named]
    for point, at, name in zip(points, named, names, strict=True):
        half = np.array([TextPath((0, 0), name + ".", size).get_extents().width, 1.15 * size]) / 2
        centres = at + steps + sides * half
        free = ((centres - half > low) & (centres + half < high)).all(axis=1)
        for centre, reach in taken:
            free &= (np.abs(centres - centre) > half + reach).any(axis=1)
        if not free.any():
            continue
        hidden = (np.abs(centres[:, None] - others) < half + 1).all(axis=2).sum(axis=1)
        best = np.where(free, np.hypot(*steps.T) + 12 * hidden, np.inf).argmin()
        taken.append((centres[best], half))
        line = {"arrowstyle": "-", "linewidth": 0.4, "color": "0.5", "shrinkA": 0, "shrinkB": 2}
        ax.annotate(
            name,
            tuple(point),
            tuple(centres[best] - at),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=size,
            arrowprops=line if best >= len(_ANGLES) else None,
            in_layout=False,
            bbox={"boxstyle": "square,pad=0", "facecolor": "none", "edgecolor": "none"},
            **text,
        )
