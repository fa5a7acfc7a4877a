"""Name taxa by their lineages, add them up to a rank, and leave some out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.frames import as_floats, as_frame
from pln_cl._io.counts import count_table
from pln_cl._io.formats import from_object
from pln_cl._io.lineages import ALL_RANKS, RANKS, levels
from pln_cl._io.nesting import own_counts, parents
from pln_cl._io.study import Study
from pln_cl._io.taxonomies import advice_on_ranks, text_columns, top_down
from pln_cl._utils.messages import listing, suggestion, warn
from pln_cl.exceptions import CountsWarning, LeftOutWarning, TaxonomyWarning

Lineage = tuple[str | None, ...]


def sum_to_rank(counts: Any, rank: str, taxonomy: pd.DataFrame | None = None) -> pd.DataFrame:
    """Add up the taxa that share a lineage down to a rank.

    No read is lost. Taxa with no name at that rank are kept under their nearest named one, as in
    "unclassified Lachnospiraceae". In a table of nested clades, each read is counted once.

    Parameters
    ----------
    counts : DataFrame, AnnData or biom.Table
        Sites by species.
    rank : str
        A column of the taxonomy, such as "genus".
    taxonomy : DataFrame, optional
        Species by ranks, as from `read_taxonomy`, matched by label. By default, the lineages that
        ``counts`` carries, or has as its names.

    Returns
    -------
    DataFrame
        Sites by taxa. If two lineages end in the same name, higher ranks are added in brackets. A
        sum is NaN if one of its counts is missing, with a warning.

    Examples
    --------
    >>> import pandas as pd
    >>> counts = pd.DataFrame({"otu1": [1, 0], "otu2": [2, 5], "otu3": [4, 4]})
    >>> taxonomy = pd.DataFrame({"family": "Bacillaceae", "genus": ["Bacillus", "Bacillus", None]})
    >>> sum_to_rank(counts, "genus", taxonomy.set_axis(counts.columns)).to_dict("list")
    {'Bacillus': [3, 5], 'unclassified Bacillaceae': [4, 4]}
    """
    study = _as_study(counts)
    counts = study.table
    if taxonomy is None:
        taxonomy = taxonomy_for(study, rank, study.taxonomy())
    if taxonomy is None:
        raise ValueError(
            f"The species have no lineages, so they cannot be added up to a {rank}. Give a "
            "taxonomy (--taxonomy on the command line)."
        )
    path, counts = down_to(rank, taxonomy), _with_gaps_named(unnested(counts), rank)
    lineages = _lineages(path, counts.columns)
    if not any(lineage[-1] for lineage in lineages):
        raise ValueError(f"No taxon has a name at the rank {rank!r}. Choose a higher one.")
    names = _distinct_names(list(dict.fromkeys(lineages)), rank.lower() == "species")
    codes, labels = pd.factorize(np.array([names[lineage] for lineage in lineages], dtype=object))
    sums = np.zeros((len(labels), len(counts)))
    np.add.at(sums, codes, counts.to_numpy().T)
    table = count_table(sums.T, range(len(counts)), labels).set_axis(counts.index)
    return table.__finalize__(counts)


def exclude_taxa(
    counts: Any, names: str | Sequence[str], taxonomy: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Leave out taxa by their own name, or by any name in their lineage.

    Do this first, so that their reads count in no sample's depth. A warning says how much is left
    out, and which names matched nothing.

    Parameters
    ----------
    counts : DataFrame, AnnData or biom.Table
        Sites by species.
    names : str or list of str
        Whole names, in any case, such as "Chloroplast". "Unassigned" means no name at any rank.
    taxonomy : DataFrame, optional
        As for `sum_to_rank`.

    Returns
    -------
    DataFrame
        Sites by the other species. In a table of nested clades, each read is now counted once.
    """
    study = _as_study(counts)
    return without_taxa(study, names, study.taxonomy() if taxonomy is None else taxonomy)


