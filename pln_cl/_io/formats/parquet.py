"""Parquet, whose columns have their own types."""

from __future__ import annotations

import io

import pandas as pd

from pln_cl._io.unpacking import check_shape, damaged, optional


def read(raw: bytes) -> pd.DataFrame:
    with optional("Parquet files"):
        from pyarrow import parquet

    with damaged("Parquet file"):
        file = parquet.ParquetFile(io.BytesIO(raw))
        check_shape(file.metadata.num_rows, file.metadata.num_columns)
        return file.read(use_threads=False).to_pandas(use_threads=False)
