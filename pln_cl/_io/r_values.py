"""R's saved values, without R. No code in a file is run.

rdata parses the file. Its own conversion loses the names of text matrices and S4 objects' slots,
so the tree is walked here.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._io import r_parser
from pln_cl._io.unpacking import Refusal, check_room, check_shape
from pln_cl._utils.messages import warn
from pln_cl.exceptions import LeftOutWarning, ReadingWarning

_WORKSPACE, _ONE_OBJECT = rb"RD[XAB][23]\r?\n", rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}"
_LATIN_1 = 1 << 2  # of a string's flags
_GROWTH = 8
# Matrix() itself makes a square table triangular, symmetric or diagonal, if its values are.
_MATRICES = re.compile(r"d([gst][CRT]|ge|t[rp]|s[yp]|di)Matrix")


def is_r(raw: bytes) -> bool:
    return re.match(b"|".join([_WORKSPACE, _ONE_OBJECT]), raw) is not None


def load(raw: bytes) -> dict[str, RValue]:
    """Return a file's objects by name. That of an .rds file has the name ""."""
    from rdata.parser import parse_data

    check_room(_GROWTH * len(raw))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the file's extension
        try:
            try:
                root = parse_data(raw).object
            except (NotImplementedError, ValueError, RecursionError):
                root = r_parser.parse(raw)
        except (NotImplementedError, ValueError, AssertionError) as error:
            _check_rdata(raw, error)
            if not isinstance(error, NotImplementedError):
                raise
            raise Refusal(
                f"it holds something that only R can read ({error}). In R, save the table alone "
                "with saveRDS."
            ) from error
    return dict(_pairs(root)) if re.match(_WORKSPACE, raw) else {"": RValue(root)}


def _check_rdata(raw: bytes, error: Exception) -> None:
    """Do not call a file damaged if the fault may be that of the rdata that Python 3.10 gets."""
    import rdata

    if not rdata.__version__.startswith("0."):
        return
    if re.match(rb"A|RDA", raw):
        what = "R's text format with a missing number, an empty text, a ? or a package's function"
    elif raw.startswith(b"RDB"):
        what = "R's native binary format"
    elif "RObjectType" in str(error):
        what = "some of R's objects, such as a package's function"
    else:
        return
    raise Refusal(
        f"rdata {rdata.__version__} cannot read {what}. Use rdata 1.1, which needs Python 3.11 or "
        "later; or in R, save the table alone with saveRDS, without ascii = TRUE."
    ) from error


