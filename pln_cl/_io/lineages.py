"""Turn lineages, as the field's tools write them, into a table of ranks."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._utils.messages import warn
from pln_cl._utils.typing import Array

RANKS = ("domain", "phylum", "class", "order", "family", "genus", "species")
_LETTERS = {rank[0]: place for place, rank in enumerate(RANKS)} | {"k": 0, "sk": 0}
_SEPARATOR = re.compile(r"[;|]")
# Greengenes' and GTDB's g__, and SILVA's D_5__.
_PREFIX = re.compile(r"(?:D_(\d+)|([a-zA-Z]{1,2}\d?))__")
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)$")
_NO_NAME = re.compile(
    r"_*|na|nan|none|other|no blast hit|ambiguous.taxa|incertae.sedis|(\w+[ _])?metagenome"
    r"|(unassigned|unclassified|unknown|uncultured|unidentified)([ _].*)?|.*[ _]unclassified",
    re.IGNORECASE,
)
_LINEAGE_COLUMN = re.compile(r"taxonomy|taxon|(consensus[ _]?)?lineage", re.IGNORECASE)
_NUMBERED_RANK = re.compile(r"(?:rank|taxonomy|level)[ _]?(\d)", re.IGNORECASE)


def from_lineages(lineages: Iterable[Any], names: pd.Index) -> pd.DataFrame:
    """Return a row of ranks for each lineage, which is text or a list of names."""
    texts = [
        ";".join(map(str, x)) if np.ndim(x) else "" if pd.isna(x) else str(x) for x in lineages
    ]
    parts = {text: _parts(text) for text in dict.fromkeys(texts)}
    for text, levels in parts.items():
        # An eighth level is a strain. More suggest ranks that are not the usual ones.
        if len(levels) > len(RANKS) + 1 and not any(map(_PREFIX.match, levels)):
            warn(
                f"The lineage {text!r} has {len(levels)} levels, and does not say their ranks. Its "
                "first seven are taken as domain to species.",
                ValueWarning,
            )
            break
    rows = {text: _ranks(levels) for text, levels in parts.items()}
    table = pd.DataFrame([rows[text] for text in texts], names, list(RANKS), dtype=object)
    return table.where(table.notna(), np.nan)


def find_taxonomy(about: pd.DataFrame) -> pd.DataFrame | None:
    """Return the ranks in a table about species: in a column each, in one, or in their names."""
    columns = {str(name).lower(): column for name, column in about.items()}
    for other in ("superkingdom", "kingdom"):
        if other in columns:
            columns.setdefault("domain", columns[other])
    if str(about.index.name).lower() in RANKS and columns.keys() & RANKS:
        columns.setdefault(about.index.name.lower(), about.index.to_series())
    numbered = [columns[name] for name in sorted(columns) if _NUMBERED_RANK.fullmatch(name)]
    if len(numbered) > 1:
        return from_lineages(zip(*(c.astype(object) for c in numbered), strict=True), about.index)
    for name, column in columns.items():
        if _LINEAGE_COLUMN.fullmatch(name) and len(columns.keys() & RANKS) < 2:
            return from_lineages(column, about.index)
    if columns.keys() & RANKS:
        named = {rank: list(map(_name, columns[rank])) for rank in RANKS if rank in columns}
        table = pd.DataFrame(named, about.index, list(RANKS), dtype=object)
        return table.where(table.notna(), np.nan)
    for column in (about.index, *columns.values()):
        if are_lineages(column):
            return from_lineages(column, about.index)
    return None


def are_lineages(names: Iterable[Any]) -> bool:
    """Return whether most names are several ranks in a row."""
    names = list(names)
    several = [n for n in names if isinstance(n, str) and _SEPARATOR.search(n)]
    marked = sum(_PREFIX.match(n.lstrip("\"'")) is not None or n.count(";") > 1 for n in several)
    return 2 * marked >= len(names) > 0


def parents(names: Iterable[Any]) -> Array:
    """Return the place of the longest other lineage that each one continues, or -1."""
    names = list(names)
    if not _SEPARATOR.search("".join(map(str, names))):
        return np.full(len(names), -1)
    paths = [
        tuple(part.strip() for part in _SEPARATOR.split(name.rstrip("; ")))
        if isinstance(name, str)
        else (name,)
        for name in names
    ]
    places = {path: j for j, path in enumerate(paths)}
    nearest = (
        next((places[path[:k]] for k in range(len(path) - 1, 0, -1) if path[:k] in places), -1)
        for path in paths
    )
    return np.fromiter(nearest, dtype=int, count=len(paths))


def own_counts(counts: pd.DataFrame) -> Array | None:
    """Return each clade's counts less its children's, or None if the clades are not nested.

    A lineage that stops short may also hold only the reads that got no further, as in QIIME's
    collapsed tables. It then has fewer than its children somewhere.
    """
    above = parents(counts.columns)
    children = np.flatnonzero(above >= 0)
    if not len(children) or any(dtype.kind not in "iuf" for dtype in counts.dtypes):
        return None
    values = counts.to_numpy(dtype=float)
    own = values.copy()
    np.subtract.at(own.T, above[children], np.nan_to_num(values.T[children]))
    covering = ~(own[:, np.unique(above[children])] < 0).any(axis=0)
    return own if covering.mean() > 0.5 else None


def warn_if_nested(counts: pd.DataFrame) -> None:
    if own_counts(counts) is not None:
        above = parents(counts.columns)
        child = (above >= 0).argmax()
        warn(
            f"The taxa are nested: the reads of {counts.columns[child]!r} are counted again in "
            f"{counts.columns[above[child]]!r}. Keep one rank, with --rank on the command line or "
            "with pln_cl.sum_to_rank.",
            ValueWarning,
        )


def _parts(text: str) -> list[str]:
    parts = [part.strip(" \"'") for part in _SEPARATOR.split(text.strip(" \"';"))]
    return parts[1:] if _CONFIDENCE.sub("", parts[0]).lower() in ("root", "r__root") else parts


def _ranks(parts: list[str]) -> list[str | None]:
    row: list[str | None] = [None] * len(RANKS)
    place = -1
    for part in parts:
        prefix = _PREFIX.match(part)
        if prefix and prefix[2] and prefix[2].lower() not in _LETTERS:
            continue  # a strain, or a rank between the usual ones
        place = place + 1 if not prefix else int(prefix[1] or _LETTERS[prefix[2].lower()])
        if place < len(RANKS) and row[place] is None:  # a kingdom does not replace its domain
            row[place] = _name(part)
    return row


def _name(part: Any) -> str | None:
    if pd.isna(part):
        return None
    text = str(part).strip(" \"'")
    prefix = _PREFIX.match(text)
    text = _CONFIDENCE.sub("", text[prefix.end() :] if prefix else text).strip(" \"'")
    return None if _NO_NAME.fullmatch(text) else text
