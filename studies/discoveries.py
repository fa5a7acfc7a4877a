"""Level and power on published microbiome tables, beside the usual tests.

The folder of tables is in PLN_CL_DATA; docs/discoveries.md names their sources. Each file has the
covariates, then `reads`, then the counts. PyDESeq2 takes part if it is installed, on fewer tables.
"""

import importlib.util
import os
import warnings
from functools import cache
from pathlib import Path

import common
import numpy as np
import pandas as pd
from scipy import stats

import pln_cl

TABLES = ["ibd", "smokers", "wirbel_crc_fr", "soil"]
HAS_DESEQ = importlib.util.find_spec("pydeseq2") is not None
DESEQ_EVERY = {"whole": 20, "part": 5}  # it is some hundred times slower than the others
N_SITES, N_TAXA = 60, 40


@cache
def load(name):
    data = pd.read_csv(Path(os.environ["PLN_CL_DATA"], f"{name}.csv.gz"))
    counts = data.iloc[:, data.columns.get_loc("reads") + 1 :].to_numpy()
    return counts, data["reads"].to_numpy(float), (data["group"] == data["group"][0]).to_numpy()


def fit(counts, reads, x, block_size=1):
    exog = pd.DataFrame({"Intercept": 1.0, "x": x * 1.0})
    return pln_cl.PLN(counts, exog, exposure=reads, block_size=block_size).fit()


def deseq(counts, x):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    counts, x = counts[counts.any(axis=1)], x[counts.any(axis=1)]  # it refuses an empty sample
    samples = pd.DataFrame({"x": np.where(x, "b", "a")})
    data = DeseqDataSet(
        counts=pd.DataFrame(counts),
        metadata=samples,
        design="~x",
        size_factors_fit_type="poscounts",
        n_cpus=1,
        quiet=True,
    )
    data.deseq2()
    tests = DeseqStats(data, contrast=["x", "b", "a"], n_cpus=1, quiet=True)
    tests.summary()
    return tests.results_df["pvalue"].fillna(1).to_numpy()


def pvalues(results, counts, reads, x, with_deseq):
    """Return each method's p-values by taxon."""
    shares, logs = counts / reads[:, None], np.log(counts + 0.5)
    ratios = logs - logs.mean(axis=1, keepdims=True)
    found = {
        "species_tests": results.species_tests()["pvalue"].to_numpy(),
        "Wilcoxon": stats.mannwhitneyu(shares[x], shares[~x]).pvalue,
        "log-ratios": stats.ttest_ind(ratios[x], ratios[~x]).pvalue,
    }
    return found | ({"PyDESeq2": deseq(counts, x)} if with_deseq and HAS_DESEQ else {})


def discovered(p):
    return stats.false_discovery_control(np.nan_to_num(p, nan=1)) < 0.05


def true_labels(options):
    rows = {}
    for name in TABLES:
        table = load(name)
        (found,) = common.replicate(lambda _, t=table: pvalues(fit(*t), *t, True), 1, 1)
        rows[name] = {method: discovered(p).sum() for method, p in found.items()}
    common.report("discoveries_true", pd.DataFrame(rows).T.rename_axis("table"))


