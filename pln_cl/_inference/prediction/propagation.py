"""A site's latent vector given many counts, by expectation propagation.

A site is a mixed model with one random effect for each species, whose covariance is Sigma. So this
is the method of ``_kernel/mixed.pxi``, with the roles of sites and species exchanged. Unlike
importance sampling, it does not weaken as species are added.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, solve_triangular

from pln_cl._estimation.mixed.likelihood import MixedLikelihood, no_stand_ins
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms
from pln_cl._estimation.species import at_cells
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array

_SETTLED = 1e-5  # the means are then within about 0.001 of where they would end
_SITES_AT_ONCE = 8


class Posterior(NamedTuple):
    """Each site's z given its counts, and for the species that were counted, its consequences."""

    mean: Array  # (n, p), like the others
    variance: Array
    counted: Array
    rate: Array  # E[lambda]
    presence: Array  # P(a new count is positive)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Species(RandomTerm):
    inverse_root: sparse.csr_array

    @property
    def whitening(self) -> sparse.csr_array:
        return self.inverse_root


def propagate(counts: Array, mu: Array, sigma: Array, n_threads: int) -> Posterior:
    """Return the posterior for (n, p) counts, which are NaN where unknown."""
    p, counted = len(sigma), ~np.isnan(counts) & np.isfinite(mu)
    y, mu = np.where(counted, counts, 0), np.where(counted, mu, -np.inf)
    inverse = sparse.csr_array(solve_triangular(cholesky(sigma, lower=True), np.eye(p), lower=True))
    random = RandomTerms((_Species(np.arange(p), np.ones((p, 1)), inverse_root=inverse),))

    def cavities(sites: slice) -> Array:
        components = np.tile([0.0, 1.0], (len(y[sites]), 1))
        stand_ins = no_stand_ins(y[sites])
        cells = MixedLikelihood(random).cells(y[sites], mu[sites], components, stand_ins, _SETTLED)
        if cells.miss.sum(axis=1).max() > 100 * _SETTLED or not cells.spread.any(axis=1).all():
            raise ArithmeticError("A site's latent values did not converge. Give fewer species.")
        return np.array([cells.centre, cells.spread])

    parts = [slice(i, i + _SITES_AT_ONCE) for i in range(0, len(y), _SITES_AT_ONCE)]
    centre, spread = np.hstack(list(thread_map(cavities, parts, n_threads)))
    # With p(y; mu) for the count's probability, E[exp(-lambda)] = p(y; mu + log 2) / 2^y p(y; mu).
    known = np.where(counted, centre, -np.inf)
    once, doubled = at_cells(y, known, spread), at_cells(y, known + np.log(2), spread)
    absence = np.minimum(doubled.loglike - y * np.log(2) - once.loglike, 0)
    return Posterior(
        centre - np.where(counted, mu, 0) + spread * once.mu,
        np.maximum(spread * (1 - spread * once.mu_mu), 0),
        counted,
        np.maximum(y - once.mu, 0),
        -np.expm1(absence),
    )
