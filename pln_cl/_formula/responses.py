"""Read the left side of a formula. patsy is not used for it, as it loses the species' names."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.frames import as_frame, is_labelled, match_rows
from pln_cl._utils.messages import suggestion

# An apostrophe inside a word, as in Pallas's, opens no quotation.
_TOKEN = re.compile(r"""(?<!\w)'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|.""", re.DOTALL)


def split_outside(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside quotes and brackets."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth == 0 and len(token) == 1 and token in separators:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def split_formula(formula: str) -> tuple[str, str]:
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be a string, not a {type(formula).__name__}.")
    sides = [side.strip() for side in split_outside(formula, "~")]
    if len(sides) != 2 or not all(sides):
        raise ValueError(
            f"The formula {formula!r} must have species, one ~ and covariates, as in "
            "'first:last ~ x'. Use '~ 1' for no covariates."
        )
    return sides[0], sides[1]


def select_responses(left: str, data: Any, evaluate: Callable[[str], Any]) -> pd.DataFrame:
    """Return the table of counts that a left side names, on the rows of ``data`` if it has any."""
    labels = list(data.keys())
    names = [str(label) for label in labels]

    def find(text: str) -> int | None:
        name = text.strip() if text.strip() in names else _unquote(text.strip())
        if names.count(name) > 1:
            raise ValueError(
                f"The data has duplicate columns named {name!r}. Rename or merge them."
            )
        return names.index(name) if name in names else None

    def take(first: int, last: int) -> list[tuple[str, Any]]:
        if isinstance(data, pd.DataFrame):
            return [(left, data.iloc[:, first : last + 1])]
        return [(str(label), data[label]) for label in labels[first : last + 1]]

    def resolve(text: str) -> list[tuple[str, Any]]:
        text = text.strip()
        if (place := find(text)) is not None:
            return take(place, place)
        if len(pieces := split_outside(text, "+")) > 1:
            return [part for piece in pieces for part in resolve(piece)]
        if inner := re.fullmatch(r"(cbind\s*)?\((.*)\)", text, re.DOTALL):
            pieces = [piece.strip() for piece in split_outside(inner[2], ",")]
            sums = [p for p in pieces if find(p) is None and len(split_outside(p, "+")) > 1]
            if inner[1] and sums:  # R would add them up
                raise ValueError(
                    f"{sums[0]!r} is ambiguous inside cbind. Write I({sums[0]}) to pool these "
                    "species, or separate them by commas."
                )
            return [part for piece in pieces for part in resolve(piece)]
        pieces = split_outside(text, ":")
        for cut in range(1, len(pieces)):  # a species' own name may hold a colon
            first, last = find(":".join(pieces[:cut])), find(":".join(pieces[cut:]))
            if first is not None and last is not None:
                if first > last:
                    raise ValueError(
                        f"The range {text!r} runs backwards: {names[last]!r} stands before "
                        f"{names[first]!r} in the data. Swap them."
                    )
                return take(first, last)
        try:
            value = evaluate(text)
            as_frame(value, text, "y")
        except Exception as error:
            unknown = _unquote(next((p for p in pieces if find(p) is None), text).strip())
            raise ValueError(
                f"The formula's left side names {unknown!r}, which is neither a column of the data "
                f"nor a table.{suggestion(unknown, names)}"
            ) from error
        return [(text, value)]

    named = resolve(left)
    parts, frames = (
        [value for _, value in named],
        [_as_columns(value, name) for name, value in named],
    )
    labelled = [value for value in (data, *parts, *_values(data)) if is_labelled(value)]
    sites = frames[0].index
    if labelled and (labelled[0] is data or len(labelled[0]) == len(sites)):
        sites = labelled[0].index
    if isinstance(data, pd.DataFrame) and len(frames) == 1 and frames[0].index is not sites:
        # Seen from the counts, so that a transposed table is recognised.
        by_label = is_labelled(parts[0])
        match_rows(data.iloc[:, :0], by_label, frames[0].index, frames[0].columns, "the data")
    frames = [
        match_rows(frame, is_labelled(part), sites, pd.Index([]), "the formula's left side")
        for part, frame in zip(parts, frames, strict=True)
    ]
    return pd.concat([frame.reset_index(drop=True) for frame in frames], axis=1).set_axis(sites)


def _values(data: Any) -> list[Any]:
    return [] if isinstance(data, pd.DataFrame) else list(data.values())


def _as_columns(value: Any, name: str) -> pd.DataFrame:
    """Return one part of the left side. A vector is named as the formula calls it."""
    frame = as_frame(value, f"{name!r}, on the formula's left side,", "y")
    return frame.set_axis([name], axis=1) if np.ndim(value) == 1 else frame


def _unquote(text: str) -> str:
    if quoted := re.fullmatch(r"`(.*)`", text):
        return quoted[1]
    if quoted := re.fullmatch(r"""Q\(\s*(".*"|'.*')\s*\)|(".*"|'.*')""", text):
        try:
            return str(ast.literal_eval(quoted[1] or quoted[2]))
        except (SyntaxError, ValueError):
            pass
    return text
