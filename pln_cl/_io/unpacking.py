"""Get at a file's bytes, and refuse what would not fit in memory before it is unpacked."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pln_cl._utils.memory import free_memory

HDF5, ZIP = b"\x89HDF\r\n\x1a\n", b"PK\x03\x04"
# A cell of two bytes passes through six lists and arrays of eight-byte items.
TEXT_GROWTH = 24
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_CHUNK = 2**24


def read_bytes(path: Path) -> bytes:
    """Return a file's contents, decompressed."""
    check_room(path.stat().st_size)
    raw = path.read_bytes()
    opener = next((o for mark, o in _COMPRESSED.items() if re.match(mark, raw)), None)
    if opener is None:
        return raw
    free, chunks, source = free_memory(), [], io.BytesIO(raw)
    with damaged("compressed file"), opener(source) as stream:
        # The size that gzip records is modulo 4 GB, so it cannot be trusted.
        while chunk := stream.read(_CHUNK):
            chunks.append(chunk)
            growth = 2 if chunks[0].startswith((HDF5, ZIP)) else TEXT_GROWTH
            # The rest is taken to unpack at least a quarter as well as the start.
            ahead = max(1, len(raw) / source.tell() / 4)
            check_room(growth * sum(map(len, chunks)) * ahead, free)
    return b"".join(chunks)


def check_room(n_bytes: float, free: float | None = None) -> None:
    free = free_memory() if free is None else free
    if n_bytes > free:
        raise Refusal(
            f"unpacked, it would take at least {n_bytes / 1e9:.3g} GB of memory, and "
            f"{max(free, 0) / 1e9:.3g} GB is free. Leave out rare taxa first, or use a larger "
            "machine."
        )


def check_shape(n_rows: int, n_columns: int) -> None:
    """Refuse a table that is stored sparsely, and is too large with its zeros written out."""
    check_room(3 * 8 * float(n_rows) * float(n_columns))


def open_zip(raw: bytes) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(raw))
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise ValueError(
            "it is not an xlsx workbook or a QIIME 2 artifact, or is damaged. Copy or save it "
            "again."
        ) from error


def check_hdf5(file: Any) -> None:
    """Refuse an open HDF5 file whose arrays are too large once they are decompressed."""
    sizes: list[int] = []
    file.visititems(lambda name, item: sizes.append(getattr(item, "nbytes", 0)))
    check_room(2 * sum(sizes))


class Refusal(ValueError):
    """A cause that is already in the user's words, and that `damaged` lets through."""


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Report whatever a library raises on a broken file as that."""
    try:
        yield
    except (Refusal, ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:150]
        raise Refusal(
            f"it is a damaged or incomplete {kind} ({type(error).__name__}: {cause}). Copy or "
            "write it again."
        ) from error


@contextmanager
def optional(kind: str) -> Iterator[None]:
    """Say how to install the library that a format needs."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"Reading {kind} needs {error.name or 'a library'}, which is not installed. Run: pip "
            'install "pln_cl[formats]" (in a clone: pip install ".[formats]").'
        ) from error
