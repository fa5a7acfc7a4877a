"""Expected counts and presences that agree with the data.

One log-normal must cover both "absent" and "abundant", so a patchy species gets a huge variance,
and exp(mu + v / 2) lies far above any count. Here the mean itself is regressed on the design, by
quasi-likelihood with the variance mean^1.5. With the Poisson's power of 1, a group of zeros would
say too little. Presence has a logistic regression. A ridge keeps both finite. The fitted model
gives only how sites vary and covary.

References
----------
Wedderburn (1974), Biometrika 61, 439-447: quasi-likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.problem import null_basis, weighted_gram
from pln_cl._inference.covariance.intervals import t_quantile
from pln_cl._utils.typing import Array

# The priors' standard deviations, for one of a covariate. docs/evidence/means.md has what they buy.
MEAN_PRIOR, ODDS_PRIOR = 0.6, 1.5
# The squared coefficient of variation that the ridge allows for at most. One huge count would
# otherwise draw every group's mean up to its own group's.
MOST_VARIATION = 5
_LOOSE = 0.04  # times the ridge, for a fit that is finite but hardly shrunk
_LEVEL_PRECISION = 0.1  # keeps the log odds of a species that is everywhere finite
_MOST_STEPS, _TOLERANCE, _LONGEST_STEP = 60, 1e-6, 1.5


class Spread(NamedTuple):
    """What the model says of m species' sites."""

    random: RandomTerms
    shared: Array  # (m, K): the random terms' parameters
    total: Array  # (m,): the latent variance with all of them


class Regression(NamedTuple):
    """m species' regressions on k columns, of which the first is constant."""

    coef: Array  # (m, k)
    top: Array  # (m,): the highest that a linear predictor may go, so that none leaves the data
    cov: Array  # (m, k, k)
    inverse: Array  # (m, k, k): of the penalised information
    scores: Array  # (m, n)
    shrinkage: Array  # (m, k): what the ridge took off the coefficients


def means(
    design: Array, precision: Array, counts: Array, offset: Array, spread: Spread | None = None
) -> Regression:
    """Regress (m, n) counts. ``offset`` is -inf where one is missing, and the ridge is (k, k)."""
    effort, n_seen = np.exp(offset), np.maximum(np.isfinite(offset).sum(axis=1), 2)
    total = np.maximum(counts.sum(axis=1), 0.5)
    rate = total / np.maximum(effort.sum(axis=1), 1e-300)
    plain = rate[:, None] * effort
    unbiased = n_seen / np.maximum(n_seen - design.shape[1], n_seen / 3)

    def fitted(dispersion: Array) -> tuple[Array, Array, Array, Array]:
        ridge = dispersion[:, None, None] * precision / MEAN_PRIOR**2
        coef = _climb(design, ridge, partial(_tweedie, counts, plain))
        weight = np.exp(-coef @ design.T / 2)
        scale = total / np.maximum((plain / weight**2).sum(axis=1), 1e-300)  # the totals agree
        coef[:, 0] += np.log(rate * scale + 1e-300)
        return coef, ridge, weight, plain / weight**2 * scale[:, None]

    # Around the plain mean, a strong effect would count as noise, and so be shrunk the most.
    dispersion = ((counts - plain) ** 2).sum(axis=1) / total * n_seen / (n_seen - 1)
    dispersion = np.clip(dispersion, 1, 1 + MOST_VARIATION * total / n_seen)
    loose, _, weight, mean = fitted(_LOOSE * dispersion)
    left = ((weight * (counts - mean)) ** 2).sum(axis=1) / ((weight * mean).sum(axis=1) + 1e-300)
    dispersion = np.clip(left * unbiased, 1, dispersion)
    coef, ridge, weight, mean = fitted(dispersion)
    highest = np.divide(counts, effort, np.zeros(counts.shape), where=effort > 0).max(axis=1)
    top = np.maximum(np.log(highest + 1e-300), (coef @ design.T).max(axis=1))
    pull, scores = weight * mean, weight * (counts - mean)
    inverse = _inverse(weighted_gram(pull, design) + ridge)
    shrinkage = loose - coef
    if spread is None:
        return Regression(coef, top, np.nan * inverse, inverse, scores, shrinkage)

    # Var(y) = mean + c mean^2. Moments miss the large counts that were not met, and the log-normal
    # overstates them, so c is the geometric mean of the two. n values cannot show a c above n.
    excess = (scores**2).sum(axis=1) * unbiased - (weight * pull).sum(axis=1)
    by_moments = np.maximum(excess / ((pull**2).sum(axis=1) + 1e-300), 0.01)
    c = np.sqrt(by_moments * np.expm1(np.minimum(spread.total, np.log1p(n_seen))))
    corr = np.expm1(_shared_share(spread) * np.log1p(c)) / np.maximum(c, 1e-300)
    meat = _meat(design, pull * np.sqrt(c)[:, None], corr, spread)
    meat += weighted_gram(weight * pull, design) + dispersion[:, None, None] * ridge
    return Regression(coef, top, inverse @ meat @ inverse, inverse, scores, shrinkage)


def presences(
    design: Array, precision: Array, counts: Array, offset: Array, spread: Spread | None = None
) -> Regression:
    """Regress the presences. The arguments are those of `means`."""
    seen, ridge = np.isfinite(offset), precision / ODDS_PRIOR**2
    ridge[0, 0] = _LEVEL_PRECISION

    def cells(eta: Array) -> tuple[Array, Array]:
        chance = special.expit(eta)
        return seen * ((counts > 0) - chance), seen * chance * (1 - chance)

    coef = _climb(design, np.broadcast_to(ridge, (len(counts), *ridge.shape)), cells)
    scores, variances = cells(coef @ design.T)
    inverse = cov = _inverse(weighted_gram(variances, design) + ridge)
    if spread is not None and spread.random:
        corr = np.arcsin(_shared_share(spread)) * 2 / np.pi  # of two normals' signs
        cov = inverse @ (_meat(design, np.sqrt(variances), corr, spread) + ridge) @ inverse
    return Regression(coef, np.full(len(coef), np.inf), cov, inverse, scores, 0 * coef)


