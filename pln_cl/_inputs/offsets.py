"""Check offsets and exposures, which are per site or per cell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.frames import (
    as_floats,
    as_frame,
    first_cell,
    is_labelled,
    match_rows,
    positions,
)
from pln_cl._utils.messages import warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import ExposureWarning

# As logs, these would be an effort of 1e11, and efforts that differ three million times over.
_LARGEST_LOG, _WIDEST_LOG_RANGE = 25, 15
_TELLING_TOTAL = 5  # smaller totals are mostly Poisson noise, and say little of the effort


def per_cell(
    value: Any,
    what: str,
    sites: pd.Index,
    species: pd.Index,
    *,
    by_row_label: bool = True,
    by_column_label: bool = True,
) -> Array | None:
    """Return an offset or exposure as an (n, p) array, or None if there is none."""
    if value is None:
        return None
    if isinstance(value, str):
        raise TypeError(
            f"{what}={value!r} names a column, which needs a formula and its data. Pass the values."
        )
    if np.ndim(value) == 0:
        value = np.full(len(sites), value)
    frame = as_floats(as_frame(value, what, what), what, "Give numbers.")
    frame = match_rows(frame, is_labelled(value) and by_row_label, sites, species, what)
    if frame.shape[1] > 1:
        if isinstance(value, pd.DataFrame) and by_column_label:
            frame = frame.iloc[:, positions(frame.columns, species, what, "column")]
        elif frame.shape[1] != len(species):
            raise ValueError(
                f"{what} has {frame.shape[1]} columns, but there are {len(species)} species. Give "
                "one value per site, or one per site and species."
            )
    elif frame.shape[1] == 0:
        raise ValueError(f"{what} has no columns. Give one value per site.")
    return np.broadcast_to(frame.to_numpy(), (len(sites), len(species)))


def compact(values: Array) -> Array:
    """Return (n, p) values as one column, if they are a broadcast of one for each site."""
    return values[:, :1] if values.strides[1] == 0 else values


def log_offset(
    offset: Array | None,
    exposure: Array | None,
    sites: pd.Index,
    species: pd.Index,
    counts: Array | None = None,
) -> Array:
    """Check (n, p) offsets and exposures, and return their sum on the log scale. NaN passes."""

    def describe(values: Array, bad: Array) -> str:
        frame = pd.DataFrame(values, sites, species[: values.shape[1]])
        if (bad == bad[:, :1]).all():
            return first_cell(frame, bad[:, :1], "")
        return first_cell(frame, bad, "species")

    total = np.zeros((len(sites), 1))
    if offset is not None:
        offset = compact(offset)
        if np.isinf(offset).any():
            raise ValueError(
                f"The offset is {describe(offset, np.isinf(offset))}. It must be finite; if it is "
                "the log of a zero effort or depth, leave that site out."
            )
        _warn_if_unlogged(offset, counts)
        total = total + offset
    if exposure is not None:
        exposure = compact(exposure)
        bad = (exposure <= 0) | np.isinf(exposure)
        if bad.any():
            raise ValueError(
                f"The exposure is {describe(exposure, bad)}. It must be positive and finite: leave "
                "out sites with no effort, and pass values that are already logged as offset."
            )
        total = total + np.log(exposure)
    return np.broadcast_to(total, (len(sites), len(species)))


def _warn_if_unlogged(offset: Array, counts: Array | None) -> None:
    """Warn of an (n, p) offset that looks like an effort, or varies far more than the counts."""
    too_varied = False
    if counts is not None and len(counts) > 1 and (offset > 0).all():
        totals = np.nansum(counts, axis=1)
        spread = max(1.5, 2 * np.log1p(totals).std())
        too_varied = np.median(totals) >= _TELLING_TOTAL and offset.mean(axis=1).std() > spread
    offset = offset[~np.isnan(offset)]
    if offset.size == 0:
        return
    low, high = offset.min(), offset.max()
    whole_numbers = low >= 1 and high >= low + 2 and (offset == np.round(offset)).all()
    size_factors = 0 < low < high and abs(np.log(offset).mean()) < 1e-6  # their geometric mean is 1
    if (
        high > _LARGEST_LOG
        or high - low > _WIDEST_LOG_RANGE
        or whole_numbers
        or size_factors
        or too_varied
    ):
        warn(
            f"The offset runs from {low:.4g} to {high:.4g}, and looks unlogged. An offset is on "
            "the log scale: take its log, or pass it as exposure.",
            ExposureWarning,
        )
