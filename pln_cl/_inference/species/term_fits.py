"""Each species fitted with and without a term: what the tests by species start from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.grouping import Grouping, is_by_levels
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.problem import Problem, complement, weighted_gram
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import ROUNDING, SpeciesFits, cell_scores, fit_species
from pln_cl._inference.species.full_fits import FullFits
from pln_cl._inference.species.working_model import WorkingModel, map_models
from pln_cl._utils.caching import cached_property
from pln_cl._utils.typing import Array

# In standard errors, for a fit that serves a likelihood ratio alone. Its error is about this cubed.
RATIO_TOLERANCE = 0.03
_SMALL_RATIO = 1  # a second peak of the null could only lower it further
_CLEAR_RATIO, _FEW_PRESENCES, _SAME_PEAK = 4, 25, 0.01


class AtNull(NamedTuple):
    """The full design's likelihood, at the null's fits."""

    scores: Array  # (p, n): each cell's, in mu
    weights: Array  # (p, n): given any random effects
    with_terms: list[Array]  # the (p, d, d) information, and the test's (p,) df and REML factor


@dataclass(frozen=True, eq=False)
class TermFits:
    """Fits of a table on two orthogonal designs, of which the null lies within the full one.

    Attributes
    ----------
    full, null : Problem
        Each without its own separated cells.
    large, small : SpeciesFits
        Their fits.
    tested : ndarray of shape (d, q)
        Orthonormal directions that the full design adds, in its own coordinates.
    shared : FullFits
        What all hypotheses on the full design have in common. No shift changes what it keeps.
    """

    whole: Problem  # every observed cell, on the full design
    full: Problem
    null: Problem
    large: SpeciesFits
    small: SpeciesFits
    tested: Array
    shared: FullFits
    options: Options

    @classmethod
    def of(
        cls,
        whole: Problem,
        null_design: Array,
        options: Options,
        fitted: FullFits | None = None,
    ) -> TermFits:
        """Fit both designs; ``fitted`` is the full one, if it is known."""
        if fitted is None:
            full = without_separation(whole)
            fitted = FullFits(full, fit_species(full, options), options)
        full, large = fitted.warm, fitted.fits
        embedding = null_design.T @ whole.design / whole.n_sites
        tested = complement(embedding)
        null = _narrowed(whole, full, null_design, embedding, tested)
        small = _fit_null(null, embedding, fitted.held(tested), large, options)
        return _checked(cls(whole, full, null, large, small, tested, fitted, options))

    def without_shift(self, shift: Array) -> TermFits:
        """Return the fits once (p, d) or (1, d) coefficients are taken back out of the offset."""
        added = -shift @ self.whole.design.T
        whole, full, null = (x.shifted(added) for x in (self.whole, self.full, self.null))
        moved = replace(self.large.params, coef=self.large.params.coef + shift)
        start, large = self.shared.held(self.tested, shift), self.large._replace(params=moved)
        small = _fit_null(null, self._embedding, start, large, self.options)
        return replace(self, whole=whole, full=full, null=null, large=large, small=small)

    def ratios_without(self, species: Array, sites: Array) -> Array:
        """Return the ratios of some species, each fitted again without one of its sites."""
        whole, rows = self.whole.of_species(species), Grouping.of_design(self.whole.design)
        left_out = np.arange(whole.n_sites) == sites[:, None]
        # Separation depends only on which distinct rows have a presence, and which a zero.
        is_present = whole.counts > 0
        is_like = (rows.codes == rows.codes[sites, None]) & whole.seen & ~left_out
        is_like &= is_present >= (is_present & left_out).any(axis=1, keepdims=True)
        offset = np.where(left_out, -np.inf, whole.offset)
        whole = replace(whole, counts=whole.counts * ~left_out, offset=offset)
        full, null = (
            without_separation(
                replace(whole, design=known.design, stand_ins=known.stand_ins),
                (known.seen, known.unidentified_coef),
                np.flatnonzero(~is_like.any(axis=1)),
            )
            for known in (self.full.of_species(species), self.null.of_species(species))
        )
        options = _for_ratios(self.options)
        large, small = (
            fit_species(problem, options, fits.params[species], -np.inf)
            for problem, fits in ((full, self.large), (null, self.small))
        )
        found = TermFits(whole, full, null, large, small, self.tested, self.shared, options)
        return _checked(found).ratio

    @cached_property
    def _embedding(self) -> Array:
        """(d - q, d): what takes the null's coefficients to the full design's."""
        return self.null.design.T @ self.whole.design / self.whole.n_sites

    @cached_property
    def added(self) -> Array:
        """(n, q): the tested directions as columns."""
        return self.whole.design @ self.tested

    @cached_property
    def widened(self) -> Problem:
        """The null's cells, on the full design."""
        widened = replace(self.null, design=self.whole.design)
        unidentified = self.full.unidentified_coef
        if len(apart := np.flatnonzero((self.full.seen != self.null.seen).any(axis=1))):
            unidentified = unidentified.copy()
            unidentified[apart] = widened.of_species(apart).unidentified_coef
        return widened.knowing(unidentified)

    @property
    def small_widened(self) -> SpeciesParams:
        """The null's fits, on the full design."""
        return replace(self.small.params, coef=self.small.params.coef @ self._embedding)

    @cached_property
    def df(self) -> Array:
        """(p,): the number of those directions that each species' cells can tell from the null."""
        return (self.widened.n_free - self.null.n_free).clip(0, self.tested.shape[1])

    @cached_property
    def ratio(self) -> Array:
        """(p,): the likelihood ratio statistic, which separation leaves finite."""
        ratio = np.maximum(2 * (self.large.loglike - self.small.loglike), 0)
        return np.where(self.df > 0, ratio, 0)

    @cached_property
    def separates(self) -> Array:
        """(p,): whether the term itself separates some of a species' zeros."""
        return self.full.seen.sum(axis=1) < self.null.seen.sum(axis=1)

    @cached_property
    def at_null(self) -> AtNull:
        if not self.whole.random:
            scores, weights = cell_scores(self.null, self.small.params, self.options)
            return AtNull(scores, weights, [])
        arrays = self.widened, self.small_widened, self.options
        scores, weights, *more = map_models(partial(_described, self.tested), *arrays)
        return AtNull(scores, weights, more)

    @property
    def null_scores(self) -> Array:
        return self.at_null.scores

    @cached_property
    def null_cov(self) -> Array:
        """(p, q, q): the covariance of the estimates in the tested directions, under the null."""
        _, weights, more = self.at_null
        information = more[0] if more else weighted_gram(weights, self.whole.design)
        ridge = 1e-9 * np.eye(len(self.tested))
        return self.tested.T @ np.linalg.solve(information + ridge, self.tested[None])

    @property
    def converged(self) -> Array:
        tolerances = self.options.tol, _for_ratios(self.options).tol
        return (self.large.distance < tolerances[0]) & (self.small.distance < tolerances[1])


