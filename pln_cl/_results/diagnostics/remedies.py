"""Write the one formula that mends every fault of the random terms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pln_cl._formula.quoting import plain_name, quoted, unquoted
from pln_cl._formula.responses import split_formula, split_outside
from pln_cl._inputs.random_terms import NamedTerm
from pln_cl._records import Specification


class Fault(NamedTuple):
    """What the residuals show of one random term, and what mends it.

    Attributes
    ----------
    added : str
        A whole term to add.
    slope : str
        The code of a slope to give the term's groups.
    split : str
        The code of a factor, each of whose levels is to have variances of its own.
    is_spread : bool
        Whether the groups vary unequally, so that not even whole ones can be shuffled.
    """

    cause: str
    term: NamedTerm
    added: str = ""
    slope: str = ""
    split: str = ""
    remark: str = ""
    is_spread: bool = False


def grouping_code(named: NamedTerm) -> str:
    assert named.groups is not None
    return ":".join(map(quoted, named.groups.columns or [named.groups.name]))


def advice(spec: Specification, faults: Sequence[Fault]) -> str:
    """Return "Write: " and the formula, with any remarks on a second line."""
    texts, remarks = [term.text for term in spec.dataset.random], [x.remark for x in faults]
    rewritten = [x for x in faults if x.slope or x.split]
    for grouping in dict.fromkeys(grouping_code(x.term) for x in rewritten):
        own = [x for x in rewritten if grouping_code(x.term) == grouping]
        same = [t for t in spec.dataset.random if not t.is_field and grouping_code(t) == grouping]
        texts = [text for text in texts if text not in {term.text for term in same}]
        texts.append(_with_effects(spec, grouping, same, own))
    texts += [x.added for x in faults if x.added]
    if not rewritten and len(texts) == len(spec.dataset.random):
        return " ".join(dict.fromkeys(filter(None, remarks)))

    start, (first, *others) = "counts ~ ...", spec.dataset.random
    written = unquoted(spec.formula.text).replace("/", ":") if spec.formula else ""
    if not others and first.groups and first.groups.name not in written:
        remarks.append("Then leave out the argument groups.")
    if spec.formula is not None:
        start = f"{split_formula(spec.formula.text)[0]} ~ {' '.join(spec.formula.right.split())}"
    lines = (
        f"Write: {' + '.join([start, *dict.fromkeys(texts)])}",
        " ".join(dict.fromkeys(filter(None, remarks))),
    )
    return "\n".join(filter(None, lines))


def _with_effects(
    spec: Specification, grouping: str, terms: list[NamedTerm], faults: list[Fault]
) -> str:
    """Return one term for a grouping, with the slopes that it had and those that it lacks."""
    pieces = [x.strip() for term in terms for x in split_outside(term.code, "+")]
    split = next((x.split for x in faults if x.split), "")
    if not split and any(not term.correlated and "0" in pieces for term in terms):
        split = next((x for x in pieces if _is_factor(spec, x)), "")  # it was split already
    pieces = [x.removeprefix(f"{split}:") for x in [*pieces, *(x.slope for x in faults)]]
    kept = (x for x in pieces if x not in ("", "0", "1", split))
    slopes = list(dict.fromkeys(_centred(spec, x, bool(split)) for x in kept))
    if split:
        return f"(0 + {' + '.join([split, *(f'{split}:{x}' for x in slopes)])} || {grouping})"
    return f"(1 + {' + '.join(slopes)} | {grouping})"


def _is_factor(spec: Specification, code: str) -> bool:
    return any(term.factors == [code] and term.levels for term in spec.terms) or code[:2] == "C("


def _centred(spec: Specification, code: str, is_uncorrelated: bool) -> str:
    """Centre a slope whose zero is far from the data, where the intercepts' variance would be huge.

    Without a correlation, the zero is where groups are most alike, so it must be in the middle.
    """
    values = spec.formula.variables.get(plain_name(code)) if spec.formula else None
    if not isinstance(values, pd.Series) or values.dtype.kind not in "iuf":
        own = [term for term in spec.terms if term.factors == [code] and len(term.columns) == 1]
        values = pd.Series(spec.exog[:, own[0].columns[0]] if own else [0.0])
    is_far = abs(values.mean()) > (0.5 * values.std() if is_uncorrelated else 1.5 * np.ptp(values))
    return f"center({code})" if is_far and not _is_factor(spec, code) else code
