"""Time PyDESeq2 and scikit-bio's ancombc2 from a table to its p-values. Runs in the peers' venv."""

import json
import statistics
import sys
import timeit
import warnings

import pandas as pd
from joblib import cpu_count
from pydeseq2.dds import DeseqDataSet
from pydeseq2.ds import DeseqStats
from skbio.stats.composition import ancombc2


def deseq():
    cores = {"n_cpus": cpu_count(), "quiet": True}
    data = DeseqDataSet(
        counts=counts, metadata=samples, design="~group", size_factors_fit_type="poscounts", **cores
    )
    data.deseq2()
    DeseqStats(data, contrast=["group", *table["group"].unique()], **cores).summary()


warnings.simplefilter("ignore")
table = pd.read_csv(sys.argv[1])
counts, samples = table.iloc[:, table.columns.get_loc("reads") + 1 :], table[["group"]]
ancom = timeit.repeat(lambda: ancombc2(counts, samples, "group").result, number=1, repeat=3)
print(
    json.dumps({"ancombc2": statistics.median(ancom), "PyDESeq2": timeit.timeit(deseq, number=1)})
)
