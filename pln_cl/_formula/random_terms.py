"""Take a random intercept, written ``(1 | name)``, out of a formula's right side."""

from __future__ import annotations

import re
from typing import NamedTuple

from pln_cl._formula.quoting import quoted_name
from pln_cl._formula.responses import split_outside

_WRAPPED = re.compile(r"""(?:C|factor)\((.*)\)""", re.DOTALL)


class RightSide(NamedTuple):
    """The fixed terms; and the random intercept as it was written, with its columns, or nothing."""

    fixed: str
    random: str
    columns: list[str]


def split_random(right: str) -> RightSide:
    if "|" not in right:
        return RightSide(right, "", [])
    fixed: list[str] = []
    found = []
    for piece in split_outside(right, "+"):
        first, *subtracted = split_outside(piece, "-")
        first = first.strip()
        inner = split_outside(first[1:-1], "|")
        if first[:1] + first[-1:] == "()" and len(inner) > 1 and _is_one_bracket(first):
            found.append((first, inner))
            if subtracted:
                fixed.append("-".join([fixed.pop() if fixed else "1", *subtracted]))
        else:
            fixed.append(piece)
    if not found:
        return RightSide(right, "", [])
    text, (effects, *_, grouping) = found[0]
    if len(found) > 1 or len(split_outside(grouping, "/+*")) > 1:
        raise ValueError(
            "The formula has two groupings, and the model takes one. Keep the one over which the "
            "terms of interest vary, and enter the other as a fixed factor if it has few levels. "
            "(1 | a:b) is one grouping."
        )
    if effects.strip() != "1":
        raise ValueError(
            f"{text} asks for a random slope, and the model has random intercepts only. Write "
            f"(1 | {grouping.strip()}); or, for a logical or, I{text}."
        )
    columns = [_column(code.strip(), text) for code in split_outside(grouping, ":")]
    return RightSide("+".join(fixed).strip() or "1", text, columns)


def _is_one_bracket(text: str) -> bool:
    return len(split_outside(text, ":*/")) == 1


def _column(code: str, text: str) -> str:
    if wrapped := _WRAPPED.fullmatch(code):
        code = wrapped[1].strip()
    if (name := quoted_name(code)) is not None:
        return name
    if not re.fullmatch(r"\w[\w .-]*", code):  # after a bar, a hyphen or a dot is part of a name
        raise ValueError(
            f"The grouping in {text} must be a column's name, or several joined by colons. Write a "
            'name with spaces or other signs as Q("the name").'
        )
    return code
