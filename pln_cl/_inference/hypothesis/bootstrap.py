"""Test a term by simulating tables from the fit without it.

References
----------
Westfall and Young (1993), Resampling-Based Multiple Testing.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.points import Stream
from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.solvers.isem import fit_isem
from pln_cl._inference.draws import smooth_draw
from pln_cl._inference.hypothesis.ratio import species_ratios
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array

_TIE = 0.01  # statistics that differ by less do so only by the optimiser's tolerance


class Resampled(NamedTuple):
    """Each species' likelihood ratio statistic, in the data and in the resamples."""

    observed: Array  # (p,)
    resampled: Array  # (B, p)
    null_converged: bool

    def joint_pvalue(self) -> float:
        """Return the p-value of the sum over species."""
        return float(_pvalues(self.observed.sum(), self.resampled.sum(axis=1)))

    def pvalues(self) -> Array:
        return _pvalues(self.observed, self.resampled)

    def step_down(self) -> Array:
        """Return Westfall and Young's adjusted p-values, which hold the family-wise error rate."""
        order = np.argsort(self.observed, kind="stable")
        maxima = np.maximum.accumulate(self.resampled[:, order], axis=1)
        adjusted = np.empty(len(order))
        adjusted[order] = np.maximum.accumulate(_pvalues(self.observed[order], maxima)[::-1])[::-1]
        return adjusted


def _pvalues(observed: Array, resampled: Array) -> Array:
    return (1 + (resampled >= observed - _TIE).sum(axis=0)) / (1 + len(resampled))


def resample(
    problem: Problem,
    null_design: Array,
    n_resamples: int,
    options: Options,
    n_jobs: int | None,
    disp: bool | None,
) -> Resampled:
    """Fit the null jointly, to keep the species' correlation, and resample from it."""
    null = without_separation(replace(problem, design=null_design))
    null_fit = fit_isem(null, None, options)
    start = null.layout.coef(null_fit.theta), np.diag(null.layout.sigma(null_fit.theta))
    statistics = partial(_statistics, problem, null, null_fit.theta, start, options.seed)
    resampled = parallel_map(statistics, range(n_resamples), n_jobs, disp, "bootstrap")
    observed = species_ratios(problem, null_design, start)
    return Resampled(observed, np.array(resampled), null_fit.converged)


def _statistics(
    problem: Problem,
    null: Problem,
    theta: Array,
    start: tuple[Array, Array],
    seed: int,
    number: int,
) -> Array:
    rng = np.random.default_rng((seed, Stream.RESAMPLE, number))
    counts = smooth_draw(null.mu(theta), null.layout.sigma(theta), rng)
    return species_ratios(replace(problem, counts=counts), null.design, start)
