"""The level and coverage of trait_test, and the accuracy of variance_partition.

The folder that PLN_CL_DATA names must hold barents.rda and ants.csv (mvabund's antTraits: five
habitat variables, ``reads``, then the species).
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import BARENTS, RICH, SPARSE, arguments, barents, gaussian, replicate, report

from pln_cl import PLN


def real_models():
    ants = pd.read_csv(Path(os.environ["PLN_CL_DATA"], "ants.csv"))
    formula = f"{ants.columns[6]}:{ants.columns[-1]} ~ {' + '.join(ants.columns[:5])}"
    return {"ants": (formula, ants), "Barents": (BARENTS, barents())}


def random_traits(res, rng, n_traits):
    """Return the percentage of random traits that are rejected: overall, and the terms' range."""
    species = res.model.species
    traits = rng.normal(size=(n_traits, len(species)))
    tests = [res.trait_test(pd.Series(trait, species)) for trait in traits]
    rejected = 100 * np.mean([test.pvalue < 0.05 for test in tests], axis=0)
    return {"rejected": rejected.mean(), "least": rejected.min(), "most": rejected.max()}


def level(options):
    rows = {}
    for name, (formula, data) in real_models().items():
        for block_size in ("auto", 1):
            res = PLN.from_formula(formula, data, block_size=block_size).fit()
            rows[name, block_size] = random_traits(res, np.random.default_rng(0), options.tables)
    report("trait_level", pd.DataFrame(rows).T.rename_axis(["table", "block_size"]))


def counts_from(rng, mean, loadings):
    """Draw a table with one latent factor and variances near 1, without its empty species."""
    sigma = np.outer(loadings, loadings) + 0.5 * np.eye(len(loadings))
    latent = gaussian(rng, np.zeros(len(sigma)), sigma, len(mean))
    counts = pd.DataFrame(rng.poisson(np.exp(mean + latent))).add_prefix("s")
    return counts.loc[:, counts.any()], np.diag(sigma)[counts.any()]


def one_interval(rng, n, p, effect, spread, aligned, block_size):
    """Return whether the interval covers. If ``aligned``, like species also covary."""
    x, trait = rng.normal(size=n), rng.normal(size=p)
    slopes = 0.2 + effect * trait + rng.normal(0, spread, p)
    loadings = 0.7 * (trait if aligned else rng.normal(size=p))
    counts, _ = counts_from(rng, rng.uniform(*RICH, p) + np.outer(x, slopes), loadings)
    res = PLN(counts, pd.DataFrame({"Intercept": 1.0, "x": x}), block_size=block_size).fit()
    row = res.trait_test(pd.Series(trait).add_prefix("s")).iloc[0]
    return {"covered": 100.0 * (row.lower < effect < row.upper), "estimate": row.coef}


def coverage(options):
    rows = {}
    for setting in [
        (30, 40, 0.3, 0.3, False, 1),
        (30, 40, 0.3, 0.0, False, 1),
        (30, 40, 0.3, 0.3, True, 1),
        (30, 40, 0.0, 0.0, True, 1),
        (100, 8, 0.3, 0.3, False, 1),
        (50, 10, 0.3, 0.3, True, "auto"),
    ]:
        named = dict(
            zip(("n", "p", "effect", "spread", "aligned", "block_size"), setting, strict=True)
        )
        n_tables = options.tables // (1 if named["block_size"] == 1 else 2)
        found = replicate(one_interval, n_tables, options.jobs, *setting, **named)
        rows[(*setting, n_tables)] = pd.DataFrame(found).mean()
    report("trait_coverage", pd.DataFrame(rows).T.rename_axis([*named, "tables"]), 3)


def one_partition(rng, n, intercepts, correlation):
    """Return the mean shares of 30 species, of which none responds to ``useless``."""
    x, other = rng.normal(size=(2, n))
    useless = correlation * x + np.sqrt(1 - correlation**2) * other
    slopes = rng.normal(0, 0.7, 30)
    mean = rng.uniform(*intercepts, 30) + np.outer(x, slopes)
    counts, variances = counts_from(rng, mean, rng.normal(0, 0.7, 30))
    explained = pd.Series(slopes**2 * x.var()).add_prefix("s")[counts.columns]
    exog = pd.DataFrame({"Intercept": 1.0, "x": x, "useless": useless})
    res = PLN(counts, exog, block_size=1).fit()
    shares, plain = res.variance_partition(), res.coef.T**2 * exog.var(ddof=0)
    return {
        "x, true": (explained / (explained + variances)).mean(),
        "x": shares.x.mean(),
        "useless": shares.useless.mean(),
        "useless, uncorrected": (plain.useless / (plain.sum(axis=1) + res.variances)).mean(),
    }


def partition(options):
    rows = {}
    for n, counts, correlation in [
        (30, "rich", 0.0),
        (30, "sparse", 0.0),
        (30, "rich", 0.7),
        (100, "rich", 0.0),
    ]:
        intercepts = {"rich": RICH, "sparse": SPARSE}[counts]
        setting = {"n": n, "intercepts": intercepts, "correlation": correlation}
        found = replicate(one_partition, options.tables // 5, options.jobs, setting, **setting)
        rows[n, counts, correlation] = 100 * pd.DataFrame(found).mean()
    report("partition", pd.DataFrame(rows).T.rename_axis(["sites", "counts", "correlation"]))


if __name__ == "__main__":
    parts = {"level": level, "coverage": coverage, "partition": partition}
    options = arguments(__doc__, 800, list(parts))
    warnings.simplefilter("ignore")
    for part in options.only:
        parts[part](options)
