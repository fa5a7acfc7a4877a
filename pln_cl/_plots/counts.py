"""Some species' own counts, by group or along a covariate, with the fit drawn in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pln_cl._plots import style
from pln_cl._plots.legend import COLOURS, figure_legend
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ACROSS, _MOST_TIED = 3, 12
_MARKERS = "os^Dv"
_LINES: list[dict[str, Any]] = [{"linewidth": 1.8}, {"linewidth": 0.9, "linestyle": ":"}]


class Axis(NamedTuple):
    """A variable: (n,) numbers, or places among its levels."""

    name: str
    values: Array
    levels: Sequence[str]
    is_date: bool = False  # in days since 1970


class Panel(NamedTuple):
    """A species: (n,) counts, NaN where missing; and (4, m) places, means and bounds by colour.

    A fifth row is a typical count. It is then the bold curve, and the mean is faint.
    """

    name: Any
    counts: Array
    fits: list[Array]


def plot_counts(
    panels: list[Panel], x: Axis, colour: Axis | None, label: str, ax: Axes | None
) -> Figure:
    n_colours = len(colour.levels) if colour else 1
    width = float(np.clip(1.2 + 0.3 * len(x.levels) * n_colours, 3.3, 10))
    across = min(len(panels), _MOST_ACROSS, max(int(10.5 // width), 1))
    if len(panels) == 1:
        figure, first = style.one_panel(ax, (max(width + 1, 5), 4))
        axes = [first]
    elif ax is None:
        down = -(-len(panels) // across)
        figure, axes = style.subplots(down, across, (width * across + 0.3, 2.9 * down + 0.5))
    else:
        raise ValueError("There is a panel for each species. With ax, name one species.")
    for spare in axes[len(panels) :]:
        spare.remove()
    titles = style.literal(panel.name for panel in panels)
    for number, (panel, own) in enumerate(zip(panels, axes, strict=False)):
        _panel(own, panel, x, colour)
        own.set_title(titles[number], fontsize=10, y=1)
        own.set_ylabel(label if number % across == 0 else "")
        own.set_xlabel(style.literal([x.name])[0] if number >= len(panels) - across else "")
    figure_legend(axes[0], _keys(colour, len(panels[0].fits[0]) > 4), outside=ax is None)
    return figure


def with_optima(counts: style.Drawing, peaks: list[Array], is_coloured: bool) -> Figure:
    """Mark optima along the top of each panel, from (colours, 3) optima and their bounds."""
    figure = counts()
    for ax, own in zip(figure.axes, peaks, strict=True):
        limits, place = ax.get_xlim(), ax.get_xaxis_transform()
        for group, (optimum, *ends) in enumerate(own):
            hue, height = _look(group)[0] if is_coloured else "black", 0.97 - 0.04 * group
            ax.plot(np.clip(ends, *limits), [height] * 2, color=hue, linewidth=1, transform=place)
            ax.plot(optimum, height, "v", color=hue, markersize=6, transform=place)
        ax.set_xlim(limits)
    return figure


def _look(group: int) -> tuple[str, str]:
    return COLOURS[group % len(COLOURS)], _MARKERS[group % len(_MARKERS)]


def _panel(ax: Axes, panel: Panel, x: Axis, colour: Axis | None) -> None:
    groups, n_groups = colour.values if colour else np.zeros(len(x.values)), len(panel.fits)
    distinct = np.unique(x.values)
    room = 0.8 if x.levels else 0.4 * np.diff(distinct).min() * (len(distinct) <= _MOST_TIED)
    slot, jitter = room / n_groups, np.random.default_rng(0).uniform(-0.35, 0.35, len(groups))
    shifts = slot * (np.arange(n_groups) - (n_groups - 1) / 2)
    area = float(np.clip(900 / len(groups), 6, 20))
    for group, (places, fitted, lower, upper, *typical) in enumerate(panel.fits):
        (hue, marker), across = _look(group), x.values + shifts[group] + slot * jitter
        for some, face in ((panel.counts > 0, hue), (panel.counts == 0, "none")):
            some = some & (groups == group)
            look: dict[str, Any] = {"edgecolors": hue, "linewidths": 0.6, "alpha": 0.6, "zorder": 3}
            ax.scatter(across[some], panel.counts[some], area, face, marker=marker, **look)
        if x.levels:
            middle = places + shifts[group]
            ax.hlines(fitted, middle - 0.48 * slot, middle + 0.48 * slot, "black", linewidth=1.8)
            ax.bar(middle, upper - lower, 0.96 * slot, lower, color=hue, alpha=0.18, linewidth=0)
        else:
            ink, shade = hue if colour else "black", 0.08 if typical else 0.18
            ax.fill_between(places, lower, upper, color=hue, alpha=shade, linewidth=0)
            for curve, line in zip([*typical, fitted], _LINES, strict=False):
                ax.plot(places, curve, color=ink, **line)
    _count_axis(ax, max(np.nanmax(panel.counts), *(np.nanmax(f[3], initial=1) for f in panel.fits)))
    if x.levels:
        labels = style.literal(x.levels)
        inches = 0.75 * ax.get_window_extent().width / ax.figure.dpi / len(labels)
        tilt: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
        tilt = tilt if 0.06 * max(map(len, labels)) > inches else {}
        ax.set_xticks(range(len(labels)), labels, fontsize=9, **tilt)
        ax.set_xlim(-0.55, len(labels) - 0.45)
    elif x.is_date:
        ax.xaxis_date()
        ax.tick_params(axis="x", labelrotation=35, labelsize=8)
    elif len(distinct) <= 4:
        ax.set_xticks(distinct)
    ax.spines[["top", "right"]].set_visible(False)


def _count_axis(ax: Axes, top: float) -> None:
    """Space the counts by log(1 + count), which has a place for zero."""
    height = 1.06 * np.log1p(top)
    ax.set_ylim(np.expm1(-0.05 * height), np.expm1(height))
    ax.set_yscale("function", functions=(_log_one_plus, np.expm1))
    ticks = np.outer(10.0 ** np.arange(20), [1] if top > 200 else [1, 3]).ravel()
    ticks = ticks[(ticks <= np.expm1(height)) & (np.log1p(ticks) > 0.08 * height)]
    ax.set_yticks([0, *ticks], [f"{tick:,.0f}" for tick in (0, *ticks)], fontsize=9)


def _log_one_plus(counts: Any) -> Array:
    return np.log1p(np.maximum(counts, -0.99))


def _keys(colour: Axis | None, has_typical: bool) -> list[tuple[Any, str]]:
    from matplotlib.lines import Line2D

    def dot(hue: str, marker: str, face: str) -> Line2D:
        return Line2D([], [], linestyle="", marker=marker, color=hue, markerfacecolor=face)

    levels = style.literal(colour.levels) if colour else []
    keys = [(dot(*_look(k), _look(k)[0]), level) for k, level in enumerate(levels)]
    curves = ["typical count"] * has_typical + ["mean, and 95% interval"]
    lines = (Line2D([], [], color="black", **line) for line in _LINES)
    return [*keys, (dot("0.4", "o", "none"), "not found (zero)"), *zip(lines, curves, strict=False)]
