"""AnnData, in a file or in memory: observations are sites, and variables are species."""

from __future__ import annotations

import io
import warnings
from typing import Any

import pandas as pd

from pln_cl._io.counts import COUNTS_NAME, count_table, holds_counts
from pln_cl._io.study import Study
from pln_cl._io.unpacking import check_shape, damaged, optional
from pln_cl._utils.messages import warn
from pln_cl.exceptions import ReadingWarning


def read(raw: bytes) -> Study:
    with optional(".h5ad files"):
        import anndata

    with damaged(".h5ad file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of older layouts, and of repeats that are refused below
        source: Any = io.BytesIO(raw)
        data = anndata.read_h5ad(source)
    return from_anndata(data)


def from_anndata(data: Any) -> Study:
    check_shape(*data.shape)
    data = data.to_memory() if data.isbacked else data
    counts = count_table(_raw_counts(data), data.obs_names, data.var_names)
    about_sites, about = data.obs.set_axis(counts.index), data.var.set_axis(counts.columns)
    return Study(counts, covariates=about_sites, about=about)


def _raw_counts(data: Any) -> Any:
    """Return X, or the counts that were set aside before X was normalised."""
    if data.X is not None and holds_counts(data.X):
        return data.X
    others = {
        f"layers[{name!r}]": data.layers[name]
        for name in data.layers
        if name and COUNTS_NAME.fullmatch(name)
    }
    if data.raw is not None and (kept := pd.Index(data.raw.var_names)).is_unique:
        places = kept.get_indexer(data.var_names)  # raw keeps the genes that were left out since
        if (places >= 0).all() and holds_counts(data.raw.X):
            others["raw.X"] = data.raw.X[:, places]
    for name, matrix in others.items():
        if holds_counts(matrix):
            warn(f"X does not hold counts, so they are taken from {name}.", ReadingWarning, [name])
            return matrix
    if data.X is None:
        raise ValueError("it has no X, and no layer named counts. Put the raw counts in X.")
    return data.X
