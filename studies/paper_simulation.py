"""Repeat the paper's simulation: are the standardised estimates standard normal?

As in the paper, n = 100 and d = 3, and the design and parameters are fixed for each p.
"""

import time

import numpy as np
import pandas as pd
from common import Truth, arguments, replicate, report, save_figure
from matplotlib import pyplot
from scipy import stats

from pln_cl import PLN

METHODS = {
    5: ["FL", "CL2", "CL3", "VEM", "JK"],  # CL5 and CL7 are FL
    10: ["FL", "CL2", "CL3", "CL5", "CL7", "VEM", "JK"],
    30: ["FL", "CL2", "CL3", "CL5", "CL7", "VEM", "JK"],
    50: ["CL5"],
}
COLOURS = {"default": "#2166ac", "paper": "#b2182b"}
VARIATIONAL = {"VEM": "variational", "JK": "jackknife"}


def fit_all(rng, truth, methods):
    """Return each method's estimates, with the paper's errors and with the default ones."""
    counts, rows = truth.counts(rng), []
    for method in methods:
        start = time.perf_counter()
        model = PLN(counts, truth.exog, block_size=int(method[2]) if "CL" in method else "full")
        if method in VARIATIONAL:
            results = model.fit(method="vem", cov_type=VARIATIONAL[method], n_threads=1, disp=False)
            errors = {"paper": results.coef_table().se}
        else:
            results = model.fit(n_threads=1, disp=False)
            errors = {"default": results.coef_table().se}
        cost = {
            "seconds": time.perf_counter() - start,
            "iterations": results.mle_retvals["iterations"],
            "blocks": len(model.blocks),
        }
        if method not in VARIATIONAL and (method != "FL" or len(results.params) < 100):
            errors["paper"] = results.get_robustcov_results("sandwich").coef_table().se
        error = (results.coef.to_numpy() - truth.coef).T.ravel()
        for kind, se in errors.items():
            values = {"z": error / se.to_numpy(), "variance": se.to_numpy() ** 2}
            rows.append(pd.DataFrame({"method": method, "errors": kind} | values | cost))
    return pd.concat(rows).rename_axis("coefficient").reset_index()


def plot_ks(pvalues):
    figure, axes = pyplot.subplots(2, 4, figsize=(13, 6), sharey=True, layout="constrained")
    for row, kind in zip(axes, ("paper", "default"), strict=True):
        for ax, p in zip(row, METHODS, strict=True):
            groups = {m: v.to_numpy() for m, v in pvalues[p][kind].groupby("method", sort=False)}
            ax.boxplot([np.maximum(v, 1e-12) for v in groups.values()], tick_labels=list(groups))
            ax.axhline(0.05 / (3 * p), color="#b2182b", linestyle=":")
            ax.set(yscale="log", title=f"p = {p}, {kind} errors")
        row[0].set_ylabel("Kolmogorov–Smirnov p-value")
    return figure


def plot_qq(found, p):
    """Draw the second species' three coefficients, with pointwise 95% bounds."""
    methods = METHODS[p]
    figure, axes = pyplot.subplots(
        3, len(methods), figsize=(2 * len(methods) + 1, 6), squeeze=False, layout="constrained"
    )
    for column, method in zip(axes.T, methods, strict=True):
        column[0].set_title(method)
        for ax, coefficient in zip(column, (3, 4, 5), strict=True):
            chosen = found[
                (found.p == p) & (found.method == method) & (found.coefficient == coefficient)
            ]
            for kind, part in chosen.groupby("errors"):
                m = np.arange(1, len(part) + 1)
                x, *bounds = stats.norm.ppf(stats.beta.ppf([[0.5], [0.025], [0.975]], m, m[::-1]))
                ax.plot(x, np.sort(part.z), ".", markersize=3, label=kind, color=COLOURS[kind])
            ax.fill_between(x, *bounds, color="0.88")
    figure.legend(
        *axes[0, min(1, len(methods) - 1)].get_legend_handles_labels(),
        title="errors",
        loc="outside right",
    )
    return figure


if __name__ == "__main__":
    options = arguments(__doc__, 100)
    parts = []
    for p, methods in METHODS.items():
        truth = Truth.draw(np.random.default_rng(p), 100, p)
        tables = replicate(fit_all, options.tables, options.jobs, p, truth=truth, methods=methods)
        parts.append(pd.concat(tables).assign(p=p))
    found = pd.concat(parts)

    keys = ["p", "errors", "method"]
    by_coefficient = found.groupby([*keys, "coefficient"], sort=False)
    pvalues = by_coefficient.z.apply(lambda z: stats.kstest(z, "norm").pvalue)
    normality = pd.DataFrame(
        {
            "median KS p": pvalues.groupby(keys, sort=False).median(),
            "rejected": pvalues.groupby(keys, sort=False).apply(
                lambda v: str((v < 0.05 / len(v)).sum())
            ),
            "sd of z": found.groupby(keys, sort=False).z.std(),
        }
    )
    report("normality", normality.unstack("errors"), 2)
    variance = by_coefficient.variance.mean()[30]["paper"].unstack("method").filter(like="CL")
    report("variance_ratios", variance.div(variance.CL5, axis=0).quantile([0.05, 0.5, 0.95]), 3)
    report(
        "costs",
        found.groupby(["p", "method"], sort=False)[["seconds", "iterations", "blocks"]].mean(),
        2,
    )
    save_figure(plot_ks(pvalues), "ks")
    for p in METHODS:
        save_figure(plot_qq(found, p), f"qq_{p}")