class RValue:
    """A node of rdata's tree."""

    def __init__(self, node: Any) -> None:
        self.node = node.referenced_object or node
        self.kind: str = self.node.info.type.name

    @cached_property
    def slots(self) -> dict[str, RValue]:
        """The attributes, which for an S4 object are its slots. A NULL slot is a symbol."""
        return {k: v for k, v in _pairs(self.node.attributes) if v.kind not in ("SYM", "NILVALUE")}

    def slot(self, *path: str) -> RValue | None:
        found = self.slots.get(path[0])
        return found.slot(*path[1:]) if found and path[1:] else found

    def words(self, *path: str) -> list[Any]:
        found = self.slot(*path)
        return found.flat().tolist() if found else []

    def is_a(self, *classes: str) -> bool:
        return any(name in classes for name in self.words("class"))

    def items(self) -> dict[str, RValue]:
        """Return the members of a list, a Bioconductor list, or an environment."""
        if self.kind == "ENV":
            table = self.node.value.hash_table.value or []
            return dict(x for chain in (self.node.value.frame, *table) for x in _pairs(chain))
        inner = self.slot("listData") or self
        members = inner.node.value if inner.kind == "VEC" else []
        names = inner.words("names") or [""] * len(members)
        if self.is_frame and len(set(names)) < len(names):
            raise Refusal("it has a data frame with a repeated column. Rename one in R.")
        named = enumerate(zip(names, members, strict=True))
        return {name or str(place + 1): RValue(member) for place, (name, member) in named}

    @property
    def is_vector(self) -> bool:
        return self.kind in ("LGL", "INT", "REAL", "STR")

    @property
    def is_matrix(self) -> bool:
        is_plain = self.is_vector and len(self.words("dim")) == 2
        return is_plain or any(_MATRICES.fullmatch(str(name)) for name in self.words("class"))

    @property
    def is_frame(self) -> bool:
        return self.is_a("data.frame", "sample_data", "DataFrame", "DFrame")

    @property
    def zone(self) -> str:
        return "".join(self.words("tzone")[:1])

    def flat(self) -> np.ndarray:
        """Return a vector's bare values. A missing one is NaN, or None among text."""
        values = self.node.value
        if self.kind == "STR":
            return np.array([_text(x) for x in values], dtype=object)
        if self.is_a("integer64"):  # bit64 keeps them in the bits of doubles
            values = np.ma.masked_equal(np.asarray(values, "f8").view("i8"), np.iinfo("i8").min)
        if np.ma.is_masked(values):
            return np.where(values.mask, np.nan, values.data)
        return np.array(values, {"LGL": "?", "INT": "i8"}.get(self.kind, values.dtype.name))

    def column(self) -> Any:
        """Return a vector as pandas would have it."""
        values = self.flat()
        if self.is_a("factor"):
            levels = pd.Index(self.words("levels"))
            named = pd.Series(levels).reindex(np.nan_to_num(values).astype(int) - 1)
            return pd.Categorical(named, levels.dropna(), self.is_a("ordered"))
        if self.is_a("Date"):
            return _times(np.where(np.isnan(values), np.nan, values) * 86400)  # R's NA signals
        if self.is_a("POSIXct"):  # as the clock showed it there
            return (
                _times(values).tz_localize("UTC").tz_convert(self.zone or "UTC").tz_localize(None)
            )
        if self.kind == "LGL" and values.dtype != bool:
            return pd.array(values, "boolean")
        return np.where(pd.isna(values), np.nan, values) if self.kind == "STR" else values

    def frame(self) -> pd.DataFrame:
        """Return a data frame or a matrix. Rows or columns that have no names get a RangeIndex."""
        if self.is_matrix:
            return self._matrix()
        members = self.items()
        plain: dict[str, Any] = {}
        for name, member in members.items():
            if member.is_matrix or member.is_frame:  # as PLNmodels keeps its counts
                if (inner := member.frame()).shape[1] == 1:  # as scale() leaves it
                    plain[name] = inner.iloc[:, 0].array
                    continue
                is_new = _has_names(inner) and {*plain, *members}.isdisjoint(inner)
                plain |= {str(k) if is_new else f"{name}.{k}": v.array for k, v in inner.items()}
            elif member.is_vector:
                plain[name] = member.column()
                if member.is_a("POSIXct") and not member.zone:
                    _warn_of_zone(name)
            else:
                message = f"Left out the column {name!r}, which holds R objects."
                warn(message, LeftOutWarning, [name])
        names: Any = self.words("row.names") or self.words("rownames")
        if len(names) == 2 and pd.isna(names[0]):  # R writes 1 to n as NA and -n
            names = range(abs(int(names[1])))
        elif names == list(range(1, len(names) + 1)):
            names = range(len(names) or sum(self.words("nrows")))
        else:
            names = list(map(str, names))
        return pd.DataFrame(plain, pd.Index(names))

    def _matrix(self) -> pd.DataFrame:
        shape = self.words("dim") or self.words("Dim")
        check_shape(*shape)
        values = self.flat().reshape(shape, order="F") if self.is_vector else self._stored(shape)
        names = self.slot("dimnames") or self.slot("Dimnames")
        axes = [
            x.flat() if x.is_vector else None
            for x in map(RValue, names.node.value if names else ())
        ]
        if self.slot("uplo"):  # only one triangle is stored
            values = np.triu(values) if self.words("uplo") == ["U"] else np.tril(values)
        if self.words("diag") == ["U"]:
            np.fill_diagonal(values, 1)
        if self.slot("uplo") and not self.slot("diag"):  # symmetric, and so are its names
            values = values + values.T - np.diag(np.diag(values))
            axes = [next((x for x in reversed(axes) if x is not None), None)] * 2
        return pd.DataFrame(values, *axes)

    def _stored(self, shape: list[int]) -> np.ndarray:
        """Return the entries that an object of the package Matrix holds."""
        x = self.slots["x"].flat()
        if "p" in self.slots:
            kind, places = (
                (sparse.csr_array, "jp") if "j" in self.slots else (sparse.csc_array, "ip")
            )
            matrix = kind((x, *(self.slots[name].flat() for name in places)), tuple(shape))
            matrix.check_format(full_check=True)
            return matrix.toarray()
        if "i" in self.slots:  # as in R, entries at one place add up
            return sparse.coo_array(
                (x, [self.slots[k].flat() for k in "ij"]), tuple(shape)
            ).toarray()
        if self.is_a("ddiMatrix"):
            return np.diag(x) if len(x) else np.eye(shape[0])
        if self.is_a("dtpMatrix", "dspMatrix"):  # a triangle, packed column by column
            values = np.zeros(shape)
            triangle = np.tril_indices if self.words("uplo") == ["U"] else np.triu_indices
            values.T[triangle(shape[0])] = x
            return values
        return x.reshape(shape, order="F")


def _has_names(inner: pd.DataFrame) -> bool:
    """Return whether a matrix's columns can stand alone. Those of poly() are only numbered."""
    if list(inner.columns) != [str(j + 1) for j in range(inner.shape[1])]:
        return inner.columns.dtype.kind == "O"
    return bool((inner.select_dtypes("number").fillna(0) % 1 == 0).all(axis=None))  # species


def _times(seconds: np.ndarray) -> pd.DatetimeIndex:
    """Return times since 1970. In nanoseconds, pandas ends in 2262, and 9999 stands for never."""
    seconds = np.where(np.abs(seconds) < 1e12, seconds, np.nan)
    if not (np.abs(seconds) > 9e9).any():
        return pd.to_datetime(seconds, unit="s")
    whole = np.nan_to_num(seconds).astype("int64").astype("datetime64[s]")
    return pd.DatetimeIndex(whole).where(~np.isnan(seconds))


def _warn_of_zone(name: str) -> None:
    message = (
        f"The file names no time zone for {name!r}, so its times are read as UTC. They may be "
        "hours from what R showed, and near midnight fall on another day or year. In R, name the "
        f"zone, as in attr(data${name}, 'tzone') <- 'Europe/Paris', and save it again."
    )
    warn(message, ReadingWarning, [name])


def _pairs(node: Any) -> Iterator[tuple[str, RValue]]:
    while node is not None and node.info.type.name == "LIST":
        yield _text(RValue(node.tag).node.value) or "", RValue(node.value[0])
        node = node.value[1]


def _text(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return node.value.decode("cp1252" if node.info.gp & _LATIN_1 else "utf-8")
    except UnicodeError:  # unmarked text from R on Windows
        return node.value.decode("latin-1")
