"""Say in the user's words what a term, a column or a hypothesis compares."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pln_cl._formula.design import Term
from pln_cl._formula.grid import Variable
from pln_cl._formula.quoting import plain_name
from pln_cl._records import Specification
from pln_cl._results.lookup import term_of
from pln_cl._results.species.hypotheses import (
    Average,
    Hypothesis,
    only_term,
    siblings,
    whole_variable,
)
from pln_cl.exceptions import InterpretationWarning, PartialTestWarning, PLNWarning

REST = "the rest"  # in place of a level: the mean of the others


def term_words(term: Term) -> str:
    """Return "body-site × day" for ``Q("body-site"):C(day)``."""
    return " × ".join(map(plain_name, term.factors)) or term.name


def column_words(spec: Specification, column: int) -> str:
    """Return "tongue vs gut" for ``site[T.tongue]``, with the level of any other variable."""
    term, name = term_of(spec, column), spec.columns[column]
    if spec.aliasing.is_entangled(column):
        return f"{name} (mixed with other effects)"
    if not (labels := _labels(term, name)):
        return str(name)
    parts = [_factor_words(spec, term, code, label) for code, label in labels.items()]
    if len(parts) > 1:
        parts = [f"({part})" if " vs " in part or " = " in part else part for part in parts]
    return " × ".join(parts) + _where(spec, term)


def _compared(spec: Specification, hypothesis: Hypothesis) -> tuple[str, tuple[str, ...]] | None:
    """Return the variable and the two levels that a hypothesis compares; a slope has no levels."""
    if isinstance(hypothesis, Average):
        return hypothesis.compared
    term = only_term(spec, hypothesis)
    if term is None or len(term.factors) != 1 or len(hypothesis.weights) != 1:
        return None
    name, weights = plain_name(term.factors[0]), spec.of_term(term, hypothesis.weights)[0]
    if not term.levels:
        return (name, ()) if weights.tolist() == [1] else None
    coding = np.array(term.coding)
    for pair in np.argwhere(np.isclose(coding[:, None] - coding, weights).all(axis=2)):
        return name, tuple(_level_text(term.levels[place]) for place in pair)
    return None


def hypothesis_words(spec: Specification, hypothesis: Hypothesis) -> str:
    columns, weights = hypothesis.columns, hypothesis.weights
    compared = _compared(spec, hypothesis)
    if isinstance(hypothesis, Average):
        words = versus(*compared) if compared else hypothesis.variable
        return f"{words}, {average_words(hypothesis.others)}"
    if compared:
        return versus(*compared) + _where(spec, term_of(spec, columns[0]))
    if len(weights) > 1 or spec.aliasing.is_entangled(columns):
        return ", ".join(dict.fromkeys(term_words(term_of(spec, j)) for j in columns))
    if weights[0, columns].tolist() == [1]:
        return column_words(spec, columns[0])
    parts = (
        f"{'+' if weight > 0 else '−'} {f'{abs(weight):.3g} ' if abs(weight) != 1 else ''}"
        f"[{column_words(spec, j)}]"
        for j, weight in sorted(zip(columns, weights[0, columns], strict=True), key=lambda x: -x[1])
    )
    return " ".join(parts).removeprefix("+ ")


def average_words(others: Iterable[Variable]) -> str:
    """Return words for an average over some factors, with some numbers at their means."""
    others = list(others)
    numbers = [x.name for x in others if not x.levels and not weight_words(x)]
    parts = ("averaged over", [x.name for x in others if x.levels]), ("at the mean", numbers)
    words = [f"{start} {' and '.join(names)}" for start, names in parts if names]
    return ", ".join([*words, *filter(None, map(weight_words, others))])


def weight_words(variable: Variable) -> str:
    """Return how a number's two values are weighed, if a factor's two levels would be otherwise."""
    values, sizes = np.unique(variable.values, return_counts=True)
    share = sizes[-1] / sizes.sum()
    if variable.levels or len(values) != 2 or abs(share - 0.5) < 0.05:
        return ""
    return (
        f"at the mean {variable.name}, so weighted as the samples are ({share:.0%} have "
        f"{variable.text(values[1])})"
    )


def direction_words(spec: Specification, hypothesis: Hypothesis) -> tuple[str, str]:
    """Return words for a positive coefficient, and for a negative one."""
    compared = _compared(spec, hypothesis)
    return directions(*compared) if compared else ("positive", "negative")


def directions(variable: str, levels: tuple[str, ...]) -> tuple[str, str]:
    """Return words for a positive and a negative effect: between two levels, or of a slope."""
    if not levels:
        return f"higher with more {variable}", f"lower with more {variable}"
    one, other = (f"higher in {side}" for side in sides(variable, levels))
    return one, other


def sides(variable: str, levels: tuple[str, ...]) -> list[str]:
    """Return the levels, with their variable's name if they say nothing without it."""
    is_clear = all(map(is_telling, levels))
    return [level if is_clear or level == REST else f"{variable} = {level}" for level in levels]


