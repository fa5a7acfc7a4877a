"""The wording of errors and warnings, and checks of simple arguments."""

from __future__ import annotations

import difflib
import hashlib
import re
import sys
import warnings
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from numbers import Integral, Real
from types import FrameType
from typing import TYPE_CHECKING, Any

import numpy as np

from pln_cl._utils.progress import clear_line

if TYPE_CHECKING:
    from pln_cl.exceptions import PLNWarning

SEQUENCE = re.compile(r"[ACGTN]{32,}")  # DADA2's name for a variant


def show(label: Any) -> str:
    """Quote a label without numpy's type names."""
    if isinstance(label, str) and SEQUENCE.fullmatch(label):
        label = sequence_label(label)
    return repr(label.item() if isinstance(label, np.generic) else label)


def sequence_label(sequence: str) -> str:
    """Return the start of a sequence's MD5 sum, which is QIIME 2's name for the same variant."""
    return "seq " + hashlib.md5(sequence.encode(), usedforsecurity=False).hexdigest()[:8]


def listing(labels: Iterable[Any], most: int = 6) -> str:
    """Quote the first few labels, and count the rest."""
    labels = list(labels)
    shown = ", ".join(map(show, labels[:most]))
    return shown + (f" and {len(labels) - most} more" if len(labels) > most else "")


def duration(seconds: float) -> str:
    """Word a rough time."""
    if seconds < 100:
        return f"{float(f'{seconds:.1g}'):g} seconds" if seconds > 1.5 else "1 second"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"


def short_labels(labels: Iterable[Any], width: int = 45) -> list[str]:
    """Shorten long labels, such as lineages, to the end that tells them apart."""
    texts = list(map(str, labels.tolist() if hasattr(labels, "tolist") else labels))
    if max(map(len, texts), default=0) < min(width, 32):
        return texts
    texts = [sequence_label(x) if SEQUENCE.fullmatch(x) else x for x in texts]
    short = [text if len(text) <= width else "…" + text[1 - width :] for text in texts]
    clashes: dict[str, list[int]] = {}
    for place, label in enumerate(short):
        clashes.setdefault(label, []).append(place)
    for places in clashes.values():
        distinct = list(dict.fromkeys(texts[place] for place in places))
        if len(distinct) > 1:  # the ends are alike, so show where the labels part
            parting = (len(set(letters)) > 1 for letters in zip_longest(*distinct))
            at = max(list(parting).index(True) - width // 6, 0)
            middles = {x: f"…{x[at : at + width // 2]}…{x[-width // 3 :]}" for x in distinct}
            alike = len(set(middles.values())) < len(distinct)
            for place in places:
                short[place] = texts[place] if alike else middles[texts[place]]
    return short


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """Return " Did you mean ...?" if a known word is close, or nothing."""
    names = {str(name).casefold(): str(name) for name in known}
    close = difflib.get_close_matches(str(word).casefold(), names, n=1)
    return f" Did you mean {names[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    choices = list(choices)
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {listing(choices, 20)}, not {show(value)}.")


def check_integer(name: str, value: Any, least: int, most: float = np.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {show(value)}.")
    if not least <= int(value) <= most:
        bounds = f"at least {least}" if most == np.inf else f"between {least} and {most}"
        raise ValueError(f"{name} must be {bounds}, not {value}.")
    return int(value)


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, Real):
        hint = f" For an adjustment, write adjust={alpha!r}." if isinstance(alpha, str) else ""
        raise TypeError(f"alpha must be a number, not {show(alpha)}.{hint}")
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 gives 95% intervals), not {alpha}.")


def check_seed(seed: Any) -> int:
    """Return the integer that stands for a seed, a Generator, or None (fresh entropy)."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    return check_integer("seed", seed, 0)


def warn(message: str, kind: type[PLNWarning], subjects: Iterable[Any] = ()) -> None:
    """Give a warning of some kind, about some species, rows, columns or terms."""
    emit(kind(message, subjects))


def merged(alike: Sequence[PLNWarning]) -> PLNWarning:
    """Return the first of some warnings that say the same of different subjects, for them all."""
    first, subjects = alike[0], dict.fromkeys(x for one in alike for x in one.subjects)
    others = list(subjects)[len(first.subjects) :]
    also = f" The same holds for {listing(others, 12)}." if others else ""
    return type(first)(f"{first}{also}", subjects)


def emit(warning: Warning) -> None:
    """Warn at the line where the user called into the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _INNER:
        frame, level = frame.f_back, level + 1
    clear_line()
    warnings.warn(warning, stacklevel=level)


_INNER = {"pln_cl", "contextlib", "functools"}
