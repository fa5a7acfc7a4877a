"""Read the left side of a formula. patsy is not used for it, as it loses the species' names."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pln_cl._formula.quoting import quoted_name
from pln_cl._inputs.frames import as_frame, is_labelled, match_rows, unwrapped
from pln_cl._io.formats.long import advice_if_long
from pln_cl._io.unpacking import Refusal
from pln_cl._utils.messages import suggestion

# An apostrophe inside a word, as in Pallas's, opens no quotation.
_TOKEN = re.compile(r"""(?<!\w)'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|\w+|.""", re.DOTALL)
_GROUP = re.compile(r"(cbind\s*)?\((.*)\)", re.DOTALL)
_MOST_HYPHENS = 12  # in a name that is subtracted without quotes, or that a subtraction follows


def split_outside(text: str, separators: str) -> list[str]:
    """Split at the separators that stand outside quotes and brackets."""
    if not any(separator in text for separator in separators):
        return [text]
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


class _Columns:
    """Find columns by name or by range, in a time that does not grow with their number."""

    def __init__(self, labels: Iterable[Any]) -> None:
        self.names = [str(label) for label in labels]
        self._places = {name: place for place, name in enumerate(self.names)}
        self._times = Counter(self.names)

    def find(self, text: str) -> int | None:
        name = text.strip() if text.strip() in self._places else _unquote(text.strip())
        if self._times[name] > 1:
            raise ValueError(
                f"The data has duplicate columns named {name!r}. Rename or merge them."
            )
        return self._places.get(name)

    def span(self, text: str) -> range | None:
        """Return the places of one name, or of ``first:last``."""
        if (place := self.find(text)) is not None:
            return range(place, place + 1)
        pieces = split_outside(text, ":")
        for cut in range(1, len(pieces)):  # a species' own name may hold a colon
            first, last = self.find(":".join(pieces[:cut])), self.find(":".join(pieces[cut:]))
            if first is not None and last is not None:
                if first > last:
                    raise ValueError(
                        f"The range {text.strip()!r} runs backwards: {self.names[last]!r} stands "
                        f"before {self.names[first]!r} in the data. Swap them."
                    )
                return range(first, last + 1)
        return None

    def listed(self, pieces: list[str]) -> list[int] | None:
        """Return the places that the pieces between minus signs name, if they all name some."""
        places: list[int] = []
        while pieces:
            for cut in range(min(len(pieces), _MOST_HYPHENS), 0, -1):  # a name may hold hyphens
                text = "-".join(pieces[:cut]).strip()
                group = _GROUP.fullmatch(text) if self.span(text) is None else None
                spans = [self.span(t) for t in (split_outside(group[2], ",+") if group else [text])]
                if None not in spans:
                    places += [place for span in spans for place in span or ()]
                    pieces = pieces[cut:]
                    break
            else:
                return None
        return places


# Places among the data's columns, or a value that the formula computes, with its code.
_Part = list[int] | tuple[str, Any]