def estimable_contrasts(tested: Array, unidentified: Array) -> Array:
    """(m, q, d): rows that span the estimable part of (d, q) directions, padded with zeros."""
    openness, axes = np.linalg.eigh(tested.T @ unidentified @ tested)
    return (tested @ axes).mT * (openness < 1e-12)[:, :, None]


def _narrowed(
    whole: Problem, full: Problem, design: Array, embedding: Array, tested: Array
) -> Problem:
    """Return the null's problem. Where the term is estimable, it separates as the full one does."""
    lacking = np.flatnonzero(full.n_free < len(tested))
    own = full.unidentified_coef[lacking]
    unidentified = np.zeros((len(full.counts), len(embedding), len(embedding)))
    unidentified[lacking] = embedding @ own @ embedding.T
    doubtful = lacking[np.abs(own @ tested).max(axis=(1, 2), initial=0) > 1e-9]
    # In a spline's tail, a direction can separate cells and yet, just, be seen by the others.
    is_blurred = (whole.seen & ~full.seen & ~full.unidentified_cells).any(axis=1)
    doubtful = np.union1d(doubtful, np.flatnonzero(is_blurred))
    if (stand_ins := full.stand_ins) is not None and len(doubtful):  # their nulls lie far away
        stand_ins = stand_ins.copy()
        stand_ins[doubtful] = 0
    null = replace(whole, design=design, stand_ins=stand_ins)
    return without_separation(null, (full.seen, unidentified), doubtful)