def without_taxa(
    study: Study, names: str | Sequence[str], taxonomy: pd.DataFrame | None
) -> pd.DataFrame:
    counts, names = unnested(study.table), [names] if isinstance(names, str) else list(names)
    known = [{str(x), *(y.name for y in levels(str(x)))} for x in counts.columns]
    if taxonomy is not None:
        for own, lineage in zip(known, _lineages(taxonomy, counts.columns), strict=True):
            unnamed = {"unassigned", "unclassified"}
            own |= {*lineage, _binomial(lineage)} if any(lineage) else unnamed
    if (others := text_columns(study.about)) is not None:  # ranks beside the usual ones
        for own, row in zip(known, others.reindex(counts.columns).to_numpy(), strict=True):
            own |= {level.name for cell in row if isinstance(cell, str) for level in levels(cell)}
    folded = [{_loosely(name) for name in own if name} for own in known]
    gone, matched = np.zeros(counts.shape[1], dtype=bool), []
    for name in names:
        parts = levels(str(name))  # as in o__Chloroplast
        wanted = {_loosely(name), *(_loosely(x.name) for x in parts if x.name and len(parts) == 1)}
        gone |= (found := np.array([not own.isdisjoint(wanted) for own in folded]))
        if found.any():
            matched.append(name)
        else:
            hint = suggestion(name, {x for own in known for x in own if x})
            if taxonomy is None and not hint:
                raise ValueError(
                    f"No species is called {name!r}, and they have no lineages to look in. Give a "
                    "taxonomy (--taxonomy on the command line)."
                )
            message = f"None of the {len(gone)} species has the name {name!r}.{hint}"
            warn(message, TaxonomyWarning, [name])
    if gone.all():
        raise ValueError(f"Leaving out {listing(names)} leaves no species.")
    if gone.any():
        share = counts.loc[:, gone].sum().sum() / max(counts.sum().sum(), 1)
        message = (
            f"Left out {gone.sum()} of {len(gone)} species, which belong to {listing(matched)} and "
            f"hold {share:.1%} of the counts: {listing(counts.columns[gone])}."
        )
        warn(message, LeftOutWarning, counts.columns[gone])
    kept = counts.loc[:, ~gone]
    table = count_table(kept.to_numpy(), range(len(kept)), range(kept.shape[1]))
    return table.set_axis(kept.index).set_axis(kept.columns, axis=1).__finalize__(counts)


