"""Take the random terms out of a formula's right side: lme4's, ``spatial`` and ``temporal``."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

from pln_cl._formula.quoting import quoted, quoted_name
from pln_cl._formula.responses import split_outside

FIELDS = ("spatial", "temporal")
_WRAPPED = re.compile(r"""(?:C|factor)\((.*)\)""", re.DOTALL)
_FIELD = re.compile(rf"({'|'.join(FIELDS)})\s*\((.*)\)", re.DOTALL)


class Written(NamedTuple):
    """One random term, before it meets the data."""

    kind: str  # "groups", or one of FIELDS
    parts: list[str]  # the effects, as one right side; or the code of each coordinate
    grouping: list[str]  # columns
    correlated: bool = True

    @property
    def text(self) -> str:
        inside = ", ".join(self.parts)
        if self.grouping:
            inside += f" {'|' if self.correlated else '||'} {':'.join(map(quoted, self.grouping))}"
        return f"{'' if self.kind == 'groups' else self.kind}({inside})"


class RightSide(NamedTuple):
    """The fixed terms, and the random ones with ``a/b`` spelt out."""

    fixed: str
    random: list[Written]


def split_random(right: str, own_functions: Collection[str] = ()) -> RightSide:
    """Split a right side. A function of the user's own that is named like a field stays fixed."""
    fixed: list[str] = []
    random: list[Written] = []
    for piece in split_outside(right, "+"):
        first, *subtracted = split_outside(piece, "-")
        if found := _read(first.strip(), own_functions):
            random += found
            if subtracted:
                fixed.append("-".join([fixed.pop() if fixed else "1", *subtracted]))
        else:
            fixed.append(piece)
    texts = [term.text for term in random]
    if twice := [text for text in texts if texts.count(text) > 1]:
        raise ValueError(
            f"The formula has {twice[0]} twice. Keep one; (1 | a/b) stands for (1 | a) + (1 | a:b)."
        )
    return RightSide("+".join(fixed).strip() or "1", random) if random else RightSide(right, [])


def _read(text: str, own_functions: Collection[str]) -> list[Written]:
    if len(split_outside(text, ":*/")) > 1:
        return []
    if (field := _FIELD.fullmatch(text)) and field[1] not in own_functions:
        inside, *series = split_outside(field[2], "|")
        parts = [part.strip() for part in split_outside(inside, ",")]
        if not all(parts) or len(series) > 1 or len(parts) > (1 if field[1] == "temporal" else 3):
            raise ValueError(
                f"{text} cannot be read. Write spatial(x, y), temporal(t) or temporal(t | subject)."
            )
        return [Written(field[1], parts, _groupings(series[0], text)[-1] if series else [])]
    if text[:1] + text[-1:] != "()" or len(sides := split_outside(text[1:-1], "|")) == 1:
        return []
    effects, *between, grouping = (side.strip() for side in sides)
    if not effects or between not in ([], [""]):
        raise ValueError(
            f"{text} cannot be read. Write (1 | subject), or with a slope (1 + time | subject). "
            f"For a logical or, write I{text}."
        )
    return [Written("groups", [effects], each, not between) for each in _groupings(grouping, text)]


def _groupings(code: str, text: str) -> list[list[str]]:
    """Return the columns of each grouping: ``a/b`` is a, and then b within a."""
    if len(split_outside(code, "+*")) > 1:
        raise ValueError(
            f"{text} has two groupings after its bar. For crossed ones write (1 | a) + (1 | b), "
            "and for b nested in a, (1 | a/b)."
        )
    found: list[list[str]] = [[]]
    for level in split_outside(code, "/"):
        found.append(found[-1] + [_column(x.strip(), text) for x in split_outside(level, ":")])
    return found[1:]


def _column(code: str, text: str) -> str:
    if wrapped := _WRAPPED.fullmatch(code):
        code = wrapped[1].strip()
    if (name := quoted_name(code)) is not None:
        return name
    if not re.fullmatch(r"\w[\w .-]*", code):  # after a bar, a hyphen or a dot is part of a name
        raise ValueError(
            f"The grouping in {text} must be a column's name, or several joined by : or /. Write a "
            'name with spaces or other signs as Q("the name").'
        )
    return code
