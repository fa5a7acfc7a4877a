"""With random terms, each contrast has degrees of freedom of its own.

A term that varies between six cages rests on six values, however many mice there are. To count
them, each species is taken for the linear mixed model of its stand-ins, with the covariance
V = sum(theta_c K_c) + the Poisson noise, and P = inv(V). A contrast's variance phi changes with the
components by g_c = b' X'P K_c P X b, where b is inv(X'P X) times the contrast. With W the inverse
of REML's information on theta,

    df = 2 phi^2 / g'W g,    and REML's phi is larger than the likelihood's by g'W s,

where s_c = tr(inv(X'P X) X'P K_c P X) / 2 is what REML adds to the score. For large counts in a
balanced design, the tests are then those of the analysis of variance.

References
----------
Giesbrecht and Burns (1985), Biometrics 41, 477-486: Satterthwaite's rule for mixed models.
Kenward and Roger (1997), Biometrics 53, 983-997: several contrasts at once.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.mixed.likelihood import Cells, MixedLikelihood, Slopes, no_stand_ins
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import map_species
from pln_cl._utils.caching import cached_property
from pln_cl._utils.linalg import symmetric_root
from pln_cl._utils.typing import Array

_LEAST_INFORMATION = 1e-3  # REML's on any mix of components, as a share of the likelihood's
_FIXED = 1e7  # a variance this many times the sites' own makes a random effect as good as fixed


class Freedom(NamedTuple):
    """What the degrees of freedom of m species' contrasts need, for c = 1 + K components."""

    whiten: Array  # (m, d, d): takes a contrast to a vector whose squared length is phi
    shares: Array  # (m, c, d, d): for such a vector u, g_c is u' shares_c u
    uncertainty: Array  # (m, c, c): W
    shortfall: Array  # (m, c): W s
    most: Array  # (m,): the sites less the coefficients
    component_df: Array  # (m, c)
    component_bias: Array  # (m, c): the factor by which a component's squared error is too small

    def of_species(self, species: Array) -> Freedom:
        return Freedom(*(part[species] for part in self))

    def df(self, contrasts: Array) -> Array:
        """(m, q): the degrees of freedom of each of (m, q, d) or (q, d) contrasts."""
        units = _unit(contrasts @ self.whiten.mT)
        slopes = np.vecdot(units[:, None] @ self.shares, units[:, None]).mT
        return self._bounded(2 / (np.vecdot(slopes @ self.uncertainty, slopes) + 1e-300))

    def together(self, contrasts: Array) -> tuple[Array, Array]:
        """Return the (m,) df and bias of (m, q, d) contrasts, among which zeros do not count."""
        slopes, q = self._slopes(contrasts)
        spread = np.einsum("jcab,jce,jeab->j", slopes, self.uncertainty, slopes)
        df = self._bounded((2 * q / (spread + 1e-300))[:, None])[:, 0]
        return df, self._plausible(1 + _mean_change(slopes, q, self.shortfall))

    def change(self, contrasts: Array, step: Array) -> Array:
        """(m,): the mean relative change in the contrasts' phi, for an (m, c) step in theta."""
        return _mean_change(*self._slopes(contrasts), step)

    def _slopes(self, contrasts: Array) -> tuple[Array, Array]:
        """Return g for uncorrelated contrasts with phi = 1, as (m, c, q, q), and their number."""
        units = _unit(contrasts @ self.whiten.mT)
        if units.shape[1] > 1:
            _, lengths, units = np.linalg.svd(units, full_matrices=False)
            units *= (lengths > 1e-8)[:, :, None]
        slopes = units[:, None] @ self.shares @ units[:, None].mT
        return slopes, np.maximum(units.any(axis=2).sum(axis=1), 1)

    @property
    def widening(self) -> Array:
        """(m, d, d): the root of the factor from the whitened covariance to REML's."""
        factors, axes = np.linalg.eigh(np.einsum("jc,jcab->jab", self.shortfall, self.shares))
        return (axes * np.sqrt(self._plausible(1 + factors))[:, None]) @ axes.mT

    def _bounded(self, df: Array) -> Array:
        return df.clip(1, self.most[:, None])

    def _plausible(self, bias: Array) -> Array:
        """Cap the bias at d + 1, which is n / (n - d) with one degree of freedom left."""
        return bias.clip(1, self.whiten.shape[1] + 1)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The linear mixed model of m species, at their fits."""

    likelihood: MixedLikelihood
    design: Array
    params: SpeciesParams
    unidentified: Array
    cells: Cells
    slopes_in: Callable[[Array], Slopes]  # given the columns whose coefficients vary

    @classmethod
    def of(
        cls,
        random: RandomTerms,
        design: Array,
        counts: Array,
        offset: Array,
        params: SpeciesParams,
        unidentified: Array,
        stand_ins: Array | None = None,
        cell: Cell = Cell.COUNT,
    ) -> WorkingModel:
        likelihood = MixedLikelihood(random, cell)
        stand_ins = no_stand_ins(counts) if stand_ins is None else stand_ins.copy()
        mu = offset + params.coef @ design.T
        cells = likelihood.cells(counts, mu, params.components, stand_ins)

        def slopes_in(columns: Array) -> Slopes:
            unmoved = replace(params, coef=np.zeros((len(params), columns.shape[1])))
            slopes = likelihood.slopes(counts, mu, columns, unmoved, stand_ins)
            return Slopes(*(np.nan_to_num(part, nan=0, posinf=0, neginf=0) for part in slopes))

        return cls(likelihood, design, params, unidentified, cells, slopes_in)

    @cached_property
    def slopes(self) -> Slopes:
        return self.slopes_in(self.design)

    @cached_property
    def in_components(self) -> Slopes:
        """The same with the coefficients held, which takes less time."""
        return self.slopes_in(self.design[:, :0])

    @cached_property
    def freedom(self) -> Freedom:
        weights, random = self.cells.weight[:, None], self.likelihood.random
        pulled = self._whiten @ (weights * self._residual_design)  # P X, with X'P X = I
        products = [pulled, *(part for term in random for part in term.covariance_products(pulled))]
        shares = np.stack([part @ pulled.mT for part in products], axis=1)  # from K_c P X
        reml = self.in_components.expected + np.einsum("jcab,jeab->jce", shares, shares) / 2
        for c, part in enumerate(products):
            again = self._residuals(part)
            again = np.multiply(again, weights, again).reshape(len(part), -1)
            for e, other in enumerate(products[: c + 1]):
                reml[:, c, e] -= np.vecdot(again, other.reshape(again.shape))
                reml[:, e, c] = reml[:, c, e]
        expected = np.maximum(np.einsum("jcc->jc", self.in_components.expected), 1e-100)
        scales = np.sqrt(expected[:, :, None] * expected[:, None])
        sizes, axes = np.linalg.eigh(reml / scales)
        uncertainty = (axes / sizes.clip(_LEAST_INFORMATION)[:, None]) @ axes.mT / scales
        taken = np.einsum("jcaa->jc", shares)

        # A variance is like a sum of squares with the mean tr(P K) and the variance 2 tr(P K P K),
        # for REML's P. A covariance gets the df and bias of the variance in its row.
        rows, columns = random.entries
        own = np.r_[0, 1 + np.flatnonzero(rows == columns)[rows]]
        left = self.likelihood.site_terms(self.cells)[1].sum(axis=2) - taken
        information = np.maximum(np.einsum("jcc->jc", reml), _LEAST_INFORMATION * expected)
        n_free = self.design.shape[1] - np.einsum("jaa->j", self.unidentified)
        most = np.maximum(np.count_nonzero(self.cells.weight, axis=1) - n_free, 1)
        return Freedom(
            self._whiten,
            shares,
            uncertainty,
            np.vecdot(uncertainty, taken[:, None]) / 2,
            most,
            (left**2 / (2 * information))[:, own].clip(1, most[:, None]),
            (expected / information)[:, own].clip(1, self.design.shape[1] + 1),
        )

    def strata(self) -> list[tuple[Array, Array, Array]]:
        """Split the design and the residuals among the sites' own level and each term's.

        Return for each level, in that order: which components are its own; (m, d, units) columns,
        whose squares add up over the levels to the whitened X'P X; and the (m, units) residuals.

        For a column x with the fitted effects u = F b, x'P x is the weighted square of x - Z u plus
        the square of R b. A term gets its part of the second, and what its groups explain of the
        first beyond what the terms with fewer levels do.
        """
        weights, random = self.cells.weight[:, None], self.likelihood.random
        residuals = self.cells.score[:, None] / (weights + 1e-12)
        left = np.hstack([self._whiten @ self._residual_design, residuals])
        pulled, roots = weights * left, random.roots(self.params.random)
        traces = self.likelihood.site_terms(self.cells)[1][:, 1:][:, random.is_variance]
        huge = _FIXED / (weights.mean(axis=2) + 1e-100)
        parts, is_fixed = {}, np.zeros(random.size, dtype=bool)
        for number in np.argsort([term.n_levels for term in random], kind="stable").tolist():
            term, at = random.terms[number], random.columns[number]
            sums = term.white_sums(pulled)
            own = (roots[:, None, at, at] @ sums).reshape(*left.shape[:2], -1)[:, :-1]
            if term.field is None:
                is_fixed |= (random.entry_terms == number) & random.is_variance
                before, left = left, self.likelihood.residuals(weights[:, 0], huge * is_fixed, left)
                sums /= np.sqrt(term.grouping.sums(traces[:, None, at]).clip(1e-12))
                own = np.dstack([own, np.sqrt(weights) * (before - left)[:, :-1]])
            sums = sums.reshape(*left.shape[:2], -1)
            sums = np.pad(sums, ((0, 0), (0, 0), (0, max(own.shape[1] - sums.shape[2], 0))))
            parts[number] = _nearest(own @ own.mT, sums[:, :-1]), sums[:, -1]
        left = np.sqrt(weights) * left
        parts[-1], owners = (left[:, :-1], left[:, -1]), np.r_[-1, random.entry_terms]
        return [(owners == k, *parts[k]) for k in sorted(parts)]

    @cached_property
    def _residual_design(self) -> Array:
        return self._residuals(np.tile(self.design.T, (len(self.params), 1, 1)))

    @cached_property
    def information(self) -> Array:
        """(m, d, d): X'P X."""
        return (self.cells.weight[:, None] * self._residual_design) @ self.design

    @cached_property
    def _whiten(self) -> Array:
        return inverse_root((self.information + self.information.mT) / 2, self.unidentified)

    def _residuals(self, columns: Array) -> Array:
        return self.likelihood.residuals(self.cells.weight, self.params.random, columns)


