"""Calibrated means on real tables: held-out deviance, agreement with group means, and coverage."""

import os
import tempfile
import warnings
from pathlib import Path

import common
import numpy as np
import pandas as pd
from scipy.special import kl_div

from pln_cl import PLN, Report
from pln_cl._inference.prediction import calibration

READS = {
    "arctic_soil": "pH + som + phosphorus",
    "autism_kang": "group",
    "cd_gevers_ileum": "group",
    "cd_jacobs": "group",
    "cd_vandeputte": "group",
    "crc_baxter": "group + sex",
    "diabimmune": "log(age) + (1 | subject)",
    "gingival": "group + (1 | subject)",
    "ibd": "group",
    "smokers": "group + sex",
    "wirbel_crc_fr": "group",
}


def tables():
    """Yield each name, with its covariates, counts, the formula's right side and the exposure."""
    folder = Path(os.environ["PLN_CL_DATA"])
    for name, right in READS.items():
        samples, counts = common.study(name)
        yield name, samples, pd.DataFrame(counts), right, "reads"
    fish = common.barents()
    yield "Barents", fish, fish.loc[:, "Re_hi":], " + ".join(common.COVARIATES), None
    samples, counts = common.study("beetles")
    yield "beetles", samples, pd.DataFrame(counts), "pH + moisture + elevation + management", None
    for name, first, n_used in (("spider", 6, 3), ("ants", 6, 5)):
        data = pd.read_csv(folder / f"{name}.csv")
        yield name, data, data.iloc[:, first:], " + ".join(data.columns[:n_used]), None


def fit(samples, counts, right, exposure):
    data = samples.to_dict("series") | {"counts": counts}
    return PLN.from_formula(f"counts ~ {right}", data, exposure=exposure, block_size=1).fit()


def held_out(samples, counts, right, exposure):
    units = pd.factorize(samples["subject"] if "|" in right else samples.index)[0]
    folds = np.random.default_rng(0).permutation(units.max() + 1)[units] % 5
    effort, sums = samples[exposure] if exposure else pd.Series(1, samples.index), np.zeros(5)
    for held in (folds == fold for fold in range(5)):
        found = fit(samples[~held], counts[~held], right, exposure)
        old, new = (counts.loc[rows, found.model.species] for rows in (~held, held))
        plain = np.outer(effort[held], old.sum() / effort[~held].sum())
        ours, own = (found.predict(samples[held], which=x) for x in ("calibrated", "mean"))
        sums += [
            np.sum(x.to_numpy())
            for x in (kl_div(new, plain), kl_div(new, ours), own.fillna(0), ours, new)
        ]
    return {
        "total": sums[3] / sums[4],
        "deviance": sums[1] / sums[0],
        'log10 of the total of "mean"': np.log10(sums[2] / sums[4]),
    }


def group_means(samples, counts, depth):
    """Return each group's pooled mean at some depth, and whether a species is in ten samples."""
    groups = samples["group"]
    pooled = counts.groupby(groups).sum().div(samples["reads"].groupby(groups).sum(), axis=0)
    return (pooled * depth).stack(), ((counts > 0).groupby(groups).sum() >= 10).stack()


def near_observed(samples, counts):
    expected, is_common = group_means(samples, counts, samples["reads"].median())
    ratios = (
        fit(samples, counts, "group", "reads").species_means("group")["mean"].to_numpy() / expected
    )
    return 100 * ratios[is_common].between(1 / 1.5, 1.5).mean()


def validation():
    rows = {}
    for name, samples, counts, right, exposure in tables():
        rows[name] = held_out(samples, counts, right, exposure)
        if exposure:
            rows[name]["within 1.5-fold, %"] = near_observed(samples, counts)
    return pd.DataFrame(rows).T.rename_axis("table")


def covered(found, truth, is_common):
    table = found.species_means("group")
    truth, is_common = (x.reindex(table.index) for x in (truth, is_common))
    return (table["lower"].le(truth) & table["upper"].ge(truth))[is_common].mean()


