"""Pooled variances with three or five samples a group: level and power on published studies."""

import os
import warnings
from pathlib import Path

import common
import discoveries
import numpy as np
import pandas as pd
import peers

from pln_cl import PLN


def alone(counts, x):
    tests = peers.fit(counts, x, compositional=True, pool_variances=False).species_tests()
    return tests[["shrunk", "pvalue"]].to_numpy().T


OURS = {"pooled": peers.ours, "not pooled": alone}


def one_table(rng, name, size, n_taxa, share, least, methods):
    """Split some samples at random, and thin a share of the taxa to a tenth in one group.

    The taxa are among those found in ``least`` of the samples.
    """
    counts = common.two_groups(name)[0]
    counts, x = counts[rng.permutation(len(counts))[: 2 * size]], np.arange(2 * size) % 2
    counts = counts[:, rng.permutation(np.flatnonzero((counts > 0).sum(axis=0) >= least))[:n_taxa]]
    commoner = np.argsort(-(counts > 0).sum(axis=0), kind="stable")[: counts.shape[1] // 2]
    chosen = rng.permutation(commoner)[: round(share * counts.shape[1])]
    changed = np.isin(np.arange(counts.shape[1]), chosen)
    counts = rng.binomial(counts, np.where(np.outer(x, changed), 0.1, 1))
    if counts.shape[1] < 10:
        return None
    sites, taxa = counts.any(axis=1), counts.any(axis=0)
    rows, changed = {}, changed[taxa]
    for method, _, pvalues, found in peers.run(methods, counts[np.ix_(sites, taxa)], x[sites]):
        rows[method] = {
            "unchanged, at 0.05": (pvalues[~changed] < 0.05).mean(),
            "at 0.001": (pvalues[~changed] < 0.001).mean(),
            "any false discovery": found[~changed].any(),
        }
        if changed.any():
            rows[method]["changed, at 0.05"] = (pvalues[changed] < 0.05).mean()
            rows[method]["at a true 5%"] = (
                pvalues[changed] < np.quantile(pvalues[~changed], 0.05)
            ).mean()
    return pd.DataFrame(rows).T.astype(float)


def measure(label, options, n_tables, methods, *settings):
    rows = {}
    for size, n_taxa, share, least in settings:
        setting = {"size": size, "n_taxa": n_taxa, "share": share, "least": least}
        setting["methods"] = methods
        tables = discoveries.runs(one_table, n_tables, options, discoveries.STUDIES, **setting)
        rows[f"{size} a group, {n_taxa} taxa in {least}"] = discoveries.percentages(tables)
    common.report(f"pooling_{label}", pd.concat(rows, names=["setting", "method"]), 2)


def haber():
    data = pd.read_csv(next(Path(os.environ["PLN_CL_DATA"]).parent.rglob("haber_counts.csv")))
    data.insert(0, "condition", data.pop("Mouse").str.rpartition("_")[0])
    tables = {"all ten": data, "six": data[data["condition"].isin(["Control", "Salm"])]}
    rows = {}
    for (name, mice), pools in ((x, y) for x in tables.items() for y in (True, False)):
        model = PLN.from_formula("Endocrine:Tuft ~ condition", mice, compositional=True)
        tests = model.fit(pool_variances=pools).species_contrasts("condition")
        rows[name, pools] = tests.loc[("Salm vs Control", "Enterocyte"), ["coef", "pvalue"]]
    common.report(
        "pooling_haber", pd.DataFrame(rows).T.astype(float).rename_axis(["mice", "pooled"]), 4
    )


if __name__ == "__main__":
    options = common.arguments(__doc__, 10)
    warnings.simplefilter("ignore")
    haber()
    shuffles = (
        (2, 400, 0, 1),
        (3, 400, 0, 1),
        (5, 400, 0, 1),
        (3, 400, 0, 5),
        (5, 400, 0, 9),
        (3, 20, 0, 5),
    )
    measure("shuffled", options, options.tables, OURS, *shuffles)
    measure(
        "thinned",
        options,
        options.tables // 2,
        OURS | {"voom": peers.voom},
        (3, 400, 0.1, 1),
        (3, 400, 0.1, 5),
    )
