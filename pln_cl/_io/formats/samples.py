"""Files that hold one sample each, from Kraken, Bracken, MetaPhlAn, HTSeq and featureCounts."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pln_cl._io.cells import Grid
from pln_cl._io.counts import SHARES_ADVICE, count_table
from pln_cl._io.formats import profiles
from pln_cl._io.formats.taxids import common_names, lineage_taxids, unshared
from pln_cl._io.headings import is_heading
from pln_cl._io.nesting import parents
from pln_cl._io.numbers import is_text, parse
from pln_cl._io.study import Request, Study
from pln_cl._utils.messages import listing

_KRAKEN_RANK = re.compile(r"[URDKPCOFGS]\d*|-")
_KRAKEN_DOMAINS = "Bacteria", "Archaea", "Eukaryota", "Viruses"  # newer databases: no rank
_COMMENT = re.compile(r"#\s*\d")  # a line that was taken out on purpose
_HASH = re.compile("^# ?")
_MOST_COLUMNS = 50  # a header that is longer is of many samples
_BRACKEN = ["name", "taxonomy_id", "taxonomy_lvl"]
_METAPHLAN_READS = "estimated_number_of_reads_from_the_clade"
_CLADE = re.compile(r"[a-z]__.*")
_ENDING = re.compile(
    r"(\.(gz|bz2|xz|txt|tsv|csv|out|tab|k2)|[._-]((k2?|b)?report2?|kraken2?|mpa|metaphlan\d?|profile"
    r"|bracken([._-]([a-z]|species|genus|genuses|family|phylum))?|htseq|(feature)?counts?))$",
    re.IGNORECASE,
)
_UNCLASSIFIED = "unclassified"
_HTSEQ = "HTSeq"
_MOST_TITLES = 20
_ROUNDING = 1e-3  # of a clade's printed share: no more than this is left of it by rounding alone


class Sample(NamedTuple):
    """One file's counts, in which each read stands once."""

    kind: str
    counts: Mapping[str, float]
    taxids: Mapping[str, str] = {}  # of its taxa, and of the clades above them


def read(grid: Grid, text: str, request: Request) -> Sample | None:
    """Return None for any other table. Only among several files are two bare columns a sample."""
    among_several = len(request.files.paths) > 1
    if among_several and not grid.rows:
        raise ValueError("it is empty. Leave it out, or write it again.")
    if all(row[-1] == "" for row in grid.rows.values()):  # a separator ends each line
        grid = grid._replace(rows={line: row[:-1] for line, row in grid.rows.items()})
    start = dict(itertools.islice(grid.rows.items(), _MOST_TITLES))
    for top, row in start.items():
        header = [_HASH.sub("", cell).lower().replace(" ", "_") for cell in row[:_MOST_COLUMNS]]
        if _is_kraken(row) and 2 * sum(map(_is_kraken, start.values())) > len(start):
            return _kraken(_kraken_rows(grid, top), re.split(r"\r\n?|\n", text))
        if header[:3] == _BRACKEN and "new_est_reads" in header:
            return _bracken(_below(grid, top), header.index("new_est_reads"), request.decimal)
        if request.has_shares and header[0] == "clade_name" and "relative_abundance" in header:
            below = _below(grid, top)
            # No percentage has thousands, so a comma is decimal.
            shares = _column(below, header.index("relative_abundance"), ",")
            return _clades("MetaPhlAn", shares, _ROUNDING)._replace(taxids=_taxids(below, header))
        if _METAPHLAN_READS in header:
            place, below = header.index(_METAPHLAN_READS), _below(grid, top)
            # The reads of a clade that has no estimate stay with its parent.
            known = {n: x for n, x in below.items() if x[place : place + 1] != ["-"]}
            reads = _column(known, place, request.decimal)
            return _clades("MetaPhlAn", reads)._replace(taxids=_taxids(below, header))
        if header[0] == "clade_name" and "relative_abundance" in header:
            raise ValueError(
                f"it holds MetaPhlAn's percentages, and the model needs counts. {SHARES_ADVICE} Or "
                "run MetaPhlAn with -t rel_ab_w_read_stats."
            )
        if among_several and profiles.is_feature_counts(header):
            below, extra = _below(grid, top), profiles.extra_attributes(grid)
            has_text = [
                any(parse("".join(x[j : j + 1]), ".") is None for x in below.values())
                for j in range(6, len(row) - 1)
            ]
            if all(text or name in extra for text, name in zip(has_text, row[6:-1], strict=True)):
                return Sample("featureCounts", _column(below, len(row) - 1, request.decimal))
    body = _below(grid, 0)
    if not body or any(len(row) != 2 for row in body.values()):
        return None
    has_header = is_text(body[min(body)][1])
    has_tallies = any(profiles.TALLY.fullmatch(row[0]) for row in body.values())
    name, *others = (row[0] for row in body.values())
    has_header |= has_tallies and is_heading(name, others)
    are_clades = 2 * sum(bool(_CLADE.fullmatch(row[0])) for row in body.values()) > len(body)
    counts = _below(grid, min(body)) if has_header else body
    if are_clades and (among_several or _CLADE.fullmatch(next(iter(start.values()))[0])):
        values = _column(counts, 1, request.decimal)
        return _clades("clades", values, _ROUNDING * request.has_shares)
    if has_tallies and not has_header:
        return Sample(_HTSEQ, _column(counts, 1, request.decimal))
    if not among_several:
        return None
    return Sample("names and counts", _column(counts, 1, request.decimal))


