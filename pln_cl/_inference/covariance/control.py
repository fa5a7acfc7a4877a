"""Take most of the simulation's noise out of a Godambe covariance, with control variates.

The noise in a species' squared scores is much the same whether it is scored in its blocks or alone.
Alone, their expectation is known by quadrature, so the noise is known too, and is scaled away.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pln_cl._estimation.problem import Problem
from pln_cl._inference.covariance.rescaling import matching, rescaling, ridge
from pln_cl._inference.covariance.scores import Scores
from pln_cl._inference.covariance.simulation import SimulatedSites

_MOST_NOISE_RATIO = 30  # a correction beyond this would be noise itself
# A covariance's information in the Gaussian working model is mostly within a tenth of the truth.
# With this many simulated sites their squared scores are as accurate, and the two get equal weight.
_EVEN_SITES = 50_000


def noise_correction(
    problem: Problem, simulated: SimulatedSites, scores: Scores
) -> sparse.csr_array:
    """Return an M such that the simulated H is close to M'H M."""
    layout, local = problem.layout, problem.block_layout
    added = ridge(problem, simulated.exact)
    own = matching(simulated.exact + added, simulated.sampled + added, _MOST_NOISE_RATIO)

    # The squared score of two rare species' covariance hangs on the few sites that hold both.
    noisy = problem.scatter(np.einsum("caa->ca", scores.outer))
    steady = problem.scatter(np.pad(scores.working, ((0, 0), (local.n_coef, 0))))
    pairs = layout.sigma_index[np.triu_indices(layout.n_species, 1)]
    ratios = np.divide(noisy, steady, out=np.ones(layout.size), where=steady > 0)[pairs]
    trust = _EVEN_SITES / (_EVEN_SITES + len(simulated.sites))
    scales = np.clip(ratios, 1 / _MOST_NOISE_RATIO, _MOST_NOISE_RATIO) ** (trust / 2)
    return rescaling(layout, own, scales)
