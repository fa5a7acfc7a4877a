"""One reader for each family of formats, and the choice among them by a file's contents."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from pln_cl._io import r_values
from pln_cl._io.cells import Grid, decode, text_grid
from pln_cl._io.counts import check_raw
from pln_cl._io.foreign import refuse_foreign, refuse_foreign_zip
from pln_cl._io.formats import (
    biom,
    generic,
    h5ad,
    long,
    mothur,
    parquet,
    profiles,
    qiime,
    r_objects,
    samples,
)
from pln_cl._io.study import Files, Request, Study
from pln_cl._io.unpacking import HDF5, ZIP, check_hdf5, damaged, open_zip, optional, read_bytes
from pln_cl._io.workbook import workbook_grid

# Each returns None for rows that are not in its format.
_TEXT_READERS = (
    biom.read_text,
    mothur.read_shared,
    mothur.read_design,
    profiles.read_bracken,
    profiles.read_clades,
    profiles.read_feature_counts,
    profiles.read_humann,
    profiles.read_htseq,
    qiime.read_metadata,
)
_BESIDE = ".summary", ".jcounts"  # what featureCounts writes beside its counts
_OBJECT_READERS: dict[tuple[str, str], Callable[[Any], Study]] = {
    ("anndata", "AnnData"): h5ad.from_anndata,
    ("biom", "Table"): biom.from_table,
}


def read_study(request: Request) -> Study:
    """Return what some files hold, whatever their format."""
    found = open_files(request)
    with naming(request.files):
        if isinstance(found, pd.DataFrame) and request.long:
            return long.from_frame(found, request)
        if isinstance(found, pd.DataFrame):
            found = generic.from_frame(found, request)
        elif isinstance(found, Grid):
            found = _read_rows(found, request)
        elif request.long:
            raise ValueError("it is not a long table: its format fixes its layout. Leave out long.")
    return profiles.without_tallies(found)


def open_files(request: Request) -> Study | Grid | pd.DataFrame:
    """Return a study if the format fixes the layout; otherwise typed columns, or rows of cells."""
    paths = tuple(x for x in request.files.paths if x.suffix not in _BESIDE) or request.files.paths
    request, found = replace(request, files=Files(paths)), {}
    for path in paths:
        with naming(path):
            content = _open(path, request)
            if path in found:
                raise ValueError("it is given twice. Give each sample's file once.")
            if isinstance(content, samples.Sample):
                found[path] = content
            elif len(paths) == 1:
                return content
            else:
                raise ValueError(
                    "several files must hold one sample each, as those of Kraken, Bracken, "
                    "MetaPhlAn and HTSeq do. Give only such files, or one table."
                )
    with naming(request.files):
        return samples.merged(found)


def _open(path: Path, request: Request) -> Study | Grid | pd.DataFrame | samples.Sample:
    raw = read_bytes(path.expanduser())
    refuse_foreign(raw)
    if r_values.is_r(raw):
        return r_objects.read(raw, request)
    if raw.startswith(b"PAR1\x15"):
        return parquet.read(raw)
    if raw.startswith(ZIP):
        archive = open_zip(raw)
        if qiime.artifact_root(archive) is None:
            refuse_foreign_zip(archive.namelist())
            return workbook_grid(raw, archive, request.sheet)
        wanted = qiime.TAXONOMY if request.wanted == "lineages" else qiime.COUNTS
        raw = qiime.payload(archive, wanted, request.has_shares)
    if raw.startswith(HDF5):
        return _read_hdf5(raw, request)
    text = decode(raw, request.encoding)
    if re.match(r'\ufeff?\s*\{\s*"', text):
        return biom.read_json(text, request.decimal)
    grid = text_grid(text)
    return samples.read(grid, text, request) or grid


def _read_rows(grid: Grid, request: Request) -> Study:
    if not grid.rows:
        raise ValueError("it is empty.")
    if request.long:
        return long.read(grid, request)
    for reader in _TEXT_READERS:
        if (study := reader(grid, request)) is not None:
            return study
    return generic.read(grid, request)


def from_object(value: object) -> Study | None:
    """Return what an AnnData or a biom.Table holds, or None. Neither library is imported."""
    kinds = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(value).__mro__}
    for kind in kinds & _OBJECT_READERS.keys():
        with naming(f"The {kind[1]} object"):
            study = _OBJECT_READERS[kind](value)
            check_raw(study.table)
        return study
    return None


@contextmanager
def naming(source: Files | Path | str) -> Iterator[None]:
    """Put the source's name before a reader's complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source} cannot be read: {error}") from error


def _read_hdf5(raw: bytes, request: Request) -> Study:
    with optional("BIOM 2, .qza and .h5ad files"):
        import h5py

    with damaged("HDF5 file"):
        file = h5py.File(io.BytesIO(raw), "r")
    with file:
        with damaged("HDF5 file"):
            check_hdf5(file)
            groups = set(file)
        if {"observation", "sample"} <= groups:
            return biom.read_hdf5(file, request.decimal)
        if {"obs", "var"} <= groups:
            return h5ad.read(raw)
    raise ValueError("it is an HDF5 file, but neither BIOM nor AnnData. Convert it to one of them.")
