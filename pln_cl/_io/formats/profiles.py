"""Tables of shotgun reads: from Bracken, of nested clades, and from featureCounts and HUMAnN."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pln_cl._io.cells import Grid, as_text
from pln_cl._io.formats.generic import species_in_rows
from pln_cl._io.formats.taxids import common_names
from pln_cl._io.header import find_cells, known_header
from pln_cl._io.headings import is_heading, may_be_header, warn_of_header
from pln_cl._io.nesting import parents
from pln_cl._io.numbers import is_text, parse
from pln_cl._io.study import Request, Study
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import LeftOutWarning, ReadingWarning

_BRACKEN = re.compile(r"name taxonomy_id taxonomy_lvl .*_(num|frac)")
_CLADE = re.compile(r"[a-z]__[^;]*")
TAXON_ID = re.compile(r"(ncbi_|clade_)?tax(onomy)?_?id", re.IGNORECASE)
_GENE_COLUMNS = ["geneid", "chr", "start", "end", "strand", "length"]
_ATTRIBUTE = re.compile(
    r"gc|level|tsl|(gene|transcript|exon|protein|hgnc)_(id|name|version|number|support_level)",
    re.IGNORECASE,
)
_STRATUM = re.compile(r"(?![a-z]__)([^|]+)\|([gs]__[^|]*|unclassified)")
# What HTSeq and STAR list beside the genes.
TALLY = re.compile(
    r"__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous)"
)


def read_bracken(grid: Grid, request: Request) -> Study | None:
    top = known_header(grid, lambda start: _BRACKEN.fullmatch(" ".join(start)))
    if top is None:
        return None
    cells = find_cells(grid, top)
    ending = "_frac" if request.has_shares else "_num"
    samples = [name for name in cells.columns if name.lower().endswith(ending)]
    if not samples:
        raise ValueError(
            "it holds Bracken's counts already. Leave out totals."
            if request.has_shares
            else "it holds Bracken's proportions only. Keep the columns that end in _num, or give "
            "totals= (--totals)."
        )
    names, ids, levels = (cells.iloc[:, j].map(as_text) for j in range(3))
    level, counts = bracken_level(levels), cells[samples]
    counts = counts.set_axis([name[: -len(ending)] for name in samples], axis=1)
    rows = pd.Series(counts.index.map(str), counts.index, object, cells.columns[0])
    study = species_in_rows(pd.concat([rows, counts], axis=1), grid.separator, request)
    if ids.duplicated().any() and study.table.dtypes.map(lambda x: x.kind in "if").all():
        kept = common_names({name: taxid} for name, taxid in zip(names, ids, strict=True))
        names = pd.Series([own[name] for own, name in zip(kept, names, strict=True)], names.index)
        summed = study.table.T.groupby(ids.to_numpy(), sort=False).sum(min_count=1).T
        study, names, ids = (
            replace(study, table=summed, blanks=None),
            names[~ids.duplicated()],
            ids.drop_duplicates(),
        )
    labels, about = bracken_taxa(names, ids, level)
    return replace(study, table=study.table.set_axis(labels.tolist(), axis=1), about=about)


def bracken_level(levels: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(levels))
    if len(distinct) > 1:
        raise ValueError(
            f"it mixes Bracken's levels {listing(distinct)}, which count the same reads. Keep one."
        )
    if not distinct:
        raise ValueError("it has a header, but no rows under it.")
    return distinct[0]


def bracken_taxa(
    names: pd.Series, ids: pd.Series, level: str
) -> tuple[pd.Series, pd.DataFrame | None]:
    """Return labels, in which namesakes have their ids, and what the level says of lineages."""
    labels = names.mask(names.duplicated(keep=False), names + " (" + ids + ")").astype(object)
    lineages = pd.DataFrame({"taxonomy": list(f"{level.lower()}__" + names)}, list(labels))
    return labels, lineages if level.lower() in set("dkpcofgs") else None


def read_clades(grid: Grid, request: Request) -> Study | None:
    """Read what MetaPhlAn and Kraken write, with rows such as k__Bacteria|p__Firmicutes."""
    names = [as_text(row[0]) for row in grid.rows.values()]
    clades = [name for name in names if _CLADE.fullmatch(name)]
    if 2 * len(clades) <= len(names) or not any("|" in name for name in clades):
        return None
    if not (parents(clades) >= 0).any() and not {"clade_name", "#clade_name"} & set(names[:6]):
        return None  # one rank, in a table of the user's own
    cells = find_cells(grid)
    ids = [name for name in cells.columns[1:] if TAXON_ID.fullmatch(name)]
    study = species_in_rows(cells.drop(columns=ids), grid.separator, request)
    return replace(study, about=pd.DataFrame({"taxonomy": study.table.columns.to_series()}))


def is_feature_counts(header: Sequence[str]) -> bool:
    return [name.lower() for name in header[:6]] == _GENE_COLUMNS[: max(len(header), 4)]


def read_feature_counts(grid: Grid, request: Request) -> Study | None:
    if (top := known_header(grid, is_feature_counts)) is None:
        return None
    cells = find_cells(grid, top)
    places = [name for name in cells.columns[1:] if name.lower() in _GENE_COLUMNS]
    places += [name for name in cells.columns[1:] if name in extra_attributes(grid)]
    cells = cells.drop(columns=places)
    if "command:" not in _command(grid).lower():
        cells = _without_attributes(cells)
    return species_in_rows(cells, grid.separator, request)


def _without_attributes(cells: pd.DataFrame) -> pd.DataFrame:
    """Leave out a GTF's attributes, which come before the samples. A sample may have any name."""

    def is_attribute(name: str) -> bool:
        n_texts = sum(map(is_text, cells[name]))
        return bool(_ATTRIBUTE.fullmatch(name)) or 2 * n_texts > len(cells)

    if attributes := list(itertools.takewhile(is_attribute, cells.columns[1:-1])):
        message = f"Left out {listing(attributes)}: about the genes, and not samples."
        warn(message, LeftOutWarning, attributes)
    cells = cells.drop(columns=attributes)
    are_files = cells.columns.str.fullmatch(r".+\.(bam|sam|cram)")
    if len(doubtful := cells.columns[1 : are_files.argmax()]):
        message = (
            f"Took {listing(doubtful)} as samples, though others are named as alignments' files. "
            "If they are about the genes, as from --extraAttributes, remove them."
        )
        warn(message, ReadingWarning, doubtful)
    return cells