def one_simulated(rng, n, variance, between=0):
    group, plot = np.arange(n) // 4 % 2, np.arange(n) // 4
    logs = rng.normal(1.5, 1.5, 100) + np.outer([0, 1], rng.normal(0, 0.6, 100))
    latent = rng.normal(0, variance**0.5, (n, 100)) + rng.normal(0, between**0.5, (n, 100))[plot]
    reads = rng.lognormal(0, 0.4, n)
    counts = pd.DataFrame(rng.poisson(reads[:, None] * np.exp(logs[group] + latent)))
    samples = pd.DataFrame({"group": np.array(["a", "b"])[group], "plot": plot, "reads": reads})
    truth = np.exp(logs + (variance + between) / 2) * np.median(reads)
    found = fit(samples, counts, "group" + " + (1 | plot)" * bool(between), "reads")
    total = found.community_means("group")
    return {
        "species": covered(
            found, pd.DataFrame(truth, ["a", "b"]).stack(), group_means(samples, counts, 1)[1]
        ),
        "total": (
            total["total_lower"].le(truth.sum(axis=1)) & total["total_upper"].ge(truth.sum(axis=1))
        ).mean(),
    }


def one_subsample(rng):
    samples, counts = common.study("crc_baxter")
    some, counts = samples.groupby("group").sample(15, random_state=rng), pd.DataFrame(counts)
    truth = group_means(samples, counts, some["reads"].median())[0]
    found = fit(some, counts.loc[some.index], "group", "reads")
    return {"species": covered(found, truth, group_means(some, counts.loc[some.index], 1)[1])}


def quoted_sizes(total):
    """Return the report's rows for dysbiosis in Crohn's disease, with shares made into counts."""
    data = pd.read_csv(Path(os.environ["PLN_CL_DATA"]) / "hmp2_shares.csv.gz")
    data = data[data["diagnosis"] == "CD"]
    reads = data["reads"] if total is None else total
    counts = data.iloc[:, 7:].mul(reads, axis=0).round()
    data = data.iloc[:, :7].assign(reads=reads)
    found = fit(data, counts, "dysbiosis + antibiotics + (1 | subject)", "reads")
    with tempfile.TemporaryDirectory() as folder:
        Report(folder).write(found)
        rows = pd.read_csv(Path(folder) / "contrasts.csv")
    rows = rows[rows["term"] == "dysbiosis"].set_index("species")
    rows[["mean_a", "mean_b"]] /= data["reads"].median()
    return rows


def depths():
    few, real = quoted_sizes(100_000).align(quoted_sizes(None), join="inner")
    found = (few["pvalue_adj"] < 0.05) | (real["pvalue_adj"] < 0.05)
    rows = {}
    for name in ("presence_a", "presence_b", "mean_a", "mean_b", "size", "fold_change"):
        a, b = few.loc[found, name], real.loc[found, name]
        agree = ((a / b).between(0.5, 2) | (a == b))[a.notna() & b.notna()]
        rows[name] = {"given at both": len(agree), "within twofold, %": 100 * agree.mean()}
    return pd.DataFrame(rows).T.rename_axis("column")


def constants():
    rows, defaults = {}, (calibration.MEAN_PRIOR, calibration.MOST_VARIATION)
    for prior, most in (defaults, (0.3, 5), (1.2, 5), (0.6, 2), (0.6, np.inf)):
        calibration.MEAN_PRIOR, calibration.MOST_VARIATION = prior, most
        found = validation()
        rows[f"{prior}, {most}"] = {
            "worst deviance": found["deviance"].max(),
            "Barents": found.loc["Barents", "deviance"],
            "worst within 1.5-fold, %": found["within 1.5-fold, %"].min(),
        }
    calibration.MEAN_PRIOR, calibration.MOST_VARIATION = defaults
    return pd.DataFrame(rows).T.rename_axis("prior, cap")


if __name__ == "__main__":
    options = common.arguments(__doc__, 40)
    warnings.simplefilter("ignore")
    common.report("means_validation", validation(), 2)
    settings = {
        f"{n} sites, variance {v}": {"n": n, "variance": v}
        for n, v in ((40, 0.3), (40, 1), (40, 2), (104, 1), (104, 3))
    }
    settings["20 plots of 4, variances 0.5 and 0.5"] = {"n": 80, "variance": 0.5, "between": 0.5}
    simulated = common.mean_percentages(one_simulated, options.tables, options, settings)
    real = common.mean_percentages(one_subsample, options.tables, options, {"30 of crc_baxter": {}})
    common.report("means_coverage", pd.concat([simulated, real]))
    common.report("means_depths", depths())
    common.report("means_constants", constants(), 2)