def one_shuffle(rng, name, number):
    counts, reads, x = load(name)
    x = rng.permutation(x)
    results = fit(counts, reads, x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results.species_tests()
    with_deseq = number % (DESEQ_EVERY["whole"] * (2 if name == "soil" else 1)) == 0
    rows = {
        method: {
            "at 0.05": (p < 0.05).mean(),
            "at 0.001": (p < 0.001).mean(),
            "any": discovered(p).any(),
        }
        for method, p in pvalues(results, counts, reads, x, with_deseq).items()
    }
    rows["species_tests"] |= {
        "permutation_test": results.permutation_test("x", 199, seed=rng).pvalue <= 0.05,
        "warned": bool(caught),
    }
    return pd.DataFrame(rows).T.astype(float)


def shuffled(options):
    rows = {name: average(one_shuffle, options, name=name) for name in TABLES}
    common.report("discoveries_shuffled", pd.concat(rows, names=["table", "method"]), 2)


def one_implant(rng, name, number, case):
    """Draw samples and taxa, split the samples at random, and thin some of their reads."""
    counts, reads, _ = load(name)
    sites = rng.choice(len(counts), N_SITES, replace=False)
    common_taxa = np.flatnonzero((counts[sites] > 0).mean(axis=0) >= 0.2)
    counts, reads = (
        counts[np.ix_(sites, rng.choice(common_taxa, N_TAXA, replace=False))],
        reads[sites],
    )
    x, kept = np.arange(N_SITES) < N_SITES // 2, np.ones(counts.shape)
    n_affected, fold = {"few strong": (2, 8), "many weak": (12, 2)}.get(case, (8, 5))
    kept[x, 0:n_affected:2] = kept[~x, 1:n_affected:2] = 1 / fold
    if case == "unequal depth":
        kept[x], reads = kept[x] / 5, reads / np.where(x, 5, 1)
    counts = rng.binomial(counts, kept)
    affected = (np.arange(N_TAXA) < n_affected)[counts.any(axis=0)]
    counts = counts[:, counts.any(axis=0)]
    if case in ("few strong", "many weak"):
        joint = fit(counts, reads, x, "auto")
        wald = joint.wald_test_terms().table.loc["x", "pvalue"]
        found = {"permutation_test": joint.permutation_test("x").pvalue, "wald_test_terms": wald}
        return pd.DataFrame({case: found}).T <= 0.05
    with_deseq = number % DESEQ_EVERY["part"] == 0
    rows = {
        method: {"null": (p[~affected] < 0.05).mean(), "found": discovered(p)[affected].mean()}
        for method, p in pvalues(fit(counts, reads, x), counts, reads, x, with_deseq).items()
    }
    return pd.DataFrame(rows).T


def implanted(options):
    rows = {
        (case, name): average(one_implant, options, name=name, case=case)
        for case in ("equal depth", "unequal depth")
        for name in TABLES
    }
    common.report("discoveries_implanted", pd.concat(rows, names=["case", "table", "method"]))


def joint(options):
    rows = {
        name: pd.concat(
            average(one_implant, options, name=name, case=case)
            for case in ("few strong", "many weak")
        )
        for name in TABLES[:3]
    }
    common.report("discoveries_joint", pd.concat(rows, names=["table", "case"]))


def one_spread(rng, number, log_mean):
    """Twelve sites have a latent sd of 1.3, and 58 have 0.5. No species' centre differs."""
    x = np.arange(70) < 12
    latent = log_mean + rng.normal(size=(70, 40)) * np.where(x, 1.3, 0.5)[:, None]
    results = fit(rng.poisson(np.exp(latent)), None, x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        default = results.species_tests()["pvalue"]
    robust = results.get_robustcov_results("robust").species_tests()["pvalue"]
    row = {
        "model": (default < 0.05).mean(),
        "warned": bool(caught),
        "robust": (robust < 0.05).mean(),
    }
    return pd.DataFrame(row, [f"{np.exp(log_mean):.2g}"]).astype(float)


def spread(options):
    rows = [average(one_spread, options, log_mean=value) for value in (-1, 0, 1, 2, 4)]
    common.report("discoveries_spread", pd.concat(rows).rename_axis("median count"))


def average(function, options, **setting):
    """Return the mean of the function's tables, in per cent."""
    key = function.__name__, *setting.values()
    tables = common.replicate(
        function, options.tables, options.jobs, *key, numbered=True, **setting
    )
    return 100 * pd.concat(tables).groupby(level=0, sort=False).mean()


PARTS = {part.__name__: part for part in (true_labels, shuffled, implanted, joint, spread)}

if __name__ == "__main__":
    options = common.arguments(__doc__, 200, list(PARTS))
    for name in options.only:
        PARTS[name](options)
