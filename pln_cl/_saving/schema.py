"""What a saved fit holds. These keys belong to the file, whatever the code calls its fields.

A change here needs a new VERSION, a step in MIGRATIONS, and a file in tests/saved/. Shapes are in
the notation of `pln_cl._estimation`; "internal" means its coordinates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypedDict, cast

import pandas as pd

from pln_cl._utils.typing import Array

VERSION = 2


class Groups(TypedDict):
    labels: pd.Index  # (G,), named after the grouping
    codes: Array  # (n,): places in labels
    columns: list[str]  # those that name a site's group in new data


class Data(TypedDict):
    counts: Array  # (n, p), NaN where missing
    exog: Array  # (n, d)
    offset: Array | None  # (n, p)
    exposure: Array | None  # (n, p)
    log_offset: Array  # (n, p): offset + log(exposure)
    species: pd.Index
    columns: pd.Index
    all_sites: pd.Index  # the rows that the user gave
    kept: Array  # (n,): positions in all_sites
    groups: Groups | None  # of a random intercept


class Blocks(TypedDict):
    order: Array  # (p,): the table's column for each internal species
    blocks: Array  # (C, k): internal species, padded with -1
    weights: Array  # (C,)


class Formula(TypedDict):
    formula: str
    variables: dict[str, Any]  # the covariates, at the kept sites
    offset_variables: list[str]  # those that offset(...) terms use
    keywords: dict[str, str | None]  # "offset" and "exposure" if given, with their columns' names
    namespace: dict[str, Any]  # constants from the caller's scope; never functions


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
    # "distance" and "n_steps", and with groups and pairs "group_corr" and "pair_information",
    # (p, p), and "failed_pairs"
    extras: dict[str, Array]


class CovarianceType(TypedDict):
    cov_type: str
    groups: Array | None  # (n,): codes from 0
    n_tables: int | None


class Covariance(TypedDict):
    # Internal: the covariance of each species' coefficients and variance in turn. Where species
    # are fitted one by one, each one's own block alone, as (p, d + r, d + r).
    own: Array
    pairs: Array  # (3, p, p) or empty: variances of covariances, correlations, and those if zero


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


def _without_groups(contents: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has no random intercept."""
    return contents | {"data": contents["data"] | {"groups": None}}


# For each old version, the step that turns its contents into the next version's.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _without_groups}


def migrate(contents: dict[str, Any], version: int) -> Contents:
    """Bring the contents of a file of some version up to VERSION."""
    for old in range(version, VERSION):
        contents = MIGRATIONS[old](contents)
    return cast(Contents, contents)
