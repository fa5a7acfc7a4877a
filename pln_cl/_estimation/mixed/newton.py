"""Maximise and profile some species' likelihoods with random terms, several species at a time.

Each covariance is written as the square of a symmetric root, whose entries are free. A variance of
zero or a correlation of one is then an ordinary maximum, and a rare species' ridge (its best
coefficients, as the variances change) is nearly straight. The likelihood is concave in the
coefficients, so they are eliminated, and the roots' step uses the Schur complement.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import count

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.mixed.likelihood import MixedLikelihood, no_stand_ins
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._kernel import CLIMBING
from pln_cl._utils.typing import Array

_MOST_VARIANCE, _SURE_STEP, _PROFILE_TOLERANCE, _BOUND_TOLERANCE = CLIMBING  # see species.pxi
_MOST_ROOT = _MOST_VARIANCE**0.5
_FLAT_VARIANCE = 500  # a bound is infinite if the profile is still too high at such a variance
_PATIENCE, _STALLED = 15, 2e-3  # a climb ends if 15 trials together gain less than this
_ESCAPE = 0.1  # the least move of a root from a saddle, or half a standard error if that is less
_FAR = 25  # in squared standard errors; while the coefficients are further off, only they move
_ROUGH = 0.1  # the tolerance on the stand-ins' squared misses, far from the maximum
_SETTLED = 1e-4  # the same along a profile
_NEGLIGIBLE = 0.01  # in standard errors: a variance that is smaller is zero
_MAX_PROFILE_STEPS = 60
_QUICK_STEPS, _ON_THE_WAY = 5, 0.6  # a walk's first steps stay this near to the profile


@dataclass(eq=False)
class _Points:
    """Where some species are. x holds the coefficients and then the roots."""

    species: Array
    x: Array
    stand_ins: Array
    loglike: Array
    miss: Array
    score: Array
    information: Array
    expected: Array  # the diagonal, for the variances themselves

    def __getitem__(self, rows: Array) -> _Points:
        return _Points(*[values[rows] for values in vars(self).values()])

    def __setitem__(self, rows: Array, other: _Points) -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)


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
        self.stand_ins = no_stand_ins(counts) if stand_ins is None else stand_ins
        self.counts, self.offset, self.design, self.random = counts, offset, design, random
        self.d, self.cell, self.likelihood = design.shape[1], cell, MixedLikelihood(random, cell)
        # Component c is the sum of square[c, a, b] root[a] root[b].
        units = np.pad(random.units_of_entries, (1, 0))
        units[0, 0, 0] = 1
        rows, columns = np.insert(random.entries + 1, 0, 0, axis=1)
        square = (units[:, None] @ units)[:, :, rows, columns].transpose(2, 0, 1)
        self.square = (square + square.mT) / 2

    def maximise(self, start: Array, tol: float, maxiter: int) -> Array:
        points = self._first(start, np.arange(len(start)))
        steps, distance, n_steps = self._climb(points, self.d, tol, maxiter)
        done = distance < tol  # the last, short step is taken without evaluating it
        points.x[done] += steps[done]
        points.loglike[done] += np.vecdot(points.score, steps)[done] / 2
        params = self._without_traces(self._params(points.x), points.expected)
        return np.column_stack([params.flat, points.loglike, distance, n_steps])

    def profile(self, start: Array, floor: Array, top: Array) -> Array:
        """Follow each profile outwards, by Newton's method on the root of the likelihood ratio."""
        bounds = self._walk(start, floor, top, _QUICK_STEPS)
        if (lost := np.isnan(bounds) & (floor < top[:, None])).any():  # again, with no short cut
            self.stand_ins = no_stand_ins(self.counts)
            bounds[lost] = self._walk(start, np.where(lost, floor, np.nan), top, 0)[lost]
        return bounds

    def _walk(self, start: Array, floor: Array, top: Array, n_quick: int) -> Array:
        bounds, last = np.full(floor.shape, np.nan), self.d - 1
        species, ends = np.nonzero(floor < top[:, None])
        if len(species) == 0:
            return bounds
        wanted, place = np.unique(species, return_inverse=True)
        points = self._first(start[wanted], wanted, _SETTLED)[place]
        bracket = np.tile([-np.inf, np.inf], (len(species), 1))
        for number in range(_MAX_PROFILE_STEPS):
            tol = _ON_THE_WAY if number < n_quick else _PROFILE_TOLERANCE
            steps, distance, _ = self._climb(points, last, tol, _MAX_PROFILE_STEPS)
            species, side, params = points.species, 2 * ends - 1, self._params(points.x)
            height = points.loglike + np.vecdot(points.score, steps) / 2
            goal = np.sqrt(2 * (top[species] - floor[species, ends]))
            root = np.sqrt(2 * np.maximum(top[species] - height, 0))
            at, is_near = side * points.x[:, last], np.abs(goal - root) < _BOUND_TOLERANCE
            is_exact = distance < _PROFILE_TOLERANCE
            sure = np.flatnonzero(is_exact | (np.abs(goal - root) > distance))
            bracket[sure, (root >= goal)[sure].astype(int)] = at[sure]

            # How the other parameters follow the coefficient, and the profile's derivatives.
            cross = points.information[:, last]
            tangent = _newton(points.information, cross, last, self.d)[0]
            fall = side * (np.vecdot(cross, steps) - points.score[:, last])
            bend = np.maximum(cross[:, last] - np.vecdot(cross, tangent), 1e-12)
            is_steep = (root > 0.1 * goal) & (fall > 0)
            width = np.divide(root, fall, bend**-0.5, where=is_steep)
            turn = is_steep * (goal - root) * (bend * width**2 - 1) / (2 * root + 1e-300)
            change = (goal - root) * width / (1 + turn.clip(-0.3, 0.3))
            is_near |= is_steep & (
                (np.abs(goal - root) < _PROFILE_TOLERANCE)
                & (np.abs((goal - root) * turn) < _BOUND_TOLERANCE)
            )

            failed, found = ~(distance < tol), is_near & is_exact
            flat = (root < goal) & (params.random.max(axis=1) > _FLAT_VARIANCE)
            bounds[species[found], ends[found]] = (side * (at + change))[found]
            bounds[species[flat], ends[flat]] = side[flat] * np.inf
            going = ~(failed | found | flat)
            if not going.any():
                break
            reach = 2 + self._spread(points.x) + np.abs(at) / 2
            change = change.clip(-reach, reach)
            astray = ~((bracket[:, 0] <= at + change) & (at + change <= bracket[:, 1]) | is_near)
            change[astray] = bracket[astray].mean(axis=1) - at[astray]
            pull = points.score - (side * change)[:, None] * cross
            x = points.x + _newton(points.information, pull, last, self.d, self._reach(points.x))[0]
            x[:, last] += side * change
            points = self._at(species[going], x[going], points.stand_ins[going], _SETTLED)
            ends, bracket = ends[going], bracket[going]
        return bounds

    def _climb(
        self, points: _Points, n_free: int, tol: float, maxiter: int
    ) -> tuple[Array, Array, Array]:
        """Move the points until their next steps are under ``tol`` standard errors.

        Only the first ``n_free`` coefficients move. Return those steps, their lengths, and how many
        were taken.
        """
        m = len(points.x)
        steps, decrement = np.zeros(points.x.shape), np.full(m, np.inf)
        length, n_steps = np.ones(m), np.zeros(m)
        active = np.flatnonzero(np.isfinite(points.loglike))
        earlier = points.loglike.copy()
        for turn in count(1):
            now = points if len(active) == m else points[active]
            steps[active], decrement[active] = _newton(
                now.information, now.score, n_free, self.d, self._reach(now.x)
            )
            decrement[active] += now.miss
            going = ~(decrement[active] < tol**2) & (n_steps[active] < maxiter)
            if turn % _PATIENCE == 0:
                # A curved valley can be too flat to follow. Any point of it is then a maximum.
                stalled = going & (now.loglike - earlier[active] < _STALLED)
                level = active[stalled & (decrement[active] < 1)]
                steps[level], decrement[level] = 0, 0
                going, earlier = going & ~stalled, points.loglike.copy()
            active, now = active[going], now[going]
            if len(active) == 0:
                break
            x = now.x + length[active, None] * steps[active]
            # Far from the maximum, stand-ins need not be exact.
            settled = np.clip(1e-2 * decrement[active] * length[active], tol**2 / 4, _ROUGH)
            trial = self._at(now.species, x, now.stand_ins, settled)
            self._return_to_ridge(trial, now.loglike, n_free, settled)
            slack = 2 * (now.miss + trial.miss) + _SURE_STEP * (decrement[active] < _SURE_STEP)
            wanted = now.loglike + length[active] * np.vecdot(now.score, steps[active]) / 20 - slack
            # Relative to the saturated likelihood, a value above 1 can only be an overflow.
            better = (wanted < trial.loglike) & (trial.loglike < 1) & (trial.miss < 1)
            trial.information += _missed_curvature(now, trial, decrement[active] < 1)
            points[active[better]] = trial[better]
            length[active] = np.where(better, np.minimum(3 * length[active], 1), length[active] / 3)
            n_steps[active] += better
        return steps, np.sqrt(decrement), n_steps

    def _return_to_ridge(self, trial: _Points, to_beat: Array, n_free: int, tol: Array) -> None:
        """Move the coefficients of points that fell short only because the ridge is curved."""
        if not len(rows := np.flatnonzero(trial.loglike < to_beat)):
            return
        information, score = trial.information[rows, :n_free, :n_free], trial.score[rows, :n_free]
        step = _solve(information, score[:, :, None])[:, :, 0]
        gain = np.vecdot(score, step) / 2
        helps = (to_beat[rows] < trial.loglike[rows] + gain) & (gain > 0.1)
        if len(rows := rows[helps]):
            x = trial.x[rows]
            x[:, :n_free] += step[helps]
            trial[rows] = self._at(trial.species[rows], x, trial.stand_ins[rows], tol[rows])

    def _first(self, start: Array, species: Array, tol: float = _ROUGH) -> _Points:
        params = SpeciesParams.of(start, self.d)
        roots = self.random.values(self.random.roots(params.random))
        x = np.column_stack([params.coef, np.sqrt(params.variance), roots])
        return self._at(species, x, self.stand_ins[species], tol)

    def _at(self, species: Array, x: Array, stand_ins: Array, tol: Array | float) -> _Points:
        d, arrays = self.d, (self.counts[species], self.offset[species], self.design)
        x[:, d:] = x[:, d:].clip(-_MOST_ROOT, _MOST_ROOT)
        with np.errstate(all="ignore"):
            found = self.likelihood.slopes(*arrays, self._params(x), stand_ins, tol)
            score, information = found.score, found.information
            chain = 2 * (x[:, d:] @ self.square).swapaxes(0, 1)
            curving = score[:, d:] @ self.square.reshape(len(self.square), -1)
            score[:, d:] = np.vecdot(chain.mT, score[:, None, d:])
            information[:, :, d:] = information[:, :, d:] @ chain
            information[:, d:] = chain.mT @ information[:, d:]
            information[:, d:, d:] -= 2 * curving.reshape(chain.shape)
        if self.cell is Cell.PRESENCE:  # the sites' own root has no score at zero, and must stay
            information[:, d, d] = 1
        failed = ~(np.isfinite(information).all(axis=(1, 2)) & np.isfinite(found.loglike))
        expected, loglike = found.expected.diagonal(0, 1, 2).copy(), found.loglike
        if failed.any():
            score[failed], information[failed], expected[failed] = 0, np.eye(x.shape[1]), np.inf
            loglike[failed] = np.nan
        return _Points(species, x, stand_ins, loglike, found.miss, score, information, expected)

    def _params(self, x: Array) -> SpeciesParams:
        roots = x[:, self.d :]
        components = np.vecdot(roots @ self.square, roots).T
        return SpeciesParams(x[:, : self.d], components[:, 0], components[:, 1:])

    def _spread(self, x: Array) -> Array:
        return np.linalg.norm(x[:, self.d :], axis=1)

    def _reach(self, x: Array) -> Array:
        """Return how far a root may move in one step."""
        return 0.3 + self._spread(x) / 2

    def _without_traces(self, params: SpeciesParams, expected: Array) -> SpeciesParams:
        """Set to zero the negligible variances, and eigenvalues of each term's covariance."""
        errors = _NEGLIGIBLE / np.sqrt(np.maximum(expected, 1))
        matrices = self.random.matrices(params.random)
        for number, at in enumerate(self.random.columns):
            least = errors[:, 1:][:, self.random.entry_terms == number].min(axis=1, keepdims=True)
            sizes, axes = np.linalg.eigh(matrices[:, at, at])
            matrices[:, at, at] = (axes * (sizes * (sizes > least))[:, None]) @ axes.mT
        variance = params.variance * (params.variance > errors[:, 0])
        return SpeciesParams(params.coef, variance, self.random.values(matrices))


