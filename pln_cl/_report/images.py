"""The report's figures, which are drawn while its tables are still being computed."""

from __future__ import annotations

import base64
import html
import re
from functools import partial

from pln_cl._plots.png import png
from pln_cl._plots.style import Drawing
from pln_cl._utils.helper import Tasks
from pln_cl._utils.progress import progress


class Images:
    def __init__(self) -> None:
        self._tasks = Tasks()

    def add(self, drawing: Drawing, description: str) -> str:
        """Return a tag for `filled` to complete. Escaped text cannot hold one like it."""
        return f'<img alt="{html.escape(description)}" {self._tasks.add(partial(png, drawing))}>'

    def finish(self) -> None:
        with progress("drawing", len(self._tasks)) as step:
            self._found = self._tasks.results(step.update)

    def filled(self, page: str) -> str:
        def whole(tag: re.Match[str]) -> str:
            data, inches = self._found[int(tag[2])]
            source = "data:image/png;base64," + base64.b64encode(data).decode()
            return f'{tag[1]} width="{inches * 90:.0f}" src="{source}">'

        return re.sub(r'(<img alt="[^"]*") (\d+)>', whole, page)
