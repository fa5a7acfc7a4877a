"""Turn ``--libraries`` into a label for each taxon."""

from __future__ import annotations

import re
from fnmatch import fnmatchcase

import pandas as pd

from pln_cl._formula.evaluation import left_side
from pln_cl._inputs.taxa import down_to, sum_to_rank
from pln_cl._utils.messages import listing


def library_labels(
    counts: pd.DataFrame, sets: list[str], taxonomy: pd.DataFrame | None
) -> pd.Series:
    """Return each taxon's library: its name at a rank, or the range or pattern that holds it."""
    if len(sets) == 1 and taxonomy is not None and not re.search(r"[*?:]", sets[0]):
        try:
            labels = down_to(sets[0], taxonomy).iloc[:, -1].reindex(counts.columns)
        except ValueError as error:
            raise ValueError(f"--libraries: {error}") from error
    else:
        labels = pd.Series(None, counts.columns, dtype=object)
        for text in sets:
            members = _members(counts, text)
            if len(twice := labels[members].dropna()):
                raise ValueError(
                    f"--libraries: {listing(twice.index)} are in both {twice.iloc[0]!r} and "
                    f"{text!r}. Put each taxon in one."
                )
            labels[members] = text
    if labels.isna().any():
        raise ValueError(
            f"--libraries gives no library to {listing(labels.index[labels.isna()])}. Put each "
            "taxon in one, or leave those out with --exclude."
        )
    return labels


def _members(counts: pd.DataFrame, text: str) -> pd.Index:
    members = counts.columns[[fnmatchcase(str(name), text) for name in counts]]
    if len(members) == 0 and ":" in text:
        try:
            members = left_side(text, counts, {}).columns
        except ValueError as error:
            raise ValueError(f"--libraries: {error}") from error
    if len(members) == 0:
        raise ValueError(
            f"--libraries: {text!r} matches no taxon, and is no rank of the lineages. The taxa are "
            f"{listing(counts.columns, 3)}. Write ranges (b1:b300,f1:f80) or patterns ('b*,f*')."
        )
    return members


def summed_apart(
    counts: pd.DataFrame, labels: pd.Series, rank: str, taxonomy: pd.DataFrame
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the table at a rank, and its labels. Reads of two libraries are never added up."""
    parts = {
        label: sum_to_rank(counts[own.index], rank, taxonomy)
        for label, own in labels.groupby(labels, sort=False)
    }
    table = pd.concat(parts, axis=1)
    libraries, names = (table.columns.get_level_values(level) for level in (0, 1))
    names = names.where(~names.duplicated(keep=False), [f"{x} ({lib})" for lib, x in table.columns])
    return table.set_axis(names, axis=1), pd.Series(libraries, names)
