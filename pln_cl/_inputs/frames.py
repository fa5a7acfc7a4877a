"""Turn whatever holds a table into a DataFrame of floats, matched to the sites."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._io.formats import from_object
from pln_cl._io.formats.long import advice_if_long
from pln_cl._utils.messages import listing, show, suggestion
from pln_cl._utils.typing import Array


def is_labelled(value: Any) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame)


def unwrapped(value: Any) -> Any:
    """Return the counts in an AnnData or a biom.Table as a DataFrame, and anything else as is."""
    study = from_object(value)
    return value if study is None else study.table


def as_frame(value: Any, what: str, prefix: str) -> pd.DataFrame:
    """Return a table as a DataFrame. Unnamed columns become ``prefix`` 1, 2, and so on."""
    value = unwrapped(value)
    if isinstance(value, pd.DataFrame):
        if isinstance(value.columns, pd.MultiIndex):
            return value.set_axis(["_".join(map(str, name)) for name in value.columns], axis=1)
        return value
    if isinstance(value, pd.Series):
        return value.to_frame(f"{prefix}1" if value.name is None else value.name)
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"The rows of {what} differ in length.") from error
    if array.ndim not in (1, 2):
        found = f"shape {array.shape}" if array.ndim else f"a {type(value).__name__}"
        raise TypeError(f"{what} must be a table or a vector with one row per site, not {found}.")
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        array = np.asarray(value, dtype=object)  # so that only the text is reported as text
    array = array[:, None] if array.ndim == 1 else array
    return pd.DataFrame(array, columns=[f"{prefix}{j + 1}" for j in range(array.shape[1])])


def as_floats(frame: pd.DataFrame, what: str, advice: str) -> pd.DataFrame:
    """Return a frame of floats, with NaN for every kind of missing value. Text is an error."""
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        return frame.astype(float)
    values = np.empty(frame.shape)
    for j, (name, column) in enumerate(frame.items()):
        if column.dtype.kind not in "biuf":
            column = column.astype(object)
            is_text = np.array([not isinstance(cell, Real | np.bool_) for cell in column], bool)
            text = column[is_text & column.notna().to_numpy()]
            if len(text):
                # Among numbers stored as text, the cell that is no number is the cause.
                at = pd.to_numeric(text.astype(str), errors="coerce").isna().to_numpy().argmax()
                raise TypeError(
                    f"Column {show(name)} of {what} holds {show(text.iloc[at])} in row "
                    f"{show(text.index[at])}, which is not a number. {advice}"
                    f"{advice_if_long(frame)}"
                )
            column = column.where(column.notna(), np.nan)
        values[:, j] = column.to_numpy(dtype=float, na_value=np.nan)
    return pd.DataFrame(values, frame.index, frame.columns).__finalize__(frame)


def first_cell(frame: pd.DataFrame, mask: Array, column_word: str = "column") -> str:
    """Describe the first cell of a mask, and count the others."""
    i, j = np.argwhere(mask)[0]
    column = f" for {column_word} {show(frame.columns[j])}" if column_word else ""
    others = f" (and {mask.sum() - 1} more)" if mask.sum() > 1 else ""
    return f"{frame.iloc[i, j]:.10g}{column} in row {show(frame.index[i])}{others}"


def positions(have: pd.Index, want: pd.Index, what: str, kind: str = "row") -> Array:
    """Return where each wanted label stands in ``have``, which must hold the same labels."""
    if have.equals(want):
        return np.arange(len(want))
    absent, extra = want[~want.isin(have)].unique(), have[~have.isin(want)].unique()
    if len(absent) or len(extra):
        faults = [f"it lacks {listing(absent)}"] if len(absent) else []
        faults += [f"it has {listing(extra)}, which the counts lack"] if len(extra) else []
        raise ValueError(
            f"The {kind} labels of {what} do not match the counts': {', and '.join(faults)}. Make "
            "them agree, or pass an array to match by position."
        )
    repeated = have[have.duplicated()].append(want[want.duplicated()]).unique()
    if len(repeated):
        raise ValueError(
            f"{what} cannot be matched to the counts, because the {kind} labels "
            f"{listing(repeated)} are repeated. Make them unique, or pass an array to match by "
            "position."
        )
    return have.get_indexer(want)


def match_rows(
    frame: pd.DataFrame, labelled: bool, sites: pd.Index, species: pd.Index, what: str
) -> pd.DataFrame:
    """Return a frame with one row per site: by label if ``labelled``, else by position."""
    if labelled and not frame.index.equals(sites) and frame.index.isin(species).all():
        transposed = len(frame) == len(species) and not frame.index.isin(sites).all()
    else:
        transposed = len(frame) == len(species) != len(sites)
    if transposed:
        raise ValueError(
            f"The {len(frame)} rows of {what} match the counts' columns, not their {len(sites)} "
            "rows. One of the tables looks transposed: sites go in rows, and species in columns."
        )
    if labelled:
        return frame.iloc[positions(frame.index, sites, what)].set_axis(sites)
    if len(frame) != len(sites):
        hint = " It looks transposed." if frame.shape[1] == len(sites) else ""
        raise ValueError(
            f"{what} has {len(frame)} rows, but there are {len(sites)} sites; give one row per "
            f"site.{hint}"
        )
    return frame.set_axis(sites)


def column(data: Any, name: str, what: str) -> Any:
    """Return the column that a keyword names."""
    if data is None:
        raise TypeError(
            f"{what}={name!r} names a column, but the model has no data. Pass the values."
        )
    if name not in data:
        raise ValueError(f"{what}={name!r} is not a column of the data.{suggestion(name, data)}")
    return data[name]
