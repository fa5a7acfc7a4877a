"""The report's sections on the covariates: what was compared, and which way it went."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pln_cl._formula.design import Term
from pln_cl._formula.quoting import plain_name
from pln_cl._plots.evidence import volcano
from pln_cl._plots.style import level
from pln_cl._report.curves import optima_section
from pln_cl._report.findings import Findings
from pln_cl._report.leading import leading
from pln_cl._report.markup import folded, heading, paragraph
from pln_cl._report.plan import Comparisons
from pln_cl._results.composition import shift
from pln_cl._results.display.count_figure import counts_drawing
from pln_cl._results.display.render import Table
from pln_cl._results.display.wording import REST, average_words, term_words
from pln_cl._results.lookup import inputs_of, term_of
from pln_cl._results.species.contrasts import Contrast
from pln_cl._results.species.hypotheses import Average, Hypothesis
from pln_cl._utils.messages import listing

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
_CHANGES = (
    "Each comparison asks whether a species changed more in one group than in another. A change "
    "that both share does not count. Its size is the one group's fold change divided by the "
    "other's: a species that grew sixfold here, and only doubled there, did 3-fold better here."
)


def effect_sections(findings: Findings) -> list[str]:
    """Return each variable's comparisons, and the tests that those do not cover."""
    if not findings.questions:
        return []
    parts, compared = list[str](), [own.name for own in findings.plan]
    # An interaction is what its study is about, so it comes before its variables' own effects.
    for own in sorted(findings.plan, key=lambda own: -len(own.variables)):
        parts += _comparisons(findings, own)
    covered = [{y.name for x in own.variables for y in x.members} for own in findings.plan]
    for question in findings.questions:
        names = _variables(findings, question)
        curves = [name for name in names if name in findings.optima and name not in compared]
        compared += curves
        if curves or not (isinstance(question, Average) or set(names) in covered):
            parts += _whole_term(findings, question, names, curves)
    return parts


def _variables(findings: Findings, question: Hypothesis) -> list[str]:
    weights = np.zeros(findings.grid.products[-1].columns.stop, dtype=bool)
    weights[findings.grid.aliasing.kept(question.weights.shape[1])] = question.weights.any(axis=0)
    products = (p for p in findings.grid.products if weights[p.columns].any())
    return list(dict.fromkeys(name for product in products for name in product.inputs))


def _asked(findings: Findings, question: Hypothesis) -> str:
    spec, variables = findings.fit.spec, findings.grid.variables
    terms = list(dict.fromkeys(term_of(spec, column) for column in question.columns))
    term = min(terms, key=lambda term: len(inputs_of(spec, term)))
    if len(term.factors) > 1:
        names, known = list(map(plain_name, term.factors)), [set(t.factors) for t in spec.terms]
        # It is about a factor if the formula has the same term without that factor.
        inner = [plain_name(code) for code in term.factors if set(term.factors) - {code} in known]
        is_absorbed = any(x.name in inner for x, _ in findings.grid.absorbed)
        if len(inner) == len(names) or is_absorbed:
            planned = ([x.name for x in own.variables][::-1] for own in findings.plan)
            names = next((own for own in planned if set(own) == set(names)), names)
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


