"""Split a lineage, as the field's tools write it, into its names and the ranks that it states."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pandas as pd

RANKS = ("domain", "phylum", "class", "order", "family", "genus", "species")
ALL_RANKS = ("domain", "kingdom", *RANKS[1:])
SEPARATOR = re.compile(r"[;|]")
_LETTERS = {rank[0]: rank for rank in ALL_RANKS} | {"sk": "domain"}
# Greengenes' and GTDB's g__ states a rank. SILVA's D_5__ only numbers the places.
_PREFIX = re.compile(r"(?:D_(\d+)|([a-zA-Z]{1,2}\d?))__")
_SINTAX = re.compile(r"(?:^(?:.*tax=)?|,)([dkpcofgst]):")
_CONFIDENCE = re.compile(r"\(\d+(\.\d+)?\)$")
_NO_NAME = re.compile(
    r"_*|na|nan|none|other|no blast hit|ambiguous.taxa|(\w+[ _])?metagenome"
    r"|(unassigned|unclassified|unknown|uncultured|unidentified)([ _].*)?"
    r"|(.*[ _])?(unclassified|unidentified|incertae.sedis|spp?\.?)",
    re.IGNORECASE,
)


class Level(NamedTuple):
    """One part of a lineage."""

    name: str | None
    place: int  # from 0
    rank: str | None  # None if it states none, and "" for a strain or a rank between the usual ones


def levels(text: str) -> list[Level]:
    text = text.strip(" \"';")
    if _SINTAX.match(text):
        text = _SINTAX.sub(r";\1__", text)[1:]
    parts = [part.strip(" \"'") for part in SEPARATOR.split(text)] if text else []
    if parts and _CONFIDENCE.sub("", parts[0]).lower() in ("root", "r__root"):
        parts = parts[1:]
    while parts and re.fullmatch(r"(D_\d+__)?", parts[-1]):
        parts.pop()
    found: list[Level] = []
    for place, part in enumerate(parts):
        prefix, name, rank = _PREFIX.match(part), name_of(part), None
        if prefix and prefix[2]:
            rank = _LETTERS.get(prefix[2].lower(), "")
            if rank == "kingdom" and all(level.rank != "domain" for level in found):
                rank = "domain"  # Greengenes and Kraken call the top rank k
        elif prefix:
            place = int(prefix[1])
        # PR2 fills an unnamed rank with the name above it and _X, _XX and so on.
        if name and (filler := re.fullmatch(r"(.*)_X+", name)):
            name = None if any(level.name == filler[1] for level in found) else name
        found.append(Level(name, place, rank))
    return found


def name_of(part: Any) -> str | None:
    """Return a name without its prefix and confidence, or None if it says only "unknown"."""
    if pd.isna(part):
        return None
    text = str(part).strip(" \"'")
    prefix = _PREFIX.match(text)
    text = _CONFIDENCE.sub("", text[prefix.end() :] if prefix else text).strip(" \"'")
    return None if _NO_NAME.fullmatch(text) else text


def are_lineages(names: Iterable[Any]) -> bool:
    """Return whether most names are several ranks in a row."""

    def is_lineage(name: str) -> bool:
        if _SINTAX.match(name):
            return True
        is_marked = _PREFIX.match(name.lstrip("\"'")) is not None
        return name.count(";") > 1 or (is_marked and SEPARATOR.search(name) is not None)

    names = list(names)
    return 2 * sum(isinstance(name, str) and is_lineage(name) for name in names) >= len(names) > 0
