"""One taxid is one taxon, whatever it was called when each sample was classified."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import TaxonomyWarning

_DEEPEST, _MOST_NAMED = 10, 4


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
