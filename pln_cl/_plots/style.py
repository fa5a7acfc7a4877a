"""Figures, colours and labels that all plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pln_cl._utils.messages import short_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Blue and red of ColorBrewer's RdBu, which colour-blind readers can tell apart.
NEGATIVE, POSITIVE, MUTED = "#2166ac", "#b2182b", "#8c8c8c"
DIVERGING = "RdBu_r"


def subplots(
    n_rows: int, n_columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(
        n_rows, n_columns, figsize=size, layout="constrained", squeeze=False, **options
    )
    return figure, list(axes.ravel())


def one_panel(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    """Return the user's axes and their figure, or new ones."""
    if ax is None:
        figure, (ax,) = subplots(1, 1, size)
        return figure, ax
    top: Any = ax.figure
    return top.figure, ax


def literal(names: Iterable[Any], width: int = 45) -> list[str]:
    """Return labels that fit, and in which a dollar sign starts no mathematics."""
    return [label.replace("$", r"\$") for label in short_labels(names, width)]


def title(text: str, width: int, most_lines: int = 3) -> str:
    """Return a literal title, in lines of some width."""
    lines = textwrap.wrap(text, width) if most_lines > 1 and text.strip() else [text]
    if len(lines) > most_lines or len(lines[-1]) > width:
        lines = [*lines[: most_lines - 1], lines[most_lines - 1][: width - 1] + "…"]
    return "\n".join(lines).replace("$", r"\$")


def row_inches(n_rows: int) -> float:
    """Return the height of one labelled row: roomy for a few, and still legible for hundreds."""
    return min(max(6 / n_rows, 0.115), 0.35)


def label_size(ax: Axes, n_labels: int, vertical: bool = True) -> float:
    """Return the font size at which labels along an axis do not overlap."""
    box = ax.get_window_extent()
    points = (box.height if vertical else box.width) * 72 / ax.figure.dpi
    return min(9.0, 0.9 * points / n_labels)


def level(alpha: float, adjust: str | None) -> str:
    if adjust is None:
        return f"p < {alpha:g} (unadjusted)"
    return f"adjusted p < {alpha:g}" + f" ({adjust})" * (adjust != "fdr_bh")
