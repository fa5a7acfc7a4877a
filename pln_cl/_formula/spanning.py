"""Comparisons that together cover every effect of a design, whatever its coding."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from pln_cl._formula.grid import ReferenceGrid, Variable
from pln_cl._utils.typing import Array

_MOST_LEVELS = 5  # up to this many levels are compared in pairs; more, with their mean
_MOST_CELLS = 12  # combinations of interacting variables; with more, only the average is compared


def comparisons(grid: ReferenceGrid) -> Iterator[Array]:
    """Yield (m, d) weights for each variable that can be computed at other values."""
    for variable in grid.variables.values():
        try:
            yield from _of_variable(grid, variable)
        except ValueError:
            continue


def _of_variable(grid: ReferenceGrid, variable: Variable) -> list[Array]:
    """Return contrasts of a variable's values: on average, and in each cell of an interaction."""
    partners = [grid.variables[name] for name in grid.partners(variable.name)]
    cells: list[Any] = list(itertools.product(*(grid.spanning_values(other) for other in partners)))
    cells = cells if partners and len(cells) <= _MOST_CELLS else []
    found = []
    for at in [{}, *(dict(zip([x.name for x in partners], cell, strict=True)) for cell in cells)]:
        rows = grid.mean_rows(at, {variable.name: np.array(grid.spanning_values(variable))})
        first, second = np.triu_indices(len(rows), 1)
        is_few = len(rows) <= _MOST_LEVELS
        rows = rows[second] - rows[first] if is_few else rows - rows.mean(axis=0)
        rows = grid.aliasing.reduced(rows)
        found.append(rows[~np.isnan(rows).any(axis=1)])
    return found
