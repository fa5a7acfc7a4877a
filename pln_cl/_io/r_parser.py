"""rdata's parser, taught the kinds of R object that it lacks.

No table is made of them, but they lie beside tables: raw bytes in DNA sequences, and unbound values
and packages in fitted models. The codes are those of R's src/main/serialize.c.
"""

from __future__ import annotations

import re
import sys
from typing import Any

_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9
_DEEPEST = 10_000  # a list of pairs is read by recursion, and a workspace is one


def parse(raw: bytes) -> Any:
    """Return the root of a file's tree. Each of those objects is an empty environment in it."""
    from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType
    from rdata.parser._ascii import ParserASCII
    from rdata.parser._parser import BYTECODE_SPECIAL_SET
    from rdata.parser._xdr import ParserXDR

    if not (start := re.match(rb"(?:RD[XA]\d\r?\n)?([XA])\r?\n", raw)):
        raise NotImplementedError("an object that R's native binary format holds")
    is_text, in_code = start[1] == b"A", {kind.value for kind in BYTECODE_SPECIAL_SET}

    class Parser(ParserASCII if is_text else ParserXDR):  # type: ignore[misc]
        _unread: int | None = None

        def parse_int(self) -> int:
            found, self._unread = self._unread, None
            return super().parse_int() if found is None else found

        def parse_R_object(self, known: Any = None, codes: Any = None, info_int: Any = None) -> Any:
            known = [] if known is None else known
            if info_int in in_code:
                return super().parse_R_object(known, codes, info_int)
            kind = (flags := self.parse_int()) & 255
            if kind not in (
                _WEAK_REFERENCE,
                _RAW,
                _PERSISTENT,
                _PACKAGE,
                _BASE_NAMESPACE,
                _UNBOUND,
            ):
                self._unread = flags
                return super().parse_R_object(known, codes, info_int)
            info = RObjectInfo(RObjectType.EMPTYENV, False, False, False, 0, 0)
            found = RObject(info, None, None)
            if kind == _RAW and is_text:
                for _ in range(self.parse_int()):
                    self.file.readline()
            elif kind == _RAW:
                self.parse_string(self.parse_int())
            elif kind in (_PERSISTENT, _PACKAGE):
                for _ in range(self.parse_int() + self.parse_int()):  # a zero, and the length
                    self.parse_R_object(known, codes)
            if kind in (_WEAK_REFERENCE, _PERSISTENT, _PACKAGE):
                known.append(found)
            if kind in (_WEAK_REFERENCE, _RAW) and flags & _HAS_ATTRIBUTES:
                self.parse_R_object(known, codes)
            return found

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
