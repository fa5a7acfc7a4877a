"""The report's tables of leading species: which way each went, and by how much."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._report.findings import Findings
from pln_cl._report.markup import folded
from pln_cl._report.sizes import FEWEST_SHOWN
from pln_cl._results.composition import shift
from pln_cl._results.display.render import Table, rounded
from pln_cl._results.display.wording import sides
from pln_cl._results.species.contrasts import Contrast
from pln_cl._results.species.species_contrasts import sites_at
from pln_cl._utils.messages import short_labels

_OPEN_ROWS, MOST_ROWS = 15, 300
_NOTES = {
    "no information": "absent or not counted in a whole group",
    "not converged": "could not be fitted",
    "separated": "absent from part of the design",
}


def leading(findings: Findings, table: pd.DataFrame, contrast: Contrast | None) -> list[str]:
    """Return the species with the smallest p-values, and for a contrast their sizes."""
    count = np.clip((table["pvalue_adj"] < findings.alpha).sum(), FEWEST_SHOWN, MOST_ROWS)
    table = table.assign(label=short_labels(table.index), place=range(len(table)))
    table = table.join(findings.sizes(contrast)) if contrast else table
    header = _header(findings, contrast) if contrast else ["all samples with it"]
    header = ["species", *header, "adjusted p" if findings.adjust else "p", "clear?", "note"]
    rows = [
        [
            row.label,
            *(_effect(row, contrast) if contrast else [f"{row.n_present:,}"]),
            f"{row.pvalue_adj:.2g}".replace("nan", ""),
            "yes" if row.pvalue_adj < findings.alpha else "no",
            _note(findings, row, contrast),
        ]
        for row in table.sort_values("pvalue", kind="stable").head(count).itertuples()
    ]
    return first_rows(
        rows, header, (0, 1, 2, 5, len(header) - 1) if contrast else (0, len(header) - 1)
    )


def first_rows(rows: list[list[str]], header: list[str], left: tuple[int, ...]) -> list[str]:
    """Return a table, with all but its first rows folded away."""
    parts = [Table(rows[:_OPEN_ROWS], header, None, left).as_html()]
    if rest := rows[_OPEN_ROWS:]:
        parts.append(folded(f"The next {len(rest):,}", [Table(rest, header, None, left).as_html()]))
    return parts


def _header(findings: Findings, contrast: Contrast) -> list[str]:
    first, *others = contrast.parts
    ends, typical = " vs ".join(first.side_words), "fold change in a typical sample"
    if others:
        ends = "{1} → {0}, in ".format(*others[0].levels or others[0].side_words) + ends
        typical = "ratio of the two fold changes, in typical samples"
    if shift.taken_off(findings.fit.spec, contrast.weights).any():
        typical += ", relative to the majority"
    steps = " and ".join(f"{x.label} {x.step_words}" for x in contrast.parts if not x.levels)
    size = f"{typical}{f' when {steps}' * bool(steps)} ({100 * (1 - findings.alpha):g}% interval)"
    return ["direction", "a matter of", f"present, {ends}", f"mean, {ends}", size]


def _effect(row: Any, contrast: Contrast) -> list[str]:
    """Return the direction, what it is a matter of, the two sides, and any fold change."""
    direction = "" if np.isnan(row.coef) else contrast.directions[int(row.coef < 0)]
    ends = ["_ref", ""] if len(contrast.parts) > 1 else [""]

    def both(what: str, text: Any) -> str:
        values = ([getattr(row, f"{what}_{side}{end}") for end in ends] for side in "ab")
        words = " vs ".join(" → ".join(map(text, own)) for own in values)
        return "" if "nan" in words or len(contrast.parts) > 2 else words

    size = ""
    if row.size_of:
        scale = contrast.step * (1 if row.coef >= 0 else -1)
        low, high = sorted([row.size_lower * scale, row.size_upper * scale])
        digits = 3 if high - low < 0.2 or abs(low) < 0.05 else 2
        fold, least, most = (
            rounded(np.exp(min(x, 99)), digits) for x in (row.size * scale, low, high)
        )
        where = ", where present" * (row.size_of != "all samples")
        size = f"{fold}-fold ({least} to {most}){where}"
    presence, mean = (
        both("presence", "{:.0%}".format),
        both("mean", lambda x: rounded(x, 2 + (x >= 100))),
    )
    return [direction, row.matter_of, presence, mean, size]


def _absence(findings: Findings, row: Any, contrast: Contrast) -> str | None:
    """Return where a species with an infinite effect is never seen, if a group can be named."""
    grid, own, side = findings.grid, contrast.first, int(row.coef > 0)
    present, within = findings.fit.spec.counts[:, row.place] > 0, sites_at(grid, contrast.at)
    where = [contrast.where] * bool(contrast.where)
    if own.levels and (sites := own.sides[side] & within).any() and not present[sites].any():
        return " where ".join([f"never seen in {own.side_words[side]}", *where])
    names = [name for name in grid.partners(own.variable.name) if name not in contrast.at]
    others = [grid.variables[name] for name in names if grid.variables[name].levels]
    for level, other in itertools.product(
        sorted(own.weights, key=lambda x: own.weights[x] * (2 * side - 1)), [None, *others]
    ):
        for place, text in enumerate(other.levels) if other else [(0, "")]:
            sites = within & (own.variable.values == level)
            sites &= other.values == place if other else True
            if sites.any() and not present[sites].any():
                (words,) = sides(own.label, (own.variable.text(level),))
                more = " and ".join([*where, *([f"{other.name} = {text}"] if other else [])])
                return f"never seen in {words}" + f" where {more}" * bool(more)
    return None


def _note(findings: Findings, row: Any, contrast: Contrast | None) -> str:
    notes = dict(_NOTES)
    if contrast and contrast.first.variable.levels and np.isinf(row.coef):
        notes["separated"] = _absence(findings, row, contrast) or notes["separated"]
    if contrast:
        ways = zip(("is clearly higher", "is clearly lower"), contrast.directions, strict=True)
        notes |= {said: f"{'is ' * (len(contrast.parts) == 1)}clearly {way}" for said, way in ways}
    words = re.sub("|".join(notes), lambda found: notes[found[0]], row.note)
    if not contrast or not row.matter_of:
        return words
    gaps = {"presence": row.presence_a - row.presence_b, "mean": row.mean_a - row.mean_b}
    if len(contrast.parts) > 1:
        ratios = row.mean_a * row.mean_b_ref - row.mean_b * row.mean_a_ref
        gaps = {"mean": ratios * (len(contrast.parts) == 2)}
    against = " and ".join(name for name, gap in gaps.items() if gap and gap * row.coef < 0)
    more = row.size_note and f"fold change: {row.size_note}"
    return "; ".join(filter(None, [words, more, against and f"observed {against}: the other way"]))
