"""Parquet, whose columns have their own types."""

from __future__ import annotations

import io
from typing import Any

import pandas as pd

from pln_cl._io.unpacking import check_shape, damaged, optional
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import ReadingWarning


def read(raw: bytes) -> pd.DataFrame:
    with optional("Parquet files"):
        from pyarrow import parquet, types

    with damaged("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        # Parquet keeps only text as levels, and pandas' notes say which numbers were levels too.
        factors = {
            x["name"]: x["metadata"]["ordered"]
            for x in (file.schema_arrow.pandas_metadata or {}).get("columns", ())
            if x["pandas_type"] == "categorical"
        }
        held = [name for name in _with_levels(file.metadata) if name in factors]
        table = parquet.ParquetFile(io.BytesIO(raw), read_dictionary=held).read(use_threads=False)
        frame = table.to_pandas(use_threads=False)
    for name in (name for name in factors if name in frame):
        column = frame[name].astype("category").cat
        levels = column.categories if name in held else column.categories.sort_values()
        frame[name] = column.set_categories(levels, ordered=factors[name])
        if factors[name] and name not in held and len(levels) > 1:
            _warn_of_order(name, levels)
    decimals = (x.name for x in table.schema if types.is_decimal(x.type) and x.name not in factors)
    return frame.astype({name: float for name in decimals if name in frame})


def _with_levels(metadata: Any) -> list[str]:
    """Return the columns that list their levels in order. Writers do not keep numbers' order."""
    group = metadata.row_group(0) if metadata.num_row_groups else None
    chunks = map(group.column, range(group.num_columns)) if group else ()
    return [
        x.path_in_schema
        for x in chunks
        if x.physical_type == "BYTE_ARRAY" and any("DICTIONARY" in kind for kind in x.encodings)
    ]


def _warn_of_order(name: str, levels: pd.Index) -> None:
    message = (
        f"The file says that the levels of {name!r} are ordered, but does not hold the order. They "
        f"are taken as {listing(levels)}. For another order, save them as text, or write "
        "C(x, levels=[...]) in the formula."
    )
    warn(message, ReadingWarning, [name])
