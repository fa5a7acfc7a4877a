"""The covariance for sites that come in clusters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pln_cl._estimation.prepared import Prepared
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.covariance.godambe import AtEstimate, Godambe
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array

_FEW_CLUSTERS = 10  # below this, even the corrected errors reject far too often


class Cluster(CovarianceType):
    """J from the observed scores summed by cluster, with Bell and McCaffrey's correction."""

    name = "cluster"
    takes = ("groups", "n_tables")
    small_sample = True

    def source(self, problem: Problem, solution: Solution, options: Options) -> Godambe:
        at = AtEstimate.of(problem, solution, options)
        return clustered(at, self._clusters(problem).groups, self.n_tables)

    def doubts(self, prepared: Prepared, columns: Sequence[str]) -> list[str]:
        clusters, found = self._clusters(prepared.whole), []
        if (n_clusters := clusters.groups.max() + 1) < _FEW_CLUSTERS:
            found.append(
                f"There are only {n_clusters} clusters, so the standard errors are unreliable. "
                "If the covariates vary within clusters, put the clusters in the formula as a "
                "factor instead."
            )
        to_user = np.linalg.inv(prepared.coordinates.factor)
        exposed = np.abs(to_user @ clusters.determined_by_one()).sum(axis=1)
        if (affected := exposed > 1e-6 * np.abs(to_user).sum(axis=1)).any():
            found.append(
                f"The coefficients of {listing(np.array(columns)[affected])} rest on a single "
                "cluster, whose own effect cannot be told from them. Their standard errors are "
                "too small; do not test them."
            )
        return found

    def species_df(self, problem: Problem) -> Array:
        groups = self._clusters(problem).groups
        return np.array([max(len(np.unique(groups[seen])) - 1, 1) for seen in problem.seen])

    def direction_df(self, problem: Problem) -> Callable[[Array], Array]:
        return self._clusters(problem).df

    def _clusters(self, problem: Problem) -> Clusters:
        assert self.groups is not None
        return Clusters(self.groups, problem.design)


def clustered(at: AtEstimate, groups: Array, n_tables: int | None = None) -> Godambe:
    """Return J from the observed scores summed by cluster, with the model's H.

    Dependence between sites does not change H, and the model's is the less noisy estimate.
    """
    model, clusters = at.simulated(n_tables), Clusters(groups, at.problem.design)

    def adjust(scores: Array, which: Array) -> Array:
        # Unlike the simulated scores these have no noise to cancel, so H is corrected twice.
        return model.correction.T @ clusters.corrected(scores, which, at.problem.layout)

    return replace(model, scores=at.summed_scores(groups, adjust), factor=1.0)
