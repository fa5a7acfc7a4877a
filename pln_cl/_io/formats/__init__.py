"""One reader for each family of formats, and the choice among them by a file's contents."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pln_cl._io.cells import Grid, decode, text_grid
from pln_cl._io.counts import check_raw
from pln_cl._io.formats import biom, generic, h5ad, long, mothur, profiles, qiime
from pln_cl._io.study import Request, Study
from pln_cl._io.unpacking import HDF5, ZIP, check_hdf5, damaged, open_zip, optional, read_bytes
from pln_cl._io.workbook import workbook_grid

# Each returns None for rows that are not in its format.
_TEXT_READERS = (
    biom.read_text,
    mothur.read_shared,
    mothur.read_design,
    profiles.read_bracken,
    profiles.read_clades,
    qiime.read_metadata,
)
_OBJECT_READERS: dict[tuple[str, str], Callable[[Any], Study]] = {
    ("anndata", "AnnData"): h5ad.from_anndata,
    ("biom", "Table"): biom.from_table,
}


def read_study(request: Request) -> Study:
    """Return what a file holds, whatever its format."""
    found = open_file(request)
    if isinstance(found, Grid):
        return read_rows(found, request)
    if request.long:
        raise ValueError("it is not a long table, as its format fixes its layout. Leave out long.")
    return found


def open_file(request: Request, artifact: str = qiime.COUNTS) -> Study | Grid:
    """Read a binary or JSON format to its end, and any other as far as its rows."""
    raw = read_bytes(request.path.expanduser())
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls file. Save it as CSV, TSV or xlsx.")
    if raw.startswith(ZIP):
        archive = open_zip(raw)
        if not qiime.is_artifact(archive):
            return workbook_grid(raw, archive, request.sheet)
        raw = qiime.payload(archive, artifact)
    if raw.startswith(HDF5):
        return _read_hdf5(raw)
    text = decode(raw, request.encoding)
    if re.match(r'\ufeff?\s*\{\s*"', text):
        return biom.read_json(text)
    return text_grid(text)


def read_rows(grid: Grid, request: Request) -> Study:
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
def naming(source: Path | str) -> Iterator[None]:
    """Put the source's name before a reader's complaint."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source} cannot be read: {error}") from error


def _read_hdf5(raw: bytes) -> Study:
    with optional("BIOM 2, .qza and .h5ad files"):
        import h5py

    with damaged("HDF5 file"):
        file = h5py.File(io.BytesIO(raw), "r")
    with file:
        with damaged("HDF5 file"):
            check_hdf5(file)
            groups = set(file)
        if {"observation", "sample"} <= groups:
            return biom.read_hdf5(file)
        if {"obs", "var"} <= groups:
            return h5ad.read(raw)
    raise ValueError("it is an HDF5 file, but neither BIOM nor AnnData. Convert it to one of them.")
