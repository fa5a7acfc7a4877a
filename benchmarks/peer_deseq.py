"""Time PyDESeq2 from a table to its p-values, on all cores. Runs in the peers' venv."""

import json
import resource
import sys
import time
import warnings

import pandas as pd
from joblib import cpu_count
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats

warnings.simplefilter("ignore")
table, cores = pd.read_csv(sys.argv[1]), {"n_cpus": cpu_count(), "quiet": True}
counts = table.iloc[:, table.columns.get_loc("reads") + 1 :]
start = time.perf_counter()
data = DeseqDataSet(
    counts=counts,
    metadata=table[["group"]],
    design="~group",
    size_factors_fit_type="poscounts",
    **cores,
)
data.deseq2()
DeseqStats(data, contrast=["group", *table["group"].unique()], **cores).summary()
seconds, size = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps({"seconds": seconds, "MB": size / 1024}))
