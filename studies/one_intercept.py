"""Level and power with a random intercept, beside lme4 where R has it.

The mollusk and gingival tables are in the folder that PLN_CL_DATA names.
"""

import os
from pathlib import Path

import common
import numpy as np
import pandas as pd

import pln_cl

N_SPECIES = 20


def real(name):
    return pd.read_csv(Path(os.environ["PLN_CL_DATA"], name))


def fit(counts, x, groups, exposure=None, block_size=1):
    exog = pd.DataFrame({"Intercept": 1.0, "x": np.asarray(x, dtype=float)})
    counts = np.asarray(counts)[:, np.asarray(counts).any(axis=0)]
    return pln_cl.PLN(counts, exog, groups=groups, exposure=exposure, block_size=block_size).fit()


def rejections(results):
    coefs = results.coef_table(intercept=False)["pvalue"].dropna()
    return {
        "species_tests": (results.species_tests()["pvalue"] < 0.05).mean(),
        "coef_table": (coefs < 0.05).mean(),
        "permutation_test": results.permutation_test("x", 199).pvalue <= 0.05,
        "wald_test_terms": results.wald_test_terms().table.loc["x", "pvalue"] < 0.05,
        "converged": results.converged,
    }


def draw(rng, groups, effect=0.0, within=0.3, between=0.3, intercepts=common.RICH):
    """Each level has a variance of 0.5, and one correlation for all pairs."""
    u, z = (
        common.gaussian(rng, np.zeros(N_SPECIES), 0.5 * (c + (1 - c) * np.eye(N_SPECIES)), size)
        for c, size in ((between, groups.max() + 1), (within, len(groups)))
    )
    mu = rng.uniform(*intercepts, N_SPECIES) + np.reshape(effect, (-1, 1))
    return rng.poisson(np.exp(mu + u[groups] + z))


def simulated(rng, n_groups, between):
    groups = np.repeat(np.arange(n_groups), rng.integers(3, 8, n_groups))
    x = (groups if between else np.arange(len(groups))) % 2
    return rejections(fit(draw(rng, groups), x, groups))


def mollusk(rng, kind):
    data = real("mollusk.csv")
    groups = pd.factorize(data["site"])[0]
    x = rng.normal(size=8) if kind == "normal" else rng.permutation(8) % 2
    return rejections(fit(data.loc[:, "Bit":], x[groups], groups, data["duration"].to_numpy()))


def gingival(rng):
    data = real("gingival.csv.gz")
    groups = pd.factorize(data["subject"])[0]
    x = (data["group"] == data["group"][0]) ^ (rng.random(30) < 0.5)[groups]
    counts = data.iloc[:, data.columns.get_loc("reads") + 1 :]
    return rejections(fit(counts, x, groups, data["reads"].to_numpy()))


def levels(options):
    settings = {
        "mollusk, normal between 8 sites": (mollusk, {"kind": "normal"}),
        "mollusk, 4 sites against 4": (mollusk, {"kind": "binary"}),
        "gingival, swapped within 30 pairs": (gingival, {}),
    }
    for n_groups, between in ((6, True), (12, True), (30, True), (6, False)):
        label = f"simulated, {'between' if between else 'within'} {n_groups} groups"
        settings[label] = simulated, {"n_groups": n_groups, "between": between}
    rows = {
        label: pd.DataFrame(common.replicate(f, options.tables, options.jobs, label, **more)).mean()
        for label, (f, more) in settings.items()
    }
    common.report("groups_levels", 100 * pd.DataFrame(rows).T.rename_axis("null term"))


def power(options):
    rows = {}
    for n_groups, size, effect in ((8, 10, 0.4), (30, 2, 0.5)):
        rng, groups = np.random.default_rng(n_groups), np.repeat(np.arange(n_groups), size)
        x, n_tables = np.arange(len(groups)) % 2, max(options.tables // 10, 1)
        critical = np.nan
        for slope in (0, effect):
            counts = np.hstack([draw(rng, groups, slope * x, 0, 0) for _ in range(n_tables)])
            found = {
                "species_tests": (fit(counts, x, groups).species_tests()["pvalue"] < 0.05).mean()
            }
            samples = {"x": x, "group": groups}
            peer = common.mixed_model_in_r("lme4", "x + (1 | group)", "x", samples, counts)
            if (z := (peer["coef"] / peer["se"]).abs()).notna().any():
                critical = z.quantile(0.95) if slope == 0 else critical
                found |= {"glmer": (z > 1.96).mean(), "glmer, at a true 5%": (z > critical).mean()}
            rows[f"{n_groups} groups of {size}", str(slope)] = found
    common.report("groups_power", 100 * pd.DataFrame(rows).T.rename_axis(["design", "slope"]))


PARTS = {part.__name__: part for part in (levels, power)}

if __name__ == "__main__":
    options = common.arguments(__doc__, 200, list(PARTS))
    for name in options.only:
        PARTS[name](options)
