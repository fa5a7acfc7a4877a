"""Name taxa by their lineages, and add them up to a rank."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._inputs.frames import as_floats, as_frame
from pln_cl._io.counts import count_table
from pln_cl._io.formats import from_object
from pln_cl._io.lineages import RANKS, find_taxonomy, own_counts, parents
from pln_cl._utils.messages import listing, suggestion, warn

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
        Sites by taxa. A name that two lineages share is followed by what tells them apart. A sum
        is missing where one of its counts is.

    Examples
    --------
    >>> import pandas as pd
    >>> counts = pd.DataFrame({"otu1": [1, 0], "otu2": [2, 5], "otu3": [4, 4]})
    >>> taxonomy = pd.DataFrame({"family": "Bacillaceae", "genus": ["Bacillus", "Bacillus", None]})
    >>> sum_to_rank(counts, "genus", taxonomy.set_axis(counts.columns)).to_dict("list")
    {'Bacillus': [3, 5], 'unclassified Bacillaceae': [4, 4]}
    """
    if (study := from_object(counts)) is not None:
        counts, taxonomy = study.table, study.taxonomy if taxonomy is None else taxonomy
    counts = as_floats(as_frame(counts, "counts", "y"), "the counts", "Keep only the species.")
    if taxonomy is None and (taxonomy := find_taxonomy(pd.DataFrame(index=counts.columns))) is None:
        raise ValueError(
            f"The species have no lineages, so they cannot be added up to a {rank}. Give a "
            "taxonomy (--taxonomy on the command line)."
        )
    counts = unnested(counts)
    lineages = _lineages(_down_to(rank, taxonomy), counts.columns)
    if not any(lineage[-1] for lineage in lineages):
        raise ValueError(f"No taxon has a name at the rank {rank!r}. Choose a higher one.")
    names = _distinct_names(list(dict.fromkeys(lineages)), rank.lower() == "species")
    codes, labels = pd.factorize(np.array([names[lineage] for lineage in lineages], dtype=object))
    sums = np.zeros((len(labels), len(counts)))
    np.add.at(sums, codes, counts.to_numpy().T)
    table = count_table(sums.T, range(len(counts)), labels).set_axis(counts.index)
    return table.__finalize__(counts)


def unnested(counts: pd.DataFrame) -> pd.DataFrame:
    """Return a table in which a clade keeps only the reads that none of its children has."""
    own = own_counts(counts)
    if own is None:
        return counts
    if (short := (own < 0).any(axis=0)).any():
        warn(
            f"The clades {listing(counts.columns[short])} have fewer reads than their children. "
            "The children's are used.",
            ValueWarning,
        )
    own = own.clip(min=0)
    is_parent = np.isin(np.arange(own.shape[1]), parents(counts.columns))
    table = pd.DataFrame(own, counts.index, counts.columns).__finalize__(counts)
    return table.loc[:, ~is_parent | (own > 0).any(axis=0)]


def taxon_names(taxonomy: pd.DataFrame, species: pd.Index, required: bool) -> dict[Any, str]:
    """Return the lowest name of each species that has one, and is not already called by it.

    If the taxonomy is ``required`` to hold the species, those that it lacks are reported.
    """
    if list(taxonomy.columns) != list(RANKS):
        return {}
    species = species if required else species[species.isin(taxonomy.index)]
    names = {}
    for label, lineage in zip(species, _lineages(taxonomy, species), strict=True):
        named = [name for name in lineage if name]
        if named and named[-1] not in str(label):
            names[label] = _binomial(lineage) if lineage[-1] else named[-1]
    return names


def _down_to(rank: str, taxonomy: pd.DataFrame) -> pd.DataFrame:
    """Return the ranks from the top to ``rank``, or that column alone if it is not a usual one."""
    if not isinstance(taxonomy, pd.DataFrame) or not isinstance(rank, str):
        raise TypeError("Give the counts, a rank's name, and a DataFrame of species by ranks.")
    columns = {str(name).lower(): name for name in taxonomy.columns}
    if "kingdom" in columns or "domain" in columns:
        top = columns.get("domain", columns.get("kingdom"))
        columns = {"domain": top, "kingdom": top} | columns
    if rank.lower() not in columns:
        raise ValueError(
            f"The rank must be one of {listing(taxonomy.columns, 12)}, not {rank!r}."
            f"{suggestion(rank, taxonomy.columns)}"
        )
    path = RANKS[: RANKS.index(rank.lower()) + 1] if rank.lower() in RANKS else [rank.lower()]
    return taxonomy[[columns[name] for name in path if name in columns]]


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
        warn(
            f"The taxonomy lacks {len(absent)} of the species, which are kept as unassigned: "
            f"{listing(absent)}.",
            ValueWarning,
        )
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
