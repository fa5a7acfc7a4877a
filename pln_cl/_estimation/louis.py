"""The observed information, by Louis' second formula.

The Hessian of log p(y) is E[Hessian of log p(y, z)] + Var[score of log p(y, z)], for any way of
writing the latent variable. With z itself the two terms nearly cancel for abundant species, so the
latent variable is shifted with mu, as the kernel's control variate does. Along a change h in mu,

    log p(y, z) changes by  h't - h'(A Sigma A)h / 2 - sum_j lambda_j (exp(g_j) - 1 - g_j),

with g = K'h. As d/dSigma = (d/dmu)^2 / 2 on p(y), derivatives in Sigma are higher orders in h.

References
----------
Louis (1982), Journal of the Royal Statistical Society B 44, 226-233.
"""

from __future__ import annotations

import numpy as np

from pln_cl._estimation.estep import EStep
from pln_cl._estimation.layout import Layout
from pln_cl._estimation.particles import Particles, block_particles
from pln_cl._utils.typing import Array


def block_hessians(estep: EStep, theta: Array) -> Array:
    """(C, q, q): the Hessian of each block's log-likelihood, unweighted."""
    problem = estep.problem
    local = problem.block_layout
    hessians = np.zeros((len(problem.blocks), local.size, local.size))
    coef, sigma = slice(local.n_coef), slice(local.n_coef, None)
    for chunk, (mu_mu, mu_sigma, sigma_sigma) in block_particles(estep, theta, _cell_hessians):
        x, hessian = problem.design[chunk.sites], hessians[chunk.blocks][0]
        cross = np.einsum("iae,iu->aue", mu_sigma, x).reshape(local.n_coef, sigma_sigma.shape[0])
        among = np.einsum("iab,iu,iv->aubv", mu_mu, x, x)
        hessian[coef, coef] += among.reshape(len(cross), len(cross))
        hessian[coef, sigma] += cross
        hessian[sigma, coef] += cross.T
        hessian[sigma, sigma] += sigma_sigma
    return hessians


def _cell_hessians(cells: Particles) -> tuple[Array, Array, Array]:
    """Return the Hessians in (mu, mu) and (mu, Sigma) by site, and in (Sigma, Sigma) summed."""
    n, k, _ = cells.z.shape
    layout = Layout(k, 0)
    a, b = layout.triangle
    half = layout.multiplicity / 2
    K, w = cells.gain, cells.weights[:, None, :]
    rate = np.exp(np.minimum(cells.mu[:, :, None] + cells.z, 100)) * (w > 0)
    shift = (np.eye(k) - K) @ cells.omega
    t = shift @ cells.z + K @ (cells.counts[:, :, None] - rate)

    # Minus the Hessian of log p(y, z) in mu is sum_j lambda_j K_j K_j' + A Sigma A, for K's columns
    # K_j. ``parts`` holds these k + 1 matrices, and ``loads`` their multipliers.
    KK = K[:, :, None, :] * K[:, None, :, :]
    fixed = shift @ (np.eye(k) - K).mT
    parts = np.concatenate([KK, fixed[..., None]], axis=3)
    loads = np.concatenate([rate, np.ones_like(w)], axis=1)
    pair_score = (t[:, a] * t[:, b] - parts[:, a, b] @ loads) * half[:, None]

    score = np.concatenate([t, pair_score], axis=1)
    score -= (score * w).sum(axis=2, keepdims=True)
    variance = (score * w) @ score.mT

    weighted = loads * w
    load_mean, load_t = weighted.sum(axis=2), weighted @ t.mT
    load_load = weighted @ loads.mT
    load_tt = np.stack([(weighted[:, [j]] * t) @ t.mT for j in range(k + 1)], axis=1)
    rate_K = load_mean[:, None, :k] * K
    skew = KK[:, a, b]

    mu_mu = variance[:, :k, :k] - np.einsum("iabj,ij->iab", parts, load_mean)
    turn = parts @ load_t[:, None]
    mu_sigma = variance[:, :k, k:] - half * (rate_K @ skew.mT + turn[:, :, a, b] + turn[:, :, b, a])

    # Terms that pair one index of the first entry of Sigma with one of the second.
    inner = (load_load @ parts.reshape(n, k * k, k + 1).mT) / 2
    crossed = np.einsum("iacj,ijm->acm", parts, inner - load_tt.reshape(inner.shape), optimize=True)
    crossed = crossed.reshape(k, k, k, k)
    c, d = a[:, None], b[:, None]
    rest = crossed[c, a, d, b] + crossed[c, b, d, a] + crossed[d, a, c, b] + crossed[d, b, c, a]
    rate_t = load_t[:, :k].mT
    lean = K[:, a] * rate_t[:, b] + K[:, b] * rate_t[:, a] + skew * load_mean[:, None, :k] / 2
    third = np.einsum("iej,ifj->ef", skew, lean, optimize=True)
    sigma_sigma = variance[:, k:, k:].sum(axis=0) + np.outer(half, half) * (rest - third - third.T)
    return mu_mu, mu_sigma, sigma_sigma
