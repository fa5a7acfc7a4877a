"""What the groups of a random intercept add to each species."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.species import group_derivatives, map_species
from pln_cl._inputs.groups import SiteGroups
from pln_cl._records import Fit
from pln_cl._utils.typing import Array


def group_variance(fit: Fit) -> pd.Series:
    name = _groups(fit).name
    return pd.Series(fit.params[fit.spec.layout.group_index], fit.spec.species, name=name)


def random_effects(fit: Fit) -> pd.DataFrame:
    labels, rank = _groups(fit).labels, fit.spec.prepared.coordinates.rank
    return pd.DataFrame(posterior_means(fit)[0][rank].T, labels, fit.spec.species)


def posterior_means(fit: Fit) -> list[Array]:
    """Return E[U], E[Z] and about Var[U], given each species' own counts, as (p, G) or (p, n)."""
    problem = fit.spec.prepared.reduced
    arrays = problem.counts, problem.offset, fit.theta[problem.layout.species_index]
    return map_species(partial(_means, problem.design, _groups(fit).codes), arrays, fit.options)


def _means(
    design: Array, groups: Array, counts: Array, offset: Array, params: Array
) -> list[Array]:
    found = group_derivatives(counts, offset, design, groups, params)
    within, between = params[:, -2:-1], params[:, -1:]
    left = between / (1 + between * Grouping(groups).sums(found.mu_mu))
    return [found.effects * (between > 0), found.mu * within, left]


def between_groups(fit: Fit) -> Array:
    """Return the groups' covariance by internal species: (p, p), or without pairs its diagonal."""
    variances = fit.theta[fit.spec.layout.group_index]
    if not fit.spec.layout.has_pairs:
        return variances
    return fit.solution.extras["group_corr"] * np.sqrt(np.outer(variances, variances))


def _groups(fit: Fit) -> SiteGroups:
    if fit.spec.dataset.groups is None:
        raise AttributeError("The model has no random intercept. Add (1 | name) to its formula.")
    return fit.spec.dataset.groups
