"""The report's sections on the community: the partition, the ordination and the correlations."""

from __future__ import annotations

import pandas as pd

from pln_cl._cli.findings import Findings
from pln_cl._cli.markup import heading, image, paragraph
from pln_cl._results import community_figures, figures

_MOST_SPECIES = 100  # in a figure with a row for each


def community_sections(findings: Findings) -> list[str]:
    """Return those that the fit has what it needs for."""
    fit, spec, parts = findings.fit, findings.fit.spec, []
    if findings.questions or spec.random:
        parts.append(heading("How much does each covariate explain?"))
        try:
            figure = community_figures.plot_variance_partition(fit, None, None)
        except ValueError as error:  # too many terms; the rest of the report is still worth having
            parts.append(paragraph(str(error)))
        else:
            parts += [
                paragraph(
                    "Each bar shares out how much a species' abundance varies between the samples, "
                    "beyond the chance of counting. Grey is what nothing in the formula explains."
                ),
                image(figure, "Each species' shares of its variance"),
            ]
    if spec.layout.has_pairs and len(spec.species) > 1:
        shown = spec.species[sorted(pd.Series(spec.n_present).nlargest(_MOST_SPECIES).index)]
        some = f" of the {len(shown)} commonest species" if len(shown) < len(spec.species) else ""
        correlations = figures.plot_corr(fit, findings.alpha, findings.adjust, shown, None)
        parts += [
            heading(
                f"What pattern {'is left' if findings.questions else 'does the community show'}?"
            ),
            paragraph(
                "Samples that lie close together have similar communities. A species is commoner "
                "than expected in the samples that lie far along its arrow."
            ),
            image(
                community_figures.plot_ordination(fit, None, None), "The samples and the species"
            ),
            heading("Which species covary beyond the covariates?"),
            paragraph(f"The correlations{some}. All are in correlations.csv."),
            image(correlations, "Map of the correlations"),
        ]
    return parts
