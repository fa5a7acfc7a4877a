"""Each species' fit on the full design, and what every hypothesis about it starts from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.mixed.likelihood import MixedLikelihood, no_stand_ins
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._estimation.problem import Problem, weighted_gram
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import SpeciesFits, derivatives, map_species
from pln_cl._inference.species.working_model import Freedom, WorkingModel, map_models
from pln_cl._utils.caching import cached_property
from pln_cl._utils.typing import Array

_ROUGH = 1e-3  # for stand-ins that are only a start


@dataclass(frozen=True, eq=False)
class FullFits:
    """Each part is computed once, when a hypothesis first needs it."""

    problem: Problem  # without its separated cells
    fits: SpeciesFits
    options: Options

    def prepare(self) -> None:
        """Compute what is shared now, on all threads, and not once in each."""
        _ = self.cells, self.problem.random and self.past_the_bound

    @cached_property
    def cells(self) -> list[Array]:
        """Each cell's (p, n) score and weight, the (p, d, d) covariance, and the stand-ins."""
        problem = self.problem
        arrays = problem.counts, problem.offset, self.fits.params, problem.unidentified_coef
        function = partial(_cells, problem.design, problem.random, problem.cell)
        return map_species(function, arrays, self.options, in_step=bool(problem.random))

    @cached_property
    def warm(self) -> Problem:
        """The problem, with these fits' stand-ins to start from."""
        problem = self.problem
        if not problem.random:
            return problem
        return replace(problem, stand_ins=self.cells[3]).knowing(problem.unidentified_coef)

    def held(self, tested: Array, shift: Array | None = None) -> SpeciesParams:
        """Guess the fits with no effect in (d, q) directions, by one step of Newton's method.

        What the coefficients no longer explain moves into the variances. ``shift`` is added to the
        coefficients first. A species whose fit says too little gets NaN.
        """
        problem, params, (_, weights, cov, _) = self.problem, self.fits.params, self.cells
        coef, ridges = params.coef + (0 if shift is None else shift), cov @ tested
        own = tested.T @ ridges + 1e-300 * np.eye(tested.shape[1])
        change = (ridges @ np.linalg.solve(own, (coef @ tested)[:, :, None]))[:, :, 0]
        squares = (change @ problem.design.T) ** 2
        lost = np.vecdot(weights, squares) / (weights.sum(axis=1) + 1e-300)
        total = params.variance + params.random @ problem.random.is_variance
        # Fitted values say nothing where a species has no cells, or only zeros far below its range.
        is_open = np.abs(problem.unidentified_coef @ tested).max(axis=(1, 2)) > 1e-9
        is_lost = is_open | ~(np.vecdot(problem.seen, squares) / problem.n_sites < 1 + total)
        shares = np.outer(lost, _shares_by_level(problem.random, problem.design @ tested))
        coef = np.where(is_lost[:, None], np.nan, coef - change)
        return SpeciesParams(coef, params.variance + shares[:, 0], params.random + shares[:, 1:])

    @cached_property
    def past_the_bound(self) -> tuple[Array, Freedom, Array] | None:
        """The species with a variance at its bound, and one step of Fisher's scoring from there."""
        problem, params = self.warm, self.fits.params
        species = np.flatnonzero(problem.random.on_edge(params.random).any(axis=1))
        if not len(species) or problem.random.ranges or problem.cell is Cell.PRESENCE:
            return None
        step, *freedom = map_models(_scoring_step, problem, params, self.options, species)
        return species, Freedom(*freedom), step


def _cells(
    design: Array,
    random: RandomTerms,
    cell: Cell,
    counts: Array,
    offset: Array,
    params: SpeciesParams,
    unidentified: Array,
) -> list[Array]:
    if random:
        likelihood, stand_ins = MixedLikelihood(random, cell), no_stand_ins(counts)
        mu = offset + params.coef @ design.T
        found = likelihood.cells(counts, mu, params.components, stand_ins, _ROUGH)
        scores, weights, stand_ins = found.score, found.weight, np.nan_to_num(stand_ins)
        information = likelihood.information(weights, params.random, design)
    else:
        plain, stand_ins = derivatives(counts, offset, design, params, cell), counts[:, :0]
        scores, weights, information = plain.mu, plain.mu_mu, weighted_gram(plain.mu_mu, design)
    ridge = 1e-10 * (1 + np.abs(np.einsum("jaa->j", information)))[:, None, None]
    cov = np.linalg.inv(information + unidentified + ridge * np.eye(design.shape[1]))
    return [scores, weights, cov, stand_ins]


def _shares_by_level(random: RandomTerms, added: Array) -> Array:
    """(1 + K,): which variances would take up an effect of some (n, q) columns."""
    shares = np.zeros(random.size)
    for number, term in enumerate(random):
        carried = term.grouping.sums(added.T[:, None] * term.design.T) ** 2
        sizes = term.grouping.sums(term.design.T**2) + 1e-300
        explained = (carried / sizes).sum(axis=(0, 2)) / (added**2).sum()
        shares[(random.entry_terms == number) & random.is_variance] = (
            0.5 if term.field else explained**2
        )
    shares = np.r_[max(1 - shares.sum(), 0), shares]
    return shares / shares.sum()


def _scoring_step(model: WorkingModel) -> list[Array]:
    score = model.in_components.score[:, 1:]
    return [np.vecdot(model.freedom.uncertainty[:, :, 1:], score[:, None]), *model.freedom]
