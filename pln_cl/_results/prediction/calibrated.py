"""A fit's calibrated means and presences: their design, and the regressions on it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from pln_cl._estimation.grouping import Grouping, by_pattern
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms
from pln_cl._estimation.problem import null_basis
from pln_cl._estimation.species import map_species
from pln_cl._inference.prediction import calibration
from pln_cl._inference.prediction.calibration import Regression, Spread
from pln_cl._inference.species.design_effect import correlation_within
from pln_cl._records import Fit
from pln_cl._results.prediction.random_effects import posterior
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import PredictionWarning

_MOST_KNOTS = 40  # of a curve over time


@dataclass(frozen=True, eq=False)
class Calibrated:
    """The regressions of some of the user's species.

    With ``over_time``, the place of a temporal term, they also follow what all its series share:
    within each level of ``split``, if that gives each site's.
    """

    fit: Fit
    species: Array
    over_time: int | None = None
    split: Array | None = None

    @classmethod
    def of(cls, fit: Fit) -> Calibrated:
        """Return those of all species, which the fit keeps."""
        if "calibrated" not in fit.computed or fit.computed["calibrated"].fit is not fit:
            fit.computed["calibrated"] = cls(fit, np.arange(len(fit.spec.species)))
        return fit.computed["calibrated"]

    @cached_property
    def log_effort(self) -> Array:
        """(m, n): -inf where the count is missing."""
        effort = self.fit.spec.dataset.log_effort[:, self.species]
        return np.where(np.isnan(self.fit.spec.counts[:, self.species]), -np.inf, effort).T

    @cached_property
    def median_effort(self) -> Array:
        """(m,): the log of the median exposure."""
        return self.fit.spec.dataset.median_effort[self.species]

    @cached_property
    def counts(self) -> Array:
        return np.nan_to_num(self.fit.spec.counts[:, self.species]).T

    @cached_property
    def _axes(self) -> Array:
        """(d, k): what makes the centred internal columns orthogonal, with mean square one."""
        design = self.fit.spec.prepared.whole.design
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(design.T, ddof=0)))
        return axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])

    @cached_property
    def times(self) -> Array:
        assert self.over_time is not None
        return self.fit.spec.dataset.random[self.over_time].values.to_numpy()[:, 0]

    @cached_property
    def _knots(self) -> Array:
        times = np.unique(self.times)
        most = min(_MOST_KNOTS, max(len(self.times) // (3 * self.n_curves), 2))
        return times if len(times) <= most else np.quantile(times, np.linspace(0, 1, most))

    @property
    def n_curves(self) -> int:
        return 1 if self.split is None else int(self.split.max()) + 1

    def rows(self, exog: Array, times: Array | None = None, split: Array | None = None) -> Array:
        """Return the means' design, for rows of the model's, their times and their curves."""
        prepared = self.fit.spec.prepared
        centred = prepared.coordinates.on_internal(exog) - prepared.whole.design.mean(axis=0)
        parts = [np.ones((len(exog), 1)), centred @ self._axes]
        if self.over_time is not None:
            times = self.times if times is None else times
            hats = np.transpose(
                [np.interp(times, self._knots, x) for x in np.eye(len(self._knots))]
            )
            split = self.split if split is None else split
            shown = [1] if self.split is None else [np.c_[split == x] for x in range(self.n_curves)]
            parts += [hats * x for x in shown]
        return np.hstack(parts)

    @cached_property
    def design(self) -> Array:
        return self.rows(self.fit.spec.exog)

    @cached_property
    def presence_design(self) -> Array:
        """The same, and each library's log depth, which is zero at its median."""
        spec = self.fit.spec
        depths = spec.dataset.log_effort
        order = spec.prepared.coordinates.order
        columns = [
            np.nan_to_num(depths[:, order[x[:100]]]).mean(axis=1) for x in spec.library_members
        ]
        return np.column_stack([self.design, *(x - np.median(x) for x in columns)])

    def _precision(self, n_columns: int) -> Array:
        blocks = [0, np.eye(self._axes.shape[1])]
        if self.over_time is not None:
            field = self.fit.spec.random.terms[self.over_time].field
            assert field is not None
            gaps = np.abs(self._knots[:, None] - self._knots)
            # Any one time may stray from the field's curve, and by as much as from a factor's mean.
            prior = np.exp(-gaps / field.range) + np.eye(len(gaps)) / 2
            blocks += [np.linalg.inv(prior)] * self.n_curves
        return block_diag(*blocks, np.eye(n_columns - self.design.shape[1]))

    @cached_property
    def spread(self) -> Spread:
        fit, random = self.fit, self.fit.spec.random
        own = fit.spec.layout.own(fit.theta)[fit.spec.prepared.coordinates.rank[self.species]]
        shared = own.random
        if (
            self.over_time is not None
            and len(random.terms[self.over_time].units.sizes) <= self.n_curves
        ):
            shared = shared[:, random.entry_terms != self.over_time]  # the curve stands for it
            random = RandomTerms(tuple(x for k, x in enumerate(random) if k != self.over_time))
        total = own.variance + random.site_variances(shared).mean(axis=1)
        if (clusters := fit.cov_type.groups) is not None:
            logs, seen = np.log1p(self.counts), np.isfinite(self.log_effort)
            logs = np.where(seen, logs - self.log_effort.clip(-1e300), 0)
            logs = np.where(seen, logs, logs.sum(axis=1, keepdims=True) / seen.sum(axis=1)[:, None])
            logs -= logs @ np.linalg.pinv(self.design).T @ self.design.T
            shared = (total * correlation_within(logs * seen, seen, Grouping(clusters)))[:, None]
            random = RandomTerms((RandomTerm(clusters, np.ones((len(clusters), 1))),))
        return Spread(random, shared, total)

    def regressed(self, is_presence: bool, sites: Array | None = None) -> Regression:
        """Fit on all sites; or on some, for estimates without errors."""
        regress = calibration.presences if is_presence else calibration.means
        design = self.presence_design if is_presence else self.design
        precision, offset = self._precision(design.shape[1]), self.log_effort
        offset = offset - self.median_effort[:, None]
        if sites is not None:
            function: Any = partial(regress, design[sites], precision)
            arrays = [self.counts[:, sites], offset[:, sites]]
        else:
            function = partial(
                _with_errors, partial(regress, design, precision), self.spread.random
            )
            arrays = [self.counts, offset, *self.spread[1:]]
        options = replace(self.fit.options, n_jobs=1)
        found = Regression(*map_species(function, arrays, options, "calibrating"))
        others = [x.grouping for k, x in enumerate(self.fit.spec.random) if k != self.over_time]
        if sites is not None or not others:  # the fitted effects have seen any held-out sites
            return found
        cells, finest = (self.counts, offset, self.effects), max(others, key=lambda x: len(x.sizes))
        return calibration.without_turnover(found, design, cells, finest, is_presence)

    @cached_property
    def effects(self) -> Array:
        """(m, n): what the random terms add at the sites, but for the one that is followed."""
        spec, found = self.fit.spec, posterior(self.fit)
        added = found.shared
        if self.over_time is not None:
            levels = spec.random.terms[self.over_time].grouping.codes
            added = added - found.effects[self.over_time][:, 0, levels]
        return added[spec.prepared.coordinates.rank[self.species]]

    def uncounted(self, exog: Array) -> Array:
        """(n, m): whether rows of the model's design are unlike all that were counted. It warns."""
        spec, found = self.fit.spec, np.zeros((len(exog), len(self.species)), dtype=bool)
        rows, design = spec.prepared.coordinates.on_internal(exog), spec.prepared.whole.design
        for species, sites in by_pattern(np.isfinite(self.log_effort)):
            beyond = np.abs(rows @ null_basis(design[sites].T @ design[sites] / len(design)))
            found[:, species] = np.c_[beyond.sum(axis=1) > 1e-6 * np.abs(rows).sum(axis=1)]
        if len(names := spec.species[self.species[found.any(axis=0)]]):
            text = (
                f"Some means for {listing(names)} are NaN, as are totals that need them: those "
                "species were never counted in such samples."
            )
            warn(text, PredictionWarning, names)
        return found

    @cached_property
    def means(self) -> Regression:
        """Of the count at the median exposure."""
        return self.regressed(False)

    @cached_property
    def presences(self) -> Regression:
        return self.regressed(True)

    def log_means(self, exog: Array, log_effort: Array, found: Regression | None = None) -> Array:
        """(n, m): at rows of the model's design, and their (n, m) efforts."""
        found = found or self.means
        return (
            np.minimum(self.rows(exog) @ found.coef.T, found.top) + log_effort - self.median_effort
        )

    def df(self, exog: Array) -> Array:
        """(n, m): the degrees of freedom at rows of the model's design."""
        spec = self.fit.spec
        if self.over_time is None:
            design = spec.prepared.coordinates.on_internal(np.nan_to_num(exog))
            df = self.fit.covariance.prediction_df(design)
            return np.broadcast_to(df, (len(exog), len(spec.species)))[
                :, spec.prepared.coordinates.rank[self.species]
            ]
        sizes = [len(term.units.sizes) - 1 for term in self.spread.random]
        least = min([len(self.design) - self.design.shape[1], *filter(None, sizes)])
        return np.full((len(exog), len(self.species)), max(least, 2))


def _with_errors(
    regress: Any, random: RandomTerms, counts: Array, offset: Array, shared: Array, total: Array
) -> Regression:
    return regress(counts, offset, Spread(random, shared, total))
