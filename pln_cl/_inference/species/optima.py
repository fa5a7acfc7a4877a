"""Where a curve peaks, with an interval from the tests of its slope.

The interval holds the points around the peak at which the slope is not clearly towards it. For a
parabola that is the profile interval of -b / 2a, and with large counts Fieller's (1954), Journal of
the Royal Statistical Society B 16, 175-185. A side with no such end is open.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from pln_cl._utils.typing import Array

_LEAST_T = 0.3  # below this, a slope over its t is mostly the fits' rounding
_RIVAL = np.log(2)  # a second peak counts if it is at least half as high


class Peak(NamedTuple):
    optimum: float
    lower: float
    upper: float
    note: str


def peak(x: Array, curve: Array, slopes: Array, tested: Array, t: Array, critical: float) -> Peak:
    """Return the peak of a log curve on a fine grid, given the t of its slopes at some places."""
    top = int(curve.argmax())
    known = np.isfinite(t) & (t > _LEAST_T) & (slopes[tested] != 0)
    signed = np.zeros(len(x))
    if known.any():
        signed = slopes / _errors(x, tested[known], np.abs(slopes[tested][known]) / t[known])
    if (top == 0 and slopes[0] <= 0) or (top == len(x) - 1 and slopes[-1] >= 0):
        shape = f"highest at the {'high' if top else 'low'} end"
        if (signed > critical).any() and (signed < -critical).any():
            shape += ", with a dip between the ends"
        elif not (np.abs(signed) > critical).any():
            shape = "no slope is clear"
        return Peak(np.nan, np.nan, np.nan, f"no peak within the data: {shape}")

    padded = np.r_[-np.inf, curve, -np.inf]
    is_peak = (curve > padded[:-2]) & (curve >= padded[2:]) & (curve > curve[top] - _RIVAL)
    spans = [_span(x, signed, critical, k) for k in np.flatnonzero(is_peak).tolist()]
    lower, upper = min(low for low, _ in spans), max(high for _, high in spans)
    notes = {
        "has a second peak, which the interval takes in": (lower, upper)
        != _span(x, signed, critical, top),
        "no clear peak": np.isinf([lower, upper]).all(),
        "may lie below the data": np.isinf(lower) and np.isfinite(upper),
        "may lie above the data": np.isinf(upper) and np.isfinite(lower),
    }
    before = min(top - int(slopes[top] < 0), len(x) - 2)
    optimum = _crossing(x, slopes, max(before, 0), 0)
    return Peak(optimum, lower, upper, "; ".join(text for text in notes if notes[text]))


def _errors(x: Array, places: Array, errors: Array) -> Array:
    """Interpolate the slope's error, whose square is nearly a polynomial, where t is not."""
    rough = np.exp(np.interp(x, x[places], np.log(errors)))
    if len(places) < 4:
        return rough
    squares = CubicSpline(x[places], errors**2)(x.clip(*x[places[[0, -1]]]))
    return np.sqrt(squares.clip(rough**2 / 2, rough**2 * 1.5))


def _span(x: Array, signed: Array, critical: float, top: int) -> tuple[float, float]:
    """Return the nearest points at which the curve clearly rises before a peak, and falls after."""
    rising = np.flatnonzero(signed[: min(top + 1, len(x) - 1)] > critical)
    falling = (start := max(top, 1)) + np.flatnonzero(signed[start:] < -critical)
    return (
        _crossing(x, signed, rising[-1], critical) if len(rising) else -np.inf,
        _crossing(x, signed, falling[0] - 1, -critical) if len(falling) else np.inf,
    )


def _crossing(x: Array, y: Array, place: int, level: float) -> float:
    """Return where y falls through a level, between a place and the next."""
    share = (y[place] - level) / (y[place] - y[place + 1] + 1e-300)
    return float(x[place] + np.clip(share, 0, 1) * (x[place + 1] - x[place]))
