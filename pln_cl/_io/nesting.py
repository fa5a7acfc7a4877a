"""Tables of nested clades, in which a parent's row holds its children's reads too."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._io.lineages import SEPARATOR
from pln_cl._utils.messages import warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import TaxonomyWarning


def parents(names: Iterable[Any]) -> Array:
    """Return the place of the longest other lineage that each one continues, or -1."""
    names = list(names)
    if not SEPARATOR.search("".join(map(str, names))):
        return np.full(len(names), -1)
    paths = [
        tuple(part.strip() for part in SEPARATOR.split(name.rstrip("; ")))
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
        message = (
            f"The taxa are nested: the reads of {counts.columns[child]!r} are counted again in "
            f"{counts.columns[above[child]]!r}. Keep one rank, with --rank on the command line or "
            "with pln_cl.sum_to_rank."
        )
        warn(message, TaxonomyWarning, counts.columns[above >= 0])
