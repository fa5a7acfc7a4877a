"""The chance that each species is discovered, from simulated studies and the real test.

If only a tenth of the species changed in each table, nine tenths of the work would say nothing of
power. So each study has one background table, in which the other changed species change, and
several copies of every species as if it had changed too. The background gives what the species
share: the totals, the common shift, and the p-values that a correction weighs a species against.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import SpeciesFits, fit_species
from pln_cl._inference.composition.centre import common_shift, inflation
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.planning.new_study import NewStudy, Pilot
from pln_cl._inference.prediction.draws import MAX_LOG_RATE, poisson_quantile
from pln_cl._inference.species.design_effect import with_design_effect
from pln_cl._inference.species.full_fits import FullFits
from pln_cl._inference.species.term_fits import RATIO_TOLERANCE, TermFits
from pln_cl._utils.parallel import parallel_map
from pln_cl._utils.typing import Array

ADJUSTMENTS = (None, "fdr_bh", "fdr_by", "holm", "bonferroni")
N_STUDIES = 10  # of each size
# Copies of each species in a study. A narrow table gets more, as they cost it little.
_FEWEST_COPIES, _MOST_COPIES, _ROWS = 4, 40, 800
_N_THRESHOLDS = 200


@dataclass(frozen=True)
class Plan:
    """What changes, and how it is tested."""

    fold_change: float
    share: float
    alpha: float
    adjust: str | None
    seed: int
    clusters: Callable[[Problem], Clusters | None]  # as a covariance type's

    def n_others(self, n_species: int) -> int:
        """Return how many species change beside the one in question."""
        return max(round(self.share * n_species) - 1, 0)


def n_copies(n_species: int) -> int:
    return min(max(_ROWS // n_species, _FEWEST_COPIES), _MOST_COPIES)


def power(pilot: Pilot, plan: Plan, sizes: Sequence[int], options: Options) -> Array:
    """(p, sizes): the power. That for one size does not depend on the other sizes."""
    tol = max(options.tol, RATIO_TOLERANCE)
    simulate = partial(_study, pilot, plan, Options(options.maxiter, tol))
    tasks = [(size, number) for size in sizes for number in range(N_STUDIES)]
    spread = options.n_jobs, options.disp, "power", options.n_threads
    found = parallel_map(simulate, tasks, *spread)
    starts = range(0, len(found), N_STUDIES)
    return np.column_stack([_discovered(found[k : k + N_STUDIES], plan) for k in starts])


def _study(pilot: Pilot, plan: Plan, options: Options, task: tuple[int, int]) -> Array:
    """(1 + copies, p): the background's p-values, NaN for its changed species; then the copies'."""
    (size, number), p = task, len(pilot.mu)
    rng, copies = np.random.default_rng([plan.seed, 1, size, number]), n_copies(p)
    study = NewStudy.draw(pilot, size, rng)
    # All sizes change the same species, so that the curves are smooth.
    changed = np.random.default_rng([plan.seed, 2, number]).permutation(p) < plan.n_others(p)
    species = np.tile(np.arange(p), 1 + copies)
    is_changed = np.r_[changed, np.ones(copies * p, bool)]

    # Over all the studies, a species' copies have one quantile in each of as many equal strata.
    strata = np.arange(copies)[:, None] * N_STUDIES + (number + np.arange(p)) % N_STUDIES
    even = (strata + rng.random(strata.shape)) / (copies * N_STUDIES)
    quantiles = np.r_[rng.random(p), even.ravel()]
    latent, scores = study.noise(pilot, species, quantiles.clip(1e-12, 1 - 1e-12), rng)

    offset = np.ascontiguousarray(pilot.mu[np.ix_(species, study.sites)])
    log_rate = np.minimum(offset + latent, MAX_LOG_RATE)
    effect = np.log(plan.fold_change) * is_changed
    change = effect[:, None]
    if pilot.members:
        shares = _changed_shares(pilot, study.sites, changed, log_rate)
        change = change - np.log1p((plan.fold_change - 1) * shares)
    rates = np.exp(np.minimum(log_rate + change * study.treated, MAX_LOG_RATE))
    counts = poisson_quantile(rates, scores)

    pvalues = np.full(len(species), np.nan)
    if len(kept := np.flatnonzero(counts.any(axis=1))):  # a fit leaves out what was never seen
        blocks, weights = np.arange(len(kept))[:, None], np.ones(len(kept))
        whole = Problem(counts[kept], offset[kept], study.design, blocks, weights, study.random)
        coef = np.outer(effect[kept], study.treated @ study.design / len(study.sites))
        truth = SpeciesParams(coef, pilot.variance[species[kept]], pilot.shared[species[kept]])
        full = without_separation(whole)
        large = fit_species(full, options, None if study.random else truth)
        shift, cov = _shifts(pilot, full, large.params, kept, study.gap, options)
        if shift.any():
            added = shift @ study.design.T
            shifted = whole.shifted(added)
            whole, full = shifted, shifted if full is whole else full.shifted(added)
            taken = shift - np.vecdot(full.unidentified_coef, shift[:, None])
            large = large._replace(params=replace(large.params, coef=large.params.coef - taken))
        pvalues[kept] = group_pvalues(whole, (full, large), cov, plan, options)
    pvalues[:p][changed] = np.nan
    return pvalues.reshape(-1, p)


def group_pvalues(
    whole: Problem,
    fitted: tuple[Problem, SpeciesFits],
    shift_cov: Array,
    plan: Plan,
    options: Options,
) -> Array:
    """(m,): the test of ``species_tests`` for the design's second column, without its intervals."""
    fits = TermFits.of(whole, whole.design[:, :1].copy(), options, FullFits(*fitted, options))
    plain = with_design_effect(fits, plan.clusters(whole))
    factor = np.ones(len(whole.counts))
    if shift_cov.any():
        factor = inflation(fits.null_cov, fits.tested, shift_cov)
    reference = replace(plain, inflation=plain.inflation * factor)
    is_tested = whole.seen.sum(axis=1) > 2  # a fit refuses a species with no residual
    return np.where(fits.converged & is_tested, reference.pvalues(fits.ratio), np.nan)


