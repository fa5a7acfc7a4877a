"""pyPLNmodels' variational fit of four oak fungi, for test_references.py.

Run from the repository's root, with pyPLNmodels installed.
"""

import numpy as np
import pandas as pd
from pyPLNmodels import Pln

TAXA = ["f_OTU_3", "f_OTU_9", "f_OTU_12", "f_OTU_15"]

oaks = pd.read_csv("datasets/oaks.csv")
exog = np.column_stack([np.ones(len(oaks)), oaks.orientation == "SW"])
offsets = np.log(oaks[["fungal_reads"] * 4].to_numpy())
model = Pln(oaks[TAXA].to_numpy(), exog=exog, offsets=offsets, add_const=False)
model.fit(maxiter=5000, tol=1e-12)
params = np.r_[model.coef.numpy().T.ravel(), model.covariance.numpy()[np.triu_indices(4)]]
pd.DataFrame({"estimate": params}).to_csv(
    "tests/reference/oaks_pyplnmodels.csv", float_format="%.6g"
)
