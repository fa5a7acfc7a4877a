"""The two parts of a table: whether a species is present, and how abundant it is where it is.

Each is a Problem with another likelihood for its cells, so the tests by species serve as they are.

References
----------
Mullahy (1986), Journal of Econometrics 33, 341-365: the hurdle model.
Firth (1993), Biometrika 80, 27-38: the penalty, as added presences and absences.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.grouping import by_pattern
from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.problem import Problem, weighted_gram
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import fit_species
from pln_cl._inference.species.equal_depth import Designs
from pln_cl._inference.species.full_fits import FullFits
from pln_cl._inference.species.term_fits import TermFits, gap
from pln_cl._utils.typing import Array

FEW_PRESENCES, FEW_ABSENCES, EVERYWHERE = "too few presences", "too few absences", "always present"
SMALL_COUNTS = "counts too small"

_FEWEST = 3  # presences, absences, or residual degrees of freedom
_LEAST_INFORMATION = 0.9  # two sites against two have 1, and one against many has less
_LEAST_RATE = 0.1  # at which 95% of the counts that are not zero are one


def part_fits(
    whole: Problem, cell: Cell, designs: Designs, compared: Array, options: Options
) -> tuple[TermFits | None, Array]:
    """Return the fits of the species that can be tested, and (p,) reasons why the others cannot.

    ``compared`` is an (n,) mask of the sites that the hypothesis is about.
    """
    whole = replace(whole, design=designs.full)
    problem, notes = (
        _presence(whole, designs, compared) if cell is Cell.PRESENCE else _abundance(whole, designs)
    )
    if not len(species := np.flatnonzero(notes == "")):
        return None, notes
    problem = problem.of_species(species)
    full = without_separation(problem)
    large = fit_species(full, options)
    if cell is Cell.ABUNDANCE:
        small = ~_informative(full.seen, designs) | _runs_away(full, large.params.coef, designs)
        notes[species[small]] = SMALL_COUNTS
        if not len(kept := np.flatnonzero(~small)):
            return None, notes
        problem, full = problem.of_species(kept), full.of_species(kept)
        large = large.of_species(kept)
    return TermFits.of(problem, designs.null, options, FullFits(full, large, options)), notes


def _presence(whole: Problem, designs: Designs, compared: Array) -> tuple[Problem, Array]:
    """Give each site half its leverage as a presence, and as much as an absence.

    That keeps every estimate finite. For groups alone it adds a half to each cell of the table of
    presence by group, as Firth's penalty does.
    """
    present, leverage = whole.counts > 0, np.zeros(whole.counts.shape)
    for species, sites in by_pattern(whole.seen):
        rows = whole.design * sites[:, None]
        leverage[species] = np.vecdot(rows, np.linalg.pinv(rows, 1e-8).T)
    shares = (designs.chance_of_presence(whole.counts) + leverage / 2) / (1 + leverage)
    n_present, n_absent = ((x & compared).sum(axis=1) for x in (present, whole.seen & ~present))
    notes = np.select(
        [n_present < _FEWEST, n_absent == 0, n_absent < _FEWEST],
        [FEW_PRESENCES, EVERYWHERE, FEW_ABSENCES],
        "",
    )
    offset = np.where(whole.seen, 0.0, -np.inf)
    return replace(whole, counts=shares, offset=offset, cell=Cell.PRESENCE), notes.astype(object)


def _abundance(whole: Problem, designs: Designs) -> tuple[Problem, Array]:
    """Leave out the zeros. Ones then play their role: a group of ones is separated."""
    counts = designs.thinned(whole.counts)
    present = counts > 0
    offset = np.where(present, whole.offset + np.log(designs.kept), -np.inf)
    problem = replace(whole, counts=counts - present, offset=offset, cell=Cell.ABUNDANCE)
    return problem, np.where(_informative(present, designs), "", FEW_PRESENCES).astype(object)


def _informative(cells: Array, designs: Designs) -> Array:
    """(p,): whether some (p, n) cells say as much of the term as two sites against two do.

    The counts play no part in this, so choosing species by it leaves the tests' level alone.
    """
    added, k = designs.added, designs.null.shape[1]
    gram = weighted_gram(cells.astype(float), np.column_stack([designs.null, added]))
    explained = gram[:, k:, :k] @ np.linalg.pinv(gram[:, :k, :k], 1e-10) @ gram[:, :k, k:]
    sizes, axes = np.linalg.eigh(gram[:, k:, k:] - explained)
    gaps = np.array([gap(added @ best) for best in axes[:, :, -1]])
    df_resid = cells.sum(axis=1) - np.linalg.matrix_rank(gram, 1e-8, hermitian=True)
    return (sizes[:, -1] > _LEAST_INFORMATION * gaps**2) & (df_resid >= _FEWEST)


def _runs_away(full: Problem, coef: Array, designs: Designs) -> Array:
    """(p,): whether the typical rate, on a side of the term, is too low to be told from zero."""
    log_rates = np.where(full.seen, full.offset + coef @ full.design.T, 0)
    added = designs.added
    sides = np.maximum(np.hstack([added, -added]), 0) if added.shape[1] == 1 else np.abs(added)
    return ((log_rates - np.log(_LEAST_RATE)) * full.seen @ sides < -1e-8).any(axis=1)
