"""Say in the user's words what a term, a column or a hypothesis compares."""

from __future__ import annotations

import itertools
import re

import numpy as np
import pandas as pd

from pln_cl._formula.design import Term
from pln_cl._formula.quoting import plain_name, unquoted
from pln_cl._records import Specification
from pln_cl._results.hypotheses import Hypothesis, only_term, siblings
from pln_cl._results.lookup import term_of


def term_words(term: Term) -> str:
    """Return "body-site × day" for ``Q("body-site"):C(day)``."""
    return " × ".join(map(plain_name, term.factors)) or term.name


def column_words(spec: Specification, column: int) -> str:
    """Return "tongue vs gut" for ``site[T.tongue]``, with the level of any other variable."""
    term, name = term_of(spec, column), spec.columns[column]
    if not (labels := _labels(term, name)):
        return str(name)
    parts = [_factor_words(spec, term, code, label) for code, label in labels.items()]
    if len(parts) > 1:
        parts = [f"({part})" if " vs " in part or " = " in part else part for part in parts]
    where = conditions(spec, term)
    return " × ".join(parts) + f" | {', '.join(where.values())}" * bool(where)


def hypothesis_words(spec: Specification, hypothesis: Hypothesis) -> str:
    columns, weights = hypothesis.columns, hypothesis.weights
    if len(columns) == 1:
        return column_words(spec, columns[0])
    term = only_term(spec, hypothesis)
    if term and term.levels and len(weights) == 1:
        coding = np.array(term.coding)
        same = np.isclose(coding[:, None] - coding, weights[0, term.columns]).all(axis=2)
        for level, reference in np.argwhere(same):
            return _versus(term.factors[0], term.levels[level], term.levels[reference])
    if len(weights) == 1:
        return unquoted(hypothesis.name)
    return ", ".join(dict.fromkeys(term_words(term_of(spec, j)) for j in columns))


def direction_words(spec: Specification, hypothesis: Hypothesis) -> tuple[str, str]:
    """Return words for a positive coefficient, and for a negative one."""
    words, term = hypothesis_words(spec, hypothesis).split(" | ")[0], only_term(spec, hypothesis)
    if term and len(term.factors) == 1:
        name = plain_name(term.factors[0])
        if words == name:
            return f"rises with {name}", f"falls with {name}"
        for pair in itertools.permutations(term.levels, 2):
            if words == _versus(term.factors[0], *pair):
                start = "higher in " + f"{name} = " * (not all(map(is_telling, pair)))
                return start + _level_text(pair[0]), start + _level_text(pair[1])
    return "positive", "negative"


def in_words(spec: Specification, message: str) -> str:
    """Replace the columns and terms that a message quotes by their words."""
    for j, name in enumerate(spec.columns):
        for start in ("'", ":"):  # alone, or after a species' name
            if "[" in name:
                message = message.replace(f"{start}{name}'", f"{start}{column_words(spec, j)}'")
    for term in spec.terms:
        message = message.replace(repr(term.name), repr(term_words(term)))
    return message


def _labels(term: Term, column: str) -> dict[str, str]:
    """Return what stands in brackets after each factor's code, in a column's name."""
    pattern = ":".join(rf"{re.escape(code)}(?:\[(.*)\])?" for code in term.factors)
    found = re.fullmatch(pattern, str(column), re.DOTALL)
    return dict(zip(term.factors, found.groups(""), strict=True)) if found else {}


def _factor_words(spec: Specification, term: Term, code: str, label: str) -> str:
    name, (levels, reference) = plain_name(code), _levels(spec, term, code)
    if label.startswith("T.") and label not in levels:
        return _versus(code, label[2:], reference or "the reference")
    if label in levels:
        return f"{name} = {_level_text(label)}"
    return f"{name} [{label}]" if label else name


def _versus(code: str, level: str, reference: str) -> str:
    words = f"{_level_text(level)} vs {_level_text(reference)}"
    return words if is_telling(level) and is_telling(reference) else f"{plain_name(code)} {words}"


def is_telling(level: str) -> bool:
    """Return whether a level means something without its variable's name, as "82" does not."""
    return bool(re.search(r"[^\W\d_]{2}", level)) and level.lower() not in _BARE


_BARE = {"true", "false", "yes", "no", "low", "high", "medium", "before", "after"}


def _level_text(level: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", level)


def _levels(spec: Specification, term: Term, code: str) -> tuple[list[str], str | None]:
    """Return a factor's levels, and the one that its columns leave out, as far as is known."""
    for lone in spec.terms:
        if lone.factors == [code] and lone.levels:
            zero = [x for x, row in zip(lone.levels, lone.coding, strict=True) if not any(row)]
            if zero or lone is term:
                return lone.levels, next(iter(zero), None)
    values = spec.formula.variables.get(plain_name(code)) if spec.formula else None
    if not isinstance(values, pd.Series) or not _labels(term, spec.columns[term.columns[0]])[code]:
        return [], None
    coded = {_labels(term, spec.columns[j])[code] for j in term.columns}
    levels = [str(level) for level in values.unique()]
    left_out = [level for level in levels if f"T.{level}" not in coded]
    return levels, left_out[0] if len(left_out) == 1 else None


def conditions(spec: Specification, term: Term) -> dict[str, str]:
    """Return where a term's columns give its effect, by each variable that it interacts with.

    There is no condition where that is the average: for a centred number, or a sum coding.
    """
    found = {}
    for higher in spec.terms:
        if not (term.factors and set(term.factors) < set(higher.factors)):
            continue
        for code in (code for code in higher.factors if code not in term.factors):
            name, lone = plain_name(code), [t for t in spec.terms if t.factors == [code]]
            if lone and _is_centred(spec, lone[0]):
                continue
            levels, reference = _levels(spec, higher, code)
            if not levels or reference is not None:
                found[name] = f"{name} = {_level_text(reference or '0')}"
    return found


def _is_centred(spec: Specification, term: Term) -> bool:
    values = np.array(term.coding) if term.levels else spec.exog[:, term.columns]
    return bool((np.abs(values.mean(axis=0)) < 1e-9 * np.abs(values).max(axis=0)).all())


def interaction_warning(spec: Specification, term: Term, name: str) -> list[str]:
    """Return a warning if a term's columns give its effect at one level of another variable."""
    if not (where := conditions(spec, term)):
        return []
    return [
        f"{name!r} is part of an interaction, so this is its effect only where "
        f"{' and '.join(where.values())}. For its effect on average, use "
        f"species_contrasts({plain_name(term.factors[0])!r}); for that at each level, add "
        f"by={next(iter(where))!r}."
    ]


def misreadings(spec: Specification, hypothesis: Hypothesis) -> list[str]:
    """Return a warning for each way in which a test asks something else than it seems to."""
    name, term = hypothesis.name, only_term(spec, hypothesis)
    if term is None or not np.ptp(spec.exog[:, hypothesis.columns], axis=0).any():
        return []
    found = interaction_warning(spec, term, name)
    if len(related := siblings(spec, term)) > 1 and term is not related[-1]:
        together = ", ".join(other.name for other in related)
        found.append(
            f"{name!r} shares its variable with {related[-1].name!r}, so its own test depends on "
            "where zero lies, and can miss a clear effect. To ask whether the variable matters, "
            f"test its terms together: species_tests({together!r})."
        )
    if np.abs(hypothesis.weights @ spec.constant_weights).max() > 1e-8:
        found.append(
            f"The design has no intercept, so {name!r} compares a level's log abundance with zero, "
            "and not with another level's. Test the whole term, or a difference of two columns."
        )
    return found
