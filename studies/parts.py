"""The level of part="presence" and part="abundance" on published studies, and what they find.

The folder of tables is in PLN_CL_DATA, as for discoveries.py.
"""

import warnings

import common
import numpy as np
import pandas as pd
from discoveries import STUDIES

import pln_cl

PARTS = ("presence", "abundance")
N_SITES, MOST_TAXA, MOST_TAXA_IN_GROUPS, N_SUBJECTS = 60, 200, 60, 30


def rejections(counts, data, right, **fit):
    """Return, for each part, how many taxa were tested and how many rejected."""
    data = data | {"counts": counts[:, counts.any(axis=0)]}
    model = pln_cl.PLN.from_formula(f"counts ~ {right}", data, exposure=data["reads"], block_size=1)
    res = model.fit(**fit)
    found = {}
    for part in PARTS:
        tests = res.species_tests("x", part=part)
        found[part, "tested"] = tests["pvalue"].notna().sum()
        found[part, "rejected"] = (tests["pvalue"] < 0.05).sum()
        found[part, "failed"] = tests["note"].str.contains("not converged").sum()
    return found


def some_taxa(rng, counts, most):
    """Return some of the taxa that are in a tenth of the samples, and the others' total."""
    taxa = rng.permutation(np.flatnonzero((counts > 0).mean(axis=0) >= 0.1))[:most]
    return counts[:, taxa], counts.sum(axis=1) - counts[:, taxa].sum(axis=1)


def shuffled(rng, name, n=N_SITES, depth=1, zeroed=0, **fit):
    counts = common.study(name)[1]
    counts = rng.permutation(counts[counts.any(axis=1)])[:n].astype(np.int64)
    (counts, rest), x = some_taxa(rng, counts, MOST_TAXA), np.arange(len(counts)) % 2
    kept = np.where(x, depth, 1)
    counts, rest = rng.binomial(counts, kept[:, None]), rng.binomial(rest, kept)
    data = {"x": x, "reads": np.maximum(counts.sum(axis=1) + rest, 1)}
    counts[rng.random(counts.shape) < zeroed * x[:, None]] = 0
    return rejections(counts, data, "x", **fit)


def between_subjects(rng, name, clustered=False):
    samples, counts = common.study(name)
    codes, subjects = pd.factorize(samples["subject"])
    subject = rng.permutation(len(subjects))[codes]
    counts, subject = counts[subject < N_SUBJECTS], subject[subject < N_SUBJECTS]
    data = {"x": subject % 2, "subject": subject, "reads": counts.sum(axis=1)}
    counts = some_taxa(rng, counts, MOST_TAXA_IN_GROUPS)[0]
    if clustered:
        return rejections(counts, data, "x", cov_type="cluster", groups=subject)
    return rejections(counts, data, "x + (1 | subject)")


def rates(function, names, n_tables, options, **setting):
    by_study = pd.DataFrame(
        pd.DataFrame(
            common.replicate(function, n_tables, options.jobs, name, setting, name=name, **setting)
        ).sum()
        for name in names
    )
    row = {}
    for part in PARTS:
        tested, rejected = by_study[part, "tested"], by_study[part, "rejected"]
        row[f"{part}: %"] = 100 * rejected.sum() / tested.sum()
        row[f"{part}: worst study"] = 100 * (rejected / tested).max()
        row[f"{part}: tests"] = str(tested.sum())
        row[f"{part}: not converged"] = str(by_study[part, "failed"].sum())
    return row


def level(options):
    settings = {
        "shuffled": {},
        "shuffled, 10 a group": {"n": 20},
        "shuffled, robust": {"cov_type": "robust"},
        "a fifth of the depth": {"depth": 0.2},
        "half set to zero": {"zeroed": 0.5},
    }
    rows = {k: rates(shuffled, STUDIES, options.tables, options, **v) for k, v in settings.items()}
    common.report("parts_level", pd.DataFrame(rows).T.rename_axis("setting"))


def groups(options):
    rows = {
        (name, label): rates(between_subjects, [name], 4 * options.tables, options, clustered=how)
        for name in ("diabimmune", "infant_diet_he")
        for label, how in {"(1 | subject)": False, "cluster": True}.items()
    }
    common.report("parts_groups", pd.DataFrame(rows).T.rename_axis(["study", "model"]))


def crohns_disease():
    """Yield each study's fit, and the arguments of its contrast."""
    samples, counts = common.study("cd_jacobs")
    data = samples.to_dict("series") | {"counts": counts}
    model = pln_cl.PLN.from_formula("counts ~ group", data, compositional=True)
    yield "cd_jacobs", model.fit(), {"term": "group", "reference": "Normal"}
    samples, shares = common.study("hmp2_shares")
    for label, reads in {"true reads": samples[["reads"]].to_numpy(), "1e5 reads": 1e5}.items():
        data = samples.to_dict("series") | {"counts": np.round(shares * reads)}
        formula = "counts ~ diagnosis + dysbiosis + antibiotics + (1 | subject)"
        model = pln_cl.PLN.from_formula(formula, data, compositional=True)
        yield f"hmp2_shares, {label}", model.fit(), {"term": "dysbiosis", "reference": "none"}


def sizes(options):
    rows = {}
    warnings.simplefilter("ignore")
    for name, res, contrast in crohns_disease():
        for part in (None, *PARTS):
            tests = res.species_contrasts(**contrast, part=part)
            tests = tests.loc[tests.index[0][0]]
            found = tests["coef"][tests["pvalue_adj"] < 0.05]
            rows[name, part or "whole"] = {
                "tested": str(tests["pvalue"].notna().sum()),
                "up": str((found > 0).sum()),
                "down": str((found < 0).sum()),
                "median ratio": np.exp(found.abs().median()),
                "largest": np.exp(found.abs().max()),
            }
    common.report("parts_sizes", pd.DataFrame(rows).T.rename_axis(["study", "part"]))


if __name__ == "__main__":
    STEPS = {"level": level, "groups": groups, "sizes": sizes}
    options = common.arguments(__doc__, 5, list(STEPS))
    for step in options.only:
        STEPS[step](options)
