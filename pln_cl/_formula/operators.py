"""Notice arithmetic, or a column's name, that patsy reads as operations on terms."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from pln_cl._utils.messages import warn
from pln_cl.exceptions import FormulaWarning

_QUOTED = re.compile(r""" "[^"]*" | '[^']*' """, re.VERBOSE)
_SIGN = re.compile(r"[\w)] ?[-+*/:]+ ?\w")


def check_meaning(right: str, columns: Iterable[str], info: patsy.DesignInfo) -> None:
    """Warn where a right side runs, but is probably not the model that was meant."""
    bare = _QUOTED.sub("''", right)
    split = [
        name
        for name in columns
        if name in bare
        and _SIGN.search(name)
        and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)
    ]
    for name in split:
        message = (
            f"The formula reads {name} as an operation, and not as the column of that name. For "
            f'the column, write Q("{name}"); otherwise put spaces around the sign.'
        )
        warn(message, FormulaWarning, [name])
    if split:
        return
    numeric = {f.code for f, about in info.factor_infos.items() if about.type == "numerical"}
    for node in _operations(parse_formula(right).args[-1]):
        if fault := _fault(node, numeric):
            message = fault
            warn(
                message,
                FormulaWarning,
                dict.fromkeys(t.name() for x in node.args for t in _terms(x)),
            )


def _operations(top: Any) -> Iterator[Any]:
    nodes = [top]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if len(node.args) == 2 and node.type != "+":
            yield node


def _terms(node: Any) -> list[patsy.Term]:
    return [] if node.type == "NUMBER" else list(Evaluator().eval(node).terms)


def _fault(node: Any, numeric: set[str]) -> str | None:
    left, right = (_terms(side) for side in node.args)
    one, other = (terms[0].name() if len(terms) == 1 else None for terms in (left, right))
    if node.type == "**" and one and (power := node.args[1].token.extra) != "1":
        return (
            f"In a formula, {one}**{power} is {one} crossed with itself, which is {one} alone. For "
            f"the power, write I({one}**{power})."
        )
    if node.type in ("*", ":") and one and one == other:
        return (
            f"In a formula, {one}{node.type}{one} is {one} alone. For the square, write "
            f"I({one}**2)."
        )
    if node.type == "/" and one in numeric and other in numeric:
        return (
            f"In a formula, {one}/{other} is {one} + {one}:{other}, with their product. For the "
            f"ratio, write I({one}/{other})."
        )
    if node.type == "-" and left and right and not set(left) & set(right):
        return (
            f"In a formula, - {right[0].name()} removes a term, and there is none such to remove. "
            f"For a difference, write I({left[-1].name()} - {right[0].name()})."
        )
    return None
