"""Joint tests whose level holds for any number of constraints.

The Wald statistic inverts an estimated covariance, whose noise inflates it more the more species
there are. Hotelling's reference allows for that while there are enough degrees of freedom. Beyond,
the species' own statistics are summed, and the sum is referred to its chi-square mixture. The
choice depends on the dimensions alone, never on the data.

References
----------
Hotelling (1931), Annals of Mathematical Statistics 2, 360-378.
McKeon (1974), Biometrika 61, 381-383.
Kuonen (1999), Biometrika 86, 929-935: the saddlepoint for a chi-square mixture.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import optimize, special, stats
from scipy.linalg import block_diag

from pln_cl._utils.typing import Array


@dataclass(frozen=True)
class JointTest:
    """A statistic and its reference.

    Attributes
    ----------
    distribution : {"chi2", "F", "chi2 mixture"}
    """

    name: str
    distribution: str
    statistic: float
    pvalue: float
    df_num: int
    df_denom: float
    wald: float  # the statistic on the chi-square scale

    @property
    def reference(self) -> str:
        if self.distribution == "F":
            return f"F({self.df_num}, {self.df_denom:.4g})"
        return f"chi2({self.df_num})" if self.distribution == "chi2" else self.distribution


def quadratic_form(effect: Array, cov: Array) -> float:
    """Return effect' inv(cov) effect. Standardising keeps a constraint with a tiny variance."""
    sd = np.sqrt(np.diag(cov))
    return float(effect / sd @ np.linalg.solve(cov / np.outer(sd, sd), effect / sd))


def chi_square(wald: float, q: int) -> JointTest:
    return JointTest("Wald", "chi2", wald, float(stats.chi2.sf(wald, q)), q, np.nan, wald)


def has_hotelling(width: int, df: float) -> bool:
    """Return whether a covariance of this width is estimated well enough to be inverted."""
    return width == 1 or (width <= df / 2 and df > width + 3)


def hotelling(wald: float, q: int, width: int, df: float) -> JointTest:
    """Refer a Wald statistic to F, for q constraints spread over ``width`` responses.

    This is McKeon's approximation to the Lawley-Hotelling trace. It is exact for one
    constraint on each response (Hotelling's T-squared), and for one response (the usual F).
    """
    h = q / width
    if width in (1, q):
        df_denom = df - width + 1
        scale = q * df / df_denom
    else:
        ratio = (df + h - width - 1) * (df - 1) / ((df - width - 3) * (df - width))
        df_denom = 4 + (q + 2) / (ratio - 1)
        scale = df * q * (df_denom - 2) / (df_denom * (df - width - 1))
    name = "Wald F" if width == 1 else "Hotelling F"
    pvalue = float(special.fdtrc(q, df_denom, np.maximum(wald / scale, 0)))
    return JointTest(name, "F", wald / scale, pvalue, q, df_denom, wald)


def as_chi_square(test: JointTest) -> float:
    """Return the chi-square value with the same p-value."""
    return float(special.chdtri(test.df_num, max(test.pvalue, 1e-300)))


def whitened(cov: Array, groups: list[Array]) -> Array:
    """Return the covariance of the groups' constraints, each group made uncorrelated."""
    order = np.concatenate([np.empty(0, dtype=int), *groups])
    sd = np.sqrt(np.diag(cov))[order]
    corr = cov[np.ix_(order, order)] / np.outer(sd, sd)
    if all(len(rows) <= 1 for rows in groups):
        return corr
    ends = pairwise(np.cumsum([0, *map(len, groups)]))
    parts = [corr[start:end, start:end] for start, end in ends]
    inverse = block_diag(*(np.linalg.inv(np.linalg.cholesky(part)) for part in parts))
    return inverse @ corr @ inverse.T


def summed(total: float, q: int, corr: Array, noise: float, name: str) -> JointTest:
    """Refer a sum of chi-square statistics on q degrees of freedom to its null distribution.

    ``corr`` is the correlation of their whitened parts; any beyond its size count as independent.
    ``noise`` is how much estimation error adds to the sum of its squared entries. ``corr`` is
    shrunk to take that out, or the test would lose its power when species outnumber clusters.
    """
    excess = (corr**2).sum() - len(corr)
    shrink = np.sqrt(max(1 - noise / excess, 0)) if excess > 1e-12 else 0.0
    weights = np.r_[1 + shrink * (np.linalg.eigvalsh(corr) - 1), np.ones(q - len(corr))]
    return JointTest(name, "chi2 mixture", total, mixture_sf(total, weights), q, np.nan, total)


def mixture_sf(x: float, weights: Array) -> float:
    """Return P(sum of weights times chi2(1) > x), by the saddlepoint approximation."""
    if not x > 1e-9 * weights.sum():
        return 1.0
    x, weights = x / weights.max(), np.maximum(weights, 0) / weights.max()
    if weights.min() > 1 - 1e-9:
        return float(stats.chi2.sf(x, len(weights)))

    def slope(t: float) -> float:
        return (weights / (1 - 2 * t * weights)).sum() - x

    t = optimize.brentq(slope, -len(weights) / x, 0.5 - 0.25 / (x + 1), xtol=1e-14)
    w = np.sign(t) * np.sqrt(max(2 * t * x + np.log1p(-2 * t * weights).sum(), 0))
    if abs(w) < 1e-3:  # the limit at the mean
        skewness = 8 * (weights**3).sum() / (2 * (weights**2).sum()) ** 1.5
        return float(special.ndtr(-w - skewness / 6))
    v = t * np.sqrt(2 * ((weights / (1 - 2 * t * weights)) ** 2).sum())
    return float(special.ndtr(-w - np.log(v / w) / w))