def map_models(
    function: Callable[[WorkingModel], Sequence[Array]],
    problem: Problem,
    params: SpeciesParams,
    options: Options,
    species: Array | slice = slice(None),
) -> list[Array]:
    """Call a function on the working models of chunks of species, and join each of its results."""
    arrays = problem.counts, problem.offset, params, problem.unidentified_coef
    chosen = [x[species] for x in (*arrays, problem.first_stand_ins)]
    of_chunk = partial(_on_model, function, problem.random, problem.design, problem.cell)
    return map_species(of_chunk, chosen, options, in_step=True, depth=problem.design.shape[1])


def _on_model(
    function: Callable[[WorkingModel], Sequence[Array]],
    random: RandomTerms,
    design: Array,
    cell: Cell,
    *arrays: Any,
) -> Sequence[Array]:
    counts, offset, params, unidentified, stand_ins = arrays
    model = WorkingModel.of(random, design, counts, offset, params, unidentified, stand_ins, cell)
    return function(model)


def inverse_root(information: Array, unidentified: Array) -> Array:
    """(m, d, d): the inverse of the Cholesky root of the information on the coefficients."""
    ridge = 1e-10 * np.abs(np.einsum("jaa->j", information))[:, None, None] + 1e-100
    whole = information + unidentified + ridge * np.eye(information.shape[1])
    try:
        return np.linalg.inv(np.linalg.cholesky(whole))
    except np.linalg.LinAlgError:  # a failed fit
        whole[np.linalg.eigvalsh(whole)[:, 0] <= 0] = 1e-100 * np.eye(whole.shape[1])
        return np.linalg.inv(np.linalg.cholesky(whole))


def _nearest(gram: Array, rows: Array) -> Array:
    """Return the matrices A with A A' = gram that are nearest to ``rows``."""
    root = symmetric_root(gram)
    left, _, right = np.linalg.svd(root @ rows, full_matrices=False)
    return root @ left @ right


def _mean_change(slopes: Array, q: Array, step: Array) -> Array:
    return np.einsum("jcaa,jc->j", slopes, step) / q


def _unit(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)
