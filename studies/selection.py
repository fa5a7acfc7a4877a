"""How often the information criteria keep a column of noise, and which real terms they choose.

It needs spider.csv, ants.csv and beetles.csv.gz in the folder that PLN_CL_DATA names.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import COVARIATES, arguments, barents, mean_percentages, report

from pln_cl import PLN, select_terms

FILES = {"spider": "spider.csv", "ants": "ants.csv", "beetles": "beetles.csv.gz"}
TERMS = {
    "spider": ["soil_dry", "reflection", "moss", "herb_layer", "bare_sand", "fallen_leaves"],
    "ants": ["bare_ground", "canopy_cover", "shrub_cover", "volume_lying_cwd", "feral_mammal_dung"],
    "beetles": ["management", "moisture", "pH", "elevation"],
    "Barents": COVARIATES,
}
FIRST_SPECIES = {
    "spider": "Alopacce",
    "ants": "Amblyopone_australis",
    "beetles": "otu1",
    "Barents": "Re_hi",
}


def table(name):
    """Return a table's covariates and counts."""
    if name == "Barents":
        data = barents()
    else:
        data = pd.read_csv(Path(os.environ["PLN_CL_DATA"], FILES[name]))
    return data[TERMS[name]], data.loc[:, FIRST_SPECIES[name] :]


def nested_fits(rng, name, n, n_terms, grouped=False, n_species=None, **options):
    """Fit up to n random sites with the first covariates, without and with a column of noise."""
    exog, counts = table(name)
    sites = np.sort(rng.permutation(len(counts))[:n])
    exog, counts = exog.iloc[sites, :n_terms].assign(const=1.0), counts.iloc[sites, :n_species]
    counts = counts.loc[:, counts.any()]
    if grouped:
        options["groups"] = np.arange(len(sites)) // 3
    designs = exog, exog.assign(noise=rng.normal(size=len(sites)))
    return [PLN(counts, design, **options).fit(disp=False) for design in designs]


def kept(small, large, prefix=""):
    return {f"{prefix}CL-BIC": large.cl_bic > small.cl_bic, f"{prefix}AIC": large.aic < small.aic}


def joint(rng, **setting):
    small, large = fits = nested_fits(rng, **setting)
    found = kept(*fits) | {"compare_lr_test": large.compare_lr_test(small).pvalue < 0.05}
    if "n_species" in setting:  # one block has no sandwich with so few sites
        return found
    return found | kept(*(fit.get_robustcov_results("sandwich") for fit in fits), "the paper's ")


def alone(rng, **setting):
    found = kept(*nested_fits(rng, block_size=1, **setting), "alone, ")
    return found | kept(*nested_fits(rng, grouped=True, block_size=1, **setting), "groups, ")


def settings(n, n_terms, names=TERMS):
    return {
        f"{name}, {n} sites, {min(n_terms, len(TERMS[name]))} covariates": {
            "name": name,
            "n": n,
            "n_terms": n_terms,
        }
        for name in names
    }


def chosen(name, n_jobs):
    exog, counts = table(name)
    formula = f"{counts.columns[0]}:{counts.columns[-1]} ~ " + " + ".join(exog)
    found = select_terms(formula, exog.join(counts), n_jobs=n_jobs, disp=False).table
    by_aic = found.sort_values("cl_aic", ascending=False)
    return {
        "CL-BIC": " + ".join(found.terms[0]) or "none",
        "lead": found.cl_bic[0] - found.cl_bic[1],
        "AIC": " + ".join(by_aic.terms.iloc[0]) or "none",
    }


PARTS = {
    "noise": (joint, settings(30, 2)),
    "crowded": (joint, settings(30, 6, ["spider", "ants", "Barents"])),
    "larger": (joint, settings(45, 2, ["Barents"]) | settings(89, 2, ["Barents"])),
    "blocks": (
        joint,
        {
            f"blocks of {k}": {"name": "spider", "n": 30, "n_terms": 6, "block_size": k}
            for k in (2, 3)
        }
        | {"one block": {"name": "spider", "n": 30, "n_terms": 4, "n_species": 6}},
    ),
    "alone": (alone, settings(30, 2)),
    "alone_crowded": (alone, settings(30, 6, ["spider", "Barents"])),
}

if __name__ == "__main__":
    options = arguments(__doc__, 40, ["real", *PARTS])
    warnings.simplefilter("ignore")
    for part in options.only:
        if part == "real":
            rows = {name: chosen(name, options.jobs) for name in ("spider", "ants", "Barents")}
            found = pd.DataFrame.from_dict(rows, orient="index").rename_axis("table")
        else:
            function, own = PARTS[part]
            found = mean_percentages(function, options.tables, options, own)
        report(f"selection_{part}", found)
