"""The report's sections on the covariates: what was compared, and which way it went."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.quoting import plain_name
from pln_cl._plots.evidence import volcano
from pln_cl._plots.style import level
from pln_cl._report.findings import Comparisons, Findings
from pln_cl._report.markup import folded, heading, image, paragraph
from pln_cl._report.sizes import FEWEST_SHOWN
from pln_cl._results.composition import shift
from pln_cl._results.display.count_figure import plot_counts
from pln_cl._results.display.render import Table
from pln_cl._results.display.wording import average_words, directions, sides, term_words
from pln_cl._results.lookup import term_of
from pln_cl._results.species.contrasts import Contrast
from pln_cl._results.species.hypotheses import Average, Hypothesis, inputs_of
from pln_cl._utils.messages import short_labels

_OPEN_ROWS, _MOST_ROWS = 15, 300  # of leading species
_MOST_PANELS, _MOST_OPEN, _N_DRAWN = 12, 3, 6
_SIZES = (
    "Presence and mean are as observed, with counts scaled to the median effort or depth. For a "
    "number, the samples are split at its median. Other columns allow for the rest of the formula. "
    "A discovery is a matter of presence if the species is found more often, and of abundance if "
    "there is more of it where it is found; 'neither alone' means that only both together are "
    "clear. A fold change is given only where one describes the data. It compares typical samples "
    "(geometric means), so it differs from the ratio of the means if a few large counts rule "
    "those. Every species is in contrasts.csv."
)
_NOTES = {
    "no information": "absent or not counted in a whole group",
    "not converged": "could not be fitted",
    "separated": "absent from part of the design",
}


def effect_sections(findings: Findings, terms: pd.DataFrame) -> list[str]:
    """Return the overview, each variable's comparisons, and the tests that those do not cover."""
    if not findings.questions:
        return []
    parts, compared = _overview(findings, terms), [own.variable.name for own in findings.plan]
    for own in findings.plan:
        parts += _comparisons(findings, own)
    for question in findings.questions:
        if isinstance(question, Average):
            continue
        if len(names := _variables(findings, question)) != 1 or names[0] not in compared:
            parts += _whole_term(findings, question, names)
    return parts


def _variables(findings: Findings, question: Hypothesis) -> list[str]:
    products = (p for p in findings.grid.products if question.weights[:, p.columns].any())
    return list(dict.fromkeys(name for product in products for name in product.inputs))


def _asked(findings: Findings, question: Hypothesis) -> str:
    spec, variables = findings.fit.spec, findings.grid.variables
    terms = list(dict.fromkeys(term_of(spec, column) for column in question.columns))
    term = min(terms, key=lambda term: len(inputs_of(spec, term)))
    if len(term.factors) > 1:
        names, known = list(map(plain_name, term.factors)), [set(t.factors) for t in spec.terms]
        # It is about a factor if the formula has the same term without that factor.
        inner = [plain_name(code) for code in term.factors if set(term.factors) - {code} in known]
        if len(inner) == len(names):
            return f"Does the effect of {names[0]} depend on {' and '.join(names[1:])}?"
        if len(inner) == 1:
            outer = " and ".join(name for name in names if name != inner[0])
            return f"Does {inner[0]} matter, at any value of {outer}?"
        return f"Does abundance differ with any of {' and '.join(names)}?"
    names = _variables(findings, Hypothesis("", np.eye(len(spec.columns))[term.columns]))
    name = names[0] if len(names) == 1 else term_words(term)
    verb = "differ by" if name in variables and variables[name].levels else "change with"
    if isinstance(question, Average):
        return f"Does abundance {verb} {name}, {average_words(question.others)}?"
    return f"Does abundance {verb} {name}?"


def _clear(findings: Findings, question: Hypothesis) -> str:
    """Return how many species pass, by both references if they differ."""
    spec, table = findings.fit.spec, findings.of(question)
    words = f"{shift.tally(table, findings.alpha)[0]:,} of {len(table):,}"
    if shift.taken_off(spec, question.weights).any():
        n_shares = shift.tally(table, findings.alpha, "_share")[0]
        words += f" ({n_shares:,} {shift.share_words(spec)})"
    return words


