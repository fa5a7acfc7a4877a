"""Time pyPLNmodels' fit alone, at the faster of one and two threads. Runs in the peer's venv."""

import json
import resource
import statistics
import sys
import time

import numpy as np
import torch
from pyPLNmodels import Pln


def seconds(n_threads):
    torch.set_num_threads(n_threads)
    model = Pln(table["counts"], exog=table["exog"])
    start = time.perf_counter()
    model.fit()
    return time.perf_counter() - start


table = np.load(sys.argv[1])
seconds(1)  # the first call loads much of torch
best = min(statistics.mean(seconds(n_threads) for _ in range(2)) for n_threads in (1, 2))
print(
    json.dumps({"seconds": best, "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024})
)
