"""Tables for the tests, and quadrature that shares no code with the package."""

import itertools

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline

COVARIATES = ["Latitude", "Longitude", "Depth", "Temperature"]
FORMULA = "a:e ~ depth + soil"


def gaussian(rng, sigma, n):
    """numpy's default, the SVD, gives other draws from one seed on another processor."""
    return rng.multivariate_normal(np.zeros(len(sigma)), sigma, n, method="cholesky")


def table(n, p, seed=0, intercepts=(0.0, 2.0), variance=0.9, corr=0.4):
    """Return counts and a design with an intercept and one covariate."""
    rng = np.random.default_rng(seed)
    exog = np.column_stack([np.ones(n), rng.normal(size=n)])
    coef = np.vstack([rng.uniform(*intercepts, p), rng.normal(0, 0.4, p)])
    z = gaussian(rng, variance * (corr + (1 - corr) * np.eye(p)), n)
    return rng.poisson(np.exp(np.minimum(exog @ coef + z, 21))), exog


def survey(n=90, seed=1):
    """Return five species, of which a and b follow depth, and none follows soil or noise."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "depth": rng.normal(10, 2, n),
            "soil": np.resize(["clay", "loam", "sand"], n),
            "noise": rng.normal(size=n),
            "effort": rng.uniform(0.5, 2, n),
        },
        index=[f"s{i}" for i in range(n)],
    )
    z = gaussian(rng, 0.35 + 0.35 * np.eye(5), n)
    mu = np.array([2, 1, 1.5, 1.8, 0]) + np.outer(data.depth - 10, [0.4, -0.3, 0, 0, 0])
    data[list("abcde")] = rng.poisson(data[["effort"]].to_numpy() * np.exp(mu + z))
    return data


def unpack(params, p, d):
    """Return B and Sigma."""
    params, sigma = np.asarray(params), np.zeros((p, p))
    sigma[np.triu_indices(p)] = params[p * d :]
    return params[: p * d].reshape(p, d).T, sigma + np.triu(sigma, 1).T


def quadrature(y, mu, sigma, n_nodes=16):
    """Return log p(y) by site, with posterior nodes and weights, by adaptive Gauss-Hermite."""
    seen, omega, k = ~np.isnan(y), np.linalg.inv(sigma), len(sigma)
    y = np.nan_to_num(y)
    mode = (np.log(y + 0.5) - mu) * seen
    for _ in range(40):
        rate = np.exp(mu + mode) * seen
        precision = omega + rate[:, :, None] * np.eye(k)
        step = np.linalg.solve(precision, (y - rate - mode @ omega)[:, :, None])[:, :, 0]
        mode += step.clip(-2, 2)
        if np.abs(step).max() < 1e-11:
            break
    root = np.linalg.cholesky(np.linalg.inv(precision))
    nodes, weights = special.roots_hermitenorm(n_nodes)
    grid = np.array(list(itertools.product(range(n_nodes), repeat=k)))
    z = mode[:, None] + nodes[grid] @ root.mT
    eta = mu[:, None] + z
    poisson = y[:, None] * eta - np.exp(eta) - special.gammaln(y + 1)[:, None]
    terms = (poisson * seen[:, None]).sum(axis=2) - ((z @ omega) * z).sum(axis=2) / 2
    terms += (np.log(weights) - stats.norm.logpdf(nodes) - np.log(2 * np.pi))[grid].sum(axis=1)
    total = special.logsumexp(terms, axis=1)
    scale = np.linalg.slogdet(root)[1] - np.linalg.slogdet(sigma)[1] / 2
    return total + scale, z, np.exp(terms - total[:, None])


def block_loglikes(params, counts, exog, offset, blocks, n_nodes=16):
    """Return log p(y) for each block and site."""
    coef, sigma = unpack(params, counts.shape[1], exog.shape[1])
    mu, counts = offset + exog @ coef, np.asarray(counts, dtype=float)
    parts = ((counts[:, b], mu[:, b], sigma[np.ix_(b, b)]) for b in map(list, blocks))
    return np.array([quadrature(*part, n_nodes)[0] for part in parts])


def derivative(function, at, step=1e-4):
    """Return central differences, with the parameters on the last axis."""
    at = np.asarray(at, dtype=float)
    steps = step * np.eye(len(at))
    return np.stack([(function(at + h) - function(at - h)) / (2 * step) for h in steps], axis=-1)


def grid_loglike(y, mu, variance, n_nodes=2001):
    """Return log p(y) for each count of one species, on a fine grid that is the same for all."""
    z = np.sqrt(variance) * np.linspace(-9, 9, n_nodes)
    eta = np.minimum(np.asarray(mu)[:, None] + z, 300)
    terms = y[:, None] * eta - np.exp(eta) + stats.norm.logpdf(np.linspace(-9, 9, n_nodes))
    return special.logsumexp(terms, axis=1) + np.log(18 / (n_nodes - 1)) - special.gammaln(y + 1)


def grid_fit(y, exog, offset):
    """Return one species' maximum log-likelihood, and the coefficients and variance there."""
    seen = ~np.isnan(y)
    y, exog, offset = y[seen], exog[seen], offset[seen]

    def loss(params):
        return -grid_loglike(y, offset + exog @ params[:-1], params[-1] ** 2, 601).sum()

    start = np.r_[np.linalg.lstsq(exog, np.log(y + 0.5) - offset, rcond=None)[0], 1]
    found = optimize.minimize(loss, start)
    return -found.fun, np.r_[found.x[:-1], found.x[-1] ** 2]


