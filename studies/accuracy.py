"""How near the fit with random terms comes to glmmTMB's, and to brute-force integration.

glmmTMB's Laplace approximation is a reference for abundant species only. The tables are in the
folder that PLN_CL_DATA names.
"""

import sys
from pathlib import Path

import common
import designs
import numpy as np
import pandas as pd

import pln_cl

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import helpers

N_ABUNDANT = 8


def one_table(rng, design):
    samples, counts = designs.draw(rng, design, False)
    counts = counts[(counts > 4).mean().nlargest(N_ABUNDANT).index]
    counts = counts.loc[:, counts.median() > 4]
    if ":" in design.term:  # glmmTMB needs times of about unit size
        time = samples[name := design.term.split(":")[1]]
        samples[name] = (time - time.mean()) / time.std()
    right = f"{design.fixed} + offset(log(reads)) + {design.random}"
    ours = pln_cl.PLN.from_formula(f"counts ~ {right}", samples, block_size=1).fit()
    peer = common.mixed_model_in_r("glmmTMB", right, design.term, samples, counts)
    return abs(ours.coef.loc[design.term].to_numpy() - peer["coef"]) / peer["se"]


def summarised(distances):
    return {
        "species": str(distances.count()),
        "median": distances.median(),
        "most": distances.max(),
    }


def abundant(options):
    rows = {
        name: summarised(pd.concat(common.replicate(one_table, 1, 1, name, design=design)))
        for name, design in designs.DESIGNS.items()
        if name in ("pregnancy", "diabimmune", "diet", "infants", "twins")
    }
    common.report("accuracy_abundant", pd.DataFrame(rows).T.rename_axis("table"), 3)


def one_rare_species(rng, random):
    data = helpers.cohort(6, 3, intercept=-1.5, slope=0.6, seed=rng.integers(2**32))
    if not data.groupby("treated")["y1"].any().all():
        return np.nan  # no finite estimate
    ours = pln_cl.PLN.from_formula(f"y1 ~ treated + week + {random}", data).fit()
    coef, _ = helpers.brute_force_cohort(ours, random)
    return (abs(ours.params[:3] - coef) / ours.bse[:3])[1:].max()


def rare(options):
    rows = {
        random.replace("|", "\\|"): summarised(
            pd.Series(
                common.replicate(
                    one_rare_species, options.tables, options.jobs, random, random=random
                )
            )
        )
        for random in ("(1 + week | mouse)", "(1 | cage/mouse)", "temporal(week | mouse)")
    }
    common.report("accuracy_rare", pd.DataFrame(rows).T.rename_axis("random terms"), 3)


PARTS = {part.__name__: part for part in (abundant, rare)}

if __name__ == "__main__":
    options = common.arguments(__doc__, 20, list(PARTS))
    for name in options.only:
        PARTS[name](options)
