"""The power that a pilot of 20 samples predicts, against that in real samples that are thinned.

Each study's larger group is split at random into a pilot and the rest, or the whole study if that
group has fewer than 100 samples. Two groups are drawn from the rest. In one, a tenth of the taxa
keep a third of their reads, and the table goes through the public fit and `species_tests`. The taxa
are those in at least three of the pilot's samples. The tables are in PLN_CL_DATA.
"""

import common
import numpy as np
import pandas as pd

import pln_cl

STUDIES = ["cd_gevers_ileum", "crc_baxter", "crc_wang", "t2d_qin", "wirbel_crc_fr"]
N_PILOT, SIZES, FOLD, SHARE, MOST_TAXA, N_DRAWS = 20, [5, 10, 20, 40], 3, 0.1, 300, 30


def fit(counts, right, **covariates):
    data = {"counts": counts, **covariates}
    model = pln_cl.PLN.from_formula(f"counts ~ {right}", data, compositional=True)
    return model.fit(n_threads=1)


def thinned(rng, counts, n):
    """Return the changed taxa's verdicts, with the false discovery rate and without."""
    counts, x = counts[rng.choice(len(counts), 2 * n, replace=False)], np.arange(2 * n) % 2
    changed = rng.choice(counts.shape[1], round(SHARE * counts.shape[1]), replace=False)
    cells = np.ix_(x == 1, changed)
    counts[cells] = rng.binomial(counts[cells], 1 / FOLD)
    seen = counts.any(axis=0)
    found = np.zeros((len(seen), 2), bool)
    found[seen] = fit(counts[:, seen], "x", x=x).species_tests()[["pvalue_adj", "pvalue"]] < 0.05
    return found[changed]


def one_pilot(rng, name):
    samples, counts = common.study(name)
    larger = (samples["group"] == samples["group"].mode()[0]).to_numpy()
    counts = rng.permutation(counts[larger] if larger.sum() >= 100 else counts).astype(np.int64)
    taxa = np.flatnonzero((counts[:N_PILOT] > 0).sum(axis=0) >= 3)
    counts = counts[:, rng.permutation(taxa)[:MOST_TAXA]]
    pilot, rows = fit(counts[:N_PILOT], "1"), {}
    for k, (label, adjust) in enumerate({"FDR 5%": "fdr_bh", "p < 0.05": None}.items()):
        rows[k] = label, pilot.power(1 / FOLD, SIZES, share=SHARE, adjust=adjust, seed=rng).mean()
    real = {
        n: np.vstack([thinned(rng, counts[N_PILOT:], n) for _ in range(N_DRAWS)]).mean(axis=0)
        for n in SIZES
    }
    return [
        {"level": label, "study": name, "n": n, "predicted": means[n], "real": real[n][k]}
        for k, (label, means) in rows.items()
        for n in SIZES
    ]


if __name__ == "__main__":
    options = common.arguments(__doc__, 4)
    found = pd.DataFrame(
        row
        for name in STUDIES
        for rows in common.replicate(one_pilot, options.tables, options.jobs, name, name=name)
        for row in rows
    )
    found["gap"] = found["predicted"] - found["real"]
    cells = found.groupby(["level", "study", "n"])
    table = cells.mean().assign(**{"worst pilot": cells["gap"].agg(lambda x: max(x, key=abs))})
    common.report("power", 100 * table)
