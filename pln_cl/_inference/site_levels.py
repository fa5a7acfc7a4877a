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
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import at_cells, fit_species
from pln_cl._utils.typing import Array

_MOST_TAXA = 200
_N_ROUNDS, _N_STEPS = 3, 3
_PRIOR_PRECISION = 0.1  # keeps the level of an empty sample finite


class SiteLevels(NamedTuple):
    values: Array  # (n,), without any part that the design explains
    variance: float  # v
    losses: Array  # (p,): u


def site_levels(problem: Problem, options: Options) -> SiteLevels:
    voters, n_taxa = problem.by_prevalence()[:_MOST_TAXA], len(problem.counts)
    problem = problem.of_species(voters)
    problem, options = replace(problem, random=RandomTerms()), replace(options, tol=0.1)
    levels, variance, params = np.zeros(problem.n_sites), 0.0, None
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
    return SiteLevels(levels, variance, losses)