def _checked(fits: TermFits) -> TermFits:
    """Refit where the null is higher, as a likelihood can have a second peak in a variance."""
    if not len(lower := np.flatnonzero(fits.large.loglike < fits.small.loglike - ROUNDING)):
        return fits
    again = fit_species(fits.full.of_species(lower), fits.options, fits.small_widened[lower])
    return replace(fits, large=fits.large.replaced(lower, again))


def _for_ratios(options: Options) -> Options:
    return replace(options, tol=max(options.tol, RATIO_TOLERANCE))


def _fit_null(
    null: Problem,
    embedding: Array,
    start: SpeciesParams,
    large: SpeciesFits,
    options: Options,
) -> SpeciesFits:
    """Climb from a start on the full design; with random terms, some species from a second too.

    Each variance that could take up the effect can make a peak, if the effect is clear or the
    species is sparse. A lower peak would overstate the ratio.
    """
    exact, options, enough = options, _for_ratios(options), large.loglike - _SMALL_RATIO / 2
    start = replace(start, coef=start.coef @ embedding.T)
    small = fit_species(null, options if is_by_levels(null.design) else exact, start, enough)
    if not null.random:
        return small
    is_clear = ~(2 * (large.loglike - small.loglike) < _CLEAR_RATIO)
    is_sparse = (np.count_nonzero(null.counts, axis=1) < _FEW_PRESENCES) & (small.loglike < enough)
    is_unsure = is_clear | is_sparse | ~(small.distance < options.tol)
    if not len(species := np.flatnonzero(is_unsure)):
        return small
    even = _shared_evenly(large.params[species], embedding, null.random, null.n_free[species])
    # The first climb has already looked beyond a variance of zero.
    other = fit_species(null.of_species(species), options, even, enough=-np.inf)
    is_better = ~(other.loglike < small.loglike[species] + _SAME_PEAK)
    is_better |= ~(small.distance[species] < options.tol)
    is_better &= other.distance < options.tol
    return small.replaced(species[is_better], other.of_species(is_better))


def _shared_evenly(
    full: SpeciesParams, embedding: Array, random: RandomTerms, n_free: Array
) -> SpeciesParams:
    """Return a null's start in which all variances share the effect; NaN if that says little."""
    kept, is_variance = full.coef @ embedding.T, random.is_variance
    lost = np.maximum((full.coef**2).sum(axis=1) - (kept**2).sum(axis=1), 0)
    is_far = lost > 1 + full.variance + full.random @ is_variance
    kept[is_far | (n_free < len(embedding))] = np.nan
    share = lost / (1 + is_variance.sum())
    return SpeciesParams(kept, full.variance + share, full.random + np.outer(share, is_variance))


def _described(tested: Array, model: WorkingModel) -> list[Array]:
    freedom = model.freedom.together(estimable_contrasts(tested, model.unidentified))
    return [model.cells.score, model.cells.weight, model.information, *freedom]


def gap(column: Array) -> float:
    """Return the gap between a column's high and low sites: for two groups, their difference."""
    sides = (np.maximum(sign * column, 0) for sign in (1, -1))
    return float(sum(side @ side / side.sum() for side in sides if side.sum() > 1e-8))
