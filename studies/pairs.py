"""Level, coverage and power of pair_tests, the pairs of fits with random terms, and network.

The real tables are in the folder that PLN_CL_DATA names.
"""

import os
from pathlib import Path
from time import perf_counter

import common
import numpy as np
import pandas as pd
from common import mean_percentages
from scipy import stats
from sklearn.covariance import graphical_lasso
from sklearn.metrics import average_precision_score

import pln_cl

COUNTS = {"rich": common.RICH, "sparse": common.SPARSE}
SURVEYS = {"Barents": ("barents.csv", "Re_hi"), "ants": ("ants.csv", "reads")}
READS = "smokers", "ibd", "crc_baxter"


def real(rng, name):
    """Return up to 40 species; of reads, thinned to one depth, so that rows are exchangeable."""
    if name in SURVEYS:
        path, first = SURVEYS[name]
        table = pd.read_csv(Path(os.environ["PLN_CL_DATA"], path)).loc[:, first:]
        return table.drop(columns="reads", errors="ignore").to_numpy()
    counts = common.two_groups(name)[0]
    totals = counts.sum(axis=1)
    depth = np.quantile(totals, 0.2)
    counts = rng.binomial(counts[totals >= depth], depth / totals[totals >= depth, None])
    return counts[:, rng.permutation(np.flatnonzero((counts > 0).mean(axis=0) > 0.15))[:40]]


def one_shuffle(rng, name):
    counts = rng.permuted(real(rng, name), axis=0)
    pvalues = pln_cl.PLN(counts, block_size=1).fit().pair_tests()["pvalue"].dropna()
    return {"at 0.05": (pvalues < 0.05).mean(), "at 0.001": (pvalues < 0.001).mean()}


def level(options):
    settings = {name: {"name": name} for name in (*SURVEYS, *READS)}
    common.report(
        "pairs_level", mean_percentages(one_shuffle, options.tables, options, settings), 2
    )


def simulated(rng, corr, n, intercepts, extra=0.0):
    """Return counts with latent variances of 0.5 to 1.5 and a covariate, and that covariate."""
    p, exog = len(corr), np.column_stack([np.ones(n), rng.normal(size=n)])
    coef = np.vstack([rng.uniform(*intercepts, p), rng.normal(0, 0.3, p)])
    latent = common.gaussian(rng, np.zeros(p), corr, n) * np.sqrt(rng.uniform(0.5, 1.5, p))
    counts = rng.poisson(np.exp(exog @ coef + latent + extra))
    return (
        (counts, exog) if counts.any(axis=0).all() else simulated(rng, corr, n, intercepts, extra)
    )


def one_coverage(rng, n, counts, rho):
    corr = np.kron(np.eye(8), rho + (1 - rho) * np.eye(2))
    table = pln_cl.PLN(*simulated(rng, corr, n, counts), block_size=1).fit().pair_tests()
    table = table[corr[np.triu_indices(16, 1)] != 0].dropna()
    covered = (table["lower"] <= rho) & (rho <= table["upper"])
    return {"covered": covered.mean(), "mean estimate": table["corr"].mean()}


def coverage(options):
    settings = {
        f"{label}, n = {n}, {rho}": {"n": n, "counts": counts, "rho": rho}
        for label, counts in (COUNTS | {"abundant": (4, 7)}).items()
        for n in (50, 200)
        for rho in (0.3, -0.6, 0.9)
    }
    common.report(
        "pairs_coverage", mean_percentages(one_coverage, 2 * options.tables, options, settings)
    )


def one_power(rng, counts):
    corr = np.kron(np.eye(6), 0.5 + 0.5 * np.eye(5))
    results = pln_cl.PLN(*simulated(rng, corr, 80, counts)).fit()
    pairs = np.triu_indices(30, 1)
    pvalues = {
        "pair_tests": results.pair_tests()["pvalue"].to_numpy(),
        "corr_table": results.corr_table()["pvalue"].to_numpy(),
        "Spearman": stats.spearmanr(results.resid_pearson).pvalue[pairs],
        "Spearman, quantile residuals": stats.spearmanr(results.resid_quantile).pvalue[pairs],
    }
    table = pd.DataFrame(pvalues).fillna(1)
    return table, table.apply(stats.false_discovery_control) < 0.05, corr[pairs] != 0


def power(options):
    rows = {}
    for label, counts in COUNTS.items():
        runs = common.replicate(one_power, options.tables, options.jobs, label, counts=counts)
        pvalues, found = (pd.concat(run[k] for run in runs) for k in (0, 1))
        true = np.concatenate([run[2] for run in runs])
        rows[label] = pd.DataFrame(
            {
                "level": (pvalues[~true] < 0.05).mean(),
                "discovered": found[true].mean(),
                "power at a true 5%": (pvalues[true] < pvalues[~true].quantile(0.05)).mean(),
            }
        )
    common.report("pairs_power", 100 * pd.concat(rows, names=["counts", "method"]))


def one_grouped(rng, n_groups, size, counts, rho):
    """The groups' effects have a variance of 0.5, and are correlated at 0.8."""
    groups = np.repeat(np.arange(n_groups), size)
    shared = common.gaussian(rng, np.zeros(10), 0.4 + 0.1 * np.eye(10), n_groups)[groups]
    table = simulated(rng, rho + (1 - rho) * np.eye(10), len(groups), counts, shared)
    table = pln_cl.PLN(*table, groups=groups, block_size=1).fit().pair_tests().dropna()
    return {
        "mean estimate": table["corr"].mean(),
        "at 0.05": (table["pvalue"] < 0.05).mean(),
        "at 0.001": (table["pvalue"] < 0.001).mean(),
        "covered": ((table["lower"] <= rho) & (rho <= table["upper"])).mean(),
    }


