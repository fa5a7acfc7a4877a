"""Measure the coverage of the intervals, and the level and power of the tests, in percent."""

import numpy as np
import pandas as pd
from common import BARENTS, RICH, SPARSE, Truth, arguments, barents, replicate, report

from pln_cl import PLN, datasets, simulate
from pln_cl.datasets import load_oaks

QUIET = {"n_threads": 1, "disp": False}
COUNTS = {"rich": RICH, "sparse": SPARSE}


def null_truth(rng, n, p, counts="rich"):
    """Return a truth in which x2 affects no species."""
    truth = Truth.draw(rng, n, p, COUNTS[counts])
    truth.coef[2] = 0
    return truth


def coverage(results, truth):
    """Return the share of each kind of interval that covers, among those that exist."""
    lower, upper = results.conf_int().to_numpy().T
    covered = pd.Series((lower <= truth.params) & (truth.params <= upper), results.params.index)
    covered = covered[~np.isnan(lower)]
    kinds = {"slopes": ":x", "intercepts": ":Intercept", "variances": "var(", "covariances": "cov("}
    found = {
        k: covered[covered.index.str.contains(s, regex=False)].mean() for k, s in kinds.items()
    }
    sd, table = np.sqrt(np.diag(truth.sigma)), results.corr_table()
    corr = (truth.sigma / np.outer(sd, sd))[np.triu_indices(len(sd), 1)]
    found["correlations"] = ((table.lower <= corr) & (corr <= table.upper))[table.se > 0].mean()
    return found


def rejects(results, term="x2"):
    return results.wald_test_terms().table.pvalue[term] < 0.05


def one_table(rng, n, p, counts, block_size):
    truth = null_truth(rng, n, p, counts)
    results = PLN(truth.counts(rng), truth.exog, block_size=block_size).fit(**QUIET)
    found = coverage(results, truth) | {"joint test": rejects(results)}
    if block_size == "auto" or n == 100:
        found["sandwich slopes"] = coverage(results.get_robustcov_results(), truth)["slopes"]
    return found | {"converged": results.converged}


def intervals(run):
    grid = [(n, p, c, "auto") for n in (100, 50) for p in (10, 30) for c in COUNTS]
    grid += [(100, 10, "rich", "full"), (100, 10, "sparse", "full"), (50, 10, "rich", "full")]
    return run(one_table, ["n", "p", "counts", "block_size"], grid)


def joint_table(rng, n, p, counts, x2):
    truth = null_truth(rng, n, p, counts)
    truth.coef[2] = 0.12 * rng.choice([-1, 1], p) * (x2 == "±0.12")
    exog = truth.exog
    if x2 == "null factor":
        exog = exog.drop(columns="x2").assign(
            **{f"x2_{g}": np.arange(n) % 4 == g for g in (1, 2, 3)}
        )
    table = truth.counts(rng)
    results = PLN(table, exog).fit(**QUIET)
    name = "x2" if x2 != "null factor" else "x2_"
    wald = results.wald_test_terms(combine_terms=[name]).table.iloc[-1]
    found = {"Wald": wald.pvalue < 0.05}
    if p == 30 and x2 != "±0.12":
        restricted = PLN(table, exog[["Intercept", "x1"]]).fit(**QUIET)
        found["LR"] = results.compare_lr_test(restricted).pvalue < 0.05
    return found


def joint(run):
    grid = [(100, 30, "rich", x2) for x2 in ("null", "null factor", "±0.12")]
    grid += [(100, 60, "rich", "null"), (50, 60, "rich", "null"), (50, 60, "sparse", "null")]
    grid += [(100, 60, "rich", "±0.12")]
    return run(joint_table, ["n", "p", "counts", "x2"], grid)


def bootstrap_table(rng, n, p, counts):
    truth = null_truth(rng, n, p, counts)
    results = PLN(truth.counts(rng), truth.exog).fit(**QUIET)
    test = results.bootstrap_test("x2", 39, seed=rng, disp=False)
    return {"joint": test.pvalue <= 0.05, "any species": (test.table.pvalue_adj <= 0.05).any()}


def bootstrap(run):
    return run(bootstrap_table, ["n", "p", "counts"], [(50, 10, "sparse")])


def cluster_table(rng, clusters, size, x1):
    """Half of the latent variance is shared within a cluster."""
    truth, groups = null_truth(rng, clusters * size, 10), np.repeat(np.arange(clusters), size)
    if x1 == "between":
        for name in ("x1", "x2"):
            truth.exog[name] = rng.normal(size=clusters)[groups]

    def latent(rng):
        return (truth.latent(rng) + truth.latent(rng, clusters)[groups]) / np.sqrt(2)

    naive = PLN(truth.counts(rng, latent), truth.exog).fit(**QUIET)
    robust = naive.get_robustcov_results("cluster", groups=groups)
    return {
        "cluster: slopes": coverage(robust, truth)["slopes"],
        "cluster: joint test": rejects(robust),
        "model: slopes": coverage(naive, truth)["slopes"],
        "model: joint test": rejects(naive),
    }


def cluster(run):
    grid = [(30, 4, "between"), (30, 4, "within")]
    return run(cluster_table, ["clusters", "size", "x1"], grid)


