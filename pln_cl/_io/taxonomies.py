"""Make a table of ranks from what a file says of its species.

A rank that a lineage does not state is taken from its place only in the usual scheme, domain to
species. Otherwise the columns are "level 1", "level 2" and so on, until the user names them.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._io.lineages import ALL_RANKS, RANKS, Level, are_lineages, levels, name_of
from pln_cl._utils.messages import warn
from pln_cl.exceptions import TaxonomyWarning

_LINEAGE_COLUMN = re.compile(r"taxonomy|taxon|(consensus[ _]?)?lineage", re.IGNORECASE)
_NUMBERED_RANK = re.compile(r"(?:rank|taxonomy|level|ta|v)[ _]?(\d+)", re.IGNORECASE)
_TOPS = re.compile(r"bacteria|archaea|eukary.*|fungi|metazoa|animalia|.*plantae|viruses", re.I)
_ENDINGS = {"phylum": "mycota", "class": "phyceae", "order": "ales", "family": "aceae|idae"}
_NEEDLESS = "ranks is not used, because the lineages name their own."
_SHORTEST = 5  # levels; with fewer, a lineage may have started at any rank
_OTHER_RANK = re.compile(r"(super|sub|infra)\w+|division|tribe|clade")


def find_taxonomy(about: pd.DataFrame, ranks: Sequence[str] | None = None) -> pd.DataFrame | None:
    """Return the ranks in a table about species: in a column each, in one, or in their names."""
    columns = {str(name).lower(): column for name, column in about.items()}
    for other in ("superkingdom", "kingdom"):
        if other in columns and "domain" not in columns:
            columns["domain"] = columns.pop(other)
    if str(about.index.name).lower() in RANKS and columns.keys() & RANKS:
        columns.setdefault(about.index.name.lower(), about.index.to_series())
    numbers = {int(m[1]): m[0] for m in map(_NUMBERED_RANK.fullmatch, columns) if m}
    if len(numbers) > 1 and len(columns.keys() & RANKS) < 2:
        numbered = (columns[numbers[n]].astype(object) for n in sorted(numbers))
        return from_lineages(zip(*numbered, strict=True), about.index, ranks)
    for name, column in columns.items():
        if _LINEAGE_COLUMN.fullmatch(name) and len(columns.keys() & RANKS) < 2:
            return from_lineages(column, about.index, ranks)
    if columns.keys() & RANKS:
        if ranks:
            warn(_NEEDLESS, TaxonomyWarning)
        named = {rank: list(map(name_of, columns[rank])) for rank in ALL_RANKS if rank in columns}
        others = {x: list(map(name_of, columns[x])) for x in filter(_OTHER_RANK.fullmatch, columns)}
        return _with_nan(_usual(pd.DataFrame(named, about.index, dtype=object)).assign(**others))
    for column in (about.index, *columns.values()):
        if are_lineages(column):
            return from_lineages(column, about.index, ranks)
    return None


def text_columns(about: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return the columns that can serve as ranks of their own, as for cell types or guilds."""
    if about is None:
        return None
    text = about.loc[:, [dtype.kind == "O" for dtype in about.dtypes]].astype(object)
    return text if text.shape[1] else None


def from_lineages(
    lineages: Iterable[Any], names: pd.Index, ranks: Sequence[str] | None = None
) -> pd.DataFrame:
    """Return a row of ranks for each lineage, which is text or a list of names."""
    texts = [_as_text(lineage) for lineage in lineages]
    split = {text: levels(text) for text in dict.fromkeys(texts)}
    unstated = {text: x for text, x in split.items() if x and all(y.rank is None for y in x)}
    if ranks is not None:
        if not unstated:
            warn(_NEEDLESS, TaxonomyWarning)
        _cut_the_longer(split, unstated, len(ranks))
    elif 0 < 2 * len(unusual := _unusual(unstated)) < len(split):
        message = (
            f"{len(unusual)} lineages, such as {unusual[0]!r}, do not have the usual ranks, "
            "and keep only their first name. To study those, give ranks=[...] or --ranks."
        )
        warn(message, TaxonomyWarning, unusual)
        split |= {text: split[text][:1] for text in unusual}
    elif unusual:
        ranks = [f"level {k + 1}" for k in range(max(x[-1].place + 1 for x in split.values() if x))]
        split = {text: [y._replace(rank=None) for y in x] for text, x in split.items()}
    rows = {text: _row(x, ranks or RANKS) for text, x in split.items()}
    table = pd.DataFrame([rows[text] for text in texts], names, dtype=object)
    if ranks is None or not unstated:
        return _usual(table)
    return _with_nan(table.reindex(columns=[*ranks, *(x for x in table if x not in ranks)]))


def checked_ranks(ranks: Any) -> list[str] | None:
    if ranks is None:
        return None
    given = ranks.split(",") if isinstance(ranks, str) else ranks
    names = [str(x).strip().lower() for x in given] if isinstance(given, Iterable) else []
    if not names or not all(names) or len(set(names)) < len(names):
        raise ValueError(f"ranks must name each level once, from the top down, not {ranks!r}.")
    return names