def _missed_curvature(old: _Points, new: _Points, is_short: Array) -> Array:
    """Return a rank-one addition to the information, if a short step shows it to be too small.

    That happens for a large variance among many zeros, where steps would overshoot for ever.
    """
    step = new.x - old.x
    modelled = np.vecdot((old.information + new.information) / 2, step[:, None])
    missed = old.score - new.score - modelled
    size = np.vecdot(missed, step)
    used = is_short & (size > np.abs(np.vecdot(modelled, step)) / 3)
    if not used.any():
        return np.zeros(1)
    scale = np.divide(1, size, np.zeros(len(size)), where=used)
    return scale[:, None, None] * missed[:, :, None] * missed[:, None]


def _solve(information: Array, right: Array) -> Array:
    """Solve for the coefficients. Unidentified directions have no score, so do not move."""
    ridge = 1e-12 * (1 + np.abs(information.trace(0, 1, 2)))[:, None, None]
    return np.linalg.solve(information + ridge * np.eye(information.shape[1]), right)


def _newton(
    information: Array, score: Array, n_free: int, d: int, reach: Array | None = None
) -> tuple[Array, Array]:
    """Return a step that climbs, and its squared length in standard errors.

    With a ``reach``, no root moves further than that, and none stays at a saddle.
    """
    among, cross = information[:, :n_free, :n_free], information[:, :n_free, d:]
    solved = _solve(among, np.dstack([score[:, :n_free], cross]))
    alone, ridges = solved[..., 0], solved[..., 1:]
    decrement = np.abs(np.vecdot(score[:, :n_free], alone))
    bends, axes = np.linalg.eigh(information[:, d:, d:] - cross.mT @ ridges)
    slopes = np.vecdot(axes.mT, (score[:, d:] - np.vecdot(cross.mT, alone[:, None]))[:, None])
    moves = slopes / np.maximum(np.abs(bends), 1e-4)
    if reach is not None:
        least = np.where(bends < -1e-2, _ESCAPE / np.sqrt(1 + np.abs(bends) / 25), 0)
        moves = np.copysign(np.clip(np.abs(moves), least, reach[:, None]), moves)
        moves[decrement > _FAR] = 0
    step = np.zeros(score.shape)
    step[:, d:] = np.vecdot(axes, moves[:, None])
    step[:, :n_free] = alone - np.vecdot(ridges, step[:, None, d:])
    return step, decrement + np.vecdot(moves, slopes - np.minimum(bends, 0) * moves)
