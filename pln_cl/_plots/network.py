"""A network of species, laid out so that distances on the page follow those in the graph."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.spatial.distance import cdist

from pln_cl._plots import style
from pln_cl._plots.labels import name_points
from pln_cl._plots.legend import figure_legend
from pln_cl._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED, _N_STEPS = 120, 150


def plot_network(partial_corr: pd.DataFrame, ax: Axes | None) -> Figure:
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D
    from matplotlib.patheffects import withStroke

    values = partial_corr.to_numpy() - np.eye(len(partial_corr))
    linked = np.flatnonzero(values.any(axis=1))
    values, is_own = values[np.ix_(linked, linked)], ax is None
    side = float(np.clip(3 + 0.75 * np.sqrt(len(linked)), 5, 12))
    figure, ax = style.one_panel(ax, (side, side))
    first, second = np.nonzero(np.triu(values))
    alone = len(partial_corr) - len(linked)
    title = f"{len(first):,} direct associations among {len(linked):,} species"
    title += f"\n{alone:,} species with no clear one are not drawn" * bool(alone)
    empty = "No association is clearly direct\nA lower penalty shows the likeliest"
    ax.set_title(title if len(first) else empty, size=10)
    ax.set_axis_off()
    if len(linked) == 0:
        return figure

    places, strengths, keys = _layout(values != 0), values[first, second], []
    for sign, hue, dash, label in (
        (1, style.POSITIVE, "-", "found together"),
        (-1, style.NEGATIVE, "--", "found apart"),
    ):
        some = np.sign(strengths) == sign
        look: dict[str, Any] = {"color": hue, "linestyle": dash, "alpha": 0.75}
        ends = np.stack([places[first[some]], places[second[some]]], axis=1)
        widths = 0.5 + 2.5 * np.abs(strengths[some]) / np.abs(strengths).max()
        ax.add_collection(LineCollection(list(ends), linewidths=widths, **look))
        keys.append((Line2D([], [], **look), label))
    ax.scatter(places[:, 0], places[:, 1], 28, "0.25", edgecolors="white", linewidths=0.6, zorder=3)
    ax.margins(0.1)
    figure_legend(ax, keys, outside=is_own)

    named = np.argsort(-np.abs(values).sum(axis=1), kind="stable")[:_MOST_NAMED]
    names = np.array(style.literal(partial_corr.index[linked], 30), dtype=object)[named]
    along = np.linspace(0.2, 0.8, 4)[:, None, None]
    others = np.vstack([places, *(along * places[first] + (1 - along) * places[second])])
    halo = [withStroke(linewidth=2, foreground="white")]
    style.lay_out(figure, is_own)
    name_points(ax, places[named], names.tolist(), others, path_effects=halo)
    return figure


def _layout(adjacent: Array) -> Array:
    """(m, 2): lay out each connected part, and put the parts in rows from the largest down."""
    n_parts, labels = connected_components(adjacent)
    members = sorted((np.flatnonzero(labels == k) for k in range(n_parts)), key=len, reverse=True)
    parts = [_stress_layout(adjacent[np.ix_(own, own)]) for own in members]
    sizes = np.array([part.max(axis=0) + 1.2 for part in parts])
    width = max(sizes[:, 0].max(), 1.1 * np.sqrt(sizes.prod(axis=1).sum()))
    places, x, y, height = np.zeros((len(adjacent), 2)), 0.0, 0.0, 0.0
    for own, part, (across, down) in zip(members, parts, sizes, strict=True):
        if x + across > width:
            x, y, height = 0.0, y + height, 0.0
        places[own], x, height = part + np.array([x, y]), x + across, max(height, down)
    return places * [1, -1]


def _stress_layout(adjacent: Array) -> Array:
    """Minimise the stress by majorisation (Gansner, Koren and North 2004), from a spiral."""
    # Far species are drawn nearer than they are, so that a long chain curls up and fills the page.
    targets = shortest_path(adjacent, unweighted=True) ** 0.7
    weights = np.divide(1, targets**2, out=np.zeros(targets.shape), where=targets > 0)
    solve = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    centred = targets**2 - (targets**2).mean(axis=0)
    spread, axes = np.linalg.eigh(centred.mean(axis=1, keepdims=True) - centred)
    turns = 2.4 * np.arange(len(targets))  # separates species that would start at the same point
    places = axes[:, :-3:-1] * np.sqrt(spread[:-3:-1].clip(0) / 2)
    places += 0.05 * np.column_stack([np.cos(turns), np.sin(turns)])
    for _ in range(_N_STEPS):
        pulls = weights * targets / (cdist(places, places) + 1e-9)
        places = solve @ (pulls.sum(axis=1, keepdims=True) * places - pulls @ places)
    return places - places.min(axis=0)
