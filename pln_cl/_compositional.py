"""Make effects relative to the typical taxon, by adding that taxon's effects to the offset."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._estimation.problem import Problem, null_basis
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import MAX_STEPS
from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._inference import centre
from pln_cl._inference.site_levels import site_levels
from pln_cl._inputs.dataset import as_counts
from pln_cl._inputs.depths import default_depths
from pln_cl._inputs.size import check_table
from pln_cl._records import Specification
from pln_cl._results.contrasts import grid_of
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.threads import default_threads, serial_blas
from pln_cl._utils.typing import Array

_TOLERANCE = 0.03  # in standard errors, for the fits that give the typical effects
_MOST_LEVELS = 5  # up to this many levels are compared in pairs; more, with their mean
_MOST_CELLS = 12  # combinations of interacting variables; with more, only the average is compared
_FEWEST_PRESENCES = 4


def depths_and_blocks(
    counts: pd.DataFrame, has_effort: bool, block_size: Any, blocks: Any
) -> tuple[Array | None, Any]:
    """Return (n,) size factors unless an exposure or offset is given, and the block size."""
    is_default = isinstance(block_size, str) and block_size == "auto" and blocks is None
    block_size = 1 if is_default else block_size
    if counts.shape[1] < 2:
        raise ValueError(
            "compositional=True compares each taxon with the others, and there is one. Put all the "
            "table's taxa on the formula's left side."
        )
    if has_effort:
        return None, block_size
    check_table(counts)
    counts = as_counts(counts)
    if (empty := ~(counts > 0).any(axis=1)).any():
        warn(
            f"Rows {listing(counts.index[empty])} have no counted read of these taxa, so they say "
            "almost nothing. They get the depth of half a read.",
            ValueWarning,
        )
    return default_depths(counts.to_numpy()), block_size


@serial_blas
def centred(spec: Specification) -> Specification:
    """Return the model with the typical taxon's effects in its offset."""
    reduced, d = spec.prepared.reduced, len(spec.columns)
    options = Options(MAX_STEPS, _TOLERANCE, n_threads=default_threads())
    shift, cov = np.zeros(d), np.zeros((d, d))
    if len(contrasts := _contrasts(spec)):
        shift, cov = centre.typical_effects(_voters(reduced), contrasts, options)
    to_user = _keeping_the_intercept(spec) @ np.linalg.inv(spec.prepared.coordinates.factor)
    levels, variance = np.zeros(len(spec.sites)), 0.0
    if spec.layout.has_pairs:
        levels, variance, _ = site_levels(reduced, options)
    found = centre.Composition(to_user @ shift, to_user @ cov @ to_user.T, levels, variance)
    added = spec.exog @ found.shift + levels
    dataset = replace(spec.dataset.shifted(added), composition=found)
    return replace(spec, dataset=dataset, prepared=spec.prepared.shifted(added))


def _voters(problem: Problem) -> Problem:
    """Return the taxa that are seen often enough; if many, an even spread from common to rare."""
    n_telling = (np.count_nonzero(problem.counts, axis=1) >= _FEWEST_PRESENCES).sum()
    order = problem.by_prevalence()[: max(n_telling, 10)]
    places = np.linspace(0, len(order) - 1, min(len(order), centre.MOST_TAXA)).round().astype(int)
    return problem.of_species(order[places])


def _keeping_the_intercept(spec: Specification) -> Array:
    """(d, d): the matrix that sets the intercept's shift to zero, and keeps the others."""
    constant, result = spec.constant_weights, np.eye(len(spec.columns))
    if np.count_nonzero(constant) == 1:
        result[constant != 0] = 0
    return result


def _contrasts(spec: Specification) -> Array:
    """(m, d): internal contrasts that span every effect but the intercept, in any coding."""
    grid, rows = grid_of(spec, {}), [np.empty((0, len(spec.columns)))]
    for variable in grid.variables.values():
        try:
            rows += _of_variable(grid, variable)
        except ValueError:  # it cannot be computed at other values; null_basis covers it below
            continue
    found = spec.prepared.coordinates.on_internal(np.vstack(rows))
    found = found[np.linalg.norm(found, axis=1) > 1e-8]
    constant = spec.prepared.coordinates.factor @ spec.constant_weights
    if constant.any():  # a design of dummy columns has no variable that moves alone
        found -= np.outer(found @ constant, constant)
    # An internal column has a mean square of one, so two of its units span the usual range.
    return np.vstack([found, 2 * null_basis(np.vstack([found, constant])).T])


def _of_variable(grid: ReferenceGrid, variable: Variable) -> list[Array]:
    """Return contrasts of a variable's values: on average, and in each cell of an interaction."""
    partners = [grid.variables[name] for name in grid.partners(variable.name)]
    cells: list[Any] = list(itertools.product(*(_values(grid, other) for other in partners)))
    cells = cells if partners and len(cells) <= _MOST_CELLS else []
    found = []
    for at in [{}, *(dict(zip([x.name for x in partners], cell, strict=True)) for cell in cells)]:
        values = _values(grid, variable)
        rows = np.array([grid.mean_row(at | {variable.name: x}, variable.name) for x in values])
        first, second = np.triu_indices(len(rows), 1)
        is_few = len(rows) <= _MOST_LEVELS
        found.append(rows[second] - rows[first] if is_few else rows - rows.mean(axis=0))
    return found


def _values(grid: ReferenceGrid, variable: Variable) -> list[float]:
    """Return the levels; or a number's values, two for a line and one more for each bend."""
    if variable.levels:
        return list(range(len(variable.levels)))
    n_columns = sum(f.n_columns for f in grid.factors if variable.name in f.inputs)
    ends = np.quantile(variable.values, [0.1, 0.9])
    ends = ends if ends[0] < ends[1] else np.array([variable.values.min(), variable.values.max()])
    return np.linspace(ends[0], ends[1], n_columns + 1).tolist()
