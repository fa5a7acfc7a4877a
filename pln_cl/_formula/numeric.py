"""Keep a formula's arithmetic from overflowing, or from hiding a missing value, in silence."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.design import Evaluator, names_in
from pln_cl._inputs.frames import is_labelled
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array

# Code that sees to missing values itself, and code that may not use each value that it computes.
_HANDLES_GAPS = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|isfinite|nan_to_num)\b")
_BRANCHES = re.compile(r"\b(where|select)\b|[&|]")


def without_overflow(
    variables: dict[str, Any], codes: Iterable[str], namespace: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the variables, as floats where integer arithmetic would change a term's value.

    Integers wrap round at 2**63, and True + True is True. The rest stay as they are, because
    C(year) must not call its levels 2020.0.
    """
    codes = [code for code in codes if not code.strip().isidentifier()]
    for code in codes:
        exact = [name for name in names_in([code]) if _has_integers(variables.get(name))]
        exact += [name for name in _added(code, codes) if _kind(variables.get(name)) == "b"]
        if not exact:
            continue
        floats = variables | {name: variables[name].astype(float) for name in exact}
        right = _numbers(Evaluator(floats, namespace), code)
        if right is None:
            continue
        found = _numbers(Evaluator(variables, namespace), code)
        comparable = found is not None and found.shape == right.shape
        if not (comparable and np.allclose(np.asarray(found), right, 1e-9, 0, equal_nan=True)):
            variables = floats
    return variables


def input_gaps(variables: Mapping[str, Any], codes: Iterable[str], n_rows: int) -> Array:
    """Return the rows in which a piece of code is given a missing value."""
    gaps = np.zeros(n_rows, dtype=bool)
    for name in names_in(code for code in codes if not _HANDLES_GAPS.search(code)):
        if name in variables and np.ndim(variables[name]) == 1:
            gaps |= np.asarray(pd.isna(variables[name]))
    return gaps


def compared_gaps(evaluator: Evaluator, code: str, n_rows: int) -> Array:
    """Return the rows in which a comparison, as in ``log(x) > 1``, would take NaN for False."""
    gaps = np.zeros(n_rows, dtype=bool)
    if _HANDLES_GAPS.search(code):
        return gaps
    for node in _nodes(code):
        for side in [node.left, *node.comparators] if isinstance(node, ast.Compare) else []:
            if isinstance(side, ast.Call | ast.BinOp) and _BRANCHES.search(code):
                continue
            if np.shape(value := _value(evaluator, ast.unparse(side))) == (n_rows,):
                gaps |= np.asarray(pd.isna(value))
    return gaps


def spoiling_gaps(evaluator: Evaluator, code: str, sites: pd.Index) -> dict[str, Array]:
    """Return the rows whose NaN spoils all the others, as in ``scale(log(x))``, by its source."""
    arguments = list(_arguments(code))
    if not arguments:
        return {}
    whole = _value(evaluator, code)
    numbers = _as_numbers(whole)
    if whole is not None and (numbers is None or np.isfinite(numbers).any()):
        return {}
    for inner in reversed(arguments):
        values = _numbers(evaluator, inner)
        if values is None or values.shape != (len(sites),):
            continue
        if np.isnan(values).any():
            return {inner: np.isnan(values)}
        if np.isinf(values).any():
            raise ValueError(
                f"{inner!r} is infinite in the rows {listing(sites[np.isinf(values)])}. "
                "Covariates must be finite; look for the log of a zero."
            )
    return {}


def check_durations(evaluator: Evaluator, variables: Mapping[str, Any], code: str) -> None:
    """Refuse a length of time that has been given no unit."""
    kinds = {name: _kind(variables.get(name)) for name in names_in([code])}
    if not {"m", "M"} & set(kinds.values()):
        return
    value = _value(evaluator, code)
    durations = [name for name, kind in kinds.items() if kind == "m"]
    if _kind(value) == "m" or (value is None and durations):
        source = code if _kind(value) == "m" else durations[0]
        source = source if source.isidentifier() else source.removeprefix("I")
        raise ValueError(
            f"The formula's term {code!r} holds durations, which have no unit. For days, write "
            f"I({source} / pd.Timedelta(days=1)); for a factor, C({source})."
        )


def _arguments(code: str) -> Iterator[str]:
    """Yield the computed arguments of the calls in a piece of code, from the outside in."""
    for node in _nodes(code):
        for argument in node.args if isinstance(node, ast.Call) else []:
            if not isinstance(argument, ast.Name | ast.Constant):
                yield ast.unparse(argument)


def _kind(value: Any) -> str:
    return getattr(getattr(value, "dtype", None), "kind", "")


def _added(code: str, codes: list[str]) -> set[str]:
    """Return the names on either side of a +, but none that some code selects rows by."""
    sums = (node for node in _nodes(code) if isinstance(getattr(node, "op", None), ast.Add))
    names = {getattr(side, "id", "") for node in sums for side in ast.iter_child_nodes(node)}
    masks = (n.slice for other in codes for n in _nodes(other) if isinstance(n, ast.Subscript))
    return names - {getattr(node, "id", "") for mask in masks for node in ast.walk(mask)}


def _nodes(code: str) -> Iterator[ast.AST]:
    return ast.walk(ast.parse(code.strip(), mode="eval"))


def _has_integers(value: Any) -> bool:
    if isinstance(value, pd.DataFrame):
        kinds = {dtype.kind for dtype in value.dtypes}
        return kinds <= set("iuf") and kinds != {"f"}
    return (is_labelled(value) or isinstance(value, np.ndarray)) and _kind(value) in ("i", "u")


def _value(evaluator: Evaluator, code: str) -> Any:
    try:
        return evaluator.value(code)
    except ValueError:  # the design reports it, if it is the user's code that fails
        return None


def _numbers(evaluator: Evaluator, code: str) -> Array | None:
    return _as_numbers(_value(evaluator, code))


def _as_numbers(value: Any) -> Array | None:
    array = np.asarray(value if hasattr(value, "shape") else None)
    return array.astype(float) if array.dtype.kind in "biuf" else None
