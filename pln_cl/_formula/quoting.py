"""Names that are not Python's, which a formula writes as ``Q("the name")``."""

from __future__ import annotations

import ast
import re

_STRING = r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' """
_QUOTED = re.compile(rf"\bQ\(\s*({_STRING})\s*\)", re.VERBOSE | re.DOTALL)


def quoted_name(code: str) -> str | None:
    """Return the name, if the code is one ``Q("...")`` and nothing else."""
    found = _QUOTED.fullmatch(code.strip())
    return _name(found) if found else None


def quoted_names(code: str) -> list[str]:
    return [_name(found) for found in _QUOTED.finditer(code)]


def unquoted(code: str) -> str:
    """Replace each ``Q("...")`` by its name."""
    return _QUOTED.sub(_name, code)


def plain_name(code: str) -> str:
    """Return the data's column behind ``C(Q("day"), Sum)`` and the like, or else the code."""
    try:
        node = ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        return code
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "I") and node.args:
        code = ast.get_source_segment(code.strip(), node.args[0]) or code
    return unquoted(code)


def quoted(name: str) -> str:
    """Write a name as a formula needs it."""
    return name if name.isidentifier() else f"Q({name!r})"


def _name(found: re.Match[str]) -> str:
    try:
        return str(ast.literal_eval(found[1]))
    except (SyntaxError, ValueError):  # a backslash that starts no escape
        return found[1][1:-1]