def merged(samples: Mapping[Path, Sample]) -> Study:
    """Return a row for each file. A taxon that a file does not list has no read there."""
    kinds = {sample.kind: path for path, sample in samples.items()}
    if len(kinds) > 1:
        mixed = " and ".join(f"{kind} ({path.name})" for kind, path in kinds.items())
        raise ValueError(f"they mix {mixed}. Give files of one kind.")
    taxids = [sample.taxids for sample in samples.values()]
    common = common_names(unshared(taxids) if "MetaPhlAn" in kinds else taxids)
    table = pd.DataFrame(list(map(_renamed, samples.values(), common)), list(samples))
    _check_alike(table.notna(), next(iter(kinds)))
    table = table.fillna(0)
    names, sites = table.columns.to_series(), _sample_names(list(samples))
    if (kind := next(iter(kinds))).startswith("Bracken") and len(names):
        parts = names.str.rsplit("\t", n=1, expand=True)
        labels, about = profiles.bracken_taxa(parts[0], parts[1], kind[-1])
        return Study(count_table(table.to_numpy(), sites, list(labels)), about=about)
    return Study(count_table(table.to_numpy(), sites, list(names)))


def _renamed(sample: Sample, names: Mapping[str, str]) -> Mapping[str, float]:
    counts: dict[str, float] = {}
    for name, reads in sample.counts.items() if names else ():
        clade = name.removesuffix(f"|{_UNCLASSIFIED}")
        name = names.get(clade, clade) + name[len(clade) :]
        counts[name] = counts.get(name, 0) + reads
    return counts or sample.counts


def _check_alike(listed: pd.DataFrame, kind: str) -> None:
    """Refuse a file that is cut short, or is about something else."""
    if kind in (_HTSEQ, "featureCounts"):  # these list every gene
        for path in listed.index[~listed.all(axis=1)]:
            absent = listing(listed.columns[~listed.loc[path]], 3)
            raise ValueError(f"{path.name} lacks {absent}. Count each sample with one annotation.")
    elif kind == "names and counts" and (is_shared := listed.sum() > 1).any():
        for path in listed.index[~listed.loc[:, is_shared].any(axis=1)]:
            raise ValueError(
                f"{path.name} shares no name with the others. Is it a sample's counts?"
            )


def _below(grid: Grid, line: int) -> dict[int, list[str]]:
    return {n: row for n, row in grid.rows.items() if n > line and not row[0].startswith("#")}


def _taxids(rows: dict[int, list[str]], header: list[str]) -> dict[str, str]:
    place = next((j for j, name in enumerate(header) if profiles.TAXON_ID.fullmatch(name)), None)
    if place is None:
        return {}
    return lineage_taxids({row[0]: "".join(row[place : place + 1]) for row in rows.values()})


def _is_kraken(row: list[str]) -> bool:
    return _is_kraken_taxon(row) and not is_text(row[0])


def _is_kraken_taxon(row: list[str]) -> bool:
    """Percentage, the clade's reads, its own, perhaps two of minimizers, rank, taxid and name."""
    if len(row) not in (6, 8) or not _KRAKEN_RANK.fullmatch(row[-3]):
        return False
    return parse(row[-1], ".") is None


