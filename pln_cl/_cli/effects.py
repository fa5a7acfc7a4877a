"""The report's sections on the covariates: what was compared, and which way it went."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._cli.findings import Comparisons, Findings, directions
from pln_cl._cli.markup import folded, heading, image, paragraph
from pln_cl._formula.quoting import plain_name
from pln_cl._plots.evidence import volcano
from pln_cl._plots.style import level
from pln_cl._results.contrasts import Contrast
from pln_cl._results.count_figure import plot_counts
from pln_cl._results.hypotheses import Hypothesis
from pln_cl._results.lookup import term_of
from pln_cl._results.render import Table
from pln_cl._results.wording import hypothesis_words
from pln_cl._utils.messages import short_labels

_FEWEST_ROWS, _MOST_ROWS = 5, 15  # of leading species
_MOST_PANELS, _MOST_OPEN, _N_DRAWN = 12, 3, 6
_NOTES = {
    "no information": "too rare to compare",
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
        if len(names := _variables(findings, question)) != 1 or names[0] not in compared:
            parts += _whole_term(findings, question, names)
    return parts


def _variables(findings: Findings, question: Hypothesis) -> list[str]:
    products = (p for p in findings.grid.products if question.weights[:, p.columns].any())
    return list(dict.fromkeys(name for product in products for name in product.inputs))


def _asked(findings: Findings, question: Hypothesis) -> str:
    spec, names = findings.fit.spec, _variables(findings, question)
    factors = term_of(spec, question.columns[0]).factors
    if len(factors) > 1:
        first, *others = names if len(names) > 1 else map(plain_name, factors)
        if any(term.factors == factors[:1] for term in spec.terms):
            return f"Does the effect of {first} depend on {' and '.join(others)}?"
    if len(names) == 1:
        verb = "differ by" if findings.grid.variables[names[0]].levels else "change with"
        return f"Does abundance {verb} {names[0]}?"
    return f"Does abundance change with {hypothesis_words(spec, question)}?"


def _overview(findings: Findings, terms: pd.DataFrame) -> list[str]:
    rows, alpha, n_species = [], findings.alpha, len(findings.fit.spec.species)
    for question in findings.questions:
        pvalue = terms.loc[question.name, "pvalue_permutation"]
        count = (findings.of(question)["pvalue_adj"] < alpha).sum()
        overall = "" if np.isnan(pvalue) else f"{pvalue:.3g}"
        rows.append([_asked(findings, question), f"{count:,} of {n_species:,}", overall])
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
    rows = []
    for contrast, table in tables.items():
        coef = table["coef"][table["pvalue_adj"] < alpha]
        counts = zip([(coef > 0).sum(), (coef < 0).sum()], directions(contrast), strict=True)
        rows.append([_title(own, contrast), *(f"{n:,} {words}" for n, words in counts)])
    parts = [
        heading(f"The effect of {name}"),
        Table(rows, ["comparison", "species with a clear effect", ""], None, (0, 1, 2)).as_html(),
    ]
    if own.partners and (unknown := max((t["df"] == 0).sum() for t in tables.values())):
        words = f"Up to {unknown:,} species are too rare for a comparison"
        parts.append(paragraph(f"{words}. An average needs them at each of its levels.", "note"))

    evidence = pd.concat([table["pvalue"] for table in tables.values()], axis=1).min(axis=1)
    panels = {_title(own, c): table for c, table in list(tables.items())[:_MOST_PANELS]}
    sides = [directions(contrast) for contrast in tables]
    details = [
        *_leading_counts(findings, evidence, [name, *own.partners]),
        image(volcano(panels, sides, alpha, findings.adjust, None), "Each effect and its evidence"),
        *(
            folded(
                f"{_title(own, contrast)}: the leading species",
                [_leading(findings, table, contrast)],
                number < _MOST_OPEN,
            )
            for number, (contrast, table) in enumerate(tables.items())
        ),
        paragraph("Every species and comparison is in contrasts.csv.", "note"),
    ]
    # An interaction is shown in full from the side of its first variable.
    earlier = [other.variable.name for other in findings.plan[: findings.plan.index(own)]]
    if set(own.partners) & set(earlier):
        return [*parts, folded("Figures and leading species", details)]
    return parts + details


def _title(own: Comparisons, contrast: Contrast) -> str:
    first = contrast.title.removesuffix(f" | {contrast.where}")
    if contrast.where:
        return f"{first}, where {contrast.where}"
    return first + f", averaged over {' and '.join(own.partners)}" * bool(own.partners)


def _whole_term(findings: Findings, question: Hypothesis, names: list[str]) -> list[str]:
    table = findings.of(question)
    count = (table["pvalue_adj"] < findings.alpha).sum()
    return [
        heading(_asked(findings, question)),
        paragraph(f"Clearly so for {count:,} of {len(table):,} species. All are in species.csv."),
        _leading(findings, table, None),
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
    return [
        paragraph("The data of the species with the strongest evidence. Each point is a sample."),
        image(figure, "The leading species' counts"),
    ]


def _leading(findings: Findings, table: pd.DataFrame, contrast: Contrast | None) -> str:
    """Return the species with the smallest p-values, and for a contrast their fold changes."""
    count = np.clip((table["pvalue_adj"] < findings.alpha).sum(), _FEWEST_ROWS, _MOST_ROWS)
    table = table.assign(label=short_labels(table.index), place=range(len(table)))
    header = ["adjusted p" if findings.adjust else "p", "clear?", "samples with it", "note"]
    if contrast:
        per = "" if contrast.levels else f" for each {contrast.step:g}"
        interval = f"{100 * (1 - findings.alpha):g}% interval"
        header = ["direction", f"fold change{per}", interval, *header]
    rows = [
        [
            row.label,
            *(_effect(row, contrast) if contrast else []),
            f"{row.pvalue_adj:.2g}".replace("nan", ""),
            "yes" if row.pvalue_adj < findings.alpha else "no",
            f"{row.n_present:,}",
            _note(findings, row, contrast),
        ]
        for row in table.sort_values("pvalue", kind="stable").head(count).itertuples()
    ]
    return Table(rows, ["species", *header], None, (0, int(bool(contrast)), len(header))).as_html()


def _effect(row: Any, contrast: Contrast) -> list[str]:
    """Return the direction, and in that direction the fold change and its interval."""
    if np.isnan(row.coef):
        return [""] * 3
    scale = contrast.step * (1 if row.coef >= 0 else -1)
    low, high = sorted([row.lower * scale, row.upper * scale])
    digits = 3 if high - low < 0.2 else 2
    size, least, most = (_fold(log, digits) for log in (row.coef * scale, low, high))
    interval = f"at least {least}" if high == np.inf else f"{least} to {most}"
    return [
        directions(contrast)[int(row.coef < 0)],
        "no limit" if np.isinf(row.coef) else f"× {size}",
        "" if np.isnan(low + high) else interval,
    ]


def _fold(log: float, digits: int) -> str:
    if log > np.log(1e6):
        return "over a million"
    return f"{float(f'{np.exp(log):.{digits}g}'):,.10g}"


def _note(findings: Findings, row: Any, contrast: Contrast | None) -> str:
    notes = dict(_NOTES)
    if contrast and contrast.levels and np.isinf(row.coef):
        lower, variables = contrast.levels[int(row.coef > 0)], findings.grid.variables
        factor = variables[contrast.variable]
        at = contrast.at | {factor.name: factor.levels.index(lower)}
        sites = np.all([variables[name].values == value for name, value in at.items()], axis=0)
        if sites.any() and not np.nansum(findings.fit.spec.counts[sites, row.place]):
            notes["separated"] = f"never seen in {contrast.side(lower)}"
    return re.sub("|".join(notes), lambda found: notes[found[0]], row.note)
