"""Choose and run the joint test that suits a set of constraints and a covariance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pln_cl._inference import joint
from pln_cl._inference.covariance import Covariance
from pln_cl._threads import serial_blas
from pln_cl._typing import Array


class ScoreTest(NamedTuple):
    """A species' own score statistic, for where it has no Wald statistic."""

    statistic: float
    df: int


def few_constraints(q: int, n_sites: int) -> bool:
    """Return whether the plain chi-square reference is tolerable."""
    return q <= max(n_sites // 20, 2)


@serial_blas
def joint_test(
    covariance: Covariance,
    contrasts: sparse.csr_array,
    effect: Array,
    use_t: bool,
    score_tests: Mapping[int, ScoreTest] | None = None,
) -> joint.JointTest:
    """Test that independent, estimable contrasts are zero.

    The species in ``score_tests`` contribute those statistics instead; their contrasts only say how
    they correlate with the other species.
    """
    problem, score_tests, q = covariance.problem, score_tests or {}, len(effect)
    cov = covariance.cov(contrasts)
    involved = covariance.species_of(contrasts)
    row_df = covariance.contrast_df(contrasts)
    on_coef = contrasts[:, problem.layout.n_coef :].nnz == 0
    # The model's covariance is uncertain only through Sigma, which has a row for each species.
    structured = covariance.kind == "model" and on_coef

    def quadratic(rows: Array, width: int) -> joint.JointTest:
        wald = joint.quadratic_form(effect[rows], cov[np.ix_(rows, rows)])
        if not use_t:
            return joint.chi_square(wald, len(rows))
        return joint.hotelling(wald, len(rows), width, row_df[rows].min())

    def invertible(width: int, df: float) -> bool:
        return joint.has_hotelling(width, df) if use_t else few_constraints(width, problem.n_sites)

    if not score_tests:
        width = min(q, len(np.unique(involved.indices))) if structured else q
        if invertible(width, row_df.min()):
            return quadratic(np.arange(q), width)

    one_each = on_coef and (np.diff(involved.indptr) == 1).all()
    owner = involved.indices if one_each else np.arange(q)
    groups, total = [], sum(test.statistic for test in score_tests.values())
    for species in np.unique(owner):
        rows = np.flatnonzero(owner == species)
        if species in score_tests:
            groups.append(rows)
            continue
        whole = structured or invertible(len(rows), row_df[rows].min())
        for part in [rows] if whole else rows[:, None]:
            groups.append(part)
            total += joint.as_chi_square(quadratic(part, 1 if structured else len(part)))

    sizes = np.array([len(rows) for rows in groups])
    shared = (np.minimum if structured else np.multiply).outer(sizes, sizes)
    corr = joint.whitened(cov, groups)
    noise = 0.0
    if q > 1 and (on_coef or covariance.kind != "model"):
        mean_square = ((corr**2).sum() - q) / max(shared.sum() - shared.trace(), 1)
        noise = (shared.sum() - shared.trace()) * max(1 - mean_square, 0) ** 2 / np.median(row_df)
    q += sum(test.df - int((owner == species).sum()) for species, test in score_tests.items())
    name = "sum of Wald and score" if score_tests else "sum of Wald"
    return joint.summed(total, q, corr, noise, name)
