"""A self-contained HTML report, for a reader who knows no statistics."""

from __future__ import annotations

from collections.abc import Mapping

from pln_cl._records import Specification
from pln_cl._report.findings import Findings
from pln_cl._report.markup import block, folded, heading, page, paragraph
from pln_cl._results.composition import shift
from pln_cl._results.diagnostics import health
from pln_cl._results.display import figures, summary
from pln_cl._results.display.diagnostic_figure import diagnostics_drawing
from pln_cl._results.display.render import Table
from pln_cl._results.display.wording import in_words
from pln_cl.exceptions import PLNWarning

_GRAVITIES = {"serious": "warning serious", "caution": "warning", "note": "note"}


def fit_section(findings: Findings) -> list[str]:
    fit, add = findings.fit, findings.images.add
    check = add(diagnostics_drawing(fit), "Residuals, and observed and expected zeros")
    details = [summary.header(fit, None).as_html(), *map(paragraph, summary.notes_on_the_fit(fit))]
    if health.history(fit.solution)["objective"].count() > 1:
        details.append(add(figures.convergence_drawing(fit), "Convergence by iteration"))
    return [
        heading("Does the model fit?"),
        paragraph(
            "If it does, points follow the black lines or stay in their bands. Strays are named."
        ),
        check,
        folded("Details of the fit", details),
    ]


def html_report(
    findings: Findings,
    sections: list[str],
    files: Mapping[str, str],
    methods: str,
    raised: list[Warning],
) -> str:
    spec = findings.fit.spec
    relative = f" {shift.reference_words(spec)}" if spec.dataset.composition else ""
    parts = [
        paragraph(findings.formula, "formula"),
        paragraph(f"{len(spec.sites):,} samples and {len(spec.species):,} species.{relative}"),
        *_warnings(spec, raised),
        *sections,
        heading("The files"),
        Table(
            [[*pair] for pair in files.items()], ["file", "what it is for"], None, (0, 1)
        ).as_html(),
        heading("Methods"),
        paragraph(methods),
    ]
    return findings.images.filled(page(parts))


def _warnings(spec: Specification, raised: list[Warning]) -> list[str]:
    """Return a block for each kind, the gravest first."""
    kinds: dict[type[PLNWarning], dict[str, str]] = {}
    for warning in (
        x for x in raised if not isinstance(x, (DeprecationWarning, PendingDeprecationWarning))
    ):
        own = warning if isinstance(warning, PLNWarning) else PLNWarning(str(warning))
        kinds.setdefault(type(own), {}).setdefault(str(own), in_words(spec, own))
    return [
        block(kind.kind.capitalize(), texts.values(), style)
        for gravity, style in _GRAVITIES.items()
        for kind, texts in kinds.items()
        if kind.gravity == gravity
    ]
