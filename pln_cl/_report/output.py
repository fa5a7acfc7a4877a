"""Choose and make a fit's files."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from pln_cl._records import Specification
from pln_cl._report.community import community_sections
from pln_cl._report.effects import effect_sections, overview
from pln_cl._report.findings import Findings, has_pair_tests
from pln_cl._report.folder import Folder
from pln_cl._report.methods_text import methods_text
from pln_cl._report.naming import relabelled
from pln_cl._report.page import fit_section, html_report
from pln_cl._report.plan import Comparisons, curves
from pln_cl._report.spreadsheet import csv_bytes
from pln_cl._results.covariance.estimate_tables import corr_table
from pln_cl._results.prediction.random_effects import variance_components
from pln_cl._saving import save
from pln_cl._utils.progress import progress

_FILES = {
    "contrasts.csv": "The main table. Each comparison for each species: its direction, whether it "
    "is clear (pvalue_adj), and presence and mean on both sides. Quote size, if it is given: "
    "fold_change is the model's own, which overstates for a patchy species.",
    "species.csv": "Whether a whole term affects each species. For two groups it is the same test.",
    "optima.csv": "Where each species peaks along each curve of the formula, with its interval.",
    "terms.csv": "Whether a term affects the community at all (pvalue_permutation).",
    "pairs.csv": "Which pairs of species covary beyond the covariates, and how strongly.",
    "variance_components.csv": "How much each species varies between the groups of the random "
    "terms.",
    "coefficients.csv": "The model's coefficients and standard errors, for other software. Its "
    "Wald tests are weaker than those above: do not count discoveries in it.",
    "correlations.csv": "The joint fit's correlations and standard errors. Its tests are weaker "
    "than those of pairs.csv.",
    "fit.pln": "The whole fit, for pln_cl.load in Python.",
    "report.html": "This page.",
}
ALWAYS_WRITTEN = "species.csv", "terms.csv", "coefficients.csv", "fit.pln", "report.html"


def file_names(spec: Specification, plan: list[Comparisons]) -> list[str]:
    """Return the files that a model's results go in. This needs no fit."""
    wanted = {
        "contrasts.csv": plan,
        "optima.csv": curves(spec.grid({})),
        "pairs.csv": has_pair_tests(spec),
        "correlations.csv": spec.layout.has_pairs,
        "variance_components.csv": spec.random,
    }
    return [name for name in _FILES if name in ALWAYS_WRITTEN or wanted[name]]


def write_results(
    folder: Folder,
    findings: Findings,
    names: Mapping[Any, str],
    intercept: bool,
    provenance: str,
    raised: Callable[[], list[Warning]],
) -> None:
    fit = findings.fit
    written = file_names(fit.spec, findings.plan)
    shown = replace(findings, fit=relabelled(fit, names))
    # Each figure is handed over as early as it can be, to be drawn while the rest is computed.
    findings.prepare(findings.questions)
    tables = {"species.csv": findings.species()}
    effects, checks = effect_sections(shown), fit_section(shown)
    tables["terms.csv"] = terms = findings.terms()
    tables["coefficients.csv"] = findings.coefficients(intercept)
    if "contrasts.csv" in written:
        tables["contrasts.csv"] = findings.contrasts()
    if findings.optima:
        tables["optima.csv"] = pd.concat(findings.optima, names=["term"])
    if "correlations.csv" in written:
        tables["correlations.csv"] = corr_table(fit, findings.alpha, findings.adjust)
    if "variance_components.csv" in written:
        tables["variance_components.csv"] = variance_components(fit)
    sections = [*overview(shown, terms), *effects, *community_sections(shown), *checks]
    if "pairs.csv" in written:
        tables["pairs.csv"] = findings.pairs()
    with progress("writing the tables", len(tables)) as step:
        texts = {}
        for name, table in tables.items():
            texts[name] = csv_bytes(table, names)
            step.update()
    files = {name: _FILES[name] for name in written if name in (*tables, "fit.pln")}
    methods = methods_text(findings, provenance, terms["pvalue_permutation"].count() > 0)
    findings.images.finish()  # drawing can warn too
    texts["report.html"] = html_report(shown, sections, files, methods, raised()).encode()
    folder.write({"fit.pln": partial(save, fit), **texts})
