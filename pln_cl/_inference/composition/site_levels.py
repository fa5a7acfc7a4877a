"""Find what all taxa share at each site, which would otherwise pass for correlation.

A site's level is where the taxa's scores add up to zero, so each taxon counts by its precision w.
Its error has the variance v = 1 / sum(w). Taking it out leaves independent taxa the covariance -v.
If taxon j has the share s_j of the weight, and a variance that is d_j above the one assumed, its
covariances lose u_j + u_k instead, where u_j = v + s_j d_j - (v + sum(s^2 d)) / 2.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import at_cells, fit_species
from pln_cl._utils.typing import Array

_MOST_TAXA = 200
_N_ROUNDS, _N_STEPS = 3, 3
_PRIOR_PRECISION = 0.1  # keeps the level of an empty sample finite


class SiteLevels(NamedTuple):
    """For L libraries, each of which has levels of its own."""

    values: Array  # (L, n), without any part that the design explains
    variance: Array  # (L,): v
    losses: Losses


class Losses(NamedTuple):
    """By species."""

    own: Array  # u
    libraries: Array

    @classmethod
    def none(cls, n_species: int) -> Losses:
        return cls(np.zeros(n_species), np.zeros(n_species, dtype=np.intp))

    def of_species(self, species: Array) -> Losses:
        return Losses(self.own[species], self.libraries[species])

    def between(self, first: Array, second: Array) -> Array:
        """Return what the covariances of some pairs have lost."""
        is_shared = self.libraries[first] == self.libraries[second]
        return (self.own[first] + self.own[second]) * is_shared


def site_levels(
    problem: Problem, params: SpeciesParams, libraries: Array, options: Options
) -> SiteLevels:
    """Return the levels of each library, starting from each taxon's own fit."""
    problem, options = replace(problem, random=RandomTerms()), replace(options, tol=0.1)
    params = replace(params, random=params.random[:, :0])
    values, variances, losses = [], [], np.zeros(len(libraries))
    for taxa in (np.flatnonzero(libraries == code) for code in range(libraries.max() + 1)):
        library = problem.of_species(taxa)
        levels, variance, losses[taxa] = _of_library(library, params[taxa], options)
        values.append(levels)
        variances.append(variance)
    return SiteLevels(np.array(values), np.array(variances), Losses(losses, libraries))


def _of_library(
    problem: Problem, params: SpeciesParams, options: Options
) -> tuple[Array, float, Array]:
    voters, n_taxa = problem.by_prevalence()[:_MOST_TAXA], len(problem.counts)
    problem, params = problem.of_species(voters), params[voters]
    levels, variance = np.zeros(problem.n_sites), 0.0
    for _ in range(_N_ROUNDS):
        params = fit_species(problem.shifted(levels), options, params).params
        # Without the floor, one steady taxon would set the levels, and so become ever steadier.
        own = params.variance + variance
        own = np.maximum(own, np.median(own) / 2)
        mu = problem.offset + params.coef @ problem.design.T
        for _ in range(_N_STEPS):
            cells = at_cells(problem.counts, mu + levels, own)
            precision = cells.mu_mu.sum(axis=0) + _PRIOR_PRECISION
            levels += ((cells.mu.sum(axis=0) - _PRIOR_PRECISION * levels) / precision).clip(-2, 2)
        levels -= problem.design @ (problem.projector @ levels)
        # A site counts in a covariance by the square of its precision.
        variance = float(np.average(1 / precision, weights=precision**2))

    shares = np.average(cells.mu_mu / precision, axis=1, weights=precision**2)
    left = fit_species(problem.shifted(levels), options, params).params.variance
    # What is left of a taxon's variance is own + d - 2 u, which is linear in d.
    system = np.diag(np.maximum(1 - 2 * shares, 0.1)) + shares**2
    excess = np.linalg.solve(system, left + variance - own)
    losses = np.full(n_taxa, -(variance + shares**2 @ excess) / 2)
    losses[voters] += variance + shares * excess
    return levels, variance, losses
