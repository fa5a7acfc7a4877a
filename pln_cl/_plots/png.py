"""Turn a drawing into a PNG file's bytes."""

from __future__ import annotations

import importlib
import io
from typing import Any

from pln_cl._plots import style

_DPI = 130


def png(drawing: style.Drawing) -> tuple[bytes, float]:
    """Return the image, and its width in inches."""
    from matplotlib import rc_context
    from PIL import Image

    with rc_context({"figure.dpi": _DPI}):  # so that the text is measured only once
        figure = style.unseen(drawing)
    canvas: Any = figure.canvas
    canvas.draw()
    pixels, buffer = (
        Image.frombuffer("RGBA", canvas.get_width_height(physical=True), canvas.buffer_rgba()),
        io.BytesIO(),
    )
    pixels.convert("RGB").save(buffer, "PNG", compress_level=3)
    return buffer.getvalue(), figure.get_figwidth()


def warm_up() -> None:
    """Load all that a first figure would wait for."""
    for name in ("biplot", "counts", "diagnostics", "estimates", "evidence", "partition"):
        importlib.import_module(f"pln_cl._plots.{name}")
    png(lambda: style.subplots(1, 1, (1, 1))[0])
