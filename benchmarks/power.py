"""Time `power` for 200 taxa and four sizes, against one fit with its tests at the largest size.

Both run on one thread, and the times are the processor's. The tables are in PLN_CL_DATA.
"""

import os
import statistics
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pln_cl

N_TAXA, N_PILOT = 200, 20
SIZES = [5, 10, 20, 40], [25, 30, 35, 40]


def seconds(function, repeat):
    function()
    return statistics.median(
        timeit.repeat(function, timer=time.process_time, number=1, repeat=repeat)
    )


def fit(counts, right, compositional):
    data = {"counts": counts, "x": np.arange(len(counts)) % 2}
    how = {"compositional": True} if compositional else {"exposure": counts.sum(axis=1) + 1}
    model = pln_cl.PLN.from_formula(f"counts ~ {right}", data, block_size=1, **how)
    return model.fit(n_threads=1)


def tested(counts, compositional):
    return fit(counts, "x", compositional).species_tests()


warnings.simplefilter("ignore")
print(
    "| table | compositional | sizes | fit and tests, s | power, s | ratio |\n" + "| --- " * 6 + "|"
)
for name in ("wirbel_crc_fr", "ibd"):
    table = pd.read_csv(Path(os.environ["PLN_CL_DATA"], f"{name}.csv.gz"))
    counts = table.iloc[:, table.columns.get_loc("reads") + 1 :].to_numpy()
    counts = counts[np.random.default_rng(0).permutation(len(counts))[:80]]
    counts = counts[:, np.argsort(-(counts[:N_PILOT] > 0).sum(axis=0), kind="stable")[:N_TAXA]]
    for compositional in (True, False):
        one = seconds(partial(tested, counts, compositional), 9)
        pilot = fit(counts[:N_PILOT], "1", compositional)
        for sizes in SIZES:
            whole = seconds(partial(pilot.power, 3, sizes), 3)
            cells = name, compositional, sizes, f"{one:.3f}", f"{whole:.2f}", f"{whole / one:.0f}"
            print(f"| {' | '.join(map(str, cells))} |", flush=True)

tables = np.array([pilot.power(3, 40, seed=seed)[40] for seed in range(12)])
errors, middling = tables.std(axis=0, ddof=1), np.abs(tables.mean(axis=0) - 0.5) < 0.3
print(
    f"\nStandard deviation over seeds, for the last pilot and 40 a group: "
    f"{errors[middling].mean():.3f} for a species with a power of 0.2 to 0.8, and "
    f"{tables.mean(axis=1).std(ddof=1):.3f} for the mean over species."
)