def wrong_table(rng, fault):
    truth = null_truth(rng, 100, 30)

    def heavy(rng):
        return truth.latent(rng) * np.sqrt(2 / rng.chisquare(4, (100, 1)))

    counts = truth.counts(rng, heavy if fault == "t(4) latent noise" else None)
    if fault == "20% extra zeros":
        counts = counts * (rng.random(counts.shape) > 0.2)
    results = PLN(counts, truth.exog).fit(**QUIET)
    robust = results.get_robustcov_results("cluster", groups=np.arange(100))
    found = coverage(results, truth) | {"joint test": rejects(results)}
    return found | {"covariances, sites as clusters": coverage(robust, truth)["covariances"]}


def wrong_model(run):
    return run(wrong_table, ["fault"], [("20% extra zeros",), ("t(4) latent noise",)])


def real_table(rng, table):
    """Return a formula, its data and the model's options."""
    if table == "Barents":
        return BARENTS, barents(), {}
    # More species than sites: the 48 fungi on 40 leaves, a different 40 each time.
    oaks = datasets.load_oaks().iloc[rng.permutation(116)[:40]]
    fungi = oaks.loc[:, "f_OTU_1":]
    data = {"fungi": fungi.loc[:, fungi.any()], "tree": oaks.tree}
    return "fungi ~ tree", data, {"exposure": oaks.fungal_reads}


def noise_table(rng, table, noise):
    formula, data, options = real_table(rng, table)
    n = len(data["tree" if "tree" in data else "Depth"])
    data["noise"] = rng.normal(size=n) if noise == "normal" else rng.permutation(n) % 3
    term = "noise" if noise == "normal" else "C(noise)"
    results = PLN.from_formula(f"{formula} + {term}", data, **options).fit(**QUIET)
    pvalues = results.coef_table().pvalue.filter(like="noise").dropna()
    return {"by species": (pvalues < 0.05).mean(), "joint test": rejects(results, term)}


def real_noise(run):
    tables, noises = ("Barents", "oaks fungi, 40 leaves"), ("normal", "factor of 3 levels")
    return run(noise_table, ["table", "noise"], [(t, noise) for t in tables for noise in noises])


def independent_table(rng, like, fitted):
    exog, coef, variances = fitted
    counts = simulate(exog, coef, np.diag(variances), seed=rng)
    results = PLN(counts.loc[:, counts.any()], exog).fit(**QUIET)
    table = results.corr_table(adjust="fdr_bh").dropna()
    return {
        "p < 0.05": (table.pvalue < 0.05).mean(),
        "p < 0.01": (table.pvalue < 0.01).mean(),
        "any pair at FDR 5%": (table.pvalue_adj < 0.05).any(),
    }


def independent_species(run):
    """Simulate from the Barents fit with its correlations set to zero."""
    results = PLN.from_formula(BARENTS, barents()).fit()
    fitted = results.model.exog, results.coef.to_numpy(), np.diag(results.sigma)
    return run(independent_table, ["like"], [("Barents",)], fitted=fitted)


def barents_like_table(rng, block_size, fitted):
    exog, coef, sigma = fitted
    counts = simulate(exog, coef, sigma, seed=rng)
    counts = counts.loc[:, counts.any()]
    results = PLN(counts, exog, block_size=block_size).fit(**QUIET)
    table = results.coef_table(intercept=False).dropna()
    truth = pd.DataFrame(coef, results.coef.index, [f"y{j + 1}" for j in range(len(sigma))])
    truth = truth.T.stack().loc[table.index]
    covered = (table.lower <= truth) & (truth <= table.upper)
    n_present = (counts > 0).sum().loc[table.index.get_level_values("species")].to_numpy()
    groups = pd.cut(n_present, [0, 9, 29, 89], labels=["under 10 sites", "10 to 29", "30 or more"])
    return covered.groupby(groups, observed=False).mean().to_dict() | {
        "converged": results.converged
    }


def rare_species(run):
    """Simulate from the Barents fit, and cover the slopes by how many sites hold the species."""
    results = PLN.from_formula(BARENTS, barents()).fit()
    fitted = results.model.exog, results.coef.to_numpy(), results.sigma.to_numpy()
    return run(barents_like_table, ["block_size"], [(5,), ("full",)], fitted=fitted)


def seeds(run):
    """How far the largest standard error over six seeds lies above the smallest, by parameter."""
    oaks = load_oaks()
    models = {
        "Barents": PLN.from_formula(BARENTS, barents()),
        "oaks": PLN.from_formula("f_OTU_1:E_alphitoides ~ tree", oaks, exposure="fungal_reads"),
    }
    rows = {}
    for name, model in models.items():
        fits = [model.fit(seed=seed, disp=False) for seed in range(6)]
        for kind in ("coef", "corr"):
            errors = pd.concat([getattr(fit, f"{kind}_table")()["se"] for fit in fits], axis=1)
            excess = 100 * (errors.max(axis=1) / errors.min(axis=1) - 1)
            rows[name, kind] = excess.quantile([0.5, 0.9, 1])
    return pd.DataFrame(rows).T.rename_axis(["table", "errors"])


PARTS = {
    part.__name__: part
    for part in (
        intervals,
        joint,
        real_noise,
        independent_species,
        rare_species,
        cluster,
        wrong_model,
        bootstrap,
        seeds,
    )
}

if __name__ == "__main__":
    options = arguments(__doc__, 200, list(PARTS))

    def run(function, names, grid, **fixed):
        rows = []
        for values in grid:
            setting = dict(zip(names, values, strict=True)) | fixed
            found = replicate(
                function, options.tables, options.jobs, function.__name__, *values, **setting
            )
            rows.append(100 * pd.DataFrame(found).astype(float).mean())
        return pd.DataFrame(rows, pd.MultiIndex.from_tuples(grid, names=names))

    for name in options.only:
        report(name, PARTS[name](run))
