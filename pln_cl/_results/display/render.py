"""statsmodels' Summary and SimpleTable, with users' text kept as text in every format."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX_ROWS = 40  # a tabular cannot break across pages
_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After \\ or a rule, these would be read as the command's argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_NUMBER = re.compile(r"-(\d+\.?\d*(e[-+]\d+)?|inf)[ *!~]*")


def rounded(value: float, digits: int) -> str:
    """Keep some significant digits, and write the thousands out."""
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def number(value: float, digits: int = 4) -> str:
    """Write a number with some decimals, or with an exponent if those would not show it."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e5
    return f"{value:.{digits}f}" if plain else f"{value:.2e}"


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if risky and not _NUMBER.fullmatch(text) else text


class Table(SimpleTable):
    """Rows of strings. The columns in ``left`` are aligned left, and the others right."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        header: Sequence[str] | None,
        title: str | None,
        left: Sequence[int] = (0,),
    ) -> None:
        self._cells = [
            [re.sub(r"[\x00-\x1f\x7f]", " ", cell) for cell in row]
            for row in [*([header] if header else []), *rows]
        ]
        self._has_header, self._left = bool(header), set(left)
        super().__init__(self._cells, title=title)

    def as_text(self, **options: Any) -> str:
        widths = [max(map(len, column)) for column in zip(*self._cells, strict=True)]
        spare = max(WIDTH - sum(widths) - 2 * (len(widths) - 1), 0)
        right = [j for j in range(len(widths)) if j not in self._left and widths[j]]
        for turn in range(spare if right else 0):
            widths[right[turn % len(right)]] += 1
        lines = [
            "  ".join(
                cell.ljust(width) if j in self._left else cell.rjust(width)
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            for row in self._cells
        ]
        width = len(lines[0])
        if self._has_header:
            lines.insert(1, "-" * width)
        lines = [
            *([self.title.center(width)] if self.title else []),
            "=" * width,
            *lines,
            "=" * width,
        ]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self, **options: Any) -> str:
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        for i, row in enumerate(self._cells):
            tag = "th" if self._has_header and i == 0 else "td"
            sides = ("left" if j in self._left else "right" for j in range(len(row)))
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        rows = [" & ".join(map(latex_text, row)) + r" \\" for row in self._cells]
        header = [rows.pop(0), r"\midrule"] if self._has_header else []
        sides = "".join("l" if j in self._left else "r" for j in range(len(self._cells[0])))
        parts = [rf"\textbf{{{latex_text(self.title)}}}"] if self.title else []
        for start in range(0, max(len(rows), 1), _LATEX_ROWS):
            body = [r"\toprule", *header, *rows[start : start + _LATEX_ROWS], r"\bottomrule"]
            parts.append("\n".join([rf"\begin{{tabular}}{{{sides}}}", *body, r"\end{tabular}"]))
        text = "\n\n".join(parts)
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text

    def as_csv(self, **options: Any) -> str:
        return _csv([*([[self.title]] if self.title else []), *self._cells])


class Summary(summary.Summary):
    """Tables, and notes under them. Any ``leading`` ones are shown right after the first."""

    def __init__(
        self, tables: list[Table], notes: list[str], leading: Sequence[Table] = ()
    ) -> None:
        super().__init__()
        self.tables, self.extra_txt, self._leading = tables, "\n".join(notes), leading

    @property
    def _shown(self) -> list[Table]:
        # As in statsmodels, tables[1] holds the coefficients, wherever they are printed.
        leading = [table for table in self.tables if any(table is x for x in self._leading)]
        rest = [table for table in self.tables if not any(table is x for x in leading)]
        return [*rest[:1], *leading, *rest[1:]]

    def as_text(self) -> str:
        """Return the summary as plain text."""
        notes = "\n".join(
            textwrap.fill(note, WIDTH, subsequent_indent="  ") for note in self._notes
        )
        return "\n\n".join([*(table.as_text() for table in self._shown), notes])

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self._shown] + notes)

    def as_latex(self) -> str:
        """Return the summary as LaTeX, for the booktabs package."""
        notes = [latex_text(note) for note in self._notes]
        return "\n\n".join([table.as_latex_tabular() for table in self._shown] + notes)

    def as_csv(self) -> str:
        """Return the summary as CSV, with an empty line between tables."""
        return "\n".join(
            [*(table.as_csv() for table in self._shown), _csv([[n] for n in self._notes])]
        )

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


def _csv(rows: list[list[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(spreadsheet_text, row) for row in rows)
    return buffer.getvalue()
