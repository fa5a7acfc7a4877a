"""A likelihood ratio test and a profile interval for each species.

With large counts the model is a linear regression of their logs, where (n - d) expm1(LR / n) / q is
exactly F(q, n - d). The same reference serves for all counts, and holds far into the tail.
With random terms, n and d are those of the level at which the term varies: see working_model.py.

References
----------
Hauck and Donner (1977), Journal of the American Statistical Association 72, 851-853: why not Wald.
Venzon and Moolgavkar (1988), Applied Statistics 37, 87-94: profile intervals.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special
from scipy.linalg import orth

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.grouping import Grouping, by_pattern
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.species import MAX_STEPS, TOLERANCE, climber, map_species
from pln_cl._inference.covariance.intervals import t_quantile
from pln_cl._inference.species.term_fits import TermFits, estimable_contrasts
from pln_cl._utils.typing import Array

_LEAST_UNBOUNDED = 0.25  # small counts can tie, which would leave no variance at all
_COUNTLESS = 1e8
_MOSTLY_BETWEEN = 0.9  # of a column's squares


@dataclass(frozen=True, eq=False)
class Reference:
    """How each species' likelihood ratio becomes an F statistic. All arrays are (p,).

    Attributes
    ----------
    n_sites, df_resid, df : ndarray
        n, n - d and q, over the species' own cells.
    overstated : ndarray
        How far the estimate may be overstated, in the model's standard errors; negative if it may
        be understated.
    df_num, df_denom : ndarray
        Of F.
    unbounded : ndarray
        The tested coefficients' variance if the random terms' could be negative, over the fit's.
    """

    n_sites: Array
    df_resid: Array
    df: Array
    inflation: Array  # the true variance of the tested coefficients, over the model's
    overstated: Array
    df_num: Array
    df_denom: Array
    unbounded: Array

    @classmethod
    def under_model(cls, fits: TermFits) -> Reference:
        n_sites, df = fits.whole.seen.sum(axis=1), np.maximum(fits.df, 1)
        df_resid = np.maximum(n_sites - fits.whole.n_free, 1)
        ones = np.ones(len(df))
        if fits.whole.cell is Cell.PRESENCE:  # no variance is estimated, so F is chi-squared
            n_sites = df_resid = _COUNTLESS * ones
        plain = cls(n_sites, df_resid, df, ones, 0 * ones, df, df_resid, ones)
        return plain.with_random_terms(fits) if fits.whole.random else plain

    def with_random_terms(self, fits: TermFits) -> Reference:
        """Take n and n - d at the level where the term varies: G and G - d between G groups."""
        _, df, reml_factor = fits.at_null.with_terms
        result = replace(self, n_sites=df * reml_factor, df_resid=df, df_denom=df)
        result = replace(result, unbounded=_unbounded(fits))
        # A species that lives in one of eight groups is separated by chance one time in four: when
        # that group has the covariate's least or greatest value. So a separated species' t is
        # capped at that of a regression of its groups' scores on the term.
        explained = _explained_between_groups(fits)
        t = np.sqrt(df * explained / np.maximum(1 - explained, 1e-100))
        return replace(result, overstated=np.maximum(result.as_t(fits.ratio) - t, 0))

    def of_species(self, species: Array) -> Reference:
        return replace(self, **{name: values[species] for name, values in vars(self).items()})

    def adjusted(self, ratio: Array) -> Array:
        """Return the likelihood ratio, allowing for the inflation and any overstatement."""
        t = np.maximum(self.as_t(ratio) - np.maximum(self.overstated, 0), 0)
        return self._as_ratio(t / np.sqrt(self.inflation))

    def pvalues(self, ratio: Array) -> Array:
        f = self.as_t(self.adjusted(ratio)) ** 2 / self.df
        return special.fdtrc(self.df_num, self.df_denom, f)

    def critical_ratios(self, alpha: float) -> Array:
        """(2, p): the ratios with the p-value ``alpha``, towards zero and away from it."""
        t = t_quantile(alpha, self.df_denom) * np.sqrt(self.inflation)
        return self._as_ratio(t + np.maximum([self.overstated, -self.overstated], 0))

    def as_t(self, ratio: Array) -> Array:
        """Return t = sqrt((n - d) e / r), for the explained and residual sums of squares e and r.

        Both are in units of n times the fitted variance, so r is ``unbounded``. If r is 1, then
        LR = n log(1 + e). Otherwise the null's variance stays at its bound, and LR = n e, until
        e + r reaches 1.
        """
        n, r = self.n_sites, self.unbounded
        linear = np.minimum(ratio / n, 1 - r)
        explained = linear + np.expm1(np.minimum(ratio / n - linear, 600))
        return np.sqrt(self.df_resid * explained / r)

    def _as_ratio(self, t: Array) -> Array:
        explained = t**2 * self.unbounded / self.df_resid
        linear = np.minimum(explained, 1 - self.unbounded)
        return self.n_sites * (linear + np.log1p(explained - linear))


def _unbounded(fits: TermFits) -> Array:
    """Return ``Reference.unbounded``.

    By chance, groups are often more alike than their sites' noise implies, and their variance stops
    at zero. The analysis of variance has no such bound, and only without it is the F test exact:
    with it, 10 groups that do not differ reject half as often as alpha says. A field has no such
    exact test, and a negative variance there would let a smooth covariate pass for a precise one.
    """
    found = np.ones(len(fits.df))
    if past := fits.shared.past_the_bound:
        species, freedom, step = past
        contrasts = estimable_contrasts(fits.tested, fits.full.unidentified_coef[species])
        found[species] += freedom.change(contrasts, step) / freedom.together(contrasts)[1]
        found[~fits.full.random.on_edge(fits.large.params.random).any(axis=1)] = 1  # if refitted
    return found.clip(_LEAST_UNBOUNDED, 1)


def _explained_between_groups(fits: TermFits) -> Array:
    """(p,): the share of the groups' squared scores that a term between them explains.

    It is one for a species that is not separated, and where the term varies within the groups.
    """
    explained, apart = np.ones(len(fits.df)), np.flatnonzero(fits.separates)
    for members, sites in by_pattern(fits.null.seen[apart]):
        species = apart[members]
        for term in fits.whole.random:
            groups = term.units.at(sites)
            others, every = (_between(x.design[sites], groups) for x in (fits.null, fits.whole))
            if every.shape[1] - others.shape[1] >= fits.df[species[0]]:
                totals = groups.sums(fits.null_scores[np.ix_(species, sites)])
                totals -= totals @ others @ others.T
                share = ((totals @ every) ** 2).sum(axis=1) / ((totals**2).sum(axis=1) + 1e-300)
                explained[species] = np.minimum(explained[species], share)
    return explained


def _between(design: Array, groups: Grouping) -> Array:
    """(G, any): a basis, by group, for the design's directions that hardly vary within groups."""
    means = groups.sums(orth(design, 1e-8).T) / groups.sizes
    _, shares, axes = np.linalg.svd((means * np.sqrt(groups.sizes)).T, full_matrices=False)
    return np.linalg.qr((axes[shares**2 > _MOSTLY_BETWEEN] @ means).T)[0]


