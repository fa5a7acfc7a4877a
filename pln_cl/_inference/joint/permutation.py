"""Test that a term affects no species, by permuting it against the scores of the fit without it.

Two statistics look for two kinds of effect. The largest of the species' own score statistics finds
a few strong ones. Their sum of squares finds many weak ones, once the species' correlation is taken
out with a ridge. The test takes the smaller p-value, and calibrates that on the same permutations.

Each statistic is divided by its variance under the permutation at hand, so sites may differ in how
much they tell, as they do when one group is sequenced less deeply.

References
----------
Potter (2005), Statistics in Medicine 24, 693-708: permuting the residuals of a regressor.
Chen, Paul, Prentice and Wang (2011), Journal of the American Statistical Association 106,
1345-1360: Hotelling's statistic with a ridge.
Chung and Romano (2013), Annals of Statistics 41, 484-507: studentised permutation tests.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from pln_cl._estimation.grouping import Grouping, by_pattern
from pln_cl._inference.joint import resampling
from pln_cl._utils.linalg import column_basis
from pln_cl._utils.typing import Array

_TIE = 1 - 1e-5  # equal statistics differ by the fits' tolerance
_NEGLIGIBLE = 1e-7  # of a column of length one
_MOSTLY_BETWEEN = 0.5  # of a covariate's squares


class Permuted(NamedTuple):
    """The joint test, and by species the (p,) statistics with their p-values."""

    statistic: float
    pvalue: float
    statistics: Array
    pvalues: Array
    adjusted: Array
    least_pvalue: float  # the share of the permutations that give the term as it was


@dataclass(frozen=True, eq=False)
class Units:
    """What is permuted: sites, or whole clusters.

    Attributes
    ----------
    scores, weights : ndarray of shape (p, m)
        Each species' null score in mu at each unit, and its variance under the model.
    own_others : dict
        For merged units: ``others`` from a species' own sites, if it lacks some.
    """

    scores: Array
    weights: Array
    added: Array  # (m, q): the term's columns
    others: Array  # (m, r): the null design
    strata: Grouping  # units change places within a stratum only
    counted: Array  # (p, m): whether the species has a count there
    keys: Array  # (m,): units with one key, in different strata, move together
    own_others: dict[int, Array] = field(default_factory=dict)

    def merged(self, groups: Grouping, carriers: Array, pulled: Array) -> Units:
        """Return each group's regression on each of (n, c) carriers as a unit.

        The term and the strata are constant within a group. ``pulled`` is (p, c, n): the carriers
        times the inverse covariance of the sites in a group.
        """
        c = carriers.shape[1]

        def totals(rows: Array) -> Array:
            return groups.sums(rows * carriers.T).reshape(len(rows), -1)

        def others(seen: Array) -> Array:
            sizes = groups.sums(carriers.T**2 * seen).ravel()
            slopes = (totals(self.others.T[:, None] * seen) / (sizes + 1e-300)).T
            # Covariates that vary mostly within groups would only use up degrees of freedom.
            whole = orth(self.others[seen], _NEGLIGIBLE)
            slopes = slopes @ np.linalg.lstsq(self.others[seen], whole, rcond=None)[0]
            _, share, axes = np.linalg.svd(slopes * np.sqrt(sizes)[:, None], False)
            return slopes @ axes[share**2 > _MOSTLY_BETWEEN].T

        own: dict[int, Array] = {}
        for members, seen in by_pattern(self.counted):
            if not seen.all():
                own |= dict.fromkeys(members.tolist(), others(seen))
        carrier, group = np.divmod(np.arange(c * len(groups.sizes)), len(groups.sizes))
        return Units(
            totals(self.scores[:, None]),
            np.maximum(totals(pulled), 0),
            np.kron(np.eye(c), self.added[groups.firsts]),
            others(self.counted.sum(axis=0) > 0),
            Grouping.by_rows(np.column_stack([carrier, self.strata.codes[groups.firsts][group]])),
            groups.any(self.counted)[:, group],
            group,
            own,
        )

    def incomplete(self) -> Iterator[tuple[Array, Array, Units]]:
        """Yield sets of species with missing counts, the units that they have, and only those."""
        for members, kept in by_pattern(self.counted):
            for one in np.intersect1d(members, list(self.own_others)).astype(int):
                own = replace(self, others=self.own_others[one], own_others={})
                yield one[None], kept, own.at(kept, one[None])
            rest = np.setdiff1d(members, list(self.own_others))
            if len(rest) and not kept.all():
                yield rest, kept, self.at(kept, rest)

    def at(self, kept: Array, species: Array | slice = slice(None)) -> Units:
        """Return some of the units, for some of the species."""
        return replace(
            self,
            scores=self.scores[species][:, kept],
            weights=self.weights[species][:, kept],
            added=self.added[kept],
            others=self.others[kept],
            strata=self.strata.at(kept),
            counted=self.counted[species][:, kept],
            keys=np.unique(self.keys[kept], return_inverse=True)[1],
            own_others={one: others[kept] for one, others in self.own_others.items()},
        )

    @cached_property
    def columns(self) -> Array:
        """(m, q'): orthonormal columns for what the term adds to the others and the strata."""
        added = self._residuals(self.strata.centred(_unit(self.added).T))
        return column_basis(added.T, _NEGLIGIBLE)

    @cached_property
    def _adjusted_for(self) -> Array:
        return column_basis(self.strata.centred(_unit(self.others).T).T, _NEGLIGIBLE)

    def _residuals(self, rows: Array) -> Array:
        return rows - rows @ self._adjusted_for @ self._adjusted_for.T

    def permutations(self, n_resamples: int, rng: np.random.Generator) -> Array:
        """(B + 1, m): the unit whose term each unit gets; first as observed."""
        codes, draws = self.strata.codes, rng.random((n_resamples, self.keys.max() + 1))
        source = np.tile(np.arange(len(codes)), (n_resamples + 1, 1))
        source[1:, self.strata.order] = np.argsort(codes + draws[:, self.keys], axis=1)
        return source

    def permuted_columns(self, source: Array) -> Array:
        """(q', B + 1, m): the columns under each permutation, each time made orthonormal."""
        columns = self._residuals(self.columns.T[:, source])
        for a, column in enumerate(columns):
            for earlier in columns[:a]:
                column -= earlier * (earlier * column).sum(axis=1, keepdims=True)
            length = np.linalg.norm(column, axis=1, keepdims=True)
            column *= (length > _NEGLIGIBLE) / np.maximum(length, _NEGLIGIBLE)
        return columns


class _Statistics:
    """The species' score statistics under some permutations."""

    def __init__(self, units: Units, source: Array, robust: bool) -> None:
        scores = units.strata.centred(units.scores)
        totals = units.weights.sum(axis=1, keepdims=True)
        length = np.linalg.norm(scores, axis=1, keepdims=True)
        self.scores = scores * (length > _NEGLIGIBLE * np.sqrt(totals)) / np.maximum(length, 1e-150)
        self.weights, self.robust = units.weights / np.maximum(totals, 1e-300), robust
        self.columns = units.permuted_columns(source)
        self.size = (self.columns**2).sum(axis=0) / max(len(self.columns), 1)
        self.scale = 1 - len(units.strata.sizes) / scores.shape[1]

    def __call__(self, species: Array | slice, draws: slice) -> Array:
        own = self.scores[species]
        variance = self.weights[species] @ self.size[draws].T
        if self.robust:
            np.maximum(variance, own**2 @ self.size[draws].T, out=variance)
        squares = sum(np.square(own @ column[draws].T) for column in self.columns)
        return squares * self.scale / (variance + 1e-12)


def _among(source: Array, kept: Array) -> Array:
    """Restrict permutations to some units, by following each cycle past the others.

    The result is as random as the permutations were, and differs from them at few units.
    """
    found = source[:, kept]
    while (outside := ~kept[found]).any():
        found = np.where(outside, np.take_along_axis(source, found, axis=1), found)
    return (np.cumsum(kept) - 1)[found]


def permute(units: Units, n_resamples: int, rng: np.random.Generator, robust: bool) -> Permuted:
    """Run the test. If ``robust``, a variance is also at least that of the squared scores."""
    source = units.permutations(n_resamples, rng)
    whole = _Statistics(units, source, robust)
    scores, columns, size = whole.scores, whole.columns, whole.size
    # For a species with missing counts, the term is permuted among the units that it has.
    partial: dict[int, Array] = {}
    for members, kept, part in units.incomplete():
        own = _Statistics(part, _among(source, kept), robust)
        partial.update(zip(members.tolist(), own(slice(None), slice(None)), strict=True))

    def by_species(species: Array, draws: slice) -> Array:
        statistics = whole(species, draws)
        for row in np.flatnonzero(np.isin(species, list(partial))):
            statistics[row] = partial[species[row]][draws]
        return statistics

    observed = by_species(np.arange(len(scores)), slice(1))[:, 0]
    raw, adjusted, maxima = resampling.step_down(
        _TIE * observed, lambda species: by_species(species, slice(1, None)), n_resamples
    )
    whitened = _whitened(scores)
    squares = sum(((column @ whitened.T) ** 2).sum(axis=1) for column in columns)
    sums = squares / (size @ (whitened**2).sum(axis=0) + 1e-300)

    shares = np.array([_share_reaching(sums), _share_reaching(np.r_[observed.max(), maxima])])
    # The larger p-value only breaks ties, so that overwhelming evidence gets the least p-value.
    combined = shares.min(axis=0) + shares.max(axis=0) / (2 * (n_resamples + 1))
    pvalue = float(resampling.pvalues(-combined[0], -combined[1:]))
    overlap = ((columns @ columns[:, 0].T) ** 2).sum(axis=(0, 2)) / len(columns)
    least = float((overlap > _TIE).mean())
    return Permuted(float(sums[0]), pvalue, observed, raw, adjusted, least)


def _whitened(scores: Array) -> Array:
    """Return W with W'W = S' inv(S S' + ridge) S, where the ridge is the median eigenvalue."""
    if len(scores) > scores.shape[1]:
        values, axes = np.linalg.eigh(scores.T @ scores)
        scores = (axes * np.sqrt(values.clip(0))).T
    values, axes = np.linalg.eigh(scores @ scores.T)
    ridge = np.median(values[values >= _NEGLIGIBLE * values[-1]]) + 1e-300
    return (axes / np.sqrt(values.clip(0) + ridge)).T @ scores


def _share_reaching(statistics: Array) -> Array:
    return 1 - np.searchsorted(np.sort(statistics), _TIE * statistics) / len(statistics)


def _unit(columns: Array) -> Array:
    return columns / (np.linalg.norm(columns, axis=0) + 1e-300)
