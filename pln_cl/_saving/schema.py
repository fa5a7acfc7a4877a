"""What a saved fit holds. These keys belong to the file, whatever the code calls its fields.

A change here needs a new VERSION, a step in MIGRATIONS, and a file in tests/saved/. Shapes are in
the notation of `pln_cl._estimation`; "internal" means its coordinates.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypedDict, cast

import pandas as pd

from pln_cl._utils.typing import Array

VERSION = 1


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
    extras: dict[str, Array]  # "ess" and "n_particles", (C, n); or the variational "state"


class CovarianceType(TypedDict):
    cov_type: str
    groups: Array | None  # (n,): codes from 0
    n_tables: int | None


class Covariance(TypedDict):
    own: Array  # internal: the covariance of each species' coefficients and variance in turn
    pairs: Array  # (3, p, p), internal: variances of covariances, correlations, and those if zero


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


# For each old version, the step that turns its contents into the next version's.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def migrate(contents: dict[str, Any], version: int) -> Contents:
    """Bring the contents of a file of some version up to VERSION."""
    for old in range(version, VERSION):
        contents = MIGRATIONS[old](contents)
    return cast(Contents, contents)
