"""What a saved fit holds. These keys belong to the file, whatever the code calls its fields.

A change here needs a new VERSION, a step in MIGRATIONS, and a file in tests/saved/. Shapes are in
the notation of `pln_cl._estimation`; "internal" means its coordinates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypedDict, cast

import numpy as np
import pandas as pd

from pln_cl._utils.typing import Array

VERSION = 9


class Groups(TypedDict):
    labels: pd.Index  # (G,), named after the grouping
    codes: Array  # (n,): places in labels
    columns: list[str]  # those that name a site's group in new data


class RandomTerm(TypedDict):
    text: str
    kind: str  # "groups", "spatial" or "temporal"
    code: str  # the right side of a formula that gives the values; see agreement.py
    values: Array  # (n, w): what multiplies the effects, or a field's coordinates
    columns: pd.Index  # (w,)
    groups: Groups | None
    correlated: bool
    is_exact: bool  # whether a field of many places does without nearest neighbours


class Composition(TypedDict):
    libraries: Array  # (p,): codes from 0, for L libraries
    labels: pd.Index | None  # (L,), if the user named them
    shift: Array  # (L, d): what was taken off the coefficients
    cov: Array  # (L, d, d)
    levels: Array  # (L, n): what all taxa share at each site, if the fit has correlations
    levels_variance: Array  # (L,)
    is_outdated: bool  # whether the shift is that of format 4


class Data(TypedDict):
    counts: Array  # (n, p), NaN where missing
    exog: Array  # (n, d)
    offset: Array | None  # (n, p)
    exposure: Array | None  # (n, p)
    log_offset: Array  # (n, p): offset + log(exposure), and what a composition adds
    species: pd.Index
    columns: pd.Index
    all_sites: pd.Index  # the rows that the user gave
    kept: Array  # (n,): positions in all_sites
    random: list[RandomTerm]
    ranges: list[float]  # one for each field
    composition: Composition | None
    origin: str  # a sentence, if the counts were made from shares


class Blocks(TypedDict):
    order: Array  # (p,): the table's column for each internal species
    blocks: Array  # (C, k): internal species, padded with -1
    weights: Array  # (C,)


class Grid(TypedDict):
    """The reference grid. Each item is a list of the fields that its comment names."""

    variables: list[list[Any]]  # name, (n,) values, levels, the reference's place
    factors: list[list[Any]]  # name, inputs, kind, points, values, fitted: see `grid.Factor`
    products: list[list[Any]]  # first column, last column + 1, factors' names, codings or None


class Aliasing(TypedDict):
    """The k of patsy's columns that empty cells leave out. The grid's products count them."""

    dropped: Array  # (k,): places among all of patsy's columns
    owners: Array  # (k,): places among the terms
    implied: Array  # (d, k): each as a sum of the fitted columns
    note: str


class Formula(TypedDict):
    formula: str
    variables: dict[str, Any]  # the covariates, at the kept sites
    offset_variables: list[str]  # those that offset(...) terms use
    keywords: dict[str, str | None]  # "offset" and "exposure" if given, with their columns' names
    namespace: dict[str, Any]  # constants from the caller's scope; never functions
    own_functions: list[str]  # which of spatial and temporal are no random terms here
    grid: Grid | None
    aliasing: Aliasing | None


class Term(TypedDict):
    name: str
    columns: list[int]
    factors: list[str]  # the code of each
    levels: list[str]  # of a lone categorical factor
    coding: list[list[float]]  # each level's row of the design


class Options(TypedDict):
    maxiter: int
    tol: float
    seed: int
    n_particles: int | None


class Solution(TypedDict):
    theta: Array  # (D,), internal
    converged: bool
    history: Array  # objective, distance, particles and five quantiles of the ESS, by iteration
    # "ess" and "n_particles", (C, n); or the variational "state"; or by species "loglike",
    # "distance" and "n_steps", and with random terms and pairs "pair_information", (p, p),
    # and "term_corr", (T, p, p)
    extras: dict[str, Array]


class CovarianceType(TypedDict):
    cov_type: str
    groups: Array | None  # (n,): codes from 0
    n_tables: int | None


class Covariance(TypedDict):
    # Internal: the covariance of each species' coefficients and variance in turn. Where species
    # are fitted one by one, each one's own block alone, as (p, d + 1 + K, d + 1 + K).
    own: Array
    pairs: Array  # (3, p, p) or empty: variances of covariances, correlations, and those if zero
    # With random terms, the fields of `working_model.Freedom` in turn. Format 2 did not store them,
    # and format2.py finds them.
    freedom: list[Array] | None


class VariancePrior(TypedDict):
    df: int
    variances: Array  # (p,), internal


class Contents(TypedDict):
    data: Data
    blocks: Blocks
    formula: Formula | None
    terms: list[Term]
    method: str
    options: Options
    fit: Solution
    errors: CovarianceType
    use_t: bool
    covariance: Covariance
    params: Array  # (D,)
    llf: float
    effective_dim: float
    mcse: Array  # (D,)
    variance_prior: VariancePrior | None


def _without_groups(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no random intercept."""
    return contents | {"data": contents["data"] | {"groups": None}}


