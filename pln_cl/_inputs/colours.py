"""Check the values that colour the sites in a plot."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.dataset import Dataset
from pln_cl._inputs.frames import as_frame, is_labelled, match_rows


def site_colours(given: Any, dataset: Dataset) -> pd.Series:
    """Return floats or a categorical for the kept sites, with NaN where there is no value."""
    if isinstance(given, pd.Categorical):  # as an array it would lose its order and its kind
        frame = pd.DataFrame({"": given})
    else:
        frame = as_frame(given, "color", "color")
    if frame.shape[1] != 1:
        raise ValueError(f"color must have one value per site, not {frame.shape[1]} columns.")
    sites, labelled = dataset.counts.index, is_labelled(given)
    rows = sites if len(frame) == len(sites) else dataset.all_sites
    values = match_rows(frame, labelled, rows, pd.Index([]), "color").iloc[:, 0].infer_objects()
    values = values if rows is sites else values.iloc[dataset.kept]
    name = values.name if labelled else None
    if isinstance(given, pd.Series):
        name = given.name
    if values.dtype.kind in "iuf" and values.nunique() > 2:
        return values.astype(float).replace([np.inf, -np.inf], np.nan).rename(name)
    return values.astype("category").cat.remove_unused_categories().rename(name)