def study(path):
    """Return the covariates and the counts of a table whose counts follow ``reads``."""
    data = pd.read_csv(path)
    split = data.columns.get_loc("reads") + 1
    return data.iloc[:, :split], data.iloc[:, split:]


def visits(n_groups=12, size=5, p=4, seed=0, intercept=2.0, within=0.0, between=0.0):
    """Return species y1, y2, ... at repeated visits, correlated within and between groups."""
    rng, n = np.random.default_rng(seed), n_groups * size
    group = np.repeat(np.arange(n_groups), size)
    data = pd.DataFrame(
        {"plot": [f"p{g:02}" for g in group], "treated": group % 2, "x": rng.normal(size=n)}
    )
    u = gaussian(rng, 0.8 * (between + (1 - between) * np.eye(p)), n_groups)
    z = gaussian(rng, 0.5 * (within + (1 - within) * np.eye(p)), n)
    counts = rng.poisson(np.exp(intercept + 0.3 * data[["x"]].to_numpy() + u[group] + z))
    return data.join(pd.DataFrame(counts, columns=[f"y{j + 1}" for j in range(p)]))


def with_gaps(rng, counts, share=0.05):
    """Return the counts with some missing. Level tests use it, and a nuisance covariate."""
    return np.where(rng.random(np.shape(counts)) < share, np.nan, counts)


def cohort(n_cages=8, n_weeks=4, p=4, seed=0, intercept=2.0, slope=0.3, noise=0.6):
    """Return species y1, y2, ... for two mice to a cage, each with its own trend over the weeks."""
    rng, n = np.random.default_rng(seed), 2 * n_cages * n_weeks
    mouse, week = np.divmod(np.arange(n), n_weeks)
    data = pd.DataFrame(
        {
            "cage": [f"c{m // 2}" for m in mouse],
            "mouse": [f"m{m}" for m in mouse],
            "treated": mouse // 2 % 2,
            "week": week,
            "day": 7 * week + rng.uniform(0, 5, n),
            "run": rng.integers(0, 5, n),
            "east": rng.random(n),
            "north": rng.random(n),
            "z": rng.normal(size=n),
        }
    )
    own, trend = rng.normal(size=(2, 2 * n_cages, p))[:, mouse]
    latent = rng.normal(0, 0.7, (n_cages, p))[mouse // 2] + rng.normal(0, noise, (n, p))
    latent += 0.6 * own + slope * trend * (week - week.mean())[:, None]
    counts = rng.poisson(np.exp(intercept + latent))
    return data.join(pd.DataFrame(counts, columns=[f"y{j + 1}" for j in range(p)]))


def brute_force_cohort(found, random):
    """Return the coefficients and likelihood of a cohort of three weeks, by plain integration."""
    y, exog, week = np.ravel(found.model.endog), found.model.exog, np.arange(3)
    values, which = np.unique(y, return_inverse=True)
    grid, size = np.linspace(-25, 15, 161), 6 if "cage" in random else 3
    draws = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(2048)).T

    def effects(at):
        if "cage" in random:
            return at[0] * draws[0] + at[1] * draws[1:].repeat(3, axis=0)
        if "temporal" in random:
            corr = np.exp(-abs(week[:, None] - week) / found.correlation_ranges.item())
            return at[0] * np.linalg.cholesky(corr) @ draws
        return at[0] * draws[0] + np.outer(week, at[1] * draws[0] + at[2] * draws[1])

    def loss(at):
        mu = exog @ at[:3]
        mu, cells = (
            mu[:, None] + np.tile(effects(at[4:]), (len(y) // size, 1)),
            np.empty((len(y), 2048)),
        )
        for k, value in enumerate(values):
            table = grid_loglike(np.full(len(grid), value), grid, at[3] ** 2, 81)
            cells[which == k] = CubicSpline(grid, table)(mu[which == k].clip(-25, 15))
        return -special.logsumexp(
            cells.reshape(-1, size, 2048).sum(axis=1), axis=1, b=1 / 2048
        ).sum()

    start = np.r_[found.params[:3], np.full(len(found.params) - 3, 0.5)]
    best = optimize.minimize(loss, start, options={"gtol": 1e-2})
    return best.x[:3], -best.fun


def pair_loglike(counts, mu, sd, rho, n_nodes=301):
    """Return two species' log-likelihood, by the trapezoid rule on a grid for each site.

    ``counts`` and ``mu`` are (2, n). The grid covers where each count's own Poisson has mass.
    """
    total = 0.0
    for y, centre in zip(counts.T, mu.T, strict=True):
        axes, logs = [], []
        for count, m, s in zip(y, centre, sd, strict=True):
            wide = np.linspace(-8.5, 8.5, 40_001)
            own = stats.poisson.logpmf(count, np.exp(m + s * wide))
            axes.append(np.linspace(*wide[own > own.max() - 45][[0, -1]], n_nodes))
            logs.append(stats.poisson.logpmf(count, np.exp(m + s * axes[-1])))
        u, v = axes[0][:, None], axes[1]
        prior = -(u**2 - 2 * rho * u * v + v**2) / (2 * (1 - rho**2)) - np.log1p(-(rho**2)) / 2
        total += special.logsumexp(prior + logs[0][:, None] + logs[1])
    return total
