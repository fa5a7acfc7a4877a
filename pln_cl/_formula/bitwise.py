"""In a formula, & | and ~ mean and, or and not. Python applies them to the bits of any integer."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.r_syntax import not_a_random_term
from pln_cl._utils.typing import Array

_SIGNS = {ast.BitAnd: "&", ast.BitOr: "|", ast.Invert: "~", ast.LShift: "<<", ast.RShift: ">>"}
_TEXT_OR_SIGN = re.compile(r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | [&|] """, re.VERBOSE)

Value = Callable[[ast.expr], Any]  # None for code that fails, which the design reports


def check_bitwise(code: str, top: ast.expr, value: Value) -> None:
    """Refuse a bitwise operator, unless it comes to what logic would make of its conditions."""
    compared = (x for n in ast.walk(top) if isinstance(n, ast.Compare) for x in _parts(n))
    if any(_sign(side) in ("&", "|") for side in compared):
        _check_brackets(code, top, value)
    for node in _outermost(top):
        truth = _truth(code, node, value)
        found = None if truth is None else value(node)
        if truth is not None and found is not None and not _agree(found, truth):
            numbers = (x for x in ast.walk(node) if _sign(x) == "~" and _is_negative(x, value))
            if (inverted := next(numbers, None)) is None:
                continue
            negation = ast.Compare(_parts(inverted)[0], [ast.Eq()], [ast.Constant(0)])
            raise ValueError(
                f"The formula's term {code!r} has ~ before numbers, which makes -1 of 0 and -2 of "
                f"1. In place of {ast.unparse(inverted)}, write ({ast.unparse(negation)})."
            )


def _check_brackets(code: str, top: ast.expr, value: Value) -> None:
    """Python reads a == 1 & b == 1 as a == (1 & b) == 1, where R compares first."""
    words = {"&": " and ", "|": " or "}
    loose = _TEXT_OR_SIGN.sub(lambda found: words.get(found[0], found[0]), code.strip())
    meant = _AsSigns().visit(ast.parse(loose, mode="eval").body)
    if ast.dump(meant) == ast.dump(top):
        return
    # Both readings may come to the same, as in a & b == 1.
    one, other = (value(_unwrapped(x)) for x in (top, meant))
    if one is None or other is None or not _agree(one, other):
        text = f"I({ast.unparse(meant)})" if _sign(meant) else ast.unparse(meant)
        raise ValueError(
            f"In the formula's term {code!r}, Python applies & and | before it compares. Put each "
            f"comparison in brackets: {text}."
        )


def _unwrapped(top: ast.expr) -> ast.expr:
    while isinstance(top, ast.Call) and ast.unparse(top.func) in ("C", "I") and top.args:
        top = top.args[0]
    return top


class _AsSigns(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return functools.reduce(lambda x, y: ast.BinOp(x, sign, y), map(self.visit, node.values))


def _truth(code: str, node: ast.expr, value: Value) -> Array | None:
    """Return an operation's value by logic, with NaN at gaps, or None if that is unknown."""
    sign, sides = _sign(node), _parts(node)
    if sign in ("&", "<<", ">>") and isinstance(sides[1], ast.Constant):
        return None  # bits are meant, as in flags & 4
    truths = [_truth(code, x, value) if _sign(x) else _side(code, sign, x, value) for x in sides]
    known = [x for x in truths if x is not None]
    if len(known) < len(sides) or len({x.shape for x in known} - {()}) > 1:
        return None
    return 1 - known[0] if sign == "~" else (np.minimum if sign == "&" else np.maximum)(*known)


def _side(code: str, sign: str, node: ast.expr, value: Value) -> Array | None:
    found = value(node)
    may_be_grouping = sign == "|" and not isinstance(node, ast.Compare)
    if isinstance(found, set | frozenset | dict) or (found is None and not may_be_grouping):
        return None
    # In exp(wet + 0 | id), the sum is a formula of glmmTMB's.
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    cells = pd.Series(np.ravel(np.asarray(found, dtype=object)))
    is_condition = np.ndim(found) > 0 or isinstance(found, bool | np.bool_)
    is_condition &= sign in "&|~" and bool(cells.dropna().isin([0, 1]).all())
    if sign == "|" and (is_sum or not is_condition):
        raise not_a_random_term(code, " A bar means 'or' only between two conditions.")
    if not is_condition:
        raise ValueError(
            f"The formula's term {code!r} applies {sign} to the bits of {ast.unparse(node)}. Only "
            "conditions take &, | and ~, as in I((x > 0) & (z > 0)). Join terms by + or :, compare "
            "by < or >, and for bits call np.bitwise_and or the like."
        )
    return cells.where(cells.notna(), np.nan).to_numpy(float).reshape(np.shape(found))


def _is_negative(node: Any, value: Value) -> bool:
    return bool((pd.Series(np.ravel(value(node))).dropna() < 0).any())


def _agree(found: Any, meant: Any) -> bool:
    one, other = np.asarray(found, dtype=object), np.asarray(meant, dtype=object)
    if one.shape != other.shape:
        return False
    known = ~(np.asarray(pd.isna(one)) | pd.isna(other))
    return bool((one[known] == other[known]).all())


def _outermost(node: ast.AST) -> Iterator[ast.expr]:
    """Yield each run of operators whole: ~a is no condition, but ~a & b is right on 0 and 1."""
    inner = [x for n in ast.walk(node) if _sign(n) for x in _parts(n)]
    return (x for x in ast.walk(node) if isinstance(x, ast.expr) and _sign(x) and x not in inner)


def _sign(node: ast.AST) -> str:
    return _SIGNS.get(type(node.op), "") if isinstance(node, ast.BinOp | ast.UnaryOp) else ""


def _parts(node: ast.AST) -> list[ast.expr]:
    return [x for x in ast.iter_child_nodes(node) if isinstance(x, ast.expr)]
