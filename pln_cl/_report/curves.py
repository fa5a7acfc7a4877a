"""The report's part on a curve: where each species peaks."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pln_cl._formula.quoting import quoted
from pln_cl._plots.counts import with_optima
from pln_cl._report.findings import Findings
from pln_cl._report.leading import MOST_ROWS, first_rows
from pln_cl._report.markup import paragraph
from pln_cl._results.display.count_figure import counts_drawing
from pln_cl._utils.messages import short_labels

_N_DRAWN = 12
_PARABOLA = 3  # the points that fix one


def optima_section(findings: Findings, name: str, tests: pd.DataFrame) -> list[str]:
    """Return the leading species' optima along a number, and their curves."""
    optima, alpha, grid = findings.optima[name], findings.alpha, findings.grid
    by = [factor] if (factor := findings.shaping(name)) else []
    is_clear = tests["pvalue_adj"] < alpha
    shown = tests["pvalue"].dropna().nsmallest(np.clip(is_clear.sum(), _N_DRAWN, MOST_ROWS)).index
    labels = dict(zip(tests.index, short_labels(tests.index), strict=True))
    values = grid.variables[name].values
    digits = max(2 - int(np.floor(np.log10(np.ptp(values) / 2))), 0)

    def bound(value: float) -> str:
        open_end = "below the data" if value < 0 else "above the data"
        return f"{value:,.{digits}f}" if np.isfinite(value) else open_end

    rows = [
        [
            labels[species],
            *[level] * len(by),
            *(
                ["", ""]
                if np.isnan(x.optimum)
                else [bound(x.optimum), f"{bound(x.lower)} to {bound(x.upper)}"]
            ),
            f"{tests.at[species, 'pvalue_adj']:.2g}",
            "yes" if is_clear[species] else "no",
            x.note,
        ]
        for species in shown
        for level, x in optima.xs(species, level="species").iterrows()
    ]
    interval, p = f"{100 * (1 - alpha):g}% interval", "adjusted p" if findings.adjust else "p"
    header = ["species", *by, f"peaks at {name} =", interval, p, f"changes with {name}?", "note"]
    parts = [
        paragraph(
            f"A species' optimum is the value of {name} at which its fitted curve is highest. The "
            f"samples run from {bound(values.min())} to {bound(values.max())}. Quote an optimum "
            "only if the species clearly changes, and with its interval: if that is open on one "
            "side, the curve may just level off there. Every species is in optima.csv."
        ),
        *first_rows(rows, header, (0, len(header) - 1)),
    ]
    if len(grid.spanning_values(grid.variables[name])) <= _PARABOLA:
        words = (
            "These curves are the same on both sides of their peaks. If a species' points rise "
            "steeply and fall slowly, or the reverse, its optimum is off by more than its interval "
            f"says. Then write bs({quoted(name)}, df=5) for the curve."
        )
        parts.append(paragraph(words, "note"))
    if len(drawn := shown[:_N_DRAWN]):
        counts = counts_drawing(findings.fit, grid, drawn, name, by, None, typical=True)
        peaks = [optima.xs(x, level="species").to_numpy()[:, :3].astype(float) for x in drawn]
        figure = partial(with_optima, counts, peaks, bool(by))
        words = (
            "Each point is a sample. The solid curve is the count in a typical sample, and the "
            "triangle and its bar mark its optimum, with the interval. The dotted line is a "
            "cautious estimate of the mean, which a few large counts pull towards them."
        )
        parts += [paragraph(words), findings.images.add(figure, "The leading species' curves")]
    return parts
