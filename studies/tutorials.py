"""Shares with an assumed total, and the coverage of the optima's intervals."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import arguments, mean_percentages, report

import pln_cl

RIGHT = "diagnosis + diagnosis:dysbiosis + antibiotics + (1 | subject)"
CROHN = "dysbiosis_CD vs none | diagnosis = CD"


def dysbiosis(total):
    data = pln_cl.read_table(Path(os.environ["PLN_CL_DATA"], "hmp2_shares.csv.gz"), totals=total)
    formula = f"Phocaeicola_vulgatus:Gemmiger_formicilis ~ {RIGHT}"
    results = pln_cl.PLN.from_formula(formula, data, compositional=True).fit()
    asked = {"term": "dysbiosis", "by": "diagnosis", "reference": "none"}
    parts = (None, "presence", "abundance")
    return [results.species_contrasts(**asked, part=part).loc[CROHN] for part in parts]


def totals():
    found = {total: dysbiosis(total) for total in ("reads", 1e6, 1e5, 1e4)}
    rows, true = {}, found["reads"][0].query("pvalue_adj < 0.05")
    for total, (whole, *parts) in found.items():
        clear = whole.query("pvalue_adj < 0.05")
        signs = np.sign(clear["coef"]).reindex(true.index) == np.sign(true["coef"])
        ratios = [
            np.exp(x.query("pvalue_adj < 0.05")["coef"].abs().median()) for x in (whole, *parts)
        ]
        rows[total] = [len(clear), signs.sum(), *ratios, 100 * whole["presence_b"].mean()]
    names = ["discoveries", "as with the reads", "fold", "odds", "where present", "presence, %"]
    report("totals", pd.DataFrame(rows, names).T)


def covers(rng, n, height, shape, right):
    x, optima = rng.uniform(0, 10, n), rng.uniform(3, 7, 50)
    gaps = x[:, None] - optima
    widths = np.where(gaps < 0, 1.2, 3) if shape == "lopsided" else 2
    logs = height - (gaps / widths) ** 2 / 2 + rng.normal(0, 0.8, gaps.shape)
    data = {"counts": pd.DataFrame(rng.poisson(np.exp(logs))), "x": x}
    results = pln_cl.PLN.from_formula(f"counts ~ {right}", data, block_size=1, exposure=1).fit()
    found = results.species_optima("x").assign(true=optima).dropna()
    return {
        "has a peak": len(found) / len(optima),
        "closed": np.isfinite(found["upper"] - found["lower"]).sum() / len(optima),
        "covers": found["true"].between(found["lower"], found["upper"]).mean(),
    }


if __name__ == "__main__":
    options = arguments(__doc__, 20)
    warnings.simplefilter("ignore", pln_cl.exceptions.PLNWarning)
    settings = {
        f"{shape}, {right}, {n} sites, top {np.exp(height):.0f}": {
            "n": n,
            "height": height,
            "shape": shape,
            "right": right,
        }
        for shape in ("bell", "lopsided")
        for right in ("x + I(x**2)", "bs(x, df=5)")
        for n, height in ((30, 3), (100, 3), (100, 0))
    }
    report("optima", mean_percentages(covers, options.tables, options, settings))
    totals()
