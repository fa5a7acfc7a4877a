"""The covariances for sites that come in clusters, or whose spread differs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from pln_cl._estimation.prepared import Prepared
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.base import CovarianceType, Source
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.covariance.godambe import AtEstimate, Godambe
from pln_cl._inference.covariance.influence import Influences
from pln_cl._inference.covariance.loadings import Loadings, from_scores
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array
from pln_cl.exceptions import CovarianceWarning

_FEW_CLUSTERS = 10  # below this, even the corrected errors reject far too often


class Cluster(CovarianceType):
    """J from the observed scores summed by cluster, with Bell and McCaffrey's correction."""

    name = "cluster"
    takes: ClassVar[tuple[str, ...]] = ("groups", "n_tables")
    unit: ClassVar[str] = "cluster"
    small_sample = True

    def source(self, problem: Problem, solution: Solution, options: Options) -> Source:
        return Influences.of(problem, self.clusters(problem), options)

    def loadings(self, problem: Problem) -> Callable[..., Loadings]:
        return partial(from_scores, problem.design, self.clusters(problem))

    def doubts(
        self, prepared: Prepared, columns: Sequence[str], species: Sequence[Any]
    ) -> list[CovarianceWarning]:
        clusters, found = self.clusters(prepared.whole), []
        if self.groups is not None and clusters.size < _FEW_CLUSTERS:
            message = (
                f"There are only {clusters.size} clusters, so the standard errors are unreliable. "
                "Use a random intercept instead: (1 | name) in the formula."
            )
            found.append(CovarianceWarning(message))
        to_user = np.linalg.inv(prepared.coordinates.factor)
        affected, whose = clusters.rest_on_one(to_user), []
        for members, own in clusters.for_species(prepared.whole.seen):
            if (exposed := own.rest_on_one(to_user) & ~clusters.rest_on_one(to_user)).any():
                affected |= exposed
                whose += [species[j] for j in prepared.coordinates.order[members]]
        if affected.any():
            which = f", where the counts of {listing(whose)} are missing," if whose else ""
            message = (
                f"The coefficients of {listing(np.array(columns)[affected])}{which} rest on a "
                f"single {self.unit}, whose own effect cannot be told from them. Their standard "
                "errors are too small. Test them with species_tests, which uses the model's errors "
                "for them, and not with coef_table."
            )
            found.append(CovarianceWarning(message, np.array(columns)[affected]))
        return found

    def species_df(self, problem: Problem) -> Array:
        return np.maximum(self.clusters(problem).grouping.any(problem.seen).sum(axis=1) - 1, 1)

    def clusters(self, problem: Problem) -> Clusters:
        clusters = super().clusters(problem)
        assert clusters is not None
        return clusters


class Robust(Cluster):
    """Each site as its own cluster, for sites whose latent spread differs."""

    name = "robust"
    takes: ClassVar[tuple[str, ...]] = ("n_tables",)
    unit = "site"

    def units(self, n_sites: int) -> Array:
        return np.arange(n_sites)


def clustered(at: AtEstimate, groups: Array) -> Godambe:
    """Return J from the observed scores summed by cluster, and the model's H, for a ratio test.

    Dependence between sites does not change H, and the model's is the less noisy estimate.
    """
    model, layout = at.simulated(), at.problem.layout
    clusters = Clusters(groups, at.problem.design, np.ones(len(groups), bool))
    sets = list(clusters.for_species(at.problem.counted))

    def adjust(scores: Array, which: Array) -> Array:
        inflated, factors = np.empty(scores.shape), np.empty(layout.n_species)
        for species, own in sets:
            places, factors[species] = layout.coef_index[species], own.variance_factor
            inflated[places] = own.inflated(scores[places], which)
        on_sigma = np.maximum(*(factors[side] for side in layout.triangle))
        inflated[layout.n_coef :] = scores[layout.n_coef :] * on_sigma[:, None]
        # The corrected inverse is M inv(H) M', and Godambe applies only M inv(H). Simulated scores
        # carry the M' in their own noise, so observed ones need it here.
        return model.correction.T @ inflated

    return replace(model, scores=at.summed_scores(groups, adjust))
