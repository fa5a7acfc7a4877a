"""The fitting methods, by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pln_cl._estimation.fit import Fit, Options
from pln_cl._estimation.isem import fit_isem
from pln_cl._estimation.plain import fit_plain
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.vem import fit_vem
from pln_cl._typing import Array


class Method(NamedTuple):
    """A fitting function and its defaults. The first of ``cov_types`` is the default."""

    fit: Callable[[Problem, Array | None, Options], Fit]
    maxiter: int
    tol: float
    cov_types: tuple[str, ...]


_GODAMBE = ("model", "sandwich", "cluster")
METHODS = {
    "isem": Method(fit_isem, 1000, 0.003, _GODAMBE),
    "isem-plain": Method(fit_plain, 1000, 0.05, _GODAMBE),
    "vem": Method(fit_vem, 1000, 1e-5, ("sandwich", "variational", "jackknife")),
}
