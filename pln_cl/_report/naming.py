"""Show a taxon's name beside its identifier, which is often only a hash."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pln_cl._inputs.params import parameter_names
from pln_cl._records import Fit
from pln_cl._utils.messages import SEQUENCE, sequence_label

_HASH = re.compile(r"[0-9a-f]{32,}")  # QIIME's MD5
_SHOWN = 8  # characters of a hash


def with_taxa(table: pd.DataFrame, names: Mapping[Any, str]) -> pd.DataFrame:
    """Add a last column of names for each level of the index that holds species."""
    for level in (x for x in table.index.names if str(x).startswith("species")):
        places, species = pd.factorize(table.index.get_level_values(level))
        more = {"taxon": [names.get(x, "") for x in species]} if names else {}
        if len(species) and all(SEQUENCE.fullmatch(str(x)) for x in species):
            more["label"] = list(map(sequence_label, species))  # as the report shows them
        table = table.assign(
            **{
                level.replace("species", k): pd.Index(v, dtype=object)[places]
                for k, v in more.items()
            }
        )
    return table


def relabelled(fit: Fit, names: Mapping[Any, str]) -> Fit:
    """Return the same fit with labels such as "Bacteroides (4b5eeb30)", for people to read."""
    if not names:
        return fit
    labels = _labels(fit.spec.species, names)
    dataset = replace(fit.spec.dataset, counts=fit.spec.dataset.counts.set_axis(labels, axis=1))
    spec = replace(fit.spec, dataset=dataset, names=parameter_names(dataset, fit.spec.layout))
    return replace(fit, spec=spec)


def _labels(species: pd.Index, names: Mapping[Any, str]) -> pd.Index:
    def label(code: Any, short: bool) -> str:
        if short and SEQUENCE.fullmatch(str(code)) and code in names:
            return f"{names[code]} ({sequence_label(code)})"
        shown = str(code)[:_SHOWN] if short and _HASH.fullmatch(str(code)) else code
        return f"{names[code]} ({shown})" if code in names else str(code)

    short = pd.Index([label(code, True) for code in species])
    return short.where(~short.duplicated(keep=False), [label(code, False) for code in species])
