"""Weigh the evidence that most taxa are unchanged, from their estimates of one contrast.

Each estimate b has the error se, and is measured from total reads. Three explanations compete.

- A majority elsewhere: most taxa are exactly at one value delta, and the rest have changed.
- A majority at zero: the same, with delta = 0.
- A spread: every taxon responds in its own way, b ~ N(a + t r, se^2 + tau^2 + (kappa r)^2), where
  r = se / median(se). A total that changed moves all taxa alike, but biology moves the erratic
  ones furthest. Without r, a gut that loses its rarer taxa would pass for a majority elsewhere.
  a and t are of the order of tau and kappa, or a bloom would pass for a narrow spread.

References
----------
Efron (2004), Journal of the American Statistical Association 99, 96-104: an empirical null.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from pln_cl._utils.typing import Array


class Prior(NamedTuple):
    """What is believed beforehand. docs/evidence/method.md shows how much each field matters."""

    odds: tuple[float, float, float] = (3, 1, 1)  # of the explanations, in the order above
    width: float = 1.0  # the standard deviation of delta
    # The share that has changed among the commoner half of the taxa, and among the rarer half.
    shares: tuple[float, ...] = (0.02, 0.15, 0.3, 0.45, 0.6)
    most_changed: float = 1 / 3  # of both halves together
    amounts: tuple[float, ...] = (-3, -2, -1.4, -0.8, 0, 0.8, 1.4, 2, 3)  # their mean change
    scatters: tuple[float, ...] = (0.3, 1.1)  # its standard deviation among them
    spreads: tuple[float, ...] = (0, 0.3, 0.6, 1.2, 2.4)  # tau and kappa, but not both zero
    lean: float = 0.5  # the standard deviation of a and of t, over hypot(tau, kappa)
    tilt: float = 1.0  # the power of se in r
    far: float = 5.0  # the standard deviation of the outliers
    outliers: tuple[float, float] = (0.1, 0.02)  # their share of the changed taxa, and of a spread


PRIOR = Prior()
_STEPS = np.linspace(-1, 1, 25)
_N_REWEIGHTINGS = 6


class Evidence(NamedTuple):
    """The probability of each explanation, and delta's mean and variance under the first."""

    elsewhere: float
    at_zero: float
    spread: float
    delta: float
    variance: float

    @property
    def shift(self) -> float:
        """What to take off: nothing, unless a majority elsewhere is more likely than not."""
        return self.delta if self.elsewhere > 0.5 else 0.0

    @property
    def error(self) -> float:
        """The expected square of the error in `shift`, where a spread calls for a shift of zero."""
        missed = self.elsewhere * (self.delta - self.shift) ** 2
        overshot = (1 - self.elsewhere) * self.shift**2
        return missed + overshot + (1 - self.spread) * self.variance


NO_EVIDENCE = Evidence(0.25, 0.25, 0.5, 0, 1)


def weigh(estimates: Array, errors: Array) -> Evidence:
    """Return the evidence in the (p,) estimates of taxa in order, from the commonest down."""
    centre, reach = np.median(estimates), max(8 / np.linalg.norm(1 / errors), 1.2)
    while True:  # each round looks closer, until the grid resolves the posterior
        deltas, step = centre + reach * _STEPS, reach * (_STEPS[1] - _STEPS[0])
        logs = _majority(estimates - deltas[:, None], errors**2 + step**2 / 12)
        logs += np.log(step / (PRIOR.width * np.sqrt(2 * np.pi))) - (deltas / PRIOR.width) ** 2 / 2
        centre = softmax(logs) @ deltas
        variance = softmax(logs) @ (deltas - centre) ** 2 + step**2 / 12
        if variance > (0.7 * step) ** 2 or reach < 1e-3:
            break
        reach /= 5
    marginals = logsumexp(logs), *_majority(estimates[None], errors**2), _spread(estimates, errors)
    elsewhere, at_zero, spread = softmax(np.log(PRIOR.odds) + marginals).tolist()
    return Evidence(elsewhere, at_zero, spread, float(centre), float(variance))


def _density(gaps: Array, variances: Array) -> Array:
    """Return the normal density, without its constant. The floor keeps off slow underflows."""
    return np.exp(np.maximum(-(gaps**2) / (2 * variances), -60)) / np.sqrt(variances)


def _majority(gaps: Array, variances: Array) -> Array:
    """(G,): the log marginal likelihood of a majority, from (G, p) gaps to G values of delta."""
    gaps, variances = gaps.astype(np.float32), variances.astype(np.float32)  # for twice the speed
    shares, outliers = np.array(PRIOR.shares, np.float32), PRIOR.outliers[0]
    allowed = (shares[:, None] + shares) / 2 <= PRIOR.most_changed
    unchanged, far = _density(gaps, variances), _density(gaps, variances + PRIOR.far**2)
    logs = []
    for amount in PRIOR.amounts:
        for scatter in PRIOR.scatters:
            near = _density(gaps - amount, variances + scatter**2)
            changed = (1 - outliers) * near + outliers * far
            cells = np.log(unchanged + shares[:, None, None] * (changed - unchanged))
            halves = np.add.reduceat(cells, [0, len(variances) // 2], axis=2, dtype=float)
            logs.append((halves[:, None, :, 0] + halves[None, :, :, 1])[allowed])
    return _log_mean(np.concatenate(logs))


def _spread(estimates: Array, errors: Array) -> float:
    """Return the log marginal likelihood of a spread. a and t are integrated out by Laplace."""
    ratios, outliers = (errors / np.median(errors)) ** PRIOR.tilt, PRIOR.outliers[1]
    design = np.column_stack([np.ones(len(errors)), ratios])
    tau, kappa = (x.reshape(-1, 1)[1:] for x in np.meshgrid(PRIOR.spreads, PRIOR.spreads))
    variances = errors**2 + tau**2 + (kappa * ratios) ** 2
    precision = (PRIOR.lean * np.hypot(tau, kappa)[:, None]) ** -2
    far = outliers * _density(estimates - np.median(estimates), errors**2 + PRIOR.far**2)
    weights = 1 / variances
    for _ in range(_N_REWEIGHTINGS):
        information = (design.T * weights[:, None]) @ design + precision * np.eye(2)
        line = np.linalg.solve(information, ((weights * estimates) @ design)[:, :, None])[:, :, 0]
        near = (1 - outliers) * _density(estimates - line @ design.T, variances)
        weights = near / (near + far) / variances
    logs = np.log(near + far).sum(axis=1) - precision.ravel() * (line**2).sum(axis=1) / 2
    return float(_log_mean(logs - np.linalg.slogdet(information / precision)[1] / 2))


def _log_mean(logs: Array) -> Array:
    peak = logs.max(axis=0)
    return peak + np.log(np.exp(logs - peak).mean(axis=0))
