"""Find the species, terms and columns that a user names."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.design import Term
from pln_cl._formula.quoting import unquoted
from pln_cl._inputs.constraints import places_of
from pln_cl._records import Specification
from pln_cl._utils.typing import Array


def find_term(spec: Specification, name: str) -> Term:
    terms = spec.terms
    return terms[places_of([name], pd.Index([term.name for term in terms]), "term")[0]]


def main_terms(spec: Specification) -> list[Term]:
    """Return the terms to test by default: not the intercept, nor those in an interaction."""
    return [
        term
        for term in spec.terms
        if np.ptp(spec.exog[:, term.columns], axis=0).any()
        and not any(set(term.factors) < set(other.factors) for other in spec.terms)
    ]


def species_places(spec: Specification, species: Any) -> Array:
    """Return the columns of the named species, or of all."""
    names = spec.species
    places = (
        np.arange(len(names))
        if species is None
        else pd.unique(places_of(species, names, "species"))
    )
    if len(places) == 0:
        raise ValueError("species is empty. Name some, or leave it out for all.")
    return places


def column_places(spec: Specification, names: Any) -> dict[str, list[int]]:
    """Return the design's columns for each name, which is a term's or a single column's."""
    known = {name: [j] for j, name in enumerate(spec.columns)}
    known |= {term.name: term.columns for term in spec.terms}
    # A name that the formula had to quote is also found without its Q("...").
    known = {unquoted(name): columns for name, columns in known.items()} | known
    index = pd.Index(known)
    return {name: known[name] for name in index[places_of(names, index, "term")]}
