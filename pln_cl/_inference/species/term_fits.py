"""Each species fitted with and without a term: what the tests by species start from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.problem import Problem, null_basis
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import ROUNDING, SpeciesFits, cell_scores, fit_species
from pln_cl._utils.typing import Array

# In standard errors, for a fit that serves a likelihood ratio alone. Its error is about this cubed.
RATIO_TOLERANCE = 0.03


@dataclass(frozen=True, eq=False)
class TermFits:
    """Fits of a table on two orthogonal designs, of which the null lies within the full one.

    Attributes
    ----------
    full, null : Problem
        Each without its own separated cells.
    large, small : SpeciesFits
        Their fits.
    """

    whole: Problem  # every observed cell, on the full design
    full: Problem
    null: Problem
    large: SpeciesFits
    small: SpeciesFits
    options: Options

    @classmethod
    def of(
        cls,
        whole: Problem,
        null_design: Array,
        options: Options,
        fitted: tuple[Problem, SpeciesFits] | None = None,
    ) -> TermFits:
        """Fit both designs; ``fitted`` is the full one, if it is known."""
        if fitted is None:
            full = without_separation(whole)
            fitted = full, fit_species(full, options)
        full, large = fitted
        null = replace(whole, design=null_design)
        if full is not whole:  # fewer columns cannot separate more
            null = without_separation(null)
        embedding = null_design.T @ whole.design / whole.n_sites
        small = fit_species(null, options, _narrowed(large.params, embedding, full))

        # A likelihood can have a second maximum in the variance, which this would reveal.
        lower = np.flatnonzero(large.loglike < small.loglike - ROUNDING)
        if len(lower):
            start = replace(small.params[lower], coef=small.params.coef[lower] @ embedding)
            large = large.replaced(lower, fit_species(full.of_species(lower), options, start))
        return cls(whole, full, null, large, small, options)

    def without_shift(self, shift: Array) -> TermFits:
        """Return the fits once (p, d) or (1, d) coefficients are taken back out of the offset."""
        added = -shift @ self.whole.design.T
        whole, full, null = (x.shifted(added) for x in (self.whole, self.full, self.null))
        large = replace(self.large.params, coef=self.large.params.coef + shift)
        start = replace(self.small.params, coef=self.small.params.coef + shift @ self._embedding.T)
        options = replace(self.options, tol=max(self.options.tol, RATIO_TOLERANCE))
        small = fit_species(null, options, start)
        return TermFits(whole, full, null, self.large._replace(params=large), small, options)

    @cached_property
    def _embedding(self) -> Array:
        """(d - q, d): what takes the null's coefficients to the full design's."""
        return self.null.design.T @ self.whole.design / self.whole.n_sites

    @cached_property
    def tested(self) -> Array:
        """(d, q): orthonormal directions that the full design adds, in its own coordinates."""
        return null_basis(self._embedding)

    @cached_property
    def added(self) -> Array:
        """(n, q): the same as columns."""
        return self.whole.design @ self.tested

    @cached_property
    def widened(self) -> Problem:
        """The null's cells, on the full design."""
        return replace(self.null, design=self.whole.design)

    @property
    def small_widened(self) -> SpeciesParams:
        """The null's fits, on the full design."""
        return replace(self.small.params, coef=self.small.params.coef @ self._embedding)

    @cached_property
    def df(self) -> Array:
        """(p,): the number of those directions that each species' cells can tell from the null."""
        return self.widened.n_free - self.null.n_free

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
    def null_cells(self) -> list[Array]:
        """(p, n) twice: each cell's score in mu under the null, and its weight."""
        return cell_scores(self.null, self.small.params, self.options)

    @property
    def null_scores(self) -> Array:
        return self.null_cells[0]

    @property
    def converged(self) -> Array:
        return np.maximum(self.large.distance, self.small.distance) < self.options.tol


def estimable_contrasts(tested: Array, unidentified: Array) -> Array:
    """(m, q, d): rows that span the estimable part of (d, q) directions, padded with zeros."""
    openness, axes = np.linalg.eigh(tested.T @ unidentified @ tested)
    return (tested @ axes).mT * (openness < 1e-12)[:, :, None]


def _narrowed(params: SpeciesParams, embedding: Array, full: Problem) -> SpeciesParams:
    """Carry fits to the null design. What it cannot explain moves into the variances."""
    kept, random = params.coef @ embedding.T, full.random
    lost = np.maximum((params.coef**2).sum(axis=1) - (kept**2).sum(axis=1), 0)
    total = params.variance + params.random @ random.is_variance
    # Fitted values say nothing where a species has no cells, or only zeros far below its range.
    kept[(full.n_free < embedding.shape[1]) | (lost > 1 + total)] = np.nan
    share = lost / (1 + random.is_variance.sum())
    shared = np.outer(share, random.is_variance)
    return SpeciesParams(kept, params.variance + share, params.random + shared)


def gap(column: Array) -> float:
    """Return the gap between a column's high and low sites: for two groups, their difference."""
    sides = (np.maximum(sign * column, 0) for sign in (1, -1))
    return float(sum(side @ side / side.sum() for side in sides if side.sum() > 1e-8))