def versus(variable: str, levels: tuple[str, ...]) -> str:
    words = " vs ".join(levels)
    return words if levels and all(map(is_telling, levels)) else f"{variable} {words}".strip()


def _where(spec: Specification, term: Term) -> str:
    where = conditions(spec, term)
    return f" | {', '.join(where.values())}" if where else ""


def in_words(spec: Specification, warning: Warning) -> str:
    """Return a warning's text, with words for the columns and terms among its subjects."""
    words = {name: column_words(spec, j) for j, name in enumerate(spec.columns) if "[" in name}
    words, text = words | {term.name: term_words(term) for term in spec.terms}, str(warning)
    for subject in (x for x in getattr(warning, "subjects", ()) if x in words):
        text = text.replace(repr(subject), repr(words[subject]))
    return text


def _labels(term: Term, column: str) -> dict[str, str]:
    """Return what stands in brackets after each factor's code, in a column's name."""
    pattern = ":".join(rf"{re.escape(code)}(?:\[(.*)\])?" for code in term.factors)
    found = re.fullmatch(pattern, str(column), re.DOTALL)
    return dict(zip(term.factors, found.groups(""), strict=True)) if found else {}


def _factor_words(spec: Specification, term: Term, code: str, label: str) -> str:
    name, (levels, reference) = plain_name(code), _levels(spec, term, code)
    if label.startswith("T.") and label not in levels:
        return versus(name, (_level_text(label[2:]), _level_text(reference or "the reference")))
    if label in levels:
        return f"{name} = {_level_text(label)}"
    return f"{name} [{label}]" if label else name


def is_telling(level: str) -> bool:
    """Return whether a level means something without its variable's name, as "82" does not."""
    return bool(re.search(r"[^\W\d_]{2}", level)) and level.lower() not in _BARE


_BARE = {"true", "false", "yes", "no", "low", "high", "medium", "before", "after"}


def _level_text(level: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", level).removesuffix(" 00:00:00")


def _levels(spec: Specification, term: Term, code: str) -> tuple[list[str], str | None]:
    """Return a factor's levels, and the one that its columns leave out, as far as is known."""
    for lone in spec.terms:
        if lone.factors == [code] and lone.levels:
            zero = [x for x, row in zip(lone.levels, lone.coding, strict=True) if not any(row)]
            if zero or lone is term:
                return lone.levels, next(iter(zero), None)
    values = spec.formula.variables.get(plain_name(code)) if spec.formula else None
    if (
        not isinstance(values, pd.Series)
        or not term.columns
        or not _labels(term, spec.columns[term.columns[0]])[code]
    ):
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
    values = np.array(term.coding) if term.levels else spec.of_term(term, spec.exog)
    return bool((np.abs(values.mean(axis=0)) < 1e-9 * np.abs(values).max(axis=0)).all())


def interaction_warning(spec: Specification, term: Term, name: str) -> list[PLNWarning]:
    """Return a warning if a term's columns give its effect at one level of another variable."""
    if not (where := conditions(spec, term)):
        return []
    text = (
        f"{name!r} is part of an interaction, so this is its effect only where "
        f"{' and '.join(where.values())}. For its effect on average, use "
        f"species_contrasts({plain_name(term.factors[0])!r}); for that at each level, add "
        f"by={next(iter(where))!r}."
    )
    return [InterpretationWarning(text, [name])]


def misreadings(spec: Specification, hypothesis: Hypothesis) -> list[PLNWarning]:
    """Return a warning for each way in which a test asks something else than it seems to."""
    name, columns = hypothesis.name, hypothesis.columns
    if not np.ptp(spec.exog[:, columns], axis=0).any():
        return []
    found, terms = [], list(dict.fromkeys(term_of(spec, j) for j in columns))
    for term in terms:
        if not any(set(term.factors) < set(other.factors) for other in terms):
            found += interaction_warning(spec, term, name if len(terms) == 1 else term.name)
    if len(terms) == 1 and terms[0] is not (last := siblings(spec, terms[0])[-1]):
        together = ", ".join(other.name for other in whole_variable(spec, terms[0]))
        text = (
            f"{name!r} shares its variable with {last.name!r}, so its own test depends on "
            "where zero lies, and can miss a clear effect. To ask whether the variable matters, "
            f"test its terms together: species_tests({together!r})."
        )
        found.append(PartialTestWarning(text, [name, last.name]))
    is_sum = hypothesis.weights[:, columns].tolist() == [[1] * len(terms)]
    if is_sum and len(terms) > 1 and "[" not in name and ":" not in name:
        text = (
            f"{name!r} tests the sum of these slopes, in which they may cancel. To test them "
            f"together, put a comma between them: {', '.join(term.name for term in terms)!r}."
        )
        found.append(InterpretationWarning(text, [name]))
    if np.abs(hypothesis.weights @ spec.constant_weights).max() > 1e-8:
        text = (
            f"The design has no intercept, so {name!r} compares a level's log abundance with zero, "
            "and not with another level's. Test the whole term, or a difference of two columns."
        )
        found.append(InterpretationWarning(text, [name]))
    return found
