"""Choose and make a fit's files."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._records import Specification
from pln_cl._report.community import community_sections
from pln_cl._report.effects import effect_sections
from pln_cl._report.findings import Findings, has_pair_tests
from pln_cl._report.folder import Folder
from pln_cl._report.methods_text import methods_text
from pln_cl._report.naming import relabelled, with_taxa
from pln_cl._report.page import fit_section, html_report
from pln_cl._report.plan import Comparisons, curves
from pln_cl._results.covariance.estimate_tables import corr_table
from pln_cl._results.display.render import spreadsheet_text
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

_LONG = 50_000  # rows, beyond which six digits save seconds and megabytes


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
    checks = fit_section(shown)
    findings.prepare(findings.questions)
    tables = {"species.csv": findings.species(), "terms.csv": (terms := findings.terms())}
    effects = effect_sections(shown, terms)
    tables["coefficients.csv"] = findings.coefficients(intercept)
    if "contrasts.csv" in written:
        tables["contrasts.csv"] = findings.contrasts()
    if findings.optima:
        tables["optima.csv"] = pd.concat(findings.optima, names=["term"])
    if "correlations.csv" in written:
        tables["correlations.csv"] = corr_table(fit, findings.alpha, findings.adjust)
    if "variance_components.csv" in written:
        tables["variance_components.csv"] = variance_components(fit)
    sections = [*effects, *community_sections(shown), *checks]
    if "pairs.csv" in written:
        tables["pairs.csv"] = findings.pairs()
    with progress("writing the tables", len(tables)) as step:
        texts = {}
        for name, table in tables.items():
            texts[name] = _csv(table, names)
            step.update()
    files = {name: _FILES[name] for name in written if name in (*tables, "fit.pln")}
    methods = methods_text(findings, provenance, terms["pvalue_permutation"].count() > 0)
    findings.images.finish()  # drawing can warn too
    texts["report.html"] = html_report(shown, sections, files, methods, raised())
    writers = {name: partial(_write_text, name, text) for name, text in texts.items()}
    folder.write({"fit.pln": partial(save, fit), **writers})


def _write_text(name: str, text: str, path: Path) -> None:
    # The byte-order mark makes Excel read accents rightly.
    marked = name.endswith(".csv") and not text.isascii()
    path.write_bytes(text.encode("utf-8-sig" if marked else "utf-8"))


def _csv(table: pd.DataFrame, names: Mapping[Any, str]) -> str:
    flat = with_taxa(table, names).reset_index()
    digits = "%.6g" if len(flat) > _LONG else "%r"
    header = ",".join(_cell(str(name)) for name in flat.columns)
    cells, forms = np.empty(flat.shape, dtype=object), []
    for place, (_, values) in enumerate(flat.items()):
        is_full = values.dtype.kind == "f" and values.notna().all()
        cells[:, place] = values.to_numpy() if is_full else _cells(values, digits)
        forms.append(digits if is_full else "%s")
    # pandas' own writer takes seconds for a table of pairs.
    return f"{header}\n" + f"{','.join(forms)}\n" * len(flat) % tuple(cells.ravel().tolist())


def _cells(values: pd.Series, digits: str) -> np.ndarray:
    if values.dtype.kind == "f":
        known, cells = values.dropna().tolist(), np.full(len(values), "", dtype=object)
        cells[values.notna().to_numpy()] = (f"{digits}\n" * len(known) % tuple(known)).split()
        return cells
    codes, labels = pd.factorize(values)
    return np.array([*(_cell(str(label)) for label in labels), ""], object)[codes]


def _cell(text: str) -> str:
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",\r\n]', text) else text