def _tweedie(counts: Array, plain: Array, eta: Array) -> tuple[Array, Array]:
    """Return the score and information of counts with the mean plain exp(eta)."""
    root = np.exp(eta / 2)
    return counts / root - plain * root, (counts / root + plain * root) / 2


def _climb(design: Array, ridge: Array, cells: Callable[[Array], tuple[Array, Array]]) -> Array:
    """Take Newton's steps on concave objectives, given each cell's score and information."""
    coef = np.zeros(ridge.shape[:2])
    for _ in range(_MOST_STEPS):
        scores, weights = cells(coef @ design.T)
        slope = scores @ design - np.vecdot(ridge, coef[:, None])
        step = np.vecdot(_inverse(weighted_gram(weights, design) + ridge), slope[:, None])
        lengths = np.abs(step @ design.T).max(axis=1, keepdims=True)
        coef = np.maximum(coef + step / np.maximum(lengths / _LONGEST_STEP, 1), -40)
        if lengths.max() < _TOLERANCE:
            break
    return coef


def _inverse(information: Array) -> Array:
    return np.linalg.inv(information + 1e-9 * np.eye(information.shape[1]))


def _shared_share(spread: Spread) -> Array:
    shared = spread.random.site_variances(spread.shared).mean(axis=1)
    return np.minimum(shared / np.maximum(spread.total, 1e-300), 1)


def _meat(design: Array, errors: Array, corr: Array, spread: Spread) -> Array:
    """(m, k, k): the variance of X'e, for (m, n) sds of e that correlate within the groups."""
    meat = weighted_gram((1 - corr)[:, None] * errors**2, design)
    if spread.random:
        loadings = errors[:, None] * design.T
        parts = (x for term in spread.random for x in term.covariance_products(loadings))
        shares = spread.shared * (corr / (_shared_share(spread) * spread.total + 1e-300))[:, None]
        for share, part in zip(shares.T, parts, strict=True):
            meat += share[:, None, None] * (loadings @ part.mT)
    return meat


def mean_bounds(log_error: Array, shrinkage: Array, df: Array, alpha: float) -> tuple[Array, Array]:
    """Return what multiplies a mean to give its interval.

    The upper bound is Garwood's, for a count of as many events as the error implies. It agrees with
    the log scale's while that is precise, and does not explode where a species is never seen. The
    lower bound goes down by as much as the ridge has raised the log of the mean.
    """
    margin = t_quantile(alpha, df) * log_error
    n_events = np.maximum(margin / -special.ndtri(alpha / 2), 1e-4) ** -2.0
    return np.exp(np.minimum(shrinkage, 0) - margin), special.gammainccinv(
        n_events + 1, alpha / 2
    ) / n_events


def with_effects(counts: Array, mean: Array, effects: Array) -> tuple[Array, Array]:
    """(m,) twice: the a, and the s from 0 to 1, with which mean exp(a + s effects) fits best.

    The (m, n) random effects are on the latent scale, which exaggerates for a patchy species.
    """
    total, slopes = counts.sum(axis=1), np.linspace(0, 1, 21)
    fitted = np.array([(mean * np.exp(s * effects)).sum(axis=1) for s in slopes])
    levels = np.log(total / fitted)
    best = (total * levels + np.outer(slopes, (counts * effects).sum(axis=1))).argmax(axis=0)
    return levels[best, np.arange(len(best))], slopes[best]


def without_turnover(
    found: Regression, design: Array, cells: tuple[Array, ...], groups: Grouping, is_presence: bool
) -> Regression:
    """Take off the slopes within groups what the random effects explain.

    If rich sites are counted early and poor ones late, the counts fall though no site's does. The
    effects then have a slope on the design, which they lack if it is balanced. Slopes between the
    groups stay, so that their means are those observed. ``cells`` has the (m, n) counts, offsets
    and effects.
    """
    counts, offset, effects = cells
    seen, eta = np.isfinite(offset), found.coef @ design.T

    def slopes(values: Array, columns: Array, of_means: bool) -> Array:
        def score(eta: Array) -> tuple[Array, Array]:
            if of_means:
                return _tweedie(np.exp(offset + values), np.exp(offset), eta)
            return seen * (values - eta), seen * 1.0

        return _climb(columns, np.tile(1e-6 * np.eye(columns.shape[1]), (len(eta), 1, 1)), score)

    # What the design leaves of the effects shows how much of their latent scale carries over.
    rest = seen * (effects - slopes(effects, design, False) @ design.T)
    if is_presence:
        information = np.vecdot(special.expit(eta) * special.expit(-eta), rest**2) + 1e-9
        share = np.clip(np.vecdot(found.scores, rest) / information, 0, 2)
    else:
        share = with_effects(counts, np.exp(eta + offset), rest)[1]
    within = groups.centred(design.T).T
    between, added = null_basis(within.T @ within / len(design)), share[:, None] * effects
    coef = found.coef - slopes(added, design, not is_presence)
    coef += slopes(added, design @ between, not is_presence) @ between.T
    if not is_presence:
        before, after = (special.logsumexp(x @ design.T + offset, 1) for x in (found.coef, coef))
        coef[:, 0] += before - after
    return found._replace(coef=coef)
