"""Estimate each field's range, once for all species. One species alone says little about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from pln_cl._estimation.mixed.likelihood import MixedLikelihood, no_stand_ins
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import MAX_STEPS, coef_information, fit_species
from pln_cl._utils.progress import progress
from pln_cl._utils.typing import Array

_MOST_SPECIES = 32
_FIT_TOLERANCE = 0.2  # in standard errors; the last step's gain is still counted
_STEP, _FAR = 0.8, 10  # on the log scale; and in half steps


def fit_ranges(problem: Problem, n_threads: int) -> tuple[list[float], SpeciesParams]:
    """Maximise the sum of the commonest species' restricted likelihoods, field by field.

    Also return a start for `fit_species`, which holds those species' last fits.
    """
    species, rows = problem.by_prevalence()[:_MOST_SPECIES], problem.layout.species_index * np.nan
    problem, ranges = problem.of_species(species), problem.random.ranges
    options = Options(MAX_STEPS, _FIT_TOLERANCE, n_threads=n_threads)
    start: SpeciesParams | None = None
    worst = np.full(len(species), np.nan)

    def loss(log_range: float, number: int) -> float:
        nonlocal start
        ranges[number] = float(np.exp(log_range))
        trial = replace(problem, random=problem.random.with_ranges(ranges))
        fits = fit_species(trial, options, start)
        start = fits.params
        values = fits.loglike - _log_det(trial, fits.params) / 2
        # A species that fails here counts as at its worst so far, or failing would be rewarded.
        worst[:] = np.fmin(worst, values)
        return -float(np.nansum(np.where(np.isnan(values), worst, values)))

    fields = [term.field for term in problem.random if term.field]
    for number in [*range(len(fields)), *range(len(fields) - 1)]:
        bounds = np.log(fields[number].plausible_ranges())
        with progress("finding the range"):
            ranges[number] = float(np.exp(_least(partial(loss, number=number), *bounds)))
    assert start is not None
    rows[species] = start.flat
    return ranges, SpeciesParams.of(rows, problem.design.shape[1])


def _least(loss: Callable[[float], float], low: float, high: float) -> float:
    """Return where a loss is least, by even steps from the short end and then a parabola.

    At ranges far beyond the neighbours' distances the loss is flat, and a search that starts there
    stays there.
    """
    steps = np.linspace(low, high, 2 * max(round((high - low) / _STEP), 2) + 1)
    known: dict[int, float] = {}

    def at(place: int) -> float:
        if place not in known:
            known[place] = loss(steps[place])
        return known[place]

    def descend(place: int, stride: int) -> int:
        for side in (stride, -stride):
            while 0 <= place + side < len(steps) and at(place) > at(place + side):
                place += side
        return place

    best = descend(min(4, len(steps) - 3), 2)
    best = min([best, *range(best + _FAR, len(steps), _FAR)], key=at)  # plots may lie far apart
    if (best := descend(descend(best, 2), 1)) in (0, len(steps) - 1):
        return float(steps[best])
    before, least, after = map(at, (best - 1, best, best + 1))
    shift = (before - after) / (2 * (before - 2 * least + after) + 1e-300)
    return float(steps[best] + shift * (steps[1] - steps[0]))


def _log_det(problem: Problem, params: SpeciesParams) -> Array:
    """Return log det X'P X, which is REML's correction. Without it, ranges come out too short."""
    likelihood, design = MixedLikelihood(problem.random), problem.design
    mu, stand_ins = problem.offset + params.coef @ design.T, no_stand_ins(problem.counts)
    weights = likelihood.cells(problem.counts, mu, params.components, stand_ins, 1e-2).weight
    information = coef_information(problem, params, weights) + problem.unidentified_coef
    return np.linalg.slogdet(information + 1e-9 * np.eye(len(design.T)))[1]
