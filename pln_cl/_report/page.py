"""A self-contained HTML report, for a reader who knows no statistics."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from pln_cl._records import Specification
from pln_cl._report.community import community_sections
from pln_cl._report.findings import Findings
from pln_cl._report.markup import block, folded, heading, image, page, paragraph
from pln_cl._results.composition import shift
from pln_cl._results.diagnostics import health
from pln_cl._results.display import diagnostic_figure, figures, summary
from pln_cl._results.display.render import Table
from pln_cl._results.display.wording import in_words
from pln_cl.exceptions import PLNWarning

_GRAVITIES = {"serious": "warning serious", "caution": "warning", "note": "note"}


def html_report(
    findings: Findings,
    effects: list[str],
    files: Mapping[str, str],
    methods: str,
    raised: Callable[[], list[Warning]],
) -> str:
    """Return the report. ``raised`` gives the warnings, which grow while the figures are drawn."""
    fit, spec = findings.fit, findings.fit.spec
    parts = [*effects, *community_sections(findings)]
    checks = [
        image(diagnostic_figure.plot_diagnostics(fit), "Residuals, and observed and expected zeros")
    ]
    details = [summary.header(fit, None).as_html(), *map(paragraph, summary.notes_on_the_fit(fit))]
    if health.history(fit.solution)["objective"].count() > 1:
        details.append(image(figures.plot_convergence(fit), "Convergence by iteration"))
    parts += [
        heading("Does the model fit?"),
        paragraph(
            "If it does, points follow the black lines or stay in their bands. Strays are named."
        ),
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
        paragraph(findings.formula, "formula"),
        paragraph(f"{len(spec.sites):,} samples and {len(spec.species):,} species.{relative}"),
    ]
    return page([*opening, *_warnings(spec, raised()), *parts])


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
