"""The ratio of the composite likelihoods of nested designs.

References
----------
Varin, Reid and Firth (2011), Statistica Sinica 21, 5-42: adjusted composite likelihood ratios.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse, stats
from scipy.linalg import eigh

from pln_cl._estimation.problem import Problem, null_basis
from pln_cl._inference.covariance.cluster import clustered
from pln_cl._inference.covariance.dimension import counted_dim, has_few_sites
from pln_cl._inference.covariance.godambe import AtEstimate
from pln_cl._utils.typing import Array


def tested_contrasts(
    problem: Problem, null_design: Array, species: Array
) -> tuple[sparse.csr_array, Array]:
    """Return the estimable contrasts that are zero under the null, and their number by species."""
    embedding = null_design.T @ problem.design / problem.n_sites
    usual = null_basis(embedding).T
    parts = [
        null_basis(np.vstack([embedding, unidentified])).T if unidentified.any() else usual
        for unidentified in problem.unidentified_coef[species]
    ]
    counts, values = np.array([len(part) for part in parts]), np.vstack(parts)
    columns = problem.layout.coef_index[np.repeat(species, counts)]
    rows = np.repeat(np.arange(len(values)), values.shape[1])
    shape = len(values), problem.layout.size
    return sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=shape), counts


def composite_ratio(
    difference: float, null: AtEstimate, design: Array, groups: Array | None
) -> tuple[float, float, float]:
    """Adjust twice a difference in cl. Return the statistic, p-value and degrees of freedom.

    Under the null it is a sum of chi2(1) variables, weighted by the eigenvalues of the tested
    coefficients' covariance relative to their part of inv(H). It is scaled to the chi-square with
    the same mean and variance. H and J are taken at the null fit, where the larger model's
    separation does no harm.
    """
    small, n = null.problem, len(design)
    embedding = small.design.T @ design / n
    problem = replace(small, design=design)
    theta = problem.layout.join(
        small.layout.coef(null.theta) @ embedding, small.layout.sigma(null.theta)
    )
    contrasts, _ = tested_contrasts(problem, small.design, np.arange(len(small.counts)))

    at = replace(null, problem=problem, theta=theta)
    godambe = at.simulated() if groups is None else clustered(at, groups)
    naive = godambe.naive_cov(contrasts)
    weights = eigh(godambe.cov(contrasts), naive, eigvals_only=True)
    df = weights.sum() ** 2 / (weights**2).sum()

    # Bartlett's factor for a multivariate regression of one block's size.
    (d, k), h = (design.shape[1], problem.blocks.shape[1]), design.shape[1] - len(embedding)
    bartlett = max(n - d - (k - h + 1) / 2, 1) / n
    mean = weights.sum() / bartlett
    if groups is None and has_few_sites(problem):
        # Small counts overfit more than that regression does.
        mean = max(mean, counted_dim(problem) - counted_dim(small))
    statistic = max(difference, 0) * df / mean
    return float(statistic), float(stats.chi2.sf(statistic, df)), float(df)
