"""A likelihood ratio test and a profile interval for each species.

With large counts the model is a linear regression of their logs, where (n - d) expm1(LR / n) / q is
exactly F(q, n - d). The same reference serves for all counts, and holds far into the tail.
With groups, n and d are those of the level, between or within groups, at which the term varies.

References
----------
Hauck and Donner (1977), Journal of the American Statistical Association 72, 851-853: why not Wald.
Venzon and Moolgavkar (1988), Applied Statistics 37, 87-94: profile intervals.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.species import map_species
from pln_cl._inference.hypothesis.term_fits import TermFits
from pln_cl._inference.levels import Levels, combined_df
from pln_cl._kernel import Species
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Reference:
    """How each species' likelihood ratio becomes an F statistic. All arrays are (p,).

    Attributes
    ----------
    n_sites, df_resid, df : ndarray
        n, n - d and q, over the species' own cells.
    inflation : ndarray
        The true variance of the tested coefficients, over the model's.
    bias : ndarray
        How far the estimate may be overstated, in the model's standard errors; negative if it may
        be understated.
    df_num, df_denom : ndarray
        Of F.
    """

    n_sites: Array
    df_resid: Array
    df: Array
    inflation: Array
    bias: Array
    df_num: Array
    df_denom: Array

    @classmethod
    def under_model(cls, fits: TermFits) -> Reference:
        n_sites, df = fits.whole.seen.sum(axis=1), np.maximum(fits.df, 1)
        df_resid = np.maximum(n_sites - fits.whole.n_free, 1)
        plain = cls(n_sites, df_resid, df, np.ones(len(df)), np.zeros(len(df)), df, df_resid)
        groups = fits.null.groups
        return plain if groups is None else plain._with_groups(fits, Grouping(groups))

    def _with_groups(self, fits: TermFits, groups: Grouping) -> Reference:
        """Count the level at which the term varies: G and G - d if that is between groups."""
        problem, added = fits.widened, fits.whole.design @ fits.tested
        arrays = fits.null_cells[1], fits.small.params[:, -1], problem.unidentified_coef
        function = partial(_sizes, problem.design, groups, fits.tested)
        n_sites, df = map_species(function, arrays, fits.options)
        result = replace(self, n_sites=n_sites, df_resid=df, df_denom=df)
        if not groups.is_constant(added.T):
            return result
        # A species that lives in one group of eight is separated by a quarter of all covariates. So
        # a separated one gets no more evidence than its groups' scores give in a regression.
        totals, columns = groups.sums(fits.null_scores), added[groups.firsts]
        explained = ((totals @ np.linalg.qr(columns - columns.mean(axis=0))[0]) ** 2).sum(axis=1)
        t = np.sqrt(df * explained / np.maximum((totals**2).sum(axis=1) - explained, 1e-100))
        return replace(result, bias=np.maximum(result._as_t(fits.ratio) - t, 0) * fits.separates)

    def of_species(self, species: Array) -> Reference:
        return replace(self, **{name: values[species] for name, values in vars(self).items()})

    def adjusted(self, ratio: Array) -> Array:
        """Return the likelihood ratio, allowing for the inflation and the bias."""
        t = np.maximum(self._as_t(ratio) - np.maximum(self.bias, 0), 0)
        return self._as_ratio(t / np.sqrt(self.inflation))

    def pvalues(self, ratio: Array) -> Array:
        f = self._as_t(self.adjusted(ratio)) ** 2 / self.df
        return special.fdtrc(self.df_num, self.df_denom, f)

    def critical_ratios(self, alpha: float) -> Array:
        """(2, p): the ratios with the p-value ``alpha``, towards zero and away from it."""
        levels, which = np.unique(self.df_denom, return_inverse=True)
        t = -special.stdtrit(levels, alpha / 2)[which] * np.sqrt(self.inflation)
        return self._as_ratio(t + np.maximum([self.bias, -self.bias], 0))

    def _as_t(self, ratio: Array) -> Array:
        return np.sqrt(self.df_resid * np.expm1(np.minimum(ratio / self.n_sites, 600)))

    def _as_ratio(self, t: Array) -> Array:
        return self.n_sites * np.log1p(t**2 / self.df_resid)


def _sizes(design: Array, groups: Grouping, tested: Array, *arrays: Array) -> tuple[Array, Array]:
    levels = Levels.of(design, groups, *arrays)
    share = levels.share_between(tested.T).mean(axis=1)
    df = combined_df(share, levels.df)
    return df * (levels.bias * np.column_stack([1 - share, share])).sum(axis=1), df


def profile_intervals(fits: TermFits, column: Array, critical: Array) -> Array:
    """(p, 3): the coefficient of the one tested ``column``, and the values that are not rejected.

    A separated coefficient and one of its bounds are infinite. One of which the cells say nothing
    is NaN, between infinite bounds.
    """
    null, design = fits.null, fits.whole.design
    added = design @ fits.tested[:, 0]
    turned = np.column_stack([null.design, added])
    start, d = fits.large.params.copy(), design.shape[1]
    start[:, :d] = start[:, :d] @ (design.T @ turned) / len(design)
    estimate = start[:, d - 1].copy()

    # Zero is a known point of a separated species' profile, which rises towards the infinite side.
    apart = np.flatnonzero(fits.separates)
    start[apart] = np.insert(fits.small.params[apart], d - 1, 0, axis=1)
    estimate[apart] = np.copysign(np.inf, fits.null_scores[apart] @ added)
    estimate[fits.df == 0] = np.nan

    ends = np.array([-np.inf, np.inf])
    unbounded = (estimate[:, None] == ends) | np.isnan(estimate[:, None])
    floor = fits.large.loglike - np.where(estimate > 0, critical, critical[::-1]) / 2
    floor = np.where(unbounded, np.nan, floor.T)
    arrays = null.counts, null.offset, start, floor, fits.large.loglike
    walk = partial(_profile, np.ascontiguousarray(turned), null.groups)
    (bounds,) = map_species(walk, arrays, fits.options, "intervals")

    scale = added @ column / len(design)
    found = np.column_stack([estimate, np.where(unbounded, ends, bounds)]) / scale
    return found if scale > 0 else found[:, [0, 2, 1]]


def _profile(
    design: Array, groups: Array | None, counts: Array, offset: Array, *walk: Array
) -> tuple[Array]:
    return (Species(counts, offset, design, groups).profile(*walk),)
