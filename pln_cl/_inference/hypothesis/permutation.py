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

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pln_cl._estimation.grouping import Grouping
from pln_cl._inference.hypothesis import resampling
from pln_cl._utils.typing import Array

_TIE = 1 - 1e-5  # equal statistics differ by the fits' tolerance
_NEGLIGIBLE = 1e-7  # of a column of length one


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
    added : ndarray of shape (m, q)
        The term's columns.
    others : ndarray of shape (m, r)
        The null design.
    strata : Grouping
        Units change places within a stratum only.
    """

    scores: Array
    weights: Array
    added: Array
    others: Array
    strata: Grouping

    def merged(self, clusters: Grouping) -> Units:
        """Return the clusters as units. The term and the strata are constant within each."""
        means = (clusters.sums(self.others.T) / clusters.sizes).T
        # Covariates that vary mostly within clusters would only use up the few degrees of freedom.
        _, share, axes = np.linalg.svd(
            means * np.sqrt(clusters.sizes / len(self.added))[:, None], False
        )
        return Units(
            clusters.sums(self.scores),
            clusters.sums(self.weights),
            self.added[clusters.firsts],
            means @ axes[share**2 > 0.5].T,
            Grouping(self.strata.codes[clusters.firsts]),
        )

    @cached_property
    def columns(self) -> Array:
        """(m, q'): orthonormal columns for what the term adds to the others and the strata."""
        return _basis(self._residuals(self.strata.centred(_unit(self.added).T)).T)

    @cached_property
    def _adjusted_for(self) -> Array:
        return _basis(self.strata.centred(_unit(self.others).T).T)

    def _residuals(self, rows: Array) -> Array:
        return rows - rows @ self._adjusted_for @ self._adjusted_for.T

    def permuted_columns(self, n_resamples: int, rng: np.random.Generator) -> Array:
        """(q', B + 1, m): the columns as observed, then permuted, each time made orthonormal."""
        codes, order = self.strata.codes, self.strata.order
        source = np.tile(np.arange(len(codes)), (n_resamples + 1, 1))
        source[1:, order] = np.argsort(codes + rng.random((n_resamples, len(codes))), axis=1)
        columns = self._residuals(self.columns.T[:, source])
        for a, column in enumerate(columns):
            for earlier in columns[:a]:
                column -= earlier * (earlier * column).sum(axis=1, keepdims=True)
            length = np.linalg.norm(column, axis=1, keepdims=True)
            column *= (length > _NEGLIGIBLE) / np.maximum(length, _NEGLIGIBLE)
        return columns


def permute(units: Units, n_resamples: int, rng: np.random.Generator, robust: bool) -> Permuted:
    """Run the test. If ``robust``, a variance is also at least that of the squared scores."""
    scores = units.strata.centred(units.scores)
    length = np.linalg.norm(scores, axis=1, keepdims=True)
    informative = length > _NEGLIGIBLE * np.sqrt(units.weights.sum(axis=1, keepdims=True))
    scores = scores * informative / np.maximum(length, 1e-150)
    weights = units.weights / np.maximum(units.weights.sum(axis=1, keepdims=True), 1e-300)
    columns = units.permuted_columns(n_resamples, rng)
    size = (columns**2).sum(axis=0) / len(columns)
    df = scores.shape[1] - len(units.strata.sizes)

    def by_species(species: Array | slice, draws: slice) -> Array:
        own = scores[species]
        variance = weights[species] @ size[draws].T
        if robust:
            np.maximum(variance, own**2 @ size[draws].T, out=variance)
        variance += 1e-12
        return sum(np.square(own @ column[draws].T) for column in columns) / variance

    observed = by_species(slice(None), slice(1))[:, 0]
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
    return Permuted(float(sums[0]), pvalue, observed * df / scores.shape[1], raw, adjusted, least)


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
    return columns / np.linalg.norm(columns, axis=0)


def _basis(columns: Array) -> Array:
    """Return an orthonormal basis for columns whose length was one before they were projected."""
    axes, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return axes[:, lengths > _NEGLIGIBLE]
