"""What a test asks of each species' coefficients, from a term's name or a written contrast."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import qr

from pln_cl._formula.design import Term
from pln_cl._formula.grid import Variable
from pln_cl._formula.quoting import plain_name, unquoted
from pln_cl._formula.responses import split_outside
from pln_cl._records import Specification
from pln_cl._results.lookup import column_places, inputs_of, main_terms, term_of
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That ``weights @ coef`` is zero, for (q, d) independent weights on the design's columns."""

    name: str
    weights: Array

    @property
    def title(self) -> str:
        """What messages call it."""
        return self.name

    @property
    def columns(self) -> list[int]:
        return np.flatnonzero(self.weights.any(axis=0)).tolist()

    @property
    def key(self) -> bytes:
        """A cache key for the weights. Adding 0.0 turns -0.0 into 0.0."""
        return (self.weights + 0.0).tobytes()


def of_columns(spec: Specification, name: str, columns: Sequence[int]) -> Hypothesis:
    """Return the hypothesis that some columns have no effect.

    If they stand in for the intercept, as in ``~ 0 + group``, it is that all levels are equal.
    """
    columns = list(columns)
    whole = [term for term in spec.terms if term.columns and set(term.columns) <= set(columns)]
    if not len(weights := spec.estimable_from(whole, columns)):
        raise _not_estimable(spec, name)
    if len(weights) > 1 and np.ptp(spec.exog[:, columns], axis=0).all():
        ones = weights @ spec.constant_weights
        if ones.any():
            first = int(np.flatnonzero(ones)[0])
            weights = np.delete(weights - np.outer(ones / ones[first], weights[first]), first, 0)
    return Hypothesis(name, weights.round(12))


def _not_estimable(spec: Specification, name: str) -> ValueError:
    return ValueError(
        f"{name!r} cannot be estimated apart from the other terms. {spec.aliasing.note} Use "
        "species_contrasts."
    )


def hypotheses(spec: Specification, terms: Any) -> list[Hypothesis]:
    """Return the hypotheses that the argument ``terms`` of ``species_tests`` names."""
    if terms is None:
        return [of_columns(spec, term.name, term.columns) for term in main_terms(spec)]
    names = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    if not names:
        raise ValueError("terms is empty. Name some, or leave it out for all.")
    texts = (", ".join(name) if isinstance(name, list | tuple) else name for name in names)
    return [_read(spec, text) for text in dict.fromkeys(texts)]


def _read(spec: Specification, text: Any) -> Hypothesis:
    try:
        columns = column_places(spec, [text])[text]
    except ValueError:
        if not isinstance(text, str) or not re.search(r"[-+*/,=]", re.sub(r"\[.*?]", "", text)):
            raise
    else:
        return of_columns(spec, text, columns)
    parts = [part.strip() for part in split_outside(text, ",")]
    if len(parts) == 1:
        return Hypothesis(text, _combination(spec, text))
    with suppress(ValueError):  # together, terms may say what none does alone
        if spec.aliasing:
            places = column_places(spec, parts).values()
            return of_columns(spec, text, list(dict.fromkeys(itertools.chain(*places))))
    return Hypothesis(text, independent(np.vstack([_read(spec, part).weights for part in parts])))


def independent(weights: Array) -> Array:
    """Return those of some (q, d) rows that the others do not imply."""
    factor, order = qr(weights.T / (np.abs(weights).max(axis=1) + 1e-300), mode="r", pivoting=True)
    return weights[np.sort(order[: (np.abs(np.diag(factor)) > 1e-10).sum()])]


def _combination(spec: Specification, text: str) -> Array:
    """(1, d): the weights of a linear combination of columns."""
    d = len(spec.columns)
    spellings = {
        spelling: j
        for spell in (lambda name: name.replace(" ** ", "**"), unquoted, str)
        for j, spelling in enumerate(map(spell, spec.columns))
    }
    try:
        read = patsy.DesignInfo(list(spellings)).linear_constraint(text)
    except patsy.PatsyError as error:
        raise ValueError(
            f"{text!r} is no term, and cannot be read as a contrast: {error.message}. Add and "
            f"subtract the design's columns, which are {listing(spec.columns, 12)}; or use "
            "species_contrasts, which takes a variable's name."
        ) from error
    weights = read.coefs @ np.eye(d)[list(spellings.values())]
    if read.constants.any() or not weights.any() or not np.isfinite(weights).all():
        raise ValueError(
            f"{text!r} must be a sum of columns that is compared with zero. To compare it with "
            "another value, see whether its interval holds that value."
        )
    with_zeros = np.zeros((len(weights), d + len(spec.aliasing.dropped)))
    with_zeros[:, spec.aliasing.kept(d)] = weights
    if np.isnan(spec.aliasing.reduced(with_zeros)).any():
        raise _not_estimable(spec, text)
    return weights


def terms_of_variable(spec: Specification, name: str) -> list[Term]:
    return [term for term in spec.terms if name in inputs_of(spec, term)]


def siblings(spec: Specification, term: Term) -> list[Term]:
    """Return the terms of the same variables as this one, such as x and its square, in order."""
    if (formula := spec.formula) is None:
        return [term]

    def degree(other: Term) -> float:
        powers = re.findall(r"\*\* (\d+)", other.name)
        is_plain = all(plain_name(code) in formula.variables for code in other.factors)
        return 0 if is_plain else sum(map(int, powers)) or 1

    wanted = inputs_of(spec, term)
    return sorted((t for t in spec.terms if inputs_of(spec, t) == wanted), key=degree)


def whole_variable(spec: Specification, term: Term) -> list[Term]:
    """Return a curve's terms and all that interact with them; for any other term, itself."""
    if len(related := siblings(spec, term)) == 1:
        return related
    return related + [t for t in spec.terms if inputs_of(spec, t) > inputs_of(spec, term)]


@dataclass(frozen=True, eq=False)
class Average(Hypothesis):
    """That a variable has no effect on average over those that it interacts with."""

    variable: str
    compared: tuple[str, tuple[str, ...]] | None  # as in a Contrast, if there is just one
    others: list[Variable]


def only_term(spec: Specification, hypothesis: Hypothesis) -> Term | None:
    """Return the term that a hypothesis is about, unless it spans several."""
    term = term_of(spec, hypothesis.columns[0])
    return term if set(hypothesis.columns) <= set(term.columns) else None
