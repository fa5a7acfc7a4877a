"""What a formula's code may come to. Python runs much that was meant as something else."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.design import Evaluator
from pln_cl._formula.quoting import quoted
from pln_cl._formula.r_syntax import not_a_random_term


def check_code(
    codes: Iterable[str], evaluator: Evaluator, variables: Mapping[str, Any], columns: list[str]
) -> None:
    """Refuse a dot that reaches into pandas, and a bar between anything but two conditions."""
    for code in codes:
        top = ast.parse(code.strip(), mode="eval").body
        called = [node.func for node in ast.walk(top) if isinstance(node, ast.Call)]
        for node in ast.walk(top):
            if isinstance(node, ast.Attribute) and node not in called:
                _check_dot(node, node is top, evaluator, variables, columns)
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
                _check_bar(code, node, evaluator)


def _check_dot(
    node: ast.Attribute,
    is_whole: bool,
    evaluator: Evaluator,
    variables: Mapping[str, Any],
    columns: list[str],
) -> None:
    text, owner = ast.unparse(node), ast.unparse(node.value)
    if not isinstance(variables.get(owner.partition(".")[0]), pd.Series):
        return
    if text in columns:
        raise ValueError(
            f"In a formula, {text} asks Python for the {node.attr!r} of {owner!r}. For the column "
            f"{text!r}, write {quoted(text)}."
        )
    if owner in variables and (
        node.attr == "index" or (is_whole and np.ndim(_value(evaluator, text)) == 0)
    ):
        raise ValueError(
            f"The formula uses {text}, which is no column, and asks Python for the {node.attr!r} "
            f'of {owner!r}. Check the name, and write one with a dot as Q("the.name").'
        )


def _check_bar(code: str, node: ast.BinOp, evaluator: Evaluator) -> None:
    for side in (node.left, node.right):
        value = _value(evaluator, ast.unparse(side))
        has_constant = isinstance(side, ast.BinOp) and isinstance(side.op, ast.Add | ast.Sub)
        if value is None and isinstance(side, ast.Compare):
            continue  # the design says what is wrong with it
        if np.ndim(value) != 1 or has_constant or not pd.Series(value).dropna().isin([0, 1]).all():
            raise not_a_random_term(code, " A bar means 'or' only between two conditions.")


def _value(evaluator: Evaluator, code: str) -> Any:
    try:
        return evaluator.value(code)
    except ValueError:
        return None
