"""Exact pairwise fit of four oak fungi, by quadrature alone, for test_references.py.

Run from the repository's root: PYTHONPATH=tests python tests/reference/oaks_pairwise.py
"""

from itertools import combinations

import numpy as np
import pandas as pd
from helpers import block_loglikes, derivative

TAXA = ["f_OTU_3", "f_OTU_9", "f_OTU_12", "f_OTU_15"]

oaks = pd.read_csv("datasets/oaks.csv")
counts, offset = oaks[TAXA].to_numpy(), np.log(oaks[["fungal_reads"]].to_numpy())
exog = np.column_stack([np.ones(len(oaks)), oaks.orientation == "SW"])


def loglikes(params):
    return block_loglikes(params, counts, exog, offset, combinations(range(4), 2), 30)


logs = np.log(counts + 0.5) - offset
params = np.r_[np.linalg.lstsq(exog, logs)[0].T.ravel(), np.cov(logs.T)[np.triu_indices(4)]]
for _ in range(300):
    scores = derivative(loglikes, params)  # blocks by sites by parameters
    inverse, by_site = np.linalg.inv(np.einsum("bia,bic->ac", scores, scores)), scores.sum(axis=0)
    step = inverse @ by_site.sum(axis=0)
    params += step / 2
    if np.abs(step).max() < 1e-6:
        break
else:
    raise RuntimeError("no convergence")

J = by_site.T @ by_site
table = pd.DataFrame({"estimate": params, "se": np.sqrt(np.diag(inverse @ J @ inverse))})
table.loc["llf"], table.loc["effective_dim"] = loglikes(params).sum(), np.trace(J @ inverse)
table.loc[["llf", "effective_dim"], "se"] = np.nan
table.to_csv("tests/reference/oaks_pairwise.csv", float_format="%.8g")