def _overview(findings: Findings, terms: pd.DataFrame) -> list[str]:
    rows, alpha = [], findings.alpha
    order = {own.variable.name: place for place, own in enumerate(findings.plan)}

    def place(question: Hypothesis) -> int:
        names = _variables(findings, question)
        return min((order[name] for name in names if name in order), default=len(order))

    for question in sorted(findings.questions, key=place):
        pvalue = terms["pvalue_permutation"].get(question.name, np.nan)
        overall = "" if np.isnan(pvalue) else f"{pvalue:.3g}"
        rows.append([_asked(findings, question), _clear(findings, question), overall])
    promise = ""
    if findings.adjust == "fdr_bh":
        promise = (
            f" About {100 * alpha:g}% of the species that pass are expected to do so by chance."
        )
    return [
        heading("What was found"),
        Table(
            rows, ["question", "species with a clear yes", "p for the community"], None
        ).as_html(),
        paragraph(
            f"A result is called clear if it has {level(alpha, findings.adjust)}.{promise} "
            "A species that does not pass may still be affected, by too little to show. The "
            "last column comes from shuffling the samples: a small p says that some species are "
            "affected, even if none passes on its own. Each result allows for the rest of the "
            "formula.",
            "note",
        ),
    ]


def _comparisons(findings: Findings, own: Comparisons) -> list[str]:
    name, alpha = own.variable.name, findings.alpha
    tables = {contrast: findings.of(contrast) for contrast in own.contrasts}
    parts = [heading(f"The effect of {name}"), *_tallies(findings, tables)]
    if own.partners and (unknown := max((t["df"] == 0).sum() for t in tables.values())):
        words = (
            f"Some species (up to {unknown:,}) are absent from a whole group, and cannot be "
            "compared there or on average. With + in place of * in the formula, which assumes one "
            "effect in all groups, they can."
        )
        parts.append(paragraph(words, "note"))

    evidence = pd.concat([table["pvalue"] for table in tables.values()], axis=1).min(axis=1)
    panels = [
        (c.averaged_title(findings.grid), _directions(c), table) for c, table in tables.items()
    ]
    details = [
        *_leading_counts(findings, evidence, [name, *own.partners]),
        paragraph("Below, each point is a species. The coloured ones have a clear effect."),
        image(
            volcano(panels[:_MOST_PANELS], alpha, findings.adjust, None),
            "Each effect and its evidence",
        ),
        *(
            folded(
                f"{contrast.averaged_title(findings.grid)}: the leading species",
                _leading(findings, table, contrast),
                number < _MOST_OPEN,
            )
            for number, (contrast, table) in enumerate(tables.items())
        ),
        paragraph(_SIZES, "note"),
    ]
    # An interaction is shown in full from the side of its first variable.
    earlier = [other.variable.name for other in findings.plan[: findings.plan.index(own)]]
    if set(own.partners) & set(earlier):
        return [*parts, folded("Figures and leading species", details)]
    return parts + details


def _tallies(findings: Findings, tables: dict[Contrast, pd.DataFrame]) -> list[str]:
    """Return each comparison's discoveries each way; where a shift was taken off, also without."""
    spec, rows = findings.fit.spec, []
    is_shifted = any(shift.taken_off(spec, contrast.weights).any() for contrast in tables)
    for contrast, table in tables.items():
        rows.append([contrast.averaged_title(findings.grid)])
        for suffix in ("", "_share")[: 1 + is_shifted]:
            ways = zip(
                shift.tally(table, findings.alpha, suffix)[1:], _directions(contrast), strict=True
            )
            rows[-1] += [f"{n:,} {words}" for n, words in ways]
    header, more = ["comparison", "species with a clear effect", ""], []
    if is_shifted:
        header[1:] = (
            "clear, relative to the majority",
            "",
            f"clear, {shift.share_words(spec)}",
            "",
        )
        words = (
            "Most taxa changed by the same amount here. Either they are unchanged and a few "
            "abundant taxa altered the total, which this report assumes, or they all really "
            "changed. Reads cannot tell which, so both counts are given. A result that holds "
            "either way is the safest to report; the others have a note."
        )
        more = [paragraph(words, "note")]
    return [Table(rows, header, None, tuple(range(len(header)))).as_html(), *more]


def _directions(contrast: Contrast) -> tuple[str, str]:
    return directions(contrast.variable, contrast.levels)


def _whole_term(findings: Findings, question: Hypothesis, names: list[str]) -> list[str]:
    table = findings.of(question)
    return [
        heading(_asked(findings, question)),
        paragraph(f"Species with a clear yes: {_clear(findings, question)}. See species.csv."),
        *_leading(findings, table, None),
        *_leading_counts(findings, table["pvalue"], names),
    ]


def _leading_counts(findings: Findings, pvalues: pd.Series, names: list[str]) -> list[str]:
    species = pvalues.dropna().nsmallest(_N_DRAWN).index
    if not names or not len(species):
        return []
    try:
        figure = plot_counts(findings.fit, findings.grid, species, names[0], names[1:2], None)
    except ValueError as error:  # the rest of the report is still worth having
        return [paragraph(str(error), "note")]
    words = "The data of the species with the strongest evidence. Each point is a sample."
    if (composition := findings.fit.spec.dataset.composition) and composition.shift.any():
        words += " These are the reads as counted, so they also show what the majority does."
    return [paragraph(words), image(figure, "The leading species' counts")]


