"""Catch R's habits in a formula. Some are valid Python, and would fit another model."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable

from pln_cl._utils.messages import suggestion

_INSTEAD = {
    "factor": "C(x)",
    "relevel": 'C(x, Treatment("level"))',
    "poly": "x + I(x**2)",
    "ns": 'cr(x, df=4, constraints="center")',
    "s": "bs(x, df=4), or for groups (1 | name)",
    "Error": "(1 | name)",
}


def check_text(right: str) -> None:
    """Refuse what patsy would drop, or could not explain."""
    bare = re.sub(r""" "[^"]*" | '[^']*' """, "name", right, flags=re.VERBOSE)
    if re.search(r"-\s*offset\s*\(", bare):
        raise ValueError("An offset cannot be subtracted from a formula. Write + offset(-x).")
    if found := re.search(r"\w+\([^()]*\|\|[^()]*\)", bare):
        raise not_a_random_term(found[0])
    if re.search(r"(^|[\s+(])\.($|[\s+)^*-])", bare):
        raise ValueError("A formula has no . for all other columns. Name the covariates.")


def not_a_random_term(code: str, more: str = "") -> ValueError:
    return ValueError(
        f"The formula's term {code!r} looks like a random effect. Add that as a term of its own, "
        "in brackets: + (1 | name), or with a slope + (1 + time | name). In place of glmmTMB's "
        f"ar1, ou or exp, write temporal(time | name), or spatial(x, y).{more}"
    )


def check_operators(code: str, tree: ast.Expression) -> None:
    """Refuse ^ as a power and | as a random effect: on integers, Python takes them as bitwise."""
    if isinstance(tree.body, ast.BinOp) and isinstance(tree.body.op, ast.BitOr):
        raise not_a_random_term(code, f" For a logical or, write I({code}).")
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise ValueError(
                f"The formula's term {code!r} uses ^, which is no power in Python. Write **, as in "
                "I(x**2)."
            )


def advice_on_name(name: str, code: str, known: Iterable[str]) -> str:
    """Say what may be meant by a name in ``code`` that is not among the data's ``known`` ones."""
    known = list(known)
    if alike := [other for other in known if other.casefold() == name.casefold()]:
        return f" Did you mean {alike[0]!r}?"
    longer = [other for other in known if re.match(rf"{re.escape(name)}\W", other)]
    if longer:
        return f' Write Q("{max(longer, key=lambda other: (other in code, len(other)))}").'
    if name in ("spatial", "temporal") and re.search(rf"\b{name}\s*\(", code):
        return f" As a random term, {name}(...) must be a term of its own, joined by +."
    if name in _INSTEAD and re.search(rf"\b{name}[.\w]*\(", code):
        return f" In place of R's function, write {_INSTEAD[name]}."
    return suggestion(name, known) or ' Write a name with signs as Q("the name").'
