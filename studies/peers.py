"""Tests of two groups. Each takes (n, p) counts and a 0/1 group, and returns effects and p-values.

A peer takes part if it is installed: scikit-bio, PyDESeq2, and R with limma and edgeR.
"""

import importlib.util
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pln_cl


def fit(counts, x, pool_variances="auto", **options):
    exog = pd.DataFrame({"Intercept": 1.0, "x": x * 1.0})
    return pln_cl.PLN(counts, exog, **{"block_size": 1} | options).fit(
        pool_variances=pool_variances
    )


def ours(counts, x):
    return fit(counts, x, compositional=True).species_tests()[["shrunk", "pvalue"]].to_numpy().T


def ours_with_totals(counts, x):
    tests = fit(counts, x, exposure=counts.sum(axis=1)).species_tests()
    return tests[["shrunk", "pvalue"]].to_numpy().T


def wilcoxon(counts, x):
    shares = counts / counts.sum(axis=1, keepdims=True)
    found = stats.mannwhitneyu(shares[x == 1], shares[x == 0])
    return found.statistic - x.sum() * (1 - x).sum() / 2, found.pvalue


def log_ratios(counts, x):
    ratios = np.log(counts + 0.5)
    ratios -= ratios.mean(axis=1, keepdims=True)
    return tuple(stats.ttest_ind(ratios[x == 1], ratios[x == 0]))


def ancombc2(counts, x):
    from skbio.stats.composition import ancombc2

    samples = pd.DataFrame({"x": np.where(x, "b", "a")})
    table = ancombc2(pd.DataFrame(counts), samples, "x").result.xs("x[T.b]", level=1)
    return table.iloc[:, 0].to_numpy(float), table["pvalue"].to_numpy(float)


def voom(counts, x):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        pd.DataFrame({"x": x}).join(pd.DataFrame(counts)).to_csv(path, index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("voom.R"), path], check=True)
        return pd.read_csv(path).to_numpy().T


def deseq(counts, x):
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    data = DeseqDataSet(
        counts=pd.DataFrame(counts),
        metadata=pd.DataFrame({"x": np.where(x, "b", "a")}),
        design="~x",
        size_factors_fit_type="poscounts",
        n_cpus=1,
        quiet=True,
    )
    data.deseq2()
    tests = DeseqStats(data, contrast=["x", "b", "a"], n_cpus=1, quiet=True)
    tests.summary()
    return tests.results_df[["log2FoldChange", "pvalue"]].to_numpy().T


OURS = {"compositional=True": ours, "total reads": ours_with_totals}
ALL = OURS | {"Wilcoxon": wilcoxon, "log-ratios": log_ratios}
if importlib.util.find_spec("skbio"):
    ALL["ancombc2"] = ancombc2
if shutil.which("Rscript"):
    ALL["limma-voom"] = voom
if importlib.util.find_spec("pydeseq2"):
    ALL["PyDESeq2"] = deseq


def run(methods, counts, x):
    """Yield each method's name, effects and p-values, and which taxa it discovers."""
    for name, method in methods.items():
        effects, pvalues = method(counts, x)
        pvalues = np.nan_to_num(pvalues, nan=1)
        yield name, effects, pvalues, stats.false_discovery_control(pvalues) < 0.05
