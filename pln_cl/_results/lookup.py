"""Find the species, terms and columns that a user names."""

from __future__ import annotations

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import orth

from pln_cl._formula.design import Term, names_in
from pln_cl._formula.quoting import plain_name, unquoted
from pln_cl._inputs.constraints import places_of
from pln_cl._records import Specification
from pln_cl._utils.messages import listing, suggestion
from pln_cl._utils.typing import Array


def find_term(spec: Specification, name: str) -> Term:
    known = {":".join(map(plain_name, term.factors)): term for term in spec.terms if term.factors}
    known |= {term.name: term for term in spec.terms}
    return list(known.values())[places_of([name], pd.Index(known), "term")[0]]


def term_of(spec: Specification, column: int) -> Term:
    return next(term for term in spec.terms if column in term.columns)


def main_terms(spec: Specification) -> list[Term]:
    """Return the terms to test by default: not the intercept, nor those in an interaction."""
    return [
        term
        for term in spec.terms
        if np.ptp(spec.exog[:, term.columns], axis=0).any()
        and len(spec.estimable_from([term]))
        and not any(set(term.factors) < set(other.factors) for other in spec.terms if other.columns)
    ]


class TermPart(NamedTuple):
    """One factor of a term, such as ``time`` in ``treatment:time``."""

    code: str
    columns: Array  # (n, c): orthogonal, with mean zero and mean square one
    is_categorical: bool


def variables_of(spec: Specification, columns: list[int]) -> list[TermPart]:
    """Return the variables of the term that holds some columns, or else that term as one."""

    def variable(code: str, values: Array, has_levels: bool) -> TermPart:
        basis = orth(values - values.mean(axis=0), 1e-10) * np.sqrt(len(values))
        return TermPart(code, basis, has_levels or len(np.unique(values, axis=0)) == 2)

    term, found = term_of(spec, columns[0]), []
    alone = {other.factors[0]: other for other in spec.terms if len(other.factors) == 1}
    for code in term.factors:
        value = spec.formula.variables.get(unquoted(code)) if spec.formula else None
        if code in alone:
            own = alone[code]
            found.append(variable(code, spec.of_term(own, spec.exog), bool(own.levels)))
        elif isinstance(value, pd.Series):
            is_number = value.dtype.kind in "iuf"
            values = value.to_frame() if is_number else pd.get_dummies(value)
            found.append(variable(code, values.to_numpy(float), not is_number))
        else:
            return [variable(term.name, spec.exog[:, term.columns], False)]
    return found


def species_places(spec: Specification, species: Any) -> Array:
    """Return the columns of the named species, or of all."""
    if species is None:
        return np.arange(len(spec.species))
    places = pd.unique(places_of(species, spec.species, "species"))
    if len(places) == 0:
        raise ValueError("species is empty. Name some, or leave it out for all.")
    return places


def column_places(spec: Specification, names: Any) -> dict[str, list[int]]:
    """Return the design's columns for each name, which is a term's or a single column's."""
    known = {name: [j] for j, name in enumerate(spec.columns)}
    known |= {term.name: term.columns for term in spec.terms}
    # A name is also found without its Q("...") or C(...), and without patsy's spaces.
    plain = {":".join(map(plain_name, term.factors)): term.columns for term in spec.terms}
    for spell in (unquoted, lambda name: name.replace(" ** ", "**")):
        known = {spell(name): columns for name, columns in known.items()} | known
    known |= {name: columns for name, columns in plain.items() if name and name not in known}
    for name, terms in _by_variables(spec).items():
        known.setdefault(name, [column for term in terms for column in term.columns])
    wanted = list(names) if pd.api.types.is_list_like(names) else [names]
    if unknown := [name for name in wanted if not isinstance(name, Hashable) or name not in known]:
        every = listing([term.name for term in spec.terms if term.factors] or spec.columns, 30)
        raise ValueError(
            f"There is no term {listing(unknown)}.{suggestion(unknown[0], known)} "
            f"There are {every}."
        )
    return {name: known[name] for name in wanted}


def inputs_of(spec: Specification, term: Term) -> frozenset[str]:
    """Return the data's variables that a term is made from; or its factors, if that is unclear."""
    return frozenset(name for code in term.factors for name in _inputs(spec, code))


def _inputs(spec: Specification, code: str) -> list[str]:
    data = spec.formula.variables if spec.formula else {}
    used = [name for name in names_in([code]) if name in data] if data else []
    return used if used and all(np.ndim(data[name]) == 1 for name in used) else [code]


def _by_variables(spec: Specification) -> dict[str, list[Term]]:
    """Return the terms under their variables' plain names: ``g:age`` for ``g:bs(age, df=4)``."""
    found: dict[str, list[Term]] = {}
    for term in spec.terms:
        inputs = [_inputs(spec, code) for code in term.factors]
        if inputs and all(len(own) == 1 for own in inputs):
            for order in set(itertools.permutations(own[0] for own in inputs)):
                found.setdefault(":".join(order), []).append(term)
    return found
