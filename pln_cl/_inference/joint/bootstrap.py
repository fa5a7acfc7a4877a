"""Test a term by simulating tables from the fit without it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.points import Stream
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.solvers.isem import fit_isem
from pln_cl._estimation.species import MAX_STEPS, TOLERANCE
from pln_cl._inference.joint import resampling
from pln_cl._inference.prediction.draws import smooth_draw
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array

_TIE = 0.01  # statistics that differ by less do so only by the optimiser's tolerance


class Resampled(NamedTuple):
    """The species' likelihood ratio statistics, against those of simulated tables."""

    observed: Array  # (p,)
    joint_pvalue: float  # of their sum
    pvalues: Array  # (p,)
    adjusted: Array  # (p,)
    null_converged: bool
    unconverged: Array  # the species whose own fits failed in some table


def resample(
    fits: TermFits, n_resamples: int, options: Options, n_jobs: int | None, disp: bool | None
) -> Resampled:
    """Fit the null jointly, to keep the species' correlation, and resample from it."""
    null_fit = fit_isem(fits.null, None, options)
    statistics = partial(_statistics, fits.whole, fits.null, null_fit.theta, options.seed)
    found = parallel_map(statistics, range(n_resamples), n_jobs, disp, "bootstrap")
    ratios, converged = np.stack(found, axis=-1)
    joint = float(resampling.pvalues(fits.ratio.sum() - _TIE, ratios.sum(axis=0)))
    raw, adjusted, _ = resampling.step_down(fits.ratio - _TIE, ratios.__getitem__, n_resamples)
    failed = np.flatnonzero(~(converged.all(axis=1) & fits.converged))
    return Resampled(fits.ratio, joint, raw, adjusted, null_fit.converged, failed)


def _statistics(whole: Problem, null: Problem, theta: Array, seed: int, number: int) -> Array:
    rng = np.random.default_rng((seed, Stream.RESAMPLE, number))
    counts = smooth_draw(null.mu(theta), null.layout.sigma(theta), rng)
    options = Options(MAX_STEPS, TOLERANCE)
    fits = TermFits.of(replace(whole, counts=counts), null.design, options)
    return np.array([fits.ratio, fits.converged])
