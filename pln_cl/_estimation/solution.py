"""What every fitting method takes and returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pln_cl._utils.typing import Array

ESS_QUANTILES = (0.0, 0.25, 0.5, 0.75, 1.0)
_ESS_COLUMNS = "ess_min", "ess_q25", "ess_median", "ess_q75", "ess_max"
HISTORY_COLUMNS = "objective", "distance", "n_particles", *_ESS_COLUMNS


def _ignore(distance: float) -> None:
    """Report no progress."""


@dataclass(frozen=True)
class Options:
    """The settings of a fit.

    Attributes
    ----------
    report : callable
        Called with the stopping rule's distance after each iteration.
    """

    maxiter: int
    tol: float
    seed: int = 0
    n_particles: int | None = None  # none lets the method choose
    n_threads: int = 1
    n_jobs: int | None = 1  # joblib's workers, for work that goes species by species
    disp: bool | None = False  # whether such work shows its progress
    report: Callable[[float], None] = field(default=_ignore, repr=False)

    @property
    def inner_disp(self) -> bool | None:
        """``disp`` for what follows the fit, which shows its progress only if it is long."""
        return None if self.disp else self.disp


@dataclass(frozen=True, eq=False)
class Solution:
    """Estimates, in the coordinates of the Problem that was fitted.

    Attributes
    ----------
    extras : dict of ndarray
        The method's own. With importance sampling, ``ess`` and ``n_particles`` of shape (C, n).
    """

    theta: Array
    converged: bool
    history: Array  # a row for the start and for each iteration, with HISTORY_COLUMNS
    extras: dict[str, Array]

    @property
    def n_iter(self) -> int:
        return len(self.history) - 1


def history_row(objective: float, distance: float, n_particles: float, ess: Array) -> list[float]:
    """Return one row of ``Solution.history``."""
    places = np.rint(np.multiply(ESS_QUANTILES, ess.size - 1)).astype(int)
    return [objective, distance, n_particles, *np.sort(ess, axis=None)[places]]
