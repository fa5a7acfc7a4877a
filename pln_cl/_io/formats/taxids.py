"""One taxid is one taxon, whatever it was called when each sample was classified."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import TaxonomyWarning

_DEEPEST, _MOST_NAMED = 10, 4
_BIN = re.compile(r"[SGFOCP]GB\d")  # MetaPhlAn's bins of genomes, which may borrow a taxid


def lineage_taxids(paths: Mapping[str, str]) -> dict[str, str]:
    """Return the taxid of each clade and its ancestors, or "", from paths such as 2|1239||1598."""
    taxids: dict[str, str] = {}
    for lineage, path in paths.items():
        names, ids = lineage.split("|"), path.split("|")
        if len(ids) != len(names):  # the clade's own alone, or none that can be placed
            ids = [""] * (len(names) - 1) + [path]
        for depth, (name, taxid) in enumerate(zip(names, ids, strict=True)):
            if name.startswith("t__"):
                break
            clade = "|".join(names[: depth + 1])
            is_own = re.fullmatch(r"[1-9]\d*", taxid) and not _BIN.search(name)
            taxids[clade] = taxids.get(clade) or (taxid if is_own else "")
    return taxids


def unshared(samples: Sequence[Mapping[str, str]]) -> list[dict[str, str]]:
    """Know a clade by its parent and name if it has no taxid, or one that two in a file have."""
    shared = {x for own in samples for x, times in Counter(own.values()).items() if times > 1}
    keyed: list[dict[str, str]] = [{} for _ in samples]
    for keys, taxids in zip(keyed, samples, strict=True):
        for lineage, taxid in taxids.items():  # parents come first
            above, _, name = lineage.rpartition("|")
            is_own = taxid and taxid not in shared
            keys[lineage] = taxid if is_own else f"{keys.get(above, '')}|{name}"
    return keyed


def common_names(samples: Iterable[Mapping[str, str]]) -> list[dict[str, str]]:
    """Return for each sample what its lineages become, given each lineage's taxid.

    A taxid keeps the name and the parent that most samples give it. A name may be a whole lineage.
    """
    samples, seen = list(samples), defaultdict[str, Counter[tuple[str, str]]](Counter)
    for taxids in samples:
        for lineage, taxid in taxids.items():
            above, _, name = lineage.rpartition("|")
            seen[taxid][name, taxids.get(above, "")] += 1
    chosen = {taxid: max(reversed(own), key=own.__getitem__) for taxid, own in seen.items()}

    def lineage_of(taxid: str, depth: int = 0) -> str:
        name, parent = chosen[taxid]
        return f"{lineage_of(parent, depth + 1)}|{name}" if parent and depth < _DEEPEST else name

    if changed := [taxid for taxid, own in seen.items() if len(own) > 1]:
        _warn_of(changed, seen, chosen)
    lineages = {taxid: lineage_of(taxid) for taxid in chosen}
    return [{old: lineages[taxid] for old, taxid in taxids.items()} for taxids in samples]


def _warn_of(
    changed: list[str],
    seen: Mapping[str, Iterable[tuple[str, str]]],
    chosen: Mapping[str, tuple[str, str]],
) -> None:
    def words(taxid: str) -> str:
        kept = chosen[taxid][0].split("\t")[0]
        others = {name.split("\t")[0] for name, _ in seen[taxid]} - {kept}
        change = f"also {listing(sorted(others))}" if others else "moved"
        return f"{taxid}, {kept!r}, {change}"

    more = f"; and {len(changed) - _MOST_NAMED} more" * (len(changed) > _MOST_NAMED)
    message = (
        f"Some taxids have several names or lineages, and each is taken as one taxon: "
        f"{'; '.join(map(words, changed[:_MOST_NAMED]))}{more}. The samples seem to have been "
        "classified with different databases, which can itself make groups differ."
    )
    warn(message, TaxonomyWarning, changed)