def grouped(options):
    settings = {
        f"{n_groups} of {size}, {label}, {rho}": dict(
            n_groups=n_groups, size=size, counts=c, rho=rho
        )
        for n_groups, size in ((8, 15), (40, 2))
        for label, c in COUNTS.items()
        for rho in (0, 0.5)
    }
    common.report(
        "pairs_grouped", mean_percentages(one_grouped, options.tables, options, settings), 2
    )


DESIGNS = {  # the random term, the groups, and the sites in each
    "40 groups of 2": ("(1 | group)", 40, 2),
    "20 groups of 5": ("(1 | group)", 20, 5),
    "slopes, 20 of 5": ("(1 + time | group)", 20, 5),
    "100 dates": ("temporal(time)", 1, 100),
}


def one_term(rng, design, counts, within, between):
    """Each of the term's effects has a variance of 0.5. A series has a range of 10 dates."""
    term, n_groups, size = DESIGNS[design]
    group, time = np.divmod(np.arange(n_groups * size), size)
    effects = common.gaussian(rng, np.zeros(10), (between + (1 - between) * np.eye(10)) / 2, 100)
    shared = effects[group]
    if "temporal" in term:
        shared = np.linalg.cholesky(np.exp(-abs(time - time[:, None]) / 10)) @ effects
    elif "time" in term:
        shared = shared + effects[n_groups + group] * (time[:, None] - 2) / 2
    y, exog = simulated(rng, within + (1 - within) * np.eye(10), len(group), counts, shared)
    data, start = {"y": y, "x": exog[:, 1], "group": group, "time": time}, perf_counter()
    results = pln_cl.PLN.from_formula(f"y ~ x + {term}", data, block_size=2).fit(n_threads=1)
    seconds, table = perf_counter() - start, results.corr_table().dropna()
    tests = results.pair_tests().loc[table.index]
    varies = results._fit.spec.layout.own(results._fit.theta).random.any(axis=1)
    of_term = results._fit.solution.extras["term_corr"][0][np.triu(np.outer(varies, varies), 1)]
    errors = {
        "corr_table": table["coef"] - within,
        "pair_tests": tests["corr"] - within,
        "term": pd.Series(of_term - between),
    }
    return {
        **{f"{name} bias": error.mean() for name, error in errors.items()},
        **{f"{name} rmse": (error**2).mean() for name, error in errors.items()},
        "corr_table rejected": (table["pvalue"] < 0.05).mean(),
        "pair_tests rejected": (tests["pvalue"] < 0.05).mean(),
        "covered": ((table["lower"] <= within) & (within <= table["upper"])).mean(),
        "difference": (table["coef"] - tests["corr"]).abs().median(),
        "seconds": seconds / 100,
    }


def terms(options):
    settings = {
        f"{design}, {label}, {within}, {between}": dict(
            design=design, counts=counts, within=within, between=between
        )
        for design in DESIGNS
        for label, counts in COUNTS.items()
        for within, between in ((0, 0.8), (0.5, 0))
    }
    table = mean_percentages(one_term, options.tables // 3, options, settings)
    squares = table.filter(like="rmse")
    common.report("pairs_terms", table.assign(**10 * np.sqrt(squares)), 2)


def graph(rng, kind, p=30):
    """Return which species are joined, and correlations whose partial ones follow that."""
    row, column = np.indices((p, p))
    joined = {
        "chain": column == row + 1,
        "hub": (row % 6 == 0) & (column // 6 == row // 6),
        "random": rng.random((p, p)) < 2 / p,
    }[kind] & (row < column)
    signed = joined * rng.choice([-1, -1, 1], (p, p))
    signed = signed + signed.T
    cov = np.linalg.inv(signed + (0.3 - np.linalg.eigvalsh(signed)[0]) * np.eye(p))
    return joined[np.triu_indices(p, 1)], cov / np.sqrt(np.outer(np.diag(cov), np.diag(cov)))


def one_network(rng, kind, n):
    true, corr = graph(rng, kind)
    counts, exog = simulated(rng, corr, n, (-1.5, 3))
    results, pairs = pln_cl.PLN(counts, exog, block_size=1).fit(), np.triu_indices(len(corr), 1)
    found = results.network().partial_corr.to_numpy()[pairs] != 0

    logs = np.log(counts + 0.5)
    logs -= logs.mean(axis=1, keepdims=True)
    ratios = np.corrcoef((logs - exog @ np.linalg.lstsq(exog, logs, rcond=None)[0]).T)
    penalties = 0.08, 0.12, 0.18, 0.27, 0.4
    ours = sum(abs(results.network(x).partial_corr.to_numpy()) for x in penalties)
    theirs = sum(abs(graphical_lasso(ratios, x, enet_tol=1e-6)[1]) for x in penalties)
    return {
        "false share": (found & ~true).sum() / max(found.sum(), 1),
        "edges found": found[true].mean(),
        "ranking": average_precision_score(true, ours[pairs]),
        "ranking by log-ratios": average_precision_score(true, theirs[pairs]),
    }


def network(options):
    settings = {
        f"{kind}, n = {n}": {"kind": kind, "n": n}
        for kind in ("chain", "hub", "random")
        for n in (100, 300)
    }
    common.report(
        "pairs_network", mean_percentages(one_network, options.tables // 4, options, settings)
    )


PARTS = {part.__name__: part for part in (level, coverage, power, grouped, terms, network)}

if __name__ == "__main__":
    options = common.arguments(__doc__, 100, list(PARTS))
    for name in options.only:
        PARTS[name](options)
