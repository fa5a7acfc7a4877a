"""Write a fit's files. None replaces an earlier one until all are complete."""

from __future__ import annotations

import os
import re
from argparse import Namespace
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._cli.effects import effect_sections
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
    "contrasts.csv": "The main table. Each comparison for each species: its direction, its fold "
    "change, and whether it is clear (pvalue_adj).",
    "species.csv": "Whether a whole term affects each species. For two groups it is the same test.",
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


_LONG = 50_000  # rows, beyond which six digits save seconds and megabytes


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
        tables["variance_components.csv"] = variance_components(fit)
    written = [*tables, "fit.pln", *(["pairs.csv"] if findings.has_pairs else [])]
    files = {name: use for name, use in _FILES.items() if name in written}
    terms, shown = tables["terms.csv"], replace(findings, fit=relabelled(fit, names))
    methods = methods_text(findings, inputs, arguments, terms["pvalue_permutation"].count() > 0)
    with ThreadPoolExecutor(1) as pool:  # drawing the figures keeps only one core busy
        pairs = pool.submit(findings.prepare_pairs)
        effects = effect_sections(shown, terms)
        pairs.result()
    if findings.has_pairs:
        tables["pairs.csv"] = findings.pairs()
    texts = {name: _csv(table, names) for name, table in tables.items()}
    texts["report.html"] = html_report(shown, effects, arguments.formula, files, methods, raised)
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
    digits = "%.6g" if len(flat) > _LONG else "%r"
    header = ",".join(_cell(str(name)) for name in flat.columns)
    columns = [_cells(values, digits) for _, values in flat.items()]
    return "\n".join([header, *map(",".join, zip(*columns, strict=True)), ""])


def _cells(values: pd.Series, digits: str) -> list[str]:
    """Write a column. pandas' own writer takes seconds for a table of pairs."""
    if values.dtype.kind == "f":
        text = f"{digits}\n" * len(values) % tuple(values.tolist())
        return text.replace("nan", "").split("\n")[:-1]
    codes, labels = pd.factorize(values)
    return np.array([*(_cell(str(label)) for label in labels), ""], object)[codes].tolist()


def _cell(text: str) -> str:
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\r\n]', text) else text