def _kraken_rows(grid: Grid, top: int) -> dict[int, list[str]]:
    """Return all but titles and comments. A line with reads is neither, even if it has #N/A."""
    width, below = len(grid.rows[top]), _below(grid, top - 1)
    return {
        n: row
        for n, row in grid.rows.items()
        if n in below or (len(row) == width and row[1].isdecimal() and not _COMMENT.match(row[0]))
    }


def _kraken(rows: dict[int, list[str]], lines: list[str]) -> Sample:
    counts: dict[str, float] = {}
    above: list[tuple[int, str]] = []  # the indent and the name of each ancestor at a usual rank
    total, taxids = 0.0, {}
    for number, row in rows.items():
        if not _is_kraken_taxon(row):  # its percentage is not used
            raise ValueError(f"line {number} is not a line of a Kraken report. Remove it.")
        reads, rank, name = _count(number, row[1]), row[-3], row[-1]
        spaces = re.findall(r'[\t,;]"?( *)', lines[number - 1])[len(row) - 2 :]
        indent = max(map(len, spaces), default=0)
        above = [ancestor for ancestor in above if ancestor[0] < indent]
        rank = "D" if rank.startswith("R") and name in _KRAKEN_DOMAINS else rank
        if rank in ("U", "R") or name == "root":
            total += reads
        elif rank in set("DKPCOFGS"):
            if not indent:
                raise ValueError(f"line {number} has lost the indent that shows its parent.")
            above.append((indent, f"{rank.lower()}__{re.sub('[;|]', ' ', name)}"))
            lineage = "|".join(clade for _, clade in above)
            counts[lineage] = counts.get(lineage, 0) + reads
            taxids[lineage] = row[-2]
    ranked = sum(reads for lineage, reads in counts.items() if "|" not in lineage)
    found = _clades("Kraken", {_UNCLASSIFIED: max(total - ranked, 0)} | counts)
    return found._replace(taxids=taxids if len(set(taxids.values())) == len(taxids) else {})


def _clades(kind: str, counts: dict[str, float], rounding: float = 0) -> Sample:
    """Keep the species, and for each higher clade the reads that none of its children has."""
    counts = {name: reads for name, reads in counts.items() if "|t__" not in name}
    own, names = dict(counts), list(counts)
    for name, parent in zip(names, parents(names), strict=True):
        if parent >= 0:
            own[names[parent]] -= counts[name]
    found = {}
    for name, reads in own.items():
        is_higher = _CLADE.fullmatch(name) and not name.rpartition("|")[2].startswith("s__")
        if reads > rounding * counts[name]:
            found[f"{name}|{_UNCLASSIFIED}" if is_higher else name] = reads
    return Sample(kind, found)


def _bracken(body: dict[int, list[str]], place: int, decimal: str | None) -> Sample:
    keyed = {n: ["\t".join(row[:2]), *row[1:]] for n, row in body.items()}
    counts = _column(keyed, place, decimal)
    kind = f"Bracken's level {profiles.bracken_level(x[2] for x in body.values())}"
    return Sample(kind, counts, {key: key.rpartition("\t")[2] for key in counts if "|" not in key})


def _column(rows: dict[int, list[str]], place: int, decimal: str | None) -> dict[str, float]:
    counts = {}
    for number, row in rows.items():
        if row[0] in counts:
            raise ValueError(f"line {number} repeats {row[0]!r}. Keep one row for each taxon.")
        cell = "".join(row[place : place + 1])
        if re.fullmatch(r"\d+,\d+([eE][-+]?\d+)?", cell):
            if decimal != ",":
                raise ValueError(
                    f"line {number} has {cell!r}. If its comma is decimal, give decimal=',' "
                    "(--decimal); if it groups thousands, remove it."
                )
            cell = cell.replace(",", ".")
        counts[row[0]] = _count(number, cell)
    return counts


def _count(line: int, cell: str) -> float:
    if not re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", cell):
        raise ValueError(f"line {line} has {cell!r} where its count should be.")
    return float(cell)


def _sample_names(paths: list[Path]) -> list[str]:
    """Return the files' names without the tools' endings, or else their folders' names."""

    def stem(name: str) -> str:
        shorter = _ENDING.sub("", name)
        return name if shorter in ("", name) else stem(shorter)

    stems = [stem(path.name) for path in paths]
    for names in (stems, [path.absolute().parent.name for path in paths]):
        if len(set(names)) == len(paths):
            return names
    repeated = [name for name, times in Counter(stems).items() if times > 1]
    raise ValueError(f"several are named for the sample {listing(repeated)}. Give one for each.")
