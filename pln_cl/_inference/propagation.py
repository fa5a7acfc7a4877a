"""A site's latent vector given many counts, by expectation propagation.

Each count stands in as a Gaussian observation, chosen so that the posterior of its species has the
mean and variance that the count itself would give it. The likelihood is log-concave, for which that
is very accurate, and unlike importance sampling it does not weaken as species are added.

References
----------
Minka (2001), Uncertainty in Artificial Intelligence 17, 362-369.
Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section 3.6.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from pln_cl._kernel import count_derivatives
from pln_cl._utils.threads import thread_map
from pln_cl._utils.typing import Array

_TOLERANCE = 1e-3  # on the means, which are log-rates
_MAX_SWEEPS = 500
_LEAST_SHARE = 1e-6  # of a variance that a count leaves; less would be lost in rounding


class Posterior(NamedTuple):
    """One site's z given its counts, and for the species that were counted, its consequences."""

    mean: Array  # (p,)
    variance: Array  # (p,)
    counted: Array  # (p,), boolean
    rate: Array  # E[lambda]
    presence: Array  # P(a new count is positive)


def propagate(counts: Array, mu: Array, sigma: Array, n_threads: int) -> Iterator[Posterior]:
    """Yield the posterior for each row of (n, p) counts, which are NaN where unknown."""
    return thread_map(lambda i: _one_site(counts[i], mu[i], sigma), range(len(counts)), n_threads)


def _one_site(counts: Array, mu: Array, sigma: Array) -> Posterior:
    counted = ~np.isnan(counts) & np.isfinite(mu)
    y, mu, among = counts[counted], mu[counted], sigma[np.ix_(counted, counted)]
    # The cavity is a species' distribution given the other counts alone.
    centre, spread = np.zeros(len(y)), np.diag(among)
    stand_ins, mean, length, last = np.zeros((2, len(y))), centre, 1.0, np.inf
    for _ in range(_MAX_SWEEPS):
        _, score, _, bend, *_ = _tilted(y, mu + centre, spread)
        gap = np.abs(centre + spread * score - mean).max(initial=0)
        if gap < _TOLERANCE and last < np.inf:
            break
        length, last = (length / 2 if gap > last else min(1.2 * length, 1)), gap
        wanted = np.array([bend, bend * centre + score]) / np.maximum(
            1 - spread * bend, _LEAST_SHARE
        )
        stand_ins += length * (wanted - stand_ins)

        precision, shift = stand_ins
        root = np.sqrt(precision)
        factor = cholesky(np.eye(len(y)) + root[:, None] * among * root, lower=True)
        pull = shift - root * cho_solve((factor, True), root * (among @ shift))
        inverse = solve_triangular(factor, np.eye(len(y)), lower=True)
        kept, mean = (inverse**2).sum(axis=0), among @ pull
        # The variance is (1 - kept) / precision, in a form that a precision of zero also has.
        scaled = inverse * root
        weak = np.flatnonzero(kept > 0.999)
        variance = (1 - kept) / np.maximum(precision, 1e-300)
        variance[weak] = among[weak, weak] - ((scaled @ among[:, weak]) ** 2).sum(axis=0)
        spread = np.maximum(variance / kept, 0)
        centre = mean - spread * pull
    else:
        raise ArithmeticError("A site's latent values did not converge. Give fewer species.")

    across = sigma[counted]
    variances = np.maximum(np.diag(sigma) - ((scaled @ across) ** 2).sum(axis=0), 0)
    # With p(y; mu) for the count's probability, E[exp(-lambda)] = p(y; mu + log 2) / 2^y p(y; mu).
    doubled, once = (_tilted(y, mu + centre + step, spread)[0] for step in (np.log(2), 0))
    absence = np.minimum(doubled - y * np.log(2) - once, 0)
    return Posterior(
        pull @ across, variances, counted, np.maximum(y - score, 0), -np.expm1(absence)
    )


def _tilted(counts: Array, mu: Array, variance: Array) -> Array:
    arrays = counts[None], mu[None], variance[None]
    return count_derivatives(*map(np.ascontiguousarray, arrays))[:, 0]
