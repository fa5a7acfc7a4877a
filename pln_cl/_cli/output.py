"""Write a fit's files. None replaces an earlier one until all are complete."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from pln_cl._cli.naming import relabelled, with_taxa
from pln_cl._cli.report import html_report
from pln_cl._cli.tables import has_pairs, joint_tests
from pln_cl._io.atomic import replacing
from pln_cl._results.render import spreadsheet_text
from pln_cl._results.results import PLNResults

_FILES = (
    "species.csv",
    "coefficients.csv",
    "correlations.csv",
    "terms.csv",
    "variance_components.csv",
    "fit.pln",
    "report.html",
)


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
    results: PLNResults,
    folder: Path,
    alpha: float,
    adjust: str | None,
    intercept: bool,
    raised: list[str],
    names: Mapping[Any, str] | None = None,
) -> None:
    """Write the files. ``names`` has the taxon's name for each species that is only a code."""
    names = names or {}
    species = results.species_tests(alpha=alpha, adjust=adjust)
    terms = joint_tests(results, species.index.unique("term"))
    texts = {
        "species.csv": _csv(species, names),
        "terms.csv": _csv(terms, names),
        "coefficients.csv": _csv(results.coef_table(alpha, adjust, intercept=intercept), names),
    }
    if has_pairs(results):
        texts["correlations.csv"] = _csv(results.corr_table(alpha, adjust), names)
    if (components := results.variance_components).shape[1] > 1:
        texts["variance_components.csv"] = _csv(components.rename(columns=spreadsheet_text), names)
    shown = relabelled(results, names)
    labels = dict(zip(results.model.species, shown.model.species, strict=True))
    species = species.rename(index=labels, level="species")
    texts["report.html"] = html_report(shown, species, terms, alpha, adjust, raised)
    folder.mkdir(parents=True, exist_ok=True)
    check_folder(folder)
    with ExitStack() as stack:
        paths = {
            name: stack.enter_context(replacing(folder / name)) for name in (*texts, "fit.pln")
        }
        results.save(paths["fit.pln"])
        for name, text in texts.items():
            # The byte-order mark makes Excel read accents rightly.
            marked = name.endswith(".csv") and not text.isascii()
            paths[name].write_bytes(text.encode("utf-8-sig" if marked else "utf-8"))
    for name in set(_FILES) - set(paths):  # it would pass for a result of this fit
        (folder / name).unlink(missing_ok=True)


def _csv(table: pd.DataFrame, names: Mapping[Any, str]) -> str:
    flat = with_taxa(table, names).reset_index()
    for name in table.index.names:
        flat[name] = [spreadsheet_text(str(label)) for label in flat[name]]
    return flat.to_csv(index=False, lineterminator="\n")
