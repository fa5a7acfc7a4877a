"""Choose and run the joint test that suits a set of constraints and a covariance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pln_cl._inference.covariance.assembled import Covariance
from pln_cl._inference.joint import many_constraints as joint
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array

# With fewer, the noise in an inverted covariance visibly inflates a chi-square statistic.
_SITES_PER_CONSTRAINT = 20
_LEAST_EIGENVALUE = 1e-8


class ScoreTest(NamedTuple):
    """A species' own score statistic, for where it has no Wald statistic."""

    statistic: float
    df: int
    converged: bool


def few_constraints(q: int, n_sites: int) -> bool:
    """Return whether the plain chi-square reference is tolerable."""
    return q <= max(n_sites // _SITES_PER_CONSTRAINT, 2)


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
    constraints, score_tests = _Constraints(covariance, contrasts, effect, use_t), score_tests or {}
    rest = np.flatnonzero(~np.isin(constraints.owner, list(score_tests)))
    together = len(rest) > 0 and constraints.invertible(rest)
    if together and not score_tests:
        return constraints.quadratic(rest)

    groups = [rest] if together else constraints.split(rest)
    total = sum(joint.as_chi_square(constraints.quadratic(rows)) for rows in groups)
    total += sum(test.statistic for test in score_tests.values())
    q = len(rest) + sum(test.df for test in score_tests.values())
    groups += [np.flatnonzero(constraints.owner == species) for species in score_tests]
    corr = joint.whitened(constraints.cov, groups)
    noise = 0.0 if together else constraints.noise(groups, corr)
    name = "sum of Wald and score" if score_tests else "sum of Wald"
    return joint.summed(total, q, corr, noise, name)


class _Constraints:
    """Contrasts, and how well their covariance is known."""

    def __init__(
        self, covariance: Covariance, contrasts: sparse.csr_array, effect: Array, use_t: bool
    ) -> None:
        self.effect, self.use_t, self.n_sites = effect, use_t, covariance.problem.n_sites
        self.cov, self.df = covariance.cov(contrasts), covariance.contrast_df(contrasts)
        self.involved = covariance.species_of(contrasts)
        on_coef = contrasts[:, covariance.problem.layout.n_coef :].nnz == 0
        self.from_model = covariance.kind.from_model
        # The model's covariance of B is uncertain only through Sigma, so the estimated matrix has
        # one row for each species, however many constraints there are.
        self.structured = self.from_model and on_coef
        one_each = on_coef and (np.diff(self.involved.indptr) == 1).all()
        self.owner = self.involved.indices if one_each else np.arange(len(effect))

    def width(self, rows: Array) -> int:
        """Return the size of the estimated matrix that a test of these rows inverts."""
        if self.structured and len(rows) > 1:
            return min(len(rows), len(np.unique(self.involved[rows].indices)))
        return len(rows)

    def invertible(self, rows: Array) -> bool:
        if self.use_t:
            enough = joint.has_hotelling(self.width(rows), self.df[rows].min())
        else:
            enough = few_constraints(self.width(rows), self.n_sites)
        if not enough or len(np.unique(self.owner[rows])) == 1:
            return enough
        # Two species with the same counts have the same errors.
        by_species = [rows[self.owner[rows] == j] for j in set(self.owner[rows])]
        corr = joint.whitened(self.cov, by_species)
        return bool(np.linalg.eigvalsh(corr)[0] > _LEAST_EIGENVALUE)

    def quadratic(self, rows: Array) -> joint.JointTest:
        wald = joint.quadratic_form(self.effect[rows], self.cov[np.ix_(rows, rows)])
        if not self.use_t:
            return joint.chi_square(wald, len(rows))
        return joint.hotelling(wald, len(rows), self.width(rows), self.df[rows].min())

    def split(self, rows: Array) -> list[Array]:
        """Split rows by species, and into single rows where even that is too many."""
        by_species = (rows[self.owner[rows] == owner] for owner in np.unique(self.owner[rows]))
        parts = ([some] if self.invertible(some) else some[:, None] for some in by_species)
        return [part for some in parts for part in some]

    def noise(self, groups: list[Array], corr: Array) -> float:
        """Return what estimation error adds to the squared correlations between groups.

        For the model's covariance it is left in, as a margin: on real tables with more species than
        sites, taking it out doubles the rejections of a true null.
        """
        n_noisy = len(corr) ** 2 - sum(len(rows) ** 2 for rows in groups)
        if self.from_model or n_noisy == 0:
            return 0.0
        mean_square = ((corr**2).sum() - len(corr)) / n_noisy
        return float(n_noisy * max(1 - mean_square, 0) ** 2 / np.median(self.df))
