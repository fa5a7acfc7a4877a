"""One line on stderr that says what is being done, how far it has got, and for how long.

Steps nest, and the line names them all. A thread of its own keeps it moving, also while a step
sits in one long call.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from pln_cl._utils.threads import is_worker

_QUIET_SECONDS, _TICK = 1.0, 0.25
_INNER_SECONDS = 0.5  # shorter steps within another would only flicker
_USUAL_WIDTH = 100
_here = threading.local()


@dataclass(eq=False)
class Step:
    description: str
    total: int | None
    done: int = 0
    note: str = ""
    start: float = field(default_factory=time.monotonic)

    def update(self, note: str = "") -> None:
        self.done, self.note = self.done + 1, note

    def __str__(self) -> str:
        count = f" {self.done / self.total:.0%}" if self.total and self.total > 1 else ""
        return f"{self.description}{count}" + f", {self.note}" * bool(self.note)


def is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook, and not a log or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress(
    description: str, total: int | None = None, disp: bool | None = None
) -> Iterator[Step]:
    """Show a step. With ``disp=None`` that is only if it is long, and someone is watching.

    The outermost step's ``disp`` decides for all within it. This also serves as a decorator.
    """
    step, steps = Step(description, total), vars(_here).setdefault("steps", [])
    steps.append(step)
    try:
        if len(steps) > 1 or is_worker() or not (is_watched() if disp is None else disp):
            yield step
        else:
            with _line(steps, bool(disp)):
                yield step
    finally:
        steps.pop()


def clear_line() -> None:
    """Make room for a message. The line comes back below it."""
    bar = getattr(_here, "bar", None)
    if bar is not None and bar.last_print_t >= bar.start_t + bar.delay:
        bar.clear()


def _width() -> int:
    with suppress(OSError, ValueError, AttributeError):
        return os.get_terminal_size(sys.stderr.fileno()).columns or _USUAL_WIDTH
    return _USUAL_WIDTH


@contextmanager
def _line(steps: list[Step], is_asked_for: bool) -> Iterator[None]:
    from tqdm import tqdm

    class Line(tqdm):
        monitor_interval = 0

    def show() -> None:
        first, *inner = list(steps)
        long = (x for x in inner if time.monotonic() - x.start > _INNER_SECONDS)
        bar.set_description_str(": ".join(map(str, [first, *long])), refresh=False)
        bar.update(0)

    def tick() -> None:
        while not ended.wait(_TICK):
            show()

    look: dict[str, Any] = {"bar_format": "[{elapsed}] {desc}", "mininterval": 0, "miniters": 0}
    look |= {"ncols": _width() - 1, "nrows": 20}  # tqdm is silent if a terminal gives no size
    delay = 0 if is_asked_for else _QUIET_SECONDS
    _here.bar = bar = Line(desc=str(steps[0]), delay=delay, leave=is_asked_for, **look)
    ended, ticker = threading.Event(), threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        ended.set()
        ticker.join()
        if is_asked_for:
            show()
        bar.close()
        _here.bar = None