def advice_on_ranks(taxonomy: pd.DataFrame) -> str:
    """Return what to do if the levels have no ranks, and otherwise nothing."""
    if list(taxonomy.columns[:1]) != ["level 1"]:
        return ""
    fullest = ";".join(taxonomy.iloc[taxonomy.notna().sum(axis=1).argmax()].fillna(""))
    return (
        f"Lineages such as {fullest!r} do not say their ranks, and are not the usual seven, domain "
        f"to species. Name their {taxonomy.shape[1]} levels from the top down, with "
        "read_taxonomy(..., ranks=[...]) or --ranks."
    )


def top_down(taxonomy: pd.DataFrame) -> pd.DataFrame:
    """Return the ranks in order. A kingdom under a domain is otherwise the last column."""
    if tuple(taxonomy.columns[: len(RANKS)]) != RANKS:
        return taxonomy
    return taxonomy[[rank for rank in ALL_RANKS if rank in taxonomy]]


def _as_text(lineage: Any) -> str:
    parts = lineage if np.ndim(lineage) else [lineage]
    return ";".join("" if pd.isna(part) else str(part) for part in parts)


def _unusual(lineages: dict[str, list[Level]]) -> list[str]:
    """Return those whose ranks cannot be taken from their places. Each domain is judged apart."""
    by_top: dict[str, list[str]] = {}
    for text, lineage in lineages.items():
        top = str(lineage[0].name).lower()
        by_top.setdefault(top if _TOPS.fullmatch(top) else "", []).append(text)
    odd = [x for top, x in by_top.items() if not _is_usual([lineages[t] for t in x], bool(top))]
    return [text for texts in odd for text in texts]


def _is_usual(lineages: list[list[Level]], starts_at_top: bool) -> bool:
    """Return whether the number of levels, and the names at them, fit domain to species."""
    depth = max(lineage[-1].place + 1 for lineage in lineages)
    named = [[level for level in lineage if level.name] for lineage in lineages]
    places = {
        rank: [x.place for row in named for x in row if re.fullmatch(rf"\w+({end})", str(x.name))]
        for rank, end in _ENDINGS.items()
    }
    places["species"] = [
        below.place
        for row in named
        for above, below in pairwise(row)
        if re.fullmatch(rf"{re.escape(str(above.name))}[ _][a-z]{{3,}}", str(below.name))
    ]
    if any(2 * found.count(RANKS.index(rank)) < len(found) for rank, found in places.items()):
        return False
    if depth > len(RANKS):  # the rest are strains, if the seventh is plainly the species
        return bool(places["species"])
    return depth >= _SHORTEST or depth == 1 or starts_at_top or not any(named)


def _cut_the_longer(
    split: dict[str, list[Level]], unstated: dict[str, list[Level]], n_ranks: int
) -> None:
    """Leave only the top name of the few lineages that the ranks do not fit."""
    longer = [text for text, x in unstated.items() if any(y.name for y in x[n_ranks:])]
    if not longer:
        return
    start = f"ranks names {n_ranks} levels, but {len(longer)} lineages have more: {longer[0]!r}."
    if 2 * len(longer) >= len(unstated):
        raise ValueError(f"{start} Name every level, from the top down.")
    message = f"{start} These keep only their first name, as their ranks are unknown."
    warn(message, TaxonomyWarning, longer)
    split |= {text: split[text][:1] for text in longer}


def _row(lineage: list[Level], ranks: Sequence[str]) -> dict[str, str]:
    row: dict[str, str] = {}
    step = 0  # from a level's place to its rank's, after a level that states its rank
    for name, place, rank in lineage:
        if rank in ranks:
            step = ranks.index(rank) - place
        elif rank is None and place + step < len(ranks):
            rank = ranks[place + step]
        if rank and name:
            row.setdefault(rank, name)
    return row


def _usual(table: pd.DataFrame) -> pd.DataFrame:
    """Return the seven ranks, and then the kingdom if it tells taxa apart."""
    table = table.reindex(columns=[*RANKS, "kingdom"]).astype(object)
    tops = table[["domain", "kingdom"]].dropna(how="all").drop_duplicates()
    undivided = ~table["domain"].isin(tops.dropna()["domain"]) & table["kingdom"].isna()
    table["kingdom"] = np.where(undivided, table["domain"], table["kingdom"])  # as Bacteria is
    is_needed = len(tops) > 1 and tops["kingdom"].notna().any()
    return _with_nan(table if is_needed else table[list(RANKS)])


def _with_nan(table: pd.DataFrame) -> pd.DataFrame:
    values = table.to_numpy(dtype=object, copy=True)
    values[pd.isna(values)] = np.nan
    return pd.DataFrame(values, table.index, table.columns, dtype=object)