def profile_intervals(fits: TermFits, contrast: Array, critical: Array) -> Array:
    """(p, 3): the one tested (d,) ``contrast`` of the coefficients, and its bounds.

    A separated coefficient and one of its bounds are infinite. One of which the cells say nothing
    is NaN, between infinite bounds.
    """
    null, design, added = fits.null, fits.whole.design, fits.added[:, 0]
    turned = np.column_stack([null.design, added])
    # Zero is a known point of a separated species' profile, which rises towards the infinite side.
    apart = np.flatnonzero(fits.separates)
    into_turned = design.T @ turned / len(design)
    at_null, at_top = (
        replace(x, coef=x.coef @ into_turned) for x in (fits.small_widened, fits.large.params)
    )
    start = np.where(fits.separates[:, None], at_null.flat, at_top.flat)
    estimate = at_top.coef[:, -1].copy()
    estimate[apart] = np.copysign(np.inf, fits.null_scores[apart] @ added)
    estimate[fits.df == 0] = np.nan

    ends = np.array([-np.inf, np.inf])
    unbounded = (estimate[:, None] == ends) | np.isnan(estimate[:, None])
    floor = fits.large.loglike - np.where(estimate > 0, critical, critical[::-1]) / 2
    floor = np.where(unbounded, np.nan, floor.T)
    walk = partial(_profile, np.ascontiguousarray(turned), null.random, null.cell)

    def walked(species: Array | slice, start: Array, floor: Array) -> Array:
        arrays = null.counts, null.offset, null.first_stand_ins, start, floor, fits.large.loglike
        own = [x[species] for x in arrays]
        return map_species(walk, own, fits.options, "intervals", bool(null.random))[0]

    bounds = walked(slice(None), start, floor)
    # A profile can have two branches. A walk that stopped short of a null that the test accepts
    # has kept to the lower one, so it goes on from the null.
    is_short = (floor < fits.small.loglike[:, None]) & ~(bounds * np.sign(ends) >= 0)
    if len(again := np.flatnonzero(is_short.any(axis=1))):
        bounds[is_short] = walked(again, at_null.flat, np.where(is_short, floor, np.nan))[
            is_short[again]
        ]

    scale = contrast @ fits.tested[:, 0]
    found = np.column_stack([estimate, np.where(unbounded, ends, bounds)]) * scale
    return found if scale > 0 else found[:, [0, 2, 1]]


def _profile(
    design: Array,
    random: RandomTerms,
    cell: Cell,
    counts: Array,
    offset: Array,
    stand_ins: Array,
    start: Array,
    floor: Array,
    top: Array,
) -> tuple[Array]:
    bounds = climber(counts, offset, design, random, cell, stand_ins).profile(start, floor, top)
    lost = np.isnan(bounds) & (floor < top[:, None]) & (not random and cell is not Cell.PRESENCE)
    for j, side in np.argwhere(lost):
        own = SpeciesParams.of(start[[j]], design.shape[1])
        raised = replace(own, coef=own.coef[:, :-1], variance=own.variance + 1).flat

        def height(value: float, j: int = j, side: int = side, raised: Array = raised) -> float:
            moved = offset[[j]] + value * design[:, -1]
            rest = climber(counts[[j]], moved, design[:, :-1].copy(), random, cell)
            loglike, distance, _ = rest.maximise(raised, TOLERANCE, MAX_STEPS)[0, -3:]
            return loglike - floor[j, side] if distance < TOLERANCE else np.nan

        bounds[j, side] = _crossing(height, own.coef[0, -1], 2 * side - 1)
    return (bounds,)


def _crossing(height: Callable[[float], float], start: float, side: int) -> float:
    """Bracket a bound that the kernel's walk lost, as it can where the variance has two peaks."""
    first = height(start)
    for reach in side * np.sign(first) * 2.0 ** np.arange(-1, 5):
        if height(start + reach) * first < 0:
            with suppress(ValueError):  # a fit on the way did not converge
                return float(optimize.brentq(height, start, start + reach, xtol=1e-4))
    return np.nan
