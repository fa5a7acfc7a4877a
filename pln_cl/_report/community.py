"""The report's sections on the community: the partition, the ordination and the correlations."""

from __future__ import annotations

from pln_cl._report.findings import Findings
from pln_cl._report.markup import heading, paragraph
from pln_cl._results.display import community_figures, figures
from pln_cl._results.display.render import Table
from pln_cl._utils.messages import short_labels

_MOST_SPECIES = 100  # in a map that can still be read
_MOST_PAIRS = 10


def community_sections(findings: Findings) -> list[str]:
    """Return those that the fit has what it needs for."""
    fit, spec, parts = findings.fit, findings.fit.spec, []
    if findings.questions or spec.random:
        parts.append(heading("How much does each covariate explain?"))
        try:
            figure = community_figures.partition_drawing(fit, None, None)
        except ValueError as error:  # too many terms; the rest of the report is still worth having
            parts.append(paragraph(str(error)))
        else:
            parts += [
                paragraph(
                    "Each bar shares out how much a species' abundance varies between the samples, "
                    "beyond the chance of counting. Grey is what nothing in the formula explains."
                ),
                findings.images.add(figure, "Each species' shares of its variance"),
            ]
    if len(spec.species) > 1:
        parts += [heading("Which species covary beyond the covariates?"), *_pairs(findings)]
    if spec.layout.has_pairs and len(spec.species) > 1:
        parts += [
            heading(
                f"What pattern {'is left' if findings.questions else 'does the community show'}?"
            ),
            paragraph(
                "Samples that lie close together have similar communities. A species is commoner "
                "than expected in the samples that lie far along its arrow."
            ),
            findings.images.add(
                community_figures.ordination_drawing(fit, None, None), "The samples and the species"
            ),
        ]
    return parts


def _pairs(findings: Findings) -> list[str]:
    spec, alpha = findings.fit.spec, findings.alpha
    if not findings.has_pairs:
        advice = (
            "There are too many pairs to test them all quickly. Keep fewer species, or load "
            "fit.pln in Python and call pair_tests(species=[...])."
        )
        return [paragraph(advice, "note")]
    table = findings.pairs()
    clear = table[table["pvalue_adj"] < alpha]
    labels = dict(zip(spec.species, short_labels(spec.species), strict=True))
    rows = [
        [
            *(labels[name] for name in row.Index),
            "found together" if row.corr > 0 else "found apart",
            f"{row.corr:.2f}",
            f"{row.lower:.2f} to {row.upper:.2f}",
            f"{row.pvalue_adj:.2g}",
            row.note,
        ]
        for row in clear.nsmallest(_MOST_PAIRS, "pvalue").itertuples()
    ]
    header = [
        "species",
        "with",
        "",
        "correlation",
        f"{100 * (1 - alpha):g}% interval",
        "adjusted p",
        "note",
    ]
    summary = (
        f"Of {len(table):,} pairs, {(clear['corr'] > 0).sum():,} are clearly found together more "
        f"than the formula explains, and {(clear['corr'] < 0).sum():,} apart. That may come from "
        f"an interaction, or from something that was not measured. All are in pairs.csv."
    )
    if spec.random:
        summary += " These correlations are within the groups, and their tests are approximate."
    parts = [
        paragraph(summary),
        *([Table(rows, header, None, (0, 1, 2, 6)).as_html()] if rows else []),
    ]
    if len(labels) <= _MOST_SPECIES:
        figure = figures.corr_drawing(findings.fit, alpha, findings.adjust, None, None)
        parts.append(findings.images.add(figure, "Map of the correlations"))
    return parts
