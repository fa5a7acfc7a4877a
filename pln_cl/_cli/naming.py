"""Show a taxon's name beside its identifier, which is often only a hash."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pln_cl._records import Fit

_HASH = re.compile(r"[0-9a-f]{32,}|[ACGT]{32,}")  # QIIME's MD5, or DADA2's whole sequence
_SHOWN = 8  # characters of a hash


def with_taxa(table: pd.DataFrame, names: Mapping[Any, str]) -> pd.DataFrame:
    """Add a last column of names for each level of the index that holds species."""
    levels = [level for level in table.index.names if str(level).startswith("species") and names]
    return table.assign(
        **{
            level.replace("species", "taxon"): [
                names.get(species, "") for species in table.index.get_level_values(level)
            ]
            for level in levels
        }
    )


def relabelled(fit: Fit, names: Mapping[Any, str]) -> Fit:
    """Return the same fit with labels such as "Bacteroides (4b5eeb30)", for people to read."""
    if not names:
        return fit
    labels = _labels(fit.spec.species, names)
    dataset = replace(fit.spec.dataset, counts=fit.spec.dataset.counts.set_axis(labels, axis=1))
    return replace(fit, spec=replace(fit.spec, dataset=dataset))


def _labels(species: pd.Index, names: Mapping[Any, str]) -> pd.Index:
    def label(code: Any, short: bool) -> str:
        shown = str(code)[:_SHOWN] if short and _HASH.fullmatch(str(code)) else code
        return f"{names[code]} ({shown})" if code in names else str(code)

    short = pd.Index([label(code, True) for code in species])
    return short.where(~short.duplicated(keep=False), [label(code, False) for code in species])
