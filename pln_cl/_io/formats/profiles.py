"""Taxonomic profiles of shotgun reads: Bracken's combined table, and tables of nested clades."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from pln_cl._io.cells import Grid, as_text
from pln_cl._io.formats.generic import species_in_rows
from pln_cl._io.header import find_cells, known_header
from pln_cl._io.lineages import RANKS, from_lineages, parents
from pln_cl._io.study import Request, Study
from pln_cl._utils.messages import listing

_BRACKEN = re.compile(r"name taxonomy_id taxonomy_lvl .*_(num|frac)")
_CLADE = re.compile(r"[a-z]__[^;]*")
_TAXON_ID = re.compile(r"(ncbi_|clade_)?tax(onomy)?_?id", re.IGNORECASE)


def read_bracken(grid: Grid, request: Request) -> Study | None:
    top = known_header(grid, lambda start: _BRACKEN.fullmatch(" ".join(start)))
    if top is None:
        return None
    cells = find_cells(grid, top)
    samples = [name for name in cells.columns if name.lower().endswith("_num")]
    if not samples:
        raise ValueError("it holds Bracken's proportions only. Keep the columns that end in _num.")
    levels = cells.iloc[:, 2].map(as_text).unique()
    if len(levels) > 1:
        raise ValueError(
            f"it mixes Bracken's levels {listing(levels)}, which count the same reads. Keep one."
        )
    names = cells.iloc[:, 0].map(as_text)
    with_id = names + " (" + cells.iloc[:, 1].map(as_text) + ")"
    counts = cells[samples].set_axis([name[: -len("_num")] for name in samples], axis=1)
    unique = names.mask(names.duplicated(keep=False), with_id).astype(object)
    study = species_in_rows(pd.concat([unique, counts], axis=1), grid.separator, request)
    letter = levels[0].lower()
    if letter not in ["k", *(rank[0] for rank in RANKS)]:
        return study
    return replace(study, taxonomy=from_lineages(f"{letter}__" + names, study.table.columns))


def read_clades(grid: Grid, request: Request) -> Study | None:
    """Read what MetaPhlAn and Kraken write, with rows such as k__Bacteria|p__Firmicutes."""
    names = [as_text(row[0]) for row in grid.rows.values()]
    clades = [name for name in names if _CLADE.fullmatch(name)]
    if 2 * len(clades) <= len(names) or not any("|" in name for name in clades):
        return None
    if not (parents(clades) >= 0).any() and not {"clade_name", "#clade_name"} & set(names[:6]):
        return None  # one rank, in a table of the user's own
    cells = find_cells(grid)
    ids = [name for name in cells.columns[1:] if _TAXON_ID.fullmatch(name)]
    study = species_in_rows(cells.drop(columns=ids), grid.separator, request)
    return replace(study, taxonomy=from_lineages(study.table.columns, study.table.columns))
