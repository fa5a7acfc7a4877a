"""Parquet, whose columns have their own types."""

from __future__ import annotations

import io

import pandas as pd

from pln_cl._io.unpacking import check_shape, damaged, optional


def read(raw: bytes) -> pd.DataFrame:
    with optional("Parquet files"):
        from pyarrow import parquet, types

    with damaged("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read(use_threads=False)
        frame, saved = table.to_pandas(use_threads=False), table.schema.pandas_metadata or {}
    # Parquet keeps only text as levels, and pandas' notes say which numbers were levels too.
    kinds = {
        x["name"]: pd.CategoricalDtype(ordered=x["metadata"]["ordered"])
        for x in saved.get("columns", ())
        if x["pandas_type"] == "categorical"
    }
    kinds |= {field.name: float for field in table.schema if types.is_decimal(field.type)}
    plain = (name for name in kinds if name in frame and frame[name].dtype != "category")
    return frame.astype({name: kinds[name] for name in plain})
