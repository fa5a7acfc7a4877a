"""Colours for the levels of a factor, and a legend for them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's, which colour-blind readers can tell apart.
COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#333333"
_MOST_ROWS = 20


def side_legend(ax: Axes, keys: Sequence[tuple[Any, str]], title: str) -> None:
    """List (artist, literal label) pairs to the right of the axes."""
    legend = ax.legend(
        [artist for artist, _ in keys],
        ["label"] * len(keys),
        title=title,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        ncols=-(-len(keys) // _MOST_ROWS),
        frameon=False,
        fontsize=9,
        alignment="left",
    )
    _set_labels(legend, keys)


def figure_legend(ax: Axes, keys: Sequence[tuple[Any, str]], outside: bool) -> None:
    """List them under the whole figure, or else within the axes."""
    entries = [artist for artist, _ in keys], ["label"] * len(keys)
    look: dict[str, Any] = {"frameon": False, "fontsize": 9, "handletextpad": 0.4}
    if outside:
        inches = ax.figure.bbox.width / ax.figure.dpi
        across = max(int(inches / (0.6 + 0.07 * max(len(label) for _, label in keys))), 1)
        across = -(-len(keys) // -(-len(keys) // across))
        legend = ax.figure.legend(*entries, loc="outside lower center", ncols=across, **look)
    else:
        legend = ax.legend(*entries, **look)
    _set_labels(legend, keys)


def _set_labels(legend: Any, keys: Sequence[tuple[Any, str]]) -> None:
    # Some versions of matplotlib drop an entry whose label starts with an underscore.
    for text, (_, label) in zip(legend.get_texts(), keys, strict=True):
        text.set_text(label)
