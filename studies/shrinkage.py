"""Is ``shrunk`` nearer than ``coef`` to the effect in samples that neither has seen?

A few samples of each group are fitted, and the rest give the effect to compare with. Only taxa with
a finite estimate in both count, which favours ``coef``. The tables are in PLN_CL_DATA.
"""

import common
import numpy as np
import pandas as pd
import peers

TABLES = ["ibd", "smokers", "wirbel_crc_fr", "soil", "crc_baxter", "t2d_qin"]
MOST_TAXA = 400


def one_split(rng, name):
    counts, x = common.two_groups(name)
    reads, x = counts.sum(axis=1), x == 1
    size = min(15, x.sum() // 2, (~x).sum() // 2)
    drawn = [rng.choice(np.flatnonzero(x == side), size, replace=False) for side in (True, False)]
    used = np.isin(np.arange(len(x)), drawn)
    taxa = np.flatnonzero(counts[used].any(axis=0) & counts[~used].any(axis=0))
    counts = counts[:, rng.permutation(taxa)[:MOST_TAXA]]
    few, rest = (
        peers.fit(counts[part], x[part], exposure=reads[part]).species_tests()
        for part in (used, ~used)
    )
    few, truth = few.assign(zero=0.0)[np.isfinite(rest["coef"])], rest["coef"]
    errors, finite = (
        few[["coef", "shrunk", "zero"]].sub(truth, axis=0) ** 2,
        np.isfinite(few["coef"]),
    )
    strong = (few["pvalue"] < 0.01) & finite
    parts = {"finite": finite, "p < 0.01": strong, "infinite": ~finite}
    return pd.concat({label: errors.loc[few.index[rows]] for label, rows in parts.items()})


if __name__ == "__main__":
    options = common.arguments(__doc__, 20)
    rows = {
        name: pd.concat(common.replicate(one_split, options.tables, options.jobs, name, name=name))
        .groupby(level=0, sort=False)
        .mean()
        ** 0.5
        for name in TABLES
    }
    common.report("shrinkage", pd.concat(rows, names=["table", "taxa"]), 2)
