"""Some species' climber with random terms: between their variances and the kernel's roots.

``_kernel/mixed_species.pxi`` has the method.
"""

from __future__ import annotations

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.mixed.likelihood import MixedLikelihood, no_stand_ins
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._kernel import MixedClimber
from pln_cl._utils.threads import stop_if_abandoned
from pln_cl._utils.typing import Array

_NEGLIGIBLE = 0.01  # in standard errors: a variance that is smaller is zero
_QUICK_STEPS = 5  # of a walk, which keep only near to the profile


class MixedSpecies:
    """Some species' likelihoods, with the methods of the kernel's ``Species``."""

    def __init__(
        self,
        counts: Array,
        offset: Array,
        design: Array,
        random: RandomTerms,
        cell: Cell = Cell.COUNT,
        stand_ins: Array | None = None,
    ) -> None:
        self._stand_ins = np.ascontiguousarray(
            no_stand_ins(counts) if stand_ins is None else stand_ins
        )
        self._random, self._d, self._basis = random, design.shape[1], random.basis
        forms = self._basis.directions, self._basis.along, self._basis.entries
        arrays = map(np.ascontiguousarray, (counts, offset, design, *forms))
        self._kernel = MixedClimber(
            MixedLikelihood(random, cell).kernel, *arrays, check=stop_if_abandoned
        )

    def maximise(self, start: Array, tol: float, maxiter: int) -> Array:
        d, back = self._d, self._basis.back
        found = self._kernel.maximise(self._with_roots(start), self._stand_ins, tol, maxiter)
        coef, roots, outcome, expected = np.split(found, d + np.cumsum([0, len(back), 3]), axis=1)
        components = np.vecdot(roots @ self._basis.square, roots).T
        expected = np.vecdot(back.T @ expected.reshape(-1, *back.shape), back.T)
        expected[np.isnan(outcome[:, 0])] = np.inf
        return np.column_stack([coef, self._without_traces(components, expected), outcome])

    def profile(self, start: Array, floor: Array, top: Array) -> Array:
        x, floor, top = self._with_roots(start), *map(np.ascontiguousarray, (floor, top))
        bounds = self._kernel.profile(x, self._stand_ins, floor, top, _QUICK_STEPS)
        if (lost := np.isnan(bounds) & (floor < top[:, None])).any():  # again, with no short cut
            afresh, floor = np.zeros(self._stand_ins.shape), np.where(lost, floor, np.nan)
            bounds[lost] = self._kernel.profile(x, afresh, floor, top, 0)[lost]
        return bounds

    def _with_roots(self, rows: Array) -> Array:
        params = SpeciesParams.of(rows, self._d)
        roots = self._random.values(self._random.roots(params.random))
        return np.ascontiguousarray(np.column_stack([params.coef, np.sqrt(params.variance), roots]))

    def _without_traces(self, components: Array, expected: Array) -> Array:
        """Set to zero the negligible variances, and eigenvalues of each term's covariance."""
        errors, random = _NEGLIGIBLE / np.sqrt(np.maximum(expected, 1)), self._random
        matrices = random.matrices(components[:, 1:])
        for number, at in enumerate(random.columns):
            least = errors[:, 1:][:, random.entry_terms == number].min(axis=1, keepdims=True)
            sizes, axes = np.linalg.eigh(matrices[:, at, at])
            matrices[:, at, at] = (axes * (sizes * (sizes > least))[:, None]) @ axes.mT
        variance = components[:, 0] * (components[:, 0] > errors[:, 0])
        return np.column_stack([variance, random.values(matrices)])
