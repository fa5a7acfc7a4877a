"""What a formula's code may come to. Python runs much that was meant as something else."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.bitwise import check_bitwise
from pln_cl._formula.design import Evaluator
from pln_cl._formula.quoting import quoted


def check_code(
    codes: Iterable[str], evaluator: Evaluator, variables: Mapping[str, Any], columns: list[str]
) -> None:
    """Refuse a dot that reaches into pandas, and a bitwise operator on anything but conditions."""
    for code in codes:
        top = ast.parse(code.strip(), mode="eval").body
        called = [node.func for node in ast.walk(top) if isinstance(node, ast.Call)]
        for node in ast.walk(top):
            if isinstance(node, ast.Attribute) and node not in called:
                _check_dot(node, node is top, evaluator, variables, columns)
        check_bitwise(code, top, lambda node: _value(evaluator, ast.unparse(node)))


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


def _value(evaluator: Evaluator, code: str) -> Any:
    try:
        return evaluator.value(code)
    except ValueError:
        return None