class _LeftSide:
    """Resolve the text of a left side into its parts."""

    def __init__(self, data: Any, evaluate: Callable[[str], Any]) -> None:
        self._data, self._columns, self._evaluate = data, _Columns(data.keys()), evaluate

    def resolve(self, text: str) -> list[_Part]:
        whole = self._columns.find(text) is not None
        parts: list[_Part] = []
        for piece in [text] if whole else split_outside(text, "+"):
            span = self._columns.span(piece)
            if span is None and (rest := self._subtracted(parts, piece.strip())) is not None:
                parts = rest
            elif span is not None and parts and isinstance(parts[-1], list):
                parts[-1] += span
            else:
                parts += self._single(piece.strip()) if span is None else [list(span)]
        return parts

    def _single(self, text: str) -> list[_Part]:
        columns = self._columns
        if inner := _GROUP.fullmatch(text):
            pieces = [piece.strip() for piece in split_outside(inner[2], ",")]
            sums = [p for p in pieces if columns.find(p) is None and len(split_outside(p, "+")) > 1]
            if inner[1] and sums:  # R would add them up
                raise ValueError(
                    f"{sums[0]!r} is ambiguous inside cbind. Write I({sums[0]}) to pool these "
                    "species, or separate them by commas."
                )
            parts: list[_Part] = []
            for part in (part for piece in pieces for part in self.resolve(piece)):
                if isinstance(part, list) and parts and isinstance(parts[-1], list):
                    parts[-1] += part
                else:
                    parts.append(part)
            return parts
        try:
            value = self._evaluate(text)
            as_frame(value, text, "y")
        except Exception as error:
            if isinstance(error.__cause__, Refusal):  # it is a table, of something else
                raise
            pieces = split_outside(text, ":")
            unknown = _unquote(next((p for p in pieces if columns.find(p) is None), text).strip())
            long = advice_if_long(self._data) if isinstance(self._data, pd.DataFrame) else ""
            raise ValueError(
                f"The formula's left side names {unknown!r}, which is neither a column of the data "
                f"nor a table.{long or suggestion(unknown, columns.names)}"
            ) from error
        return [(text, value)]

    def _subtracted(self, before: list[_Part], text: str) -> list[_Part] | None:
        """Return the species so far less those after a minus sign, or None if it is arithmetic."""
        pieces = split_outside(text, "-")
        for cut in range(min(len(pieces) - 1, _MOST_HYPHENS), 0, -1):
            head = "-".join(pieces[:cut]).strip()
            try:
                span = self._columns.span(head)
                if span is None and cut > 1:  # only a column's name can hold a hyphen
                    continue
                last: list[_Part] = self._single(head) if span is None else [list(span)]
            except ValueError:
                continue
            last = self._spelt_out(last)
            parts = [*self._spelt_out(before), *last]
            labels = [self._labels(part) for part in parts]
            chosen = _Columns(label for some in labels for label in some)
            if (places := chosen.listed(pieces[cut:])) is not None:
                if len(set(places)) == len(chosen.names):
                    raise ValueError(f"The formula's left side, at {text!r}, leaves no species.")
                gone = {chosen.names[place] for place in places}
                rest = map(_without, parts, labels, itertools.repeat(gone))
                return [part for part in rest if part]
            several = sum(len(self._labels(part)) for part in last) > 1
            if several and not self._is_operand(tail := "-".join(pieces[cut:]).strip()):
                unknown = next((p for p in pieces[cut:] if chosen.listed([p]) is None), tail)
                raise ValueError(
                    f"The formula's left side takes away {unknown.strip()!r}, which is not among "
                    f"the species before it.{suggestion(unknown.strip(), chosen.names)}"
                )
        return None

    def _is_operand(self, text: str) -> bool:
        """Return whether text is a number or a table, which can be subtracted from a table."""
        try:
            return np.ndim(self._evaluate(text)) != 1 or self._columns.find(text) is None
        except ValueError:
            return False

    def _spelt_out(self, parts: list[_Part]) -> list[_Part]:
        """Return a mapping's entries as values, as each may be a table of several species."""
        if isinstance(self._data, pd.DataFrame):
            return parts
        items: list[_Part] = [(str(name), unwrapped(value)) for name, value in self._data.items()]
        groups = ([items[j] for j in part] if isinstance(part, list) else [part] for part in parts)
        return [part for group in groups for part in group]

    def _labels(self, part: _Part) -> list[str]:
        if isinstance(part, list):
            return [self._columns.names[place] for place in part]
        return [str(label) for label in _as_columns(part[1], part[0]).columns]


def _without(part: _Part, labels: list[str], gone: set[str]) -> _Part:
    kept = [place for place, label in enumerate(labels) if label not in gone]
    if isinstance(part, list):
        return [part[place] for place in kept]
    if len(kept) in (0, len(labels)):
        return part if kept else []
    code, value = part
    frame = _as_columns(value, code).iloc[:, kept]
    return code, frame if is_labelled(value) else _ByPosition(frame)


class _ByPosition(NamedTuple):
    """Named columns of an array, whose rows are still matched by position."""

    frame: pd.DataFrame


def select_responses(left: str, data: Any, evaluate: Callable[[str], Any]) -> pd.DataFrame:
    """Return the table of counts that a left side names, on the rows of ``data`` if it has any."""
    labels = list(data.keys())
    named: list[tuple[str, Any]] = []
    for part in _LeftSide(data, evaluate).resolve(left):
        if not isinstance(part, list):
            named.append(part)
        elif isinstance(data, pd.DataFrame):
            named.append((left, data.iloc[:, part]))
        else:
            named += [(str(labels[place]), unwrapped(data[labels[place]])) for place in part]
    parts = [value for _, value in named]
    frames = [_as_columns(value, name) for name, value in named]
    others = [] if isinstance(data, pd.DataFrame) else data.values()
    labelled = [value for value in (data, *parts, *others) if is_labelled(value)]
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


def _as_columns(value: Any, name: str) -> pd.DataFrame:
    """Return one part of the left side. A vector is named as the formula calls it."""
    if isinstance(value, _ByPosition):
        return value.frame
    frame = as_frame(value, f"{name!r}, on the formula's left side,", "y")
    return frame.set_axis([name], axis=1) if np.ndim(value) == 1 else frame


def _unquote(text: str) -> str:
    if quoted := re.fullmatch(r"`(.*)`", text):
        return quoted[1]
    name = quoted_name(text)
    return (quoted_name(f"Q({text})") or text) if name is None else name
