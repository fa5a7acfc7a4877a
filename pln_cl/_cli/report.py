"""A self-contained HTML report, for a reader who knows no statistics."""

from __future__ import annotations

import re
from collections.abc import Mapping

from pln_cl._cli.community import community_sections
from pln_cl._cli.findings import Findings
from pln_cl._cli.markup import folded, heading, image, page, paragraph
from pln_cl._results.composition import shift
from pln_cl._results.diagnostics import health
from pln_cl._results.display import figures, summary
from pln_cl._results.display.render import Table
from pln_cl._results.display.wording import in_words

# Messages that say what was done, and cast no doubt on it.
_NO_DOUBT = re.compile(r"Left out|Dropped|permutation_test cannot|With (all pairs of )?[\d,]+ spec")


def html_report(
    findings: Findings,
    effects: list[str],
    formula: str,
    files: Mapping[str, str],
    methods: str,
    raised: list[str],
) -> str:
    """Return the report. ``raised`` holds the warnings, and grows while the figures are drawn."""
    fit, spec = findings.fit, findings.fit.spec
    parts = [*effects, *community_sections(findings)]
    checks = [image(figures.plot_diagnostics(fit), "Residuals, and observed and expected zeros")]
    details = [summary.header(fit, None).as_html(), *map(paragraph, summary.notes_on_the_fit(fit))]
    if health.history(fit.solution)["objective"].count() > 1:
        details.append(image(figures.plot_convergence(fit), "Convergence by iteration"))
    parts += [
        heading("Does the model fit?"),
        paragraph("If it does, the points follow the black lines. Species that stray are named."),
        *checks,
        folded("Details of the fit", details),
        heading("The files"),
        Table(
            [[*pair] for pair in files.items()], ["file", "what it is for"], None, (0, 1)
        ).as_html(),
        heading("Methods"),
        paragraph(methods),
    ]
    relative = f" {shift.reference_words(spec)}" if spec.dataset.composition else ""
    opening = [
        paragraph(formula, "formula"),
        paragraph(f"{len(spec.sites):,} samples and {len(spec.species):,} species.{relative}"),
        *(
            paragraph(in_words(spec, text), "note" if _NO_DOUBT.match(text) else "warning")
            for text in raised
        ),
    ]
    return page(opening + parts)