def _command(grid: Grid) -> str:
    return " ".join(map(as_text, next(iter(grid.rows.values()))))


def extra_attributes(grid: Grid) -> list[str]:
    """Return the columns about the genes that featureCounts' own command line asked for."""
    found = re.search(r'--extraAttributes"?[ =]+"?([^"\s]+)', _command(grid))
    return found[1].split(",") if found else []


def read_htseq(grid: Grid, request: Request) -> Study | None:
    """Read several samples as htseq-count prints them, with no header."""
    tally = next((x for x in reversed(grid.rows.values()) if TALLY.fullmatch(as_text(x[0]))), None)
    if tally is None:
        return None
    width = len(tally) - (tally[-1] == "")
    rows = {n: x[:width] for n, x in grid.rows.items() if len(x) >= width and x[width - 1] != ""}
    top, first = next(iter(rows.items()))
    name, tally = as_text(first[0]), tally[:width]
    above = [x for n, x in grid.rows.items() if n < top][-1:]
    is_from_r = any(len(x) == width - 1 > 1 and "" not in x for x in above)  # it has no corner
    if is_from_r or parse(first[-1], ".") is None or _has_numbered_header(list(rows.values())):
        return None
    rows = {n: x[:width] for n, x in grid.rows.items() if n >= top}
    if name == "N_unmapped" and len(first) == 4:
        raise ValueError(
            "it is STAR's table of one sample, with a column for each strandedness. Keep the genes "
            "and the one column that suits your library, in a file for each sample."
        )
    n_about = 1 + [as_text(cell) for cell in tally[1:]].count("")  # it has no --additional-attr
    samples = [f"sample{k + 1}" for k in range(len(first) - n_about)]
    message = (
        f"HTSeq's table has no header, so its samples are called {listing(samples)}, in the order "
        f"of the files that were counted, and {name!r} is its first gene. To name them, put a "
        "header above it that starts with 'gene'."
    )
    warn(message, ReadingWarning, samples)
    header = {top - 1: ["gene", *(f"attribute{j}" for j in range(1, n_about)), *samples]}
    return species_in_rows(
        find_cells(grid._replace(rows=header | rows), 0), grid.separator, request
    )


def _has_numbered_header(rows: Sequence[Sequence[Any]]) -> bool:
    """Return whether the numbers in the first of HTSeq's rows name samples, and count no gene."""
    name, *others = map(as_text, rows[0])
    genes = [gene for row in rows[1:] if not TALLY.fullmatch(gene := as_text(row[0]))]
    if is_heading(name, genes):
        return True
    numbers = [float(cell) for cell in others if cell.isdecimal()]
    if not numbers or TALLY.fullmatch(name) or not may_be_header(name, numbers, genes):
        return False
    warn_of_header(name, others)
    return True


def read_humann(grid: Grid, request: Request) -> Study | None:
    """Read the totals of a table that also splits each by species."""
    names = {line: as_text(row[0]) for line, row in grid.rows.items()}
    strata = {line: found[1] for line, name in names.items() if (found := _STRATUM.fullmatch(name))}
    if not strata or not set(strata.values()) <= set(names.values()):
        return None
    message = (
        f"HUMAnN's table has each function's total, and its parts by species. The totals are used, "
        f"and the {len(strata):,} parts are left out."
    )
    warn(message, LeftOutWarning, [names[line] for line in strata])
    rows = {line: row for line, row in grid.rows.items() if line not in strata}
    return species_in_rows(find_cells(grid._replace(rows=rows)), grid.separator, request)


def without_tallies(study: Study) -> Study:
    """Leave out the rows in which a tool counts the reads that it gave to no gene."""
    is_tally = study.table.columns.map(lambda name: bool(TALLY.fullmatch(str(name))))
    if not (is_tally := is_tally.to_numpy(dtype=bool)).any():
        return study
    names = study.table.columns[is_tally]
    warn(f"Left out {listing(names)}: they count the reads of no gene.", LeftOutWarning, names)
    return study.of_species(~is_tally)
