"""rdata's parser, taught the kinds of R object that it lacks.

No table is made of them, but they lie beside tables: raw bytes in DNA sequences, and byte code,
unbound values and packages in fitted models. The codes are those of R's serialize.c.
"""

from __future__ import annotations

import re
import sys
from typing import Any

_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_CODE, _SHARED_USE, _SHARED_CELL, _CELLS, _CELLS_WITH_ATTRIBUTES = 21, 243, 244, (2, 6), (239, 240)
_SKIPPED = _CODE, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND
_HAS_ATTRIBUTES = 1 << 9
_DEEPEST = 10_000  # a list of pairs is read by recursion, and a workspace is one


def parse(raw: bytes) -> Any:
    """Return the root of a file's tree. Each of those objects is an empty environment in it."""
    from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType
    from rdata.parser._ascii import ParserASCII
    from rdata.parser._xdr import ParserXDR

    if not (start := re.match(rb"(?:RD[XA]\d\r?\n)?([XA])\r?\n", raw)):
        raise NotImplementedError("an object that R's native binary format holds")
    is_text = start[1] == b"A"

    class Parser(ParserASCII if is_text else ParserXDR):  # type: ignore[misc]
        _unread: int | None = None

        def parse_int(self) -> int:
            found, self._unread = self._unread, None
            return super().parse_int() if found is None else found

        def parse_R_object(self, known: Any = None, codes: Any = None, info_int: Any = None) -> Any:
            known = [] if known is None else known
            if (kind := (flags := self.parse_int()) & 255) not in _SKIPPED:
                self._unread = flags
                return super().parse_R_object(known, codes, info_int)
            info = RObjectInfo(RObjectType.EMPTYENV, False, False, False, 0, 0)
            found = RObject(info, None, None)
            if kind == _CODE:
                self.parse_int()  # the number of its shared cells
                self._skip_code(known)
            elif kind == _RAW and is_text:
                for _ in range(self.parse_int()):
                    self.file.readline()
            elif kind == _RAW:
                self.parse_string(self.parse_int())
            elif kind in (_PERSISTENT, _PACKAGE):
                for _ in range(self.parse_int() + self.parse_int()):  # a zero, and the length
                    self.parse_R_object(known, codes)
            if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
                known.append(found)
            if kind in (_WEAK_REFERENCE, _RAW, _CODE) and flags & _HAS_ATTRIBUTES:
                self.parse_R_object(known, codes)
            return found

        def _skip_code(self, known: Any) -> None:
            self.parse_R_object(known)
            for _ in range(self.parse_int()):
                if (kind := self.parse_int()) == _CODE:
                    self._skip_code(known)
                else:
                    self._skip_constant(kind, known)

        def _skip_constant(self, kind: int, known: Any) -> None:
            if kind == _SHARED_USE:
                self.parse_int()
                return
            if kind == _SHARED_CELL:
                _, kind = self.parse_int(), self.parse_int()
            for _ in range(1 + (kind in _CELLS_WITH_ATTRIBUTES)):  # an object, or a cell's tag
                self.parse_R_object(known)
            for _ in range(2 * (kind in (*_CELLS, *_CELLS_WITH_ATTRIBUTES))):  # its head and tail
                self._skip_constant(self.parse_int(), known)

    body = memoryview(raw)[start.end() :]
    parser = Parser(body, expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP)
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _DEEPEST))
    try:
        root = parser.parse_all().object
    finally:
        sys.setrecursionlimit(limit)
    parser.check_complete()
    return root
