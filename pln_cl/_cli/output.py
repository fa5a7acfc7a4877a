"""Write a fit's files. None replaces an earlier one until all are complete."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pln_cl._cli.findings import Findings
from pln_cl._cli.methods_text import methods_text
from pln_cl._cli.naming import relabelled, with_taxa
from pln_cl._cli.preparing import ModelInputs
from pln_cl._cli.report import html_report
from pln_cl._io.atomic import replacing
from pln_cl._results.estimate_tables import corr_table
from pln_cl._results.random_effects import variance_components
from pln_cl._results.render import spreadsheet_text
from pln_cl._saving import save

_FILES = {
    "contrasts.csv": "Start here. Each comparison for each species: its direction, its fold "
    "change, and whether it is clear (pvalue_adj).",
    "species.csv": "Whether a whole term affects each species. For two groups it is the same test.",
    "terms.csv": "Whether a term affects the community at all (pvalue_permutation).",
    "correlations.csv": "How each pair of species covaries beyond the covariates.",
    "variance_components.csv": "How much each species varies between the groups of the random "
    "terms.",
    "coefficients.csv": "The model's coefficients and standard errors, for other software. Its "
    "Wald tests are weaker than those above: do not count discoveries in it.",
    "fit.pln": "The whole fit, for pln_cl.load in Python.",
    "report.html": "This page.",
}


def check_folder(folder: Path) -> None:
    """Say now, and not after the fit, if the results cannot be written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"--out: {nearest} is not a folder that can be written to.")
    for name in _FILES:
        path = folder / name
        if path.is_dir():
            raise ValueError(f"--out: {path} is a folder, where a file must go. Move it.")
        if path.exists():
            path.open("r+b").close()  # fails while a spreadsheet holds the file


def write_results(
    findings: Findings, inputs: ModelInputs, arguments: Namespace, raised: list[str]
) -> None:
    fit, names, folder = findings.fit, inputs.names, arguments.out
    tables = {"species.csv": findings.species(), "terms.csv": findings.terms()}
    tables["coefficients.csv"] = findings.coefficients(intercept=not arguments.slopes_only)
    if findings.plan:
        tables["contrasts.csv"] = findings.contrasts()
    if fit.spec.layout.has_pairs:
        tables["correlations.csv"] = corr_table(fit, findings.alpha, findings.adjust)
    if fit.spec.random:
        tables["variance_components.csv"] = variance_components(fit).rename(
            columns=spreadsheet_text
        )
    texts = {name: _csv(table, names) for name, table in tables.items()}
    files = {name: use for name, use in _FILES.items() if name in (*texts, "fit.pln")}
    terms, shown = tables["terms.csv"], replace(findings, fit=relabelled(fit, names))
    methods = methods_text(findings, inputs, arguments, terms["pvalue_permutation"].count() > 0)
    texts["report.html"] = html_report(shown, terms, arguments.formula, files, methods, raised)
    folder.mkdir(parents=True, exist_ok=True)
    check_folder(folder)
    with ExitStack() as stack:
        paths = {
            name: stack.enter_context(replacing(folder / name)) for name in (*texts, "fit.pln")
        }
        save(fit, paths["fit.pln"])
        for name, text in texts.items():
            # The byte-order mark makes Excel read accents rightly.
            marked = name.endswith(".csv") and not text.isascii()
            paths[name].write_bytes(text.encode("utf-8-sig" if marked else "utf-8"))
    for name in set(_FILES) - set(paths):  # it would pass for a result of this fit
        (folder / name).unlink(missing_ok=True)


def _csv(table: pd.DataFrame, names: Mapping[Any, str]) -> str:
    flat = with_taxa(table, names).reset_index()
    for name in [*table.index.names, *table.columns.intersection(["note", "direction"])]:
        flat[name] = [spreadsheet_text(str(label)) for label in flat[name]]
    return flat.to_csv(index=False, lineterminator="\n")