def _changed_shares(pilot: Pilot, sites: Array, changed: Array, log_rate: Array) -> Array:
    """(m, n): the share of a row's library that changes. A copy adds its own to the others'."""
    counts, p = pilot.counts[:, sites], len(changed)
    totals = np.maximum(pilot.library_sums(counts), 1)
    moving = counts * changed[:, None] / totals
    background = pilot.library_sums(moving)
    own = np.exp(log_rate[p:]).reshape(-1, p, len(sites)) / totals
    return np.minimum(np.vstack([background, *(background - moving + own)]), 1)


def _shifts(
    pilot: Pilot, full: Problem, params: SpeciesParams, rows: Array, gap: float, options: Options
) -> tuple[Array, Array]:
    """Return each row's (m, 2) common shift and its covariance, as the background shows them."""
    p, shift, cov = len(pilot.mu), np.zeros((len(rows), 2)), np.zeros((len(rows), 2, 2))
    for taxa in pilot.members:
        if len(voters := np.flatnonzero(np.isin(rows, taxa))):
            own, contrast = np.isin(rows % p, taxa), np.array([[0, gap]])
            found = common_shift(full.of_species(voters), params[voters], contrast, options)
            shift[own], cov[own] = found
    return shift, cov


def _discovered(studies: Sequence[Array], plan: Plan) -> Array:
    """(p,): the share of each species' copies that pass, over many sets of the others' p-values."""
    copies = np.vstack([study[1:] for study in studies])
    p, rng = copies.shape[1], np.random.default_rng([plan.seed, 3])
    thresholds = np.empty(_N_THRESHOLDS)
    for k in range(_N_THRESHOLDS):
        changed = rng.choice(p, plan.n_others(p), replace=False)
        unchanged = studies[k % len(studies)][0]
        others = np.r_[
            copies[rng.integers(len(copies), size=len(changed)), changed],
            np.delete(unchanged, rng.choice(p)),  # which makes way for the species in question
        ]
        thresholds[k] = threshold(others[~np.isnan(others)][: p - 1], plan.alpha, plan.adjust)
    n_stricter = np.searchsorted(np.sort(thresholds), np.nan_to_num(copies, nan=1), "right")
    return 1 - n_stricter.mean(axis=0) / _N_THRESHOLDS


def threshold(others: Array, alpha: float, adjust: str | None) -> float:
    """Return the p-value below which one more test is a discovery, beside the others' p-values."""
    m = len(others) + 1
    if adjust is None or adjust == "bonferroni":
        return alpha if adjust is None else alpha / m
    ranks, others = np.arange(1, m + 1), np.sort(others)
    if adjust == "holm":
        critical = alpha / ranks[::-1]
        return float(critical[np.r_[others >= critical[:-1], True].argmax()])
    critical = alpha * ranks / m / ((1 / ranks).sum() if adjust == "fdr_by" else 1)
    return float(critical[np.r_[0, others] < critical].max())
