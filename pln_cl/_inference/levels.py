"""With a random intercept, a coefficient's information comes from two levels.

Within groups it comes from the sites' contrasts, and between them from the groups' means, which are
far fewer. Each species is taken for a linear mixed model whose sites have the cells' weights. That
gives each level its degrees of freedom, and the bias that maximum likelihood leaves in its
variance. For large counts in equal groups the tests are then those of the analysis of variance.

References
----------
Satterthwaite (1946), Biometrics Bulletin 2, 110-114.
Nelder (1965), Proceedings of the Royal Society A 283, 147-178: the strata of a design.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pln_cl._estimation.grouping import Grouping
from pln_cl._utils.typing import Array

_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Levels:
    """The two levels of m species. Wherever there are two, within comes before between.

    Attributes
    ----------
    within, between : ndarray of shape (m, d, n) and (m, d, G)
        Each one's product with its transpose is that level's information.
    group_weights : ndarray of shape (m, G)
        The precision of each group's mean.
    sizes : ndarray of shape (m, 2)
        n - G and G, over the species' cells.
    unidentified : ndarray of shape (m, d, d)
    """

    within: Array
    between: Array
    group_weights: Array
    sizes: Array
    unidentified: Array

    @classmethod
    def of(
        cls, design: Array, groups: Grouping, weights: Array, variance: Array, unidentified: Array
    ) -> Levels:
        """Split the information, given (m, n) weights and the (m,) group variances."""
        totals = groups.sums(weights)
        means = groups.sums(weights[:, None] * design.T) / (totals[:, None] + _TINY)
        within = (design.T - means[..., groups.codes]) * np.sqrt(weights)[:, None]
        group_weights = totals / (1 + variance[:, None] * totals)
        n_sites, n_groups = np.count_nonzero(weights, axis=1), np.count_nonzero(totals, axis=1)
        sizes = np.column_stack([n_sites - n_groups, n_groups])
        return cls(
            within, means * np.sqrt(group_weights)[:, None], group_weights, sizes, unidentified
        )

    @cached_property
    def _information(self) -> Array:
        return np.stack([part @ part.mT for part in (self.within, self.between)], axis=1)

    @cached_property
    def whiten(self) -> Array:
        """(m, d, d): the inverse of the whole information's Cholesky root."""
        total = self._information.sum(axis=1)
        ridge = 1e-12 * np.einsum("jaa->j", total)[:, None, None] + 1e-100
        return np.linalg.inv(
            np.linalg.cholesky(total + self.unidentified + ridge * np.eye(total.shape[1]))
        )

    @cached_property
    def parts(self) -> Array:
        """(m, 2, d, d): what each level adds to the coefficients' covariance."""
        inverse = (self.whiten.mT @ self.whiten)[:, None]
        return inverse @ self._information @ inverse

    @cached_property
    def _free(self) -> tuple[Array, Array]:
        """``df`` and ``bias``. Groups count by their weights, so a few heavy ones count as few."""
        within = self.sizes[:, 0] - ((self.whiten @ self.within) ** 2).sum(axis=(1, 2))
        loadings = self.whiten @ self.between
        weights = self.group_weights / (self.group_weights.max(axis=1, keepdims=True) + _TINY)
        leverages = (loadings**2).sum(axis=1)
        first = (weights * (1 - leverages)).sum(axis=1)
        second = (weights**2 * (1 - 2 * leverages)).sum(axis=1)
        second += (((loadings * weights[:, None]) @ loadings.mT) ** 2).sum(axis=(1, 2))
        df = np.column_stack([within, first**2 / np.maximum(second, 1e-12)]).clip(
            1, self.sizes.clip(1)
        )
        between = weights.sum(axis=1) / np.maximum(first, 1e-12)
        bias = np.column_stack([self.sizes[:, 0] / df[:, 0], between])
        return df, bias.clip(1, self.sizes.clip(1))

    @property
    def df(self) -> Array:
        """(m, 2): each level's size, less the coefficients that it pays for."""
        return self._free[0]

    @property
    def bias(self) -> Array:
        """(m, 2): the factor by which each level's variance is too small."""
        return self._free[1]

    def share_between(self, contrasts: Array) -> Array:
        return share_between(self.parts, contrasts)


def share_between(parts: Array, contrasts: Array) -> Array:
    """(m, q): the share of the variance of (q, d) or (m, q, d) contrasts that is between groups."""
    within, between = (
        ((contrasts @ part) * contrasts).sum(axis=-1) for part in parts.swapaxes(0, 1)
    )
    return (between / (within + between + _TINY)).clip(0, 1)


def combined_df(share: Array, df: Array) -> Array:
    """Return Satterthwaite's degrees of freedom, for shares between groups and (..., 2) ``df``."""
    return 1 / ((1 - share) ** 2 / df[..., 0] + share**2 / df[..., 1])