def overview(findings: Findings, terms: pd.DataFrame) -> list[str]:
    """Return the table of questions, given the tests of whole terms."""
    if not findings.questions:
        return []
    rows, alpha = [], findings.alpha
    order = {own.name: place for place, own in enumerate(findings.plan)}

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
    alpha, (first, *others) = findings.alpha, own.variables
    findings.prepare(own.contrasts, f"comparing {own.name}")
    tables = {contrast: findings.of(contrast) for contrast in own.contrasts}
    parts = [heading(f"The effect of {first.name}")]
    if others:
        changes = " and ".join(x.name for x in others)
        parts = [
            heading(f"Does the effect of {changes} depend on {first.name}?"),
            paragraph(_CHANGES),
        ]
    parts += _tallies(findings, tables)
    if "trend" in own.ways and not others:
        words = (
            f"The trend is a straight line over {', '.join(first.levels)}, with each step counted "
            "alike. Its size is for one step, and its presences and means are of the two ends."
        )
        parts.append(paragraph(words, "note"))
    if (own.partners or others) and (unknown := max((t["df"] == 0).sum() for t in tables.values())):
        words = (
            f"Some species (up to {unknown:,}) are absent from a whole group, so the comparisons "
            "that need that group say nothing of them."
        )
        parts.append(paragraph(words, "note"))

    parts += _ruled_by_absence(findings, tables)

    across = [x.name for x in (*others, *first.members[::-1])] + own.partners
    evidence = pd.concat([table["pvalue"] for table in tables.values()], axis=1).min(axis=1)
    panels = [(c.averaged_title(findings.grid), c.directions, table) for c, table in tables.items()]
    details = [
        *_leading_counts(findings, evidence, across),
        paragraph("Below, each point is a species. The coloured ones have a clear effect."),
        findings.images.add(
            partial(volcano, panels[:_MOST_PANELS], alpha, findings.adjust, None),
            "Each effect and its evidence",
        ),
        *(
            folded(
                f"{contrast.averaged_title(findings.grid)}: the leading species",
                leading(findings, table, contrast),
                number < _MOST_OPEN,
            )
            for number, (contrast, table) in enumerate(tables.items())
        ),
        paragraph(_SIZES, "note"),
    ]
    # What an earlier section shows from another side is folded away.
    earlier = findings.plan[: findings.plan.index(own)]
    shown = {y.name for other in earlier for x in other.variables for y in x.members}
    is_nested = not any(
        term.factors and _is_of(term, first.name) for term in findings.fit.spec.terms
    )
    if not others and not is_nested and shown & {first.name, *own.partners}:
        return [*parts, folded("Figures and leading species", details)]
    return parts + details


def _ruled_by_absence(findings: Findings, tables: dict[Contrast, pd.DataFrame]) -> list[str]:
    """Name the discoveries against the rest that one group of the rest decides, by lacking them."""
    parts = []
    for contrast, table in tables.items():
        if REST in contrast.first.levels:
            is_everywhere = (findings.sizes(contrast).filter(like="presence") > 0).all(axis=1)
            is_clear = np.isinf(table["coef"]) & (table["pvalue_adj"] < findings.alpha)
            if len(names := table.index[is_clear & is_everywhere]):
                words = (
                    f"Take care with {listing(names)} in {contrast.title}. Each is absent from one "
                    "of the groups that are averaged, and that alone sets its direction. Against "
                    "the other groups it may go the other way, so compare with each before you "
                    "quote it (--compare pairwise)."
                )
                parts.append(paragraph(words))
    return parts


def _is_of(term: Term, name: str) -> bool:
    return [plain_name(code) for code in term.factors] == [name]


def _tallies(findings: Findings, tables: dict[Contrast, pd.DataFrame]) -> list[str]:
    """Return each comparison's discoveries each way; where a shift was taken off, also without."""
    spec, rows = findings.fit.spec, []
    is_shifted = any(shift.taken_off(spec, contrast.weights).any() for contrast in tables)
    for contrast, table in tables.items():
        rows.append([contrast.averaged_title(findings.grid)])
        for suffix in ("", "_share")[: 1 + is_shifted]:
            ways = zip(
                shift.tally(table, findings.alpha, suffix)[1:], contrast.directions, strict=True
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


def _whole_term(
    findings: Findings, question: Hypothesis, names: list[str], curves: list[str]
) -> list[str]:
    table = findings.of(question)
    parts = [
        heading(_asked(findings, question)),
        paragraph(f"Species with a clear yes: {_clear(findings, question)}. See species.csv."),
    ]
    try:
        details = [part for name in curves for part in optima_section(findings, name, table)]
    except ValueError as error:  # the rest of the report is still worth having
        parts, details = [*parts, paragraph(str(error), "note")], []
    return parts + (
        details
        or [*leading(findings, table, None), *_leading_counts(findings, table["pvalue"], names)]
    )


def _leading_counts(findings: Findings, pvalues: pd.Series, names: list[str]) -> list[str]:
    species = pvalues.dropna().nsmallest(_N_DRAWN).index
    if not names or not len(species):
        return []
    try:
        figure = counts_drawing(findings.fit, findings.grid, species, names[0], names[1:2], None)
    except ValueError as error:  # the rest of the report is still worth having
        return [paragraph(str(error), "note")]
    words = "The data of the species with the strongest evidence. Each point is a sample."
    if (composition := findings.fit.spec.dataset.composition) and composition.shift.any():
        words += " These are the reads as counted, so they also show what the majority does."
    return [paragraph(words), findings.images.add(figure, "The leading species' counts")]
