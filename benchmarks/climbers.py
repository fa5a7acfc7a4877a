"""What it would cost to fit species without random terms by the climber that has them."""

import time
import timeit
from functools import partial
from types import SimpleNamespace

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.mixed.likelihood import Slopes, no_stand_ins
from pln_cl._estimation.mixed.newton import MixedSpecies
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.species import derivatives, rough_start
from pln_cl._kernel import Species


def slopes(counts, offset, design, params, stand_ins, tol):
    cells = derivatives(counts, offset, design, params)
    score = np.column_stack([cells.mu @ design, cells.variance.sum(axis=1)])
    information = cells.information(design)
    loglike = cells.loglike.sum(axis=1)
    return Slopes(loglike, 0 * loglike, score, information, information[:, -1:, -1:])


class PlainSpecies(MixedSpecies):
    """The Python climber, on the kernel's quadrature, with one variance."""

    def __init__(self, counts, offset, design):
        self.counts, self.offset, self.design, self.d = counts, offset, design, design.shape[1]
        self.cell = Cell.COUNT
        self.likelihood, self.square = SimpleNamespace(slopes=slopes), np.ones((1, 1, 1))

    def _first(self, start, species, tol=0):
        x = np.column_stack([start[:, :-1], np.sqrt(start[:, -1])])
        return self._at(species, x, no_stand_ins(self.counts[species]), tol)

    def _params(self, x):
        return SpeciesParams(x[:, :-1], x[:, -1] ** 2, np.zeros((len(x), 1)))

    def _without_traces(self, params, expected):
        return params


def run(climber, start, size):
    found = climber.maximise(start, 1e-3, 200)
    top = found[:, -3].copy()
    climber.profile(found[:, :size].copy(), np.column_stack([top - 1.92] * 2), top)
    return top


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for n, p in ((100, 10), (20, 800), (100, 160), (1000, 16)):  # all but the first fill a chunk
        design, offset = np.column_stack([np.ones(n), rng.normal(size=(n, 2))]), np.zeros((p, n))
        counts = rng.poisson(np.exp(rng.normal(rng.uniform(0, 3, (p, 1)), 1, (p, n)))).astype(float)
        start = rough_start(counts, offset, design, np.zeros((p, 3, 3))).flat
        seconds, tops = [], []
        for kind in (Species, PlainSpecies):
            task = partial(run, kind(counts, offset, design), start, 4)
            seconds.append(min(timeit.repeat(task, timer=time.process_time, number=1, repeat=7)))
            tops.append(task())
        print(
            f"{n} sites, {p} species: {1e3 * seconds[0]:.1f} ms in the kernel, "
            f"{seconds[1] / seconds[0]:.1f} times that in Python; "
            f"the maxima differ by {np.abs(tops[0] - tops[1]).max():.0e}"
        )
