"""Figures, colours and labels that all plots share."""

from __future__ import annotations

import textwrap
import unicodedata
import warnings
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from pln_cl._utils.messages import listing, short_labels, warn
from pln_cl.exceptions import FontWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Drawing = Callable[[], "Figure"]  # a plot with its data, which another process can draw

# Blue and red of ColorBrewer's RdBu, which colour-blind readers can tell apart.
NEGATIVE, POSITIVE, MUTED = "#2166ac", "#b2182b", "#8c8c8c"
DIVERGING = "RdBu_r"
_GLYPH = r"Glyph \d+ .*missing from"
_is_for_a_file = ContextVar("is_for_a_file", default=False)


def subplots(
    n_rows: int, n_columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, list[Axes]]:
    figure = _new_figure(figsize=size, layout=options.pop("layout", "constrained"))
    return figure, list(figure.subplots(n_rows, n_columns, squeeze=False, **options).ravel())


def _new_figure(**options: Any) -> Figure:
    if _is_for_a_file.get():
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        return FigureCanvasAgg(Figure(**options)).figure
    from matplotlib import pyplot

    return pyplot.figure(**options)


def unseen(drawing: Drawing) -> Figure:
    """Draw for a file. pyplot would open a window, and count the figure among the user's."""
    token = _is_for_a_file.set(True)
    try:
        return drawing()
    finally:
        _is_for_a_file.reset(token)


def evenly(
    n_rows: int, n_columns: int, panel: tuple[float, float], margins: tuple[float, ...]
) -> tuple[Figure, list[Axes]]:
    """Return panels of one size, each with left, right, bottom and top margins, all in inches.

    Measuring the text to find the margins would take longer than drawing the panels. So that is
    done only if the user has changed the size of the fonts.
    """
    from matplotlib import rcParams, rcParamsDefault

    (width, height), (left, right, bottom, top) = panel, margins
    size = width * n_columns, height * n_rows
    fonts: Any = (
        "font.size",
        "axes.labelsize",
        "axes.titlesize",
        "xtick.labelsize",
        "ytick.labelsize",
    )
    if any(rcParams[name] != rcParamsDefault[name] for name in fonts):
        return subplots(n_rows, n_columns, size)
    places = {
        "left": left / size[0],
        "right": 1 - right / size[0],
        "bottom": bottom / size[1],
        "top": 1 - top / size[1],
        "wspace": (left + right) / (width - left - right),
        "hspace": (bottom + top) / (height - bottom - top),
    }
    return subplots(n_rows, n_columns, size, layout="none", gridspec_kw=places)


def one_panel(ax: Axes | None, size: tuple[float, float]) -> tuple[Figure, Axes]:
    """Return the user's axes and their figure, or new ones."""
    if ax is None:
        figure, (ax,) = subplots(1, 1, size)
        return figure, ax
    top: Any = ax.figure
    return top.figure, ax


def lay_out(figure: Figure, is_own: bool) -> None:
    """Put the axes in their places. Those of a figure of our own then stay there."""
    if not is_own or (layout := figure.get_layout_engine()) is None:
        figure.draw_without_rendering()
        return
    layout.execute(figure)
    figure.set_layout_engine("none")
    for ax in figure.axes:
        ax.apply_aspect()


def literal(names: Iterable[Any], width: int = 45) -> list[str]:
    """Return labels that fit, and in which a dollar sign starts no mathematics."""
    return _drawable(short_labels(names, width))


def title(text: str, width: int, most_lines: int = 3) -> str:
    """Return a literal title, in lines of some width."""
    lines = textwrap.wrap(text, width) if most_lines > 1 and text.strip() else [text]
    if len(lines) > most_lines or len(lines[-1]) > width:
        lines = [*lines[: most_lines - 1], lines[most_lines - 1][: width - 1] + "…"]
    return "\n".join(_drawable(lines))


def _drawable(texts: list[str]) -> list[str]:
    """Escape dollar signs, and give the letters that the fonts lack a plain form or one warning."""
    texts = [text.replace("$", r"\$") for text in texts]
    if not (lacking := _lacking("".join(texts))):
        return texts
    plain = {ord(x): unicodedata.normalize("NFKC", x).replace("$", r"\$") for x in lacking}
    texts = [text.translate(plain) for text in texts]
    is_said = any(getattr(rule[1], "pattern", "") == _GLYPH for rule in warnings.filters)
    if (lacking := _lacking("".join(texts))) and not is_said:
        message = (
            f"The figures' font lacks the letters {listing(lacking)}, and draws boxes. Add "
            "a font that has them to matplotlib's rcParams['font.family']."
        )
        warn(message, FontWarning, lacking)
        warnings.filterwarnings("ignore", _GLYPH)  # matplotlib would say it for each letter
    return texts


def _lacking(text: str) -> list[str]:
    if text.isascii():
        return []
    from matplotlib import font_manager, rcParams

    families = (font_manager.FontProperties(family=[name]) for name in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    letters = sorted(x for x in set(text) if not x.isascii())
    return [x for x in letters if not any(font.get_char_index(ord(x)) for font in fonts)]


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