def taxonomy_for(study: Study, rank: Any, taxonomy: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return a study's ``taxonomy``, or its other text about the species if the rank is there."""
    others = text_columns(study.about)
    usual = () if taxonomy is None else (*ALL_RANKS, *taxonomy.columns)
    if others is None or str(rank).lower() in usual:
        return taxonomy
    if taxonomy is None or str(rank).lower() in others.columns.map(str).str.lower():
        return others
    return taxonomy


def _as_study(counts: Any) -> Study:
    study = from_object(counts) or Study(as_frame(counts, "counts", "y"))
    return replace(study, table=as_floats(study.table, "the counts", "Keep only the species."))


def _loosely(name: Any) -> str:
    return str(name).strip().casefold().replace("_", " ")


def _with_gaps_named(counts: pd.DataFrame, rank: str) -> pd.DataFrame:
    """Leave out taxa that were never counted, and name those whose gaps make a sum missing."""
    gaps = counts.isna()
    if (never := gaps.all()).any():
        message = (
            f"The taxa {listing(counts.columns[never])} were never counted, and are left out "
            f"of their {rank}."
        )
        warn(message, LeftOutWarning, counts.columns[never])
    # A site with no count at all loses nothing.
    if (some := gaps.loc[~gaps.all(axis=1)].any() & ~never).any():
        message = (
            f"The taxa {listing(counts.columns[some])} have missing counts, so the sum for their "
            f"{rank} is missing at those sites. If they are absences, make them zeros."
        )
        warn(message, CountsWarning, counts.columns[some])
    return counts.loc[:, ~never]


def unnested(counts: pd.DataFrame) -> pd.DataFrame:
    """Return a table in which a clade keeps only the reads that none of its children has."""
    own = own_counts(counts)
    if own is None:
        return counts
    if (short := (own < 0).any(axis=0)).any():
        message = (
            f"The clades {listing(counts.columns[short])} have fewer reads than their children. "
            "The children's are used."
        )
        warn(message, TaxonomyWarning, counts.columns[short])
    own = own.clip(min=0)
    is_parent = np.isin(np.arange(own.shape[1]), parents(counts.columns))
    table = pd.DataFrame(own, counts.index, counts.columns).__finalize__(counts)
    return table.loc[:, ~is_parent | (own > 0).any(axis=0)]


def taxon_names(taxonomy: pd.DataFrame, species: pd.Index, required: bool) -> dict[Any, str]:
    """Return the lowest name of each species that has one, and is not already called by it.

    If the taxonomy is ``required`` to hold the species, those that it lacks are reported.
    """
    taxonomy = top_down(taxonomy)
    species = species if required else species[species.isin(taxonomy.index)]
    names = {}
    for label, lineage in zip(species, _lineages(taxonomy, species), strict=True):
        named = [name for name in lineage if name]
        if named and named[-1] not in str(label):
            names[label] = _binomial(lineage) if lineage[-1] else named[-1]
    return names


def down_to(rank: str, taxonomy: pd.DataFrame) -> pd.DataFrame:
    """Return the ranks from the top to ``rank``, or that column alone if it is not a usual one."""
    if not isinstance(taxonomy, pd.DataFrame) or not isinstance(rank, str):
        raise TypeError("Give the counts, a rank's name, and a DataFrame of species by ranks.")
    columns = {str(name).lower(): name for name in taxonomy.columns}
    if "kingdom" in columns or "domain" in columns:
        top = columns.get("domain", columns.get("kingdom"))
        columns = {"domain": top, "kingdom": top} | columns
    if rank.lower() not in columns:
        if advice := advice_on_ranks(taxonomy):
            raise ValueError(f"It is not known which level is the {rank}. {advice}")
        raise ValueError(
            f"The rank must be one of {listing(taxonomy.columns, 12)}, not {rank!r}."
            f"{suggestion(rank, taxonomy.columns)}"
        )
    path = RANKS[: RANKS.index(rank.lower()) + 1] if rank.lower() in RANKS else [rank.lower()]
    path = ALL_RANKS[:2] if rank.lower() == "kingdom" else path
    return taxonomy[list(dict.fromkeys(columns[name] for name in path if name in columns))]


def _lineages(taxonomy: pd.DataFrame, species: pd.Index) -> list[Lineage]:
    taxonomy, species = taxonomy.set_axis(taxonomy.index.map(str)), species.map(str)
    if taxonomy.index.has_duplicates:
        repeated = taxonomy.index[taxonomy.index.duplicated()].unique()
        raise ValueError(f"The taxonomy has several rows for {listing(repeated)}. Keep one each.")
    absent = species[~species.isin(taxonomy.index)]
    if 2 * len(absent) > len(species):
        raise ValueError(
            f"The taxonomy lacks {len(absent)} of the {len(species)} species: {listing(absent, 3)}."
            f" It has {listing(taxonomy.index, 3)}. Give the one that was made for this table."
        )
    if len(absent):
        message = (
            f"The taxonomy lacks {len(absent)} of the species, which are kept as unassigned: "
            f"{listing(absent)}."
        )
        warn(message, TaxonomyWarning, absent)
    rows = taxonomy.astype(object).reindex(species).to_numpy()
    return [tuple(None if pd.isna(n) or n == "" else str(n) for n in row) for row in rows]


def _binomial(lineage: Lineage) -> str:
    """Return a species' name. Greengenes gives the epithet alone."""
    genus, species = (None, *lineage)[-2], str(lineage[-1])
    return f"{genus} {species}" if genus and species.islower() else species


def _distinct_names(lineages: list[Lineage], are_species: bool) -> dict[Lineage, str]:
    def name(lineage: Lineage) -> str:
        if lineage[-1]:
            return _binomial(lineage) if are_species else lineage[-1]
        return next((f"unclassified {n}" for n in lineage[::-1] if n), "unassigned")

    def above(lineage: Lineage, n_ranks: int) -> str:
        last = max(place for place, part in enumerate(lineage) if part)
        higher = [part or "unnamed" for part in lineage[:last]][-n_ranks:]
        return f"{name(lineage)} ({', '.join(higher) or 'unnamed'})"

    names = {lineage: name(lineage) for lineage in lineages}
    for n_ranks in range(1, len(RANKS)):
        times = Counter(names.values())
        names |= {x: above(x, n_ranks) for x in lineages if times[names[x]] > 1 and any(x)}
    return names
