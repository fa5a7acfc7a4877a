"""Repeat the paper's analysis of the Barents Sea fish, with 7 and with 30 species."""

import warnings

import numpy as np
import pandas as pd
from common import BARENTS, COVARIATES, arguments, barents, report, save_figure
from matplotlib import pyplot
from statsmodels.stats.multitest import multipletests

from pln_cl import PLN, select_terms


def fit_methods(formula, fish, sizes):
    fits = {
        "FL" if k == "full" else f"CL{k}": PLN.from_formula(formula, fish, block_size=k).fit(
            disp=False
        )
        for k in sizes
    }
    model = PLN.from_formula(formula, fish)
    return fits | {"VEM": model.fit(method="vem", cov_type="variational", disp=False)}


def compare(fits, name):
    """Set each method beside the first, in the first's standard errors."""
    reference, rows = next(iter(fits.values())), {}
    n_coef = reference.coef.size
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 4), layout="constrained")
    for (method, results), marker in zip(fits.items(), "*D+^xo", strict=False):
        distance = ((results.params - reference.params) / reference.bse).abs()
        lower, upper = reference.conf_int().to_numpy().T
        outside = (results.params < lower) | (results.params > upper)
        rows[method] = {
            "iterations": str(results.mle_retvals["iterations"]),
            "median ESS": results.ess.stack().median(),
            "B: median distance": distance[:n_coef].median(),
            "Σ: median distance": distance[n_coef:].median(),
            "B outside": str(outside[:n_coef].sum()),
            "Σ outside": str(outside[n_coef:].sum()),
            "SE ratio": (results.bse / reference.bse)[:n_coef].median(),
        }
        panels = (
            [r.params[:n_coef] for r in (reference, results)],
            [r.params[n_coef:] for r in (reference, results)],
            [r.bse[:n_coef] ** 2 for r in (reference, results)],
        )
        for ax, (x, y) in zip(axes, panels, strict=True):
            ax.plot(x, y, marker, fillstyle="none", markersize=4, label=method)
    for ax, title in zip(
        axes, ("Coefficients", "Covariances", "Variances of the coefficients"), strict=True
    ):
        ax.set(title=title, xlabel=next(iter(fits)))
    axes[2].set(xscale="log", yscale="log")
    axes[0].legend()
    save_figure(figure, name)
    report(name, pd.DataFrame.from_dict(rows, orient="index").rename_axis("method"), 2)


def significant(fits):
    cl5, vem = fits["CL5"], fits["VEM"]
    variants = {
        "CL5, sandwich": cl5.get_robustcov_results("sandwich"),
        "CL5, model": cl5,
        "VEM": vem,
        "jackknife": vem.get_robustcov_results("jackknife", n_jobs=options.jobs),
    }

    def count(pvalues):
        return f"{(pvalues < 0.05).sum()} ({multipletests(pvalues, method='fdr_bh')[0].sum()})"

    rows = {
        name: {
            "coefficients of 150": count(results.coef_table().pvalue),
            "slopes of 120": count(results.coef_table(intercept=False).pvalue),
            "covariances of 435": count(results.pvalues.filter(like="cov("))
            if "CL" in name
            else "",
            "correlations of 435": count(results.corr_table().pvalue) if "CL" in name else "",
        }
        for name, results in variants.items()
    }
    report("significant", pd.DataFrame.from_dict(rows, orient="index").rename_axis("method"))
    save_figure(variants["CL5, sandwich"].plot_coef(), "barents_coefficients")
    save_figure(variants["CL5, sandwich"].plot_corr(), "barents_correlations")


def selection(fish):
    columns = {}
    for k in (5, 7):
        found = select_terms(
            BARENTS, fish, block_size=k, cov_type="sandwich", n_jobs=options.jobs, disp=False
        )
        save_figure(found.plot(), f"selection_{k}")
        table = found.table.set_index(found.table.terms.map(" + ".join).replace("", "1"))
        columns |= {
            f"CL{k} dimension": table.effective_dim,
            f"CL{k} BIC": table.cl_bic - table.cl_bic.max(),
        }
    report("selection", pd.DataFrame(columns).sort_values("CL5 BIC", ascending=False), 0)


if __name__ == "__main__":
    options = arguments(__doc__, None)
    warnings.simplefilter("ignore")
    fish = barents()
    abundant = fish.loc[:, "Re_hi":].sum().nlargest(7).index
    seven = " + ".join(abundant) + " ~ " + " + ".join(COVARIATES)
    fits = fit_methods(seven, fish, ["full", 2, 3, 5])
    fits["FL, plain EM"] = fits["FL"].model.fit(method="isem-plain", maxiter=300, disp=False)
    print("The plain EM converged:", fits["FL, plain EM"].converged)
    save_figure(fits["FL, plain EM"].plot_convergence(), "barents_7_plain")
    compare(fits, "barents_7")
    ratio = fits["FL"].get_robustcov_results().bse / fits["CL5"].get_robustcov_results().bse
    print(f"With the paper's errors, FL's are {np.median(ratio[:35]):.2f} times CL5's.")

    fits = fit_methods(BARENTS, fish, [5, 3, 7, "full"])
    compare(fits, "barents_30")
    significant(fits)
    selection(fish)