def _leading(findings: Findings, table: pd.DataFrame, contrast: Contrast | None) -> list[str]:
    """Return the species with the smallest p-values, and for a contrast their sizes."""
    count = np.clip((table["pvalue_adj"] < findings.alpha).sum(), FEWEST_SHOWN, _MOST_ROWS)
    table = table.assign(label=short_labels(table.index), place=range(len(table)))
    header = ["all samples with it"]
    if contrast:
        table = table.join(findings.sizes(contrast))
        name = findings.grid.find(contrast.variable, "term").name
        ends = sides(contrast.variable, contrast.levels) or ["upper", f"lower half of {name}"]
        per = "" if contrast.levels else f" when {contrast.variable} {contrast.step_words}"
        header = [f"{what}, {' vs '.join(ends)}" for what in ("present", "mean")]
        interval = f"{100 * (1 - findings.alpha):g}% interval"
        typical = "a typical sample"
        if shift.taken_off(findings.fit.spec, contrast.weights).any():
            typical += ", relative to the majority"
        header = [
            "direction",
            "a matter of",
            *header,
            f"fold change in {typical}{per} ({interval})",
        ]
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
    left = (0, 1, 2, 5, len(header) - 1) if contrast else (0, len(header) - 1)
    parts = [Table(rows[:_OPEN_ROWS], header, None, left).as_html()]
    if rest := rows[_OPEN_ROWS:]:
        parts.append(folded(f"The next {len(rest):,}", [Table(rest, header, None, left).as_html()]))
    return parts


def _effect(row: Any, contrast: Contrast) -> list[str]:
    """Return the direction, what it is a matter of, the two sides, and any fold change."""
    direction = "" if np.isnan(row.coef) else _directions(contrast)[int(row.coef < 0)]
    cells = [f"{x:.0%}" for x in (row.presence_a, row.presence_b)]
    cells += [_rounded(x, 2 + (x >= 100)) for x in (row.mean_a, row.mean_b)]
    size = ""
    if row.size_of:
        scale = contrast.step * (1 if row.coef >= 0 else -1)
        low, high = sorted([row.size_lower * scale, row.size_upper * scale])
        digits = 3 if high - low < 0.2 or abs(low) < 0.05 else 2
        fold, least, most = (
            _rounded(np.exp(min(x, 99)), digits) for x in (row.size * scale, low, high)
        )
        size = f"{fold}-fold ({least} to {most})" + ", where present" * (
            row.size_of != "all samples"
        )
    pairs = (" vs ".join(x) for x in (cells[:2], cells[2:]))
    return [direction, row.matter_of, *("" if "nan" in x else x for x in pairs), size]


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.10g}"


def _absence(findings: Findings, row: Any, contrast: Contrast) -> str | None:
    """Return where a species with an infinite effect is never seen, if a group can be named."""
    grid, side = findings.grid, int(row.coef > 0)
    factor, present = grid.variables[contrast.variable], findings.fit.spec.counts[:, row.place] > 0
    sites = factor.values == factor.levels.index(contrast.levels[side])
    for name, value in contrast.at.items():
        sites = sites & (grid.variables[name].values == value)
    words = f"never seen in {sides(contrast.variable, contrast.levels)[side]}"
    if sites.any() and not present[sites].any():
        return f"{words} where {contrast.where}" if contrast.where else words
    for other in (grid.variables[name] for name in grid.partners(factor.name)):
        for place, text in enumerate(other.levels):
            if (cell := sites & (other.values == place)).any() and not present[cell].any():
                return f"{words} where {other.name} = {text}"
    return None


def _note(findings: Findings, row: Any, contrast: Contrast | None) -> str:
    notes = dict(_NOTES)
    if contrast and contrast.levels and np.isinf(row.coef):
        notes["separated"] = _absence(findings, row, contrast) or notes["separated"]
    if contrast:
        ways = zip(("is clearly higher", "is clearly lower"), _directions(contrast), strict=True)
        notes |= {said: f"is clearly {way}" for said, way in ways}
    words = re.sub("|".join(notes), lambda found: notes[found[0]], row.note)
    if not contrast or not row.matter_of:
        return words
    gaps = {"presence": row.presence_a - row.presence_b, "mean": row.mean_a - row.mean_b}
    against = " and ".join(name for name, gap in gaps.items() if gap and gap * row.coef < 0)
    return "; ".join(
        filter(
            None,
            [
                words,
                row.size_note and f"fold change: {row.size_note}",
                against and f"observed {against}: the other way",
            ],
        )
    )
