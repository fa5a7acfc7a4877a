"""BIOM: JSON (1.0), HDF5 (2.1), the TSV that ``biom convert`` writes, and ``biom.Table``."""

from __future__ import annotations

import json
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._io.cells import Grid
from pln_cl._io.counts import count_table
from pln_cl._io.formats.generic import species_in_rows
from pln_cl._io.header import find_cells, known_header
from pln_cl._io.numbers import typed_apart
from pln_cl._io.study import Request, Study
from pln_cl._io.unpacking import Refusal, check_shape, damaged, optional

_CORNER = re.compile(r"#? ?(otu|asv|feature|taxon|observation)[ _-]?(id)?", re.IGNORECASE)


def read_json(text: str, decimal: str | None) -> Study:
    with damaged("BIOM file"):
        document = json.loads(text.lstrip("\ufeff"))
        if not {"rows", "columns", "data"} <= document.keys():
            raise Refusal("it is JSON, but not a BIOM table, which has rows, columns and data.")
        with optional("BIOM files"):
            from biom import Table

        shape = [len(document["rows"]), len(document["columns"])]
        check_shape(*shape)
        if document.get("shape", shape) != shape:
            raise ValueError(f"its shape is {document['shape']}, but it has names for {shape}")
        layout = str(document.get("matrix_type")).lower()
        if layout not in ("sparse", "dense"):  # the library would take it to be sparse
            raise Refusal(f'its matrix_type is {layout!r}. Make it "sparse" or "dense".')
        if layout == "dense" and np.shape(document["data"]) != tuple(shape):
            raise ValueError(f"its dense data do not have the shape {shape}")
        for row in document["rows"]:  # R writes a bare lineage
            if isinstance(row.setdefault("metadata", None), list):
                row["metadata"] = {"taxonomy": row["metadata"]}
        # If the file declared integers, the library would cut off any fractions.
        settings = {"matrix_element_type": "float", "type": None, "generated_by": "", "date": ""}
        table = Table.from_json(document | settings | {"shape": shape, "matrix_type": layout})
    return from_table(table, decimal)


def read_hdf5(file: Any, decimal: str | None) -> Study:
    with optional("BIOM and .qza files"):
        from biom import Table

    with damaged("BIOM file"):
        shape = len(file["observation/ids"]), len(file["sample/ids"])
        check_shape(*shape)
        if all(shape):
            # The library trusts the indices, and a wrong one would crash the interpreter.
            parts = (file[f"sample/matrix/{name}"][()] for name in ("data", "indices", "indptr"))
            sparse.csc_array(tuple(parts), shape).check_format(full_check=True)
        table = Table.from_hdf5(file)
    return from_table(table, decimal)


def from_table(table: Any, decimal: str | None = None) -> Study:
    counts = count_table(table.matrix_data.T, table.ids("sample"), table.ids("observation"))
    about_sites = _metadata(table, "sample", counts.index)
    covariates, unclear = typed_apart(about_sites.map(_cell).astype(object), decimal)
    about = _metadata(table, "observation", counts.columns)
    return Study(counts, covariates=covariates, about=about, unclear=unclear)


def read_text(grid: Grid, request: Request) -> Study | None:
    mark = known_header(grid, lambda start: start[0].startswith("# constructed from biom file"))
    top = known_header(grid, lambda start: _CORNER.fullmatch(start[0]))
    if mark is None or top != mark + 1:
        return None
    return species_in_rows(find_cells(grid, top), grid.separator, request)


def _metadata(table: Any, axis: str, names: pd.Index) -> pd.DataFrame:
    entries = table.metadata(axis=axis)
    if entries is None:
        return pd.DataFrame(index=names)
    return pd.DataFrame([dict(entry or {}) for entry in entries], names, dtype=object)


def _cell(value: Any) -> str | float:
    """Return metadata as a workbook has it: BIOM often stores numbers as text."""
    if np.ndim(value):
        return ";".join(map(str, value))
    if pd.isna(value):
        return ""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return float(value) if is_number else str(value).strip()
