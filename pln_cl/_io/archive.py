"""The saved file's container: a zip of one JSON document and .npy arrays. Nothing in it is code."""

from __future__ import annotations

import datetime
import io
import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._io.atomic import replacing
from pln_cl._io.unpacking import Refusal, check_room
from pln_cl._utils.typing import Array
from pln_cl._version import __version__

FORMAT = "pln_cl fit"
_DOCUMENT = "fit.json"
_JSON_GROWTH = 10
_UNREADABLE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError
_MALFORMED = LookupError, TypeError, ValueError, AttributeError


def write(path: str | os.PathLike[str], contents: Mapping[str, Any], version: int) -> None:
    """Write nested dicts and lists of plain values, arrays and pandas objects."""
    arrays: list[Array] = []
    document = {"format": FORMAT, "format_version": version, "written_by": __version__}
    document["contents"] = _encode(dict(contents), arrays)
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        with archive.open(_DOCUMENT, "w") as member:
            member.write(json.dumps(document).encode())
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: str | os.PathLike[str], newest: int) -> tuple[dict[str, Any], int]:
    """Return the contents and the version that `write` was given, if that is at most ``newest``."""
    with Path(path).expanduser().open("rb") as file:
        with damage_reported(path):
            archive = zipfile.ZipFile(file)
            sizes = {member.filename: member.file_size for member in archive.infolist()}
            check_room(2 * sum(sizes.values()) + _JSON_GROWTH * sizes[_DOCUMENT])
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT:
                raise ValueError(f"its format is {document['format']!r}")
            version = document["format_version"]
            newer = version > newest
        if newer:
            raise ValueError(
                f"{os.fspath(path)!r} has format version {version}, from a "
                f"newer pln_cl. This one ({__version__}) reads up to {newest}; upgrade it."
            )
        with damage_reported(path):
            return _decode(document["contents"], archive), version


@contextmanager
def damage_reported(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except Refusal as error:
        raise ValueError(f"{os.fspath(path)!r} cannot be read: {error}") from error
    except _UNREADABLE + _MALFORMED as error:
        raise ValueError(
            f"{os.fspath(path)!r} is damaged, or is not a fit that pln_cl saved ({error}). Restore "
            "it from a copy, or fit and save again."
        ) from error


def can_store(value: Any) -> bool:
    try:
        _encode(value, [], strict=True)
    except TypeError:
        return False
    return True


def _encode(value: Any, arrays: list[Array], strict: bool = False) -> Any:
    """Return JSON whose objects have a "type". Unless strict, an unknown label becomes text."""
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [_encode(item, arrays, strict) for item in value]
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays.append(value)
        return {"type": "array", "member": f"{len(arrays) - 1}.npy"}
    for kind, (cls, split, _) in _TYPES.items():
        if isinstance(value, cls):
            return {"type": kind, "parts": [_encode(part, arrays, strict) for part in split(value)]}
    if strict:
        raise TypeError(f"cannot store a {type(value).__name__}")
    return str(value)


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] == "array":
        # Reading the member whole makes zipfile verify its checksum.
        member = io.BytesIO(archive.read(value["member"]))
        return np.lib.format.read_array(member, allow_pickle=False)
    return _TYPES[value["type"]][2](*_decode(value["parts"], archive))


def _values(labelled: Any) -> Any:
    """Return the values of a Series or an Index as an array, a Categorical or a list."""
    if isinstance(labelled.dtype, pd.CategoricalDtype):
        return labelled.array
    is_plain = isinstance(labelled.dtype, np.dtype) and labelled.dtype != object
    return labelled.to_numpy() if is_plain else labelled.tolist()


def _typed(cls: Any, values: Any, dtype: str, **options: Any) -> Any:
    if not isinstance(values, list) or dtype == "str":
        return cls(values, **options)
    if zoned := re.fullmatch(r"datetime64\[(\w+), (.*)\]", dtype):
        times = pd.DatetimeIndex(pd.to_datetime(values, utc=True)).as_unit(zoned[1])
        return cls(_in_zone(times, zoned[2], values), **options)
    try:
        return cls(values, dtype=dtype, **options)
    except TypeError:  # not each type can be had back from its name
        return cls(values, **options)


def _in_zone(times: pd.DatetimeIndex, zone: str, written: list[Any]) -> pd.DatetimeIndex:
    """Restore a time zone from its printed form. If it is unknown here, the instants are kept."""
    named = re.fullmatch(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", zone)
    offsets = {time.utcoffset() for time in written if time is not None}
    candidates: list[Any] = [f"dateutil/{named[1]}", named[1]] if named else [zone]
    candidates += [datetime.timezone(*offsets)] if len(offsets) == 1 else []
    for candidate in candidates:
        with suppress(LookupError, ValueError, TypeError, OSError, AttributeError):
            if (local := times.tz_convert(candidate)).tz is not None:
                local.tz_localize(None)  # fails if pandas cannot work with this dateutil
                return local
    return times


# For each type: its class, how to take it apart, and how to put it together. Subclasses come first.
_TYPES: dict[str, tuple[Any, Any, Any]] = {
    "dict": (
        dict,
        lambda v: (list(v), list(v.values())),
        lambda k, v: dict(zip(k, v, strict=True)),
    ),
    "tuple": (tuple, lambda v: v, lambda *items: items),
    "objects": (np.ndarray, lambda v: [v.tolist()], lambda v: np.array(v, dtype=object)),
    "timestamp": (datetime.datetime, lambda v: [v.isoformat()], pd.Timestamp),
    "date": (datetime.date, lambda v: [v.isoformat()], datetime.date.fromisoformat),
    "interval": (pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    "period": (pd.Period, lambda v: (str(v), v.freqstr), pd.Period),
    "categorical": (
        pd.Categorical,
        lambda v: (v.codes, v.categories, v.ordered),
        pd.Categorical.from_codes,
    ),
    "range": (
        pd.RangeIndex,
        lambda v: (v.start, v.stop, v.step, v.name),
        lambda *v: pd.RangeIndex(*v[:3], name=v[3]),
    ),
    "multiindex": (
        pd.MultiIndex,
        lambda v: [v.get_level_values(level) for level in range(v.nlevels)],
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": (
        pd.Index,
        lambda v: (_values(v), str(v.dtype), v.name),
        lambda values, dtype, name: _typed(pd.Index, values, dtype, name=name, tupleize_cols=False),
    ),
    "series": (
        pd.Series,
        lambda v: (_values(v), str(v.dtype)),
        lambda values, dtype: _typed(pd.Series, values, dtype),
    ),
    "frame": (
        pd.DataFrame,
        lambda v: (v.index, v.columns, [column for _, column in v.items()]),
        lambda index, columns, parts: (
            pd.concat(parts, axis=1).set_axis(index).set_axis(columns, axis=1)
        ),
    ),
}
