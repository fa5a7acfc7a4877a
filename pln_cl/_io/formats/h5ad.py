"""AnnData, in a file or in memory: observations are sites, and variables are species."""

from __future__ import annotations

import io
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._io.counts import count_table, is_count
from pln_cl._io.lineages import find_taxonomy
from pln_cl._io.study import Study
from pln_cl._io.unpacking import check_shape, damaged, optional
from pln_cl._utils.messages import warn

_COUNTS_LAYER = re.compile(r"(raw|umi)?[ _]?counts?([ _]raw)?|raw", re.IGNORECASE)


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
    about_species = data.var.set_axis(counts.columns)
    taxonomy = find_taxonomy(about_species)
    if taxonomy is None:  # cell types have levels of their own
        levels = about_species.select_dtypes(exclude=["number", "bool"]).astype(object)
        taxonomy = levels if levels.shape[1] else None
    return Study(counts, covariates=data.obs.set_axis(counts.index), taxonomy=taxonomy)


def _raw_counts(data: Any) -> Any:
    """Return X, or the counts that were set aside before X was normalised."""
    if data.X is not None and _holds_counts(data.X):
        return data.X
    others = {
        f"layers[{name!r}]": data.layers[name]
        for name in data.layers
        if name and _COUNTS_LAYER.fullmatch(name)
    }
    if data.raw is not None and pd.Index(data.raw.var_names).equals(data.var_names):
        others["raw.X"] = data.raw.X
    for name, matrix in others.items():
        if _holds_counts(matrix):
            warn(f"X does not hold counts, so they are taken from {name}.", ValueWarning)
            return matrix
    if data.X is None:
        raise ValueError("it has no X, and no layer named counts. Put the raw counts in X.")
    return data.X


def _holds_counts(matrix: Any) -> bool:
    if sparse.issparse(matrix):
        if matrix.format in ("csr", "csc"):
            with damaged("sparse matrix"):  # scipy trusts the indices, and would crash
                matrix.check_format(full_check=True)
        matrix = matrix.tocoo().data
    return bool(is_count(np.nan_to_num(np.asarray(matrix, dtype=float))).all())