def _with_a_list_of_terms(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has one random intercept at most, fitted by nested quadrature."""
    data, extras = dict(contents["data"]), dict(contents["fit"]["extras"])
    formula = contents["formula"]
    groups, method = data.pop("groups"), contents["method"]
    data |= {"random": [], "ranges": []}
    if groups is not None:
        data["random"].append(
            {
                "text": f"(1 | {groups['labels'].name})",
                "kind": "groups",
                "code": "1",
                "values": np.ones((len(groups["codes"]), 1)),
                "columns": pd.Index(["Intercept"]),
                "groups": groups,
                "correlated": True,
            }
        )
        # Drop the old likelihoods: a test must compute both of its own by the same method.
        method = "propagation"
        del extras["loglike"]
        if "group_corr" in extras:
            extras["term_corr"] = extras.pop("group_corr")[None]
    return contents | {
        "data": data,
        "method": method,
        "covariance": contents["covariance"] | {"freedom": None},
        "fit": contents["fit"] | {"extras": extras},
        "formula": formula and formula | {"own_functions": ["spatial", "temporal"]},
    }


def _without_a_composition(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 3 has no ``compositional=True``."""
    return contents | {"data": contents["data"] | {"composition": None}}


def _with_one_library(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 4 has no libraries, and its shift followed the taxa even if most had changed."""
    data = contents["data"]
    if data["composition"] is None:
        return contents
    composition: dict[str, Any] = {
        key: np.asarray(value)[None] for key, value in data["composition"].items()
    }
    libraries = np.zeros(len(data["species"]), dtype=np.intp)
    composition |= {"libraries": libraries, "labels": None, "is_outdated": True}
    return contents | {"data": data | {"composition": composition}}


def _without_a_grid(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 5 has no grid. It is built from the formula when a comparison needs it."""
    return contents | {"formula": contents["formula"] and contents["formula"] | {"grid": None}}


def _without_pooling(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 6 has no pooled variances."""
    return contents | {"variance_prior": None}


def _with_full_designs(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 7 has no empty cells, and no counts that were made from shares."""
    formula = contents["formula"] and contents["formula"] | {"aliasing": None}
    return contents | {"formula": formula, "data": contents["data"] | {"origin": ""}}


def _with_exact_fields(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 8 has no fields of nearest neighbours."""
    terms = [term | {"is_exact": True} for term in contents["data"]["random"]]
    return contents | {"data": contents["data"] | {"random": terms}}


# For each old version, the step that turns its contents into the next version's.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {
    1: _without_groups,
    2: _with_a_list_of_terms,
    3: _without_a_composition,
    4: _with_one_library,
    5: _without_a_grid,
    6: _without_pooling,
    7: _with_full_designs,
    8: _with_exact_fields,
}


def migrate(contents: dict[str, Any], version: int) -> Contents:
    """Bring the contents of a file of some version up to VERSION."""
    for old in range(version, VERSION):
        contents = MIGRATIONS[old](contents)
    return cast(Contents, contents)
