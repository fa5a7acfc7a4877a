"""Files that hold one sample each, from Kraken, Bracken, MetaPhlAn, HTSeq and featureCounts."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pln_cl._io.counts import count_table
from pln_cl._io.formats import profiles
from pln_cl._io.nesting import parents
from pln_cl._io.study import Study
from pln_cl._utils.messages import listing

# Percentage, the clade's reads, its own, perhaps two counts of minimizers, rank, taxid, name.
_KRAKEN = re.compile(r" *[\d.]+\t(\d+)\t\d+\t(?:\d+\t\d+\t)?([A-Z]\d*|-)\t\d+\t( *)(.*?)\s*")
_METAPHLAN_READS = "estimated_number_of_reads_from_the_clade"
_CLADE = re.compile(r"[a-z]__.*")
_ENDING = re.compile(
    r"[._-](gz|bz2|xz|txt|tsv|csv|out|tab|[kb]?report2?|kraken2?|k2|mpa|metaphlan\d?|profile"
    r"|bracken([._-]([a-z]|species|genus|genuses|family|phylum))?|htseq|(feature)?counts?)$",
    re.IGNORECASE,
)
_UNCLASSIFIED = "unclassified"


class Sample(NamedTuple):
    """One file's counts, in which each read stands once."""

    kind: str
    counts: Mapping[str, float]


def read(text: str, among_several: bool) -> Sample | None:
    """Return None for any other table. Only among several files are two bare columns a sample."""
    first = text.lstrip("\ufeff\r\n")[:2000].splitlines()[:1]
    is_kraken = bool(first and _KRAKEN.fullmatch(first[0]))
    if not (is_kraken or among_several or re.search(r"__|new_est_reads", text[:5000])):
        return None
    lines = {n: x for n, x in enumerate(text.lstrip("\ufeff").splitlines(), 1) if x.strip()}
    if is_kraken:
        return _kraken(lines)
    rows = {n: line.rstrip().split("\t") for n, line in lines.items()}
    body = {n: row for n, row in rows.items() if not row[0].startswith("#")}
    heads = [row for row in list(rows.values())[:12] if len(row) > 1]
    for header in heads:
        if header[:3] == ["name", "taxonomy_id", "taxonomy_lvl"] and "new_est_reads" in header:
            return _bracken({n: row for n, row in body.items() if row != header}, header)
        if _METAPHLAN_READS in header:
            body = {n: row for n, row in body.items() if row != header}
            return _clades("MetaPhlAn", _column(body, header.index(_METAPHLAN_READS)))
        if header[0] == "#clade_name" and "relative_abundance" in header:
            raise ValueError(
                "it holds MetaPhlAn's percentages, and the model needs counts. Run MetaPhlAn with "
                "-t rel_ab_w_read_stats."
            )
        if among_several and profiles.is_feature_counts(header) and len(header) == 7:
            return Sample(
                "featureCounts", _column({n: x for n, x in body.items() if x != header}, 6)
            )
    if not body or any(len(row) != 2 for row in body.values()):
        return None
    top = min(body)
    has_header = not re.fullmatch(r"[\d.]+", body[top][1]) or not _CLADE.fullmatch(body[top][0])
    if 2 * sum(bool(_CLADE.fullmatch(row[0])) for row in body.values()) > len(body):
        if among_several or (not has_header and not any(x[0][:1] == "#" for x in heads)):
            return _clades("clades", _column(_without_header(body), 1))
    elif among_several:
        return Sample("names and counts", _column(_without_header(body), 1))
    return None


def merged(samples: Mapping[Path, Sample]) -> Study:
    """Return a row for each file. A taxon that a file does not list has no read there."""
    kinds = {sample.kind: path for path, sample in samples.items()}
    if len(kinds) > 1:
        mixed = " and ".join(f"{kind} ({path.name})" for kind, path in kinds.items())
        raise ValueError(f"they mix {mixed}. Give files of one kind.")
    table = pd.DataFrame([sample.counts for sample in samples.values()]).fillna(0)
    names, sites = table.columns.to_series(), _sample_names(list(samples))
    if (kind := next(iter(kinds))).startswith("Bracken") and len(names):
        parts = names.str.rsplit("\t", n=1, expand=True)
        labels, about = profiles.bracken_taxa(parts[0], parts[1], kind[-1])
        return Study(count_table(table.to_numpy(), sites, list(labels)), about=about)
    return Study(count_table(table.to_numpy(), sites, list(names)))


def _kraken(lines: dict[int, str]) -> Sample:
    counts: dict[str, float] = {}
    above: list[tuple[int, str]] = []  # the indent and the name of each ancestor at a usual rank
    total = 0
    for number, line in lines.items():
        if not (found := _KRAKEN.fullmatch(line)):
            raise ValueError(f"line {number} is not a line of a Kraken report. Write it again.")
        reads, rank, indent, name = int(found[1]), found[2], len(found[3]), found[4]
        above = [ancestor for ancestor in above if ancestor[0] < indent]
        if rank in ("U", "R") or name == "root":
            total += reads
        elif rank in set("DKPCOFGS") or (
            rank == "R2" and name in ("Bacteria", "Archaea", "Eukaryota")
        ):
            if not indent:
                raise ValueError(f"line {number} has lost the indent that shows its parent.")
            above.append(
                (indent, f"{rank[0].lower().replace('r', 'd')}__{re.sub('[;|]', ' ', name)}")
            )
            lineage = "|".join(name for _, name in above)
            counts[lineage] = counts.get(lineage, 0) + reads
    ranked = sum(reads for lineage, reads in counts.items() if "|" not in lineage)
    return _clades("Kraken", {_UNCLASSIFIED: max(total - ranked, 0)} | counts)


def _clades(kind: str, counts: dict[str, float]) -> Sample:
    """Keep the species, and for each higher clade the reads that none of its children has."""
    counts = {name: reads for name, reads in counts.items() if "|t__" not in name}
    own, names = dict(counts), list(counts)
    for name, parent in zip(names, parents(names), strict=True):
        if parent >= 0:
            own[names[parent]] -= counts[name]
    found = {}
    for name, reads in own.items():
        is_higher = _CLADE.fullmatch(name) and not name.rpartition("|")[2].startswith("s__")
        if reads > 0:
            found[f"{name}|{_UNCLASSIFIED}" if is_higher else name] = reads
    return Sample(kind, found)


def _bracken(body: dict[int, list[str]], header: list[str]) -> Sample:
    keyed = {n: ["\t".join(row[:2]), *row[1:]] for n, row in body.items()}
    counts = _column(keyed, header.index("new_est_reads"))
    return Sample(f"Bracken's level {profiles.bracken_level(x[2] for x in body.values())}", counts)


def _without_header(body: dict[int, list[str]]) -> dict[int, list[str]]:
    top = min(body)
    return {n: row for n, row in body.items() if n != top or re.fullmatch(r"[\d.]+", row[1])}


def _column(rows: dict[int, list[str]], place: int) -> dict[str, float]:
    counts = {}
    for number, row in rows.items():
        cell = "".join(row[place : place + 1])
        if not re.fullmatch(r"\d+\.?\d*([eE][-+]?\d+)?", cell):
            raise ValueError(f"line {number} has {cell!r} where its count should be.")
        if row[0] in counts:
            raise ValueError(f"line {number} repeats {row[0]!r}. Keep one row for each taxon.")
        counts[row[0]] = float(cell)
    return counts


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
