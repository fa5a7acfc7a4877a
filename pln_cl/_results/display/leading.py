"""What a summary leads with: each term's tests by species, as the report has them."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._records import Fit, Specification
from pln_cl._results.composition import shift
from pln_cl._results.display.render import Table, number, rounded
from pln_cl._results.display.wording import direction_words, hypothesis_words, term_words
from pln_cl._results.lookup import inputs_of, term_of
from pln_cl._results.species.contrasts import contrasts, questions
from pln_cl._results.species.hypotheses import Average, Hypothesis, only_term
from pln_cl._results.species.rows import joined
from pln_cl._results.species.species_contrasts import presence_and_mean
from pln_cl._results.species.species_tests import doubts, doubts_about_random_terms, tests_of
from pln_cl._utils.messages import short_labels
from pln_cl._utils.typing import Array

_MOST_ROWS = 10
_ESTIMATES = "coef", "lower", "upper"
_OPPOSED = "means go against coef"
_EXTREMES = (
    "The means are the observed counts at the median exposure, and in brackets is the share of the "
    "sites that have the species. They allow for no other term, and a few samples can rule them. "
    "Quote them beside adj. p; species_contrasts() gives each comparison's direction."
)


def leading_tables(
    fit: Fit, chosen: Array, alpha: float, adjust: str | None, asked: list[Hypothesis] | None
) -> tuple[list[Table], list[str]]:
    """Return a table of each term's leading species among the ``chosen``, and notes on them."""
    spec, tables, notes = fit.spec, [], []
    level = f"at a False Discovery Rate of {100 * alpha:g}%"
    if adjust != "fdr_bh":
        level = f"with p < {alpha:g} ({adjust or 'unadjusted'})"
    for question in (asked := asked or questions(spec)):
        tests, words = tests_of(fit, question, alpha, adjust), hypothesis_words(spec, question)
        term = term_of(spec, question.columns[0])
        if term.levels and not words.startswith(term_words(term)):
            words = f"{term_words(term)}, {words}"
        found = f"{(tests['pvalue_adj'] < alpha).sum():,} of {len(tests):,} Species"
        if shift.taken_off(spec, question.weights).any():
            notes.append(f"{words}: {_both_counts(spec, tests, alpha)}")
            found += f" ({shift.tally(tests, alpha, '_share')[0]:,} as Shares)"
        extremes = _extremes(spec, question, tests, alpha)
        title, shown = f"{words}: {found} {level}", tests.assign(**extremes).iloc[chosen]
        tables.append(_table(shown, title, alpha, [x for x in extremes if x != "note"]))
        notes += [_EXTREMES] * bool(extremes)
        if term.levels and (up := direction_words(spec, question)[0]) != "positive":
            notes.append(f"{words}: a positive coef means {up}.")
        notes += [f"WARNING: {doubt}" for doubt in doubts(fit, question, alpha)]
    notes += [f"WARNING: {doubt}" for doubt in doubts_about_random_terms(fit, asked)]
    if tables:
        notes.append(
            "The first tables test as species_tests() does. species_contrasts(term) compares a "
            "factor's levels, and permutation_test(term) asks whether a term affects any species."
        )
    return tables, list(dict.fromkeys(notes))


def _both_counts(spec: Specification, tests: pd.DataFrame, alpha: float) -> str:
    def counted(suffix: str) -> str:
        n, up, down = shift.tally(tests, alpha, suffix)
        return f"{n:,}" + f" ({up:,} higher, {down:,} lower)" * bool(up + down)

    return (
        f"discoveries number {counted('')} relative to the unchanged majority, and "
        f"{counted('_share')} {shift.share_words(spec)}. species_tests() has both."
    )


def _extremes(
    spec: Specification, question: Hypothesis, tests: pd.DataFrame, alpha: float
) -> dict[str, Any]:
    """For a factor's question, return each species' highest and lowest level, with their sizes."""
    term, grid = only_term(spec, question), spec.known_grid
    names = inputs_of(spec, term) if term else set()
    names = {question.variable} if isinstance(question, Average) else names
    x = grid.variables.get(min(names)) if grid and len(names) == 1 else None
    if x is None or not x.levels:
        return {}
    presence, mean = presence_and_mean(spec, x.values == np.arange(len(x.levels))[:, None])
    levels, found = short_labels(x.levels, 25), dict[str, Any]()
    order = np.lexsort([presence.T, mean.T])  # a level that was not counted comes last
    highest = order[np.arange(len(order)), np.isfinite(mean).sum(axis=0) - 1]
    for name, places in (("highest mean", highest), ("lowest mean", order[:, 0])):
        found[name] = [
            f"{levels[k]} {rounded(mean[k, j], 2)} ({presence[k, j]:.0%})"
            for j, k in enumerate(places)
        ]
    if len(x.levels) == 2 and grid is not None:
        way = 0
        with suppress(ValueError):  # a saved fit may lack a function that the grid needs
            (second,) = contrasts(grid, [x], references={x.name: x.levels[0]})
            way = np.sign((second.weights * question.weights).sum())
        is_opposed = way * np.sign(tests["coef"].to_numpy()) * (mean[1] - mean[0]) < 0
        is_opposed &= (tests["pvalue_adj"] < alpha).to_numpy()  # other signs are mostly chance
        found["note"] = joined(tests["note"].to_numpy(), np.where(is_opposed, _OPPOSED, ""))
    return found


def _table(tests: pd.DataFrame, title: str, alpha: float, extremes: list[str]) -> Table:
    labels, columns = short_labels(tests.index), {name: x.to_numpy() for name, x in tests.items()}
    bounds = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    header = ["", "coef", *bounds, "LR", "p", "adj. p", *(extremes or ["present"]), ""]
    rows = [
        [
            labels[j],
            *(number(x, 2 + (0 < abs(x) < 1)) for x in (columns[name][j] for name in _ESTIMATES)),
            f"{columns['statistic'][j]:.1f}",
            *(f"{columns[name][j]:.2g}" for name in ("pvalue", "pvalue_adj")),
            *(str(columns[name][j]) for name in (*(extremes or ["n_present"]), "note")),
        ]
        for j in np.argsort(columns["pvalue"], kind="stable")[:_MOST_ROWS]
    ]
    if tests["coef"].isna().all():
        header, *rows = ([row[0], *row[4:]] for row in (header, *rows))
    words = range(len(header) - 1 - len(extremes), len(header))
    return Table(rows, header, title, left=(0, *words))
