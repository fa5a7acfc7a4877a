"""Linear and quadratic maps between a species' variance components and the kernel's numbers."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pln_cl._utils.typing import Array


class Basis(NamedTuple):
    """For k components: the sites' own variance v, and the K entries of an (r, r) Sigma.

    The kernel differentiates by small steps, which must keep even a singular covariance positive
    semi-definite. So in its directions, an entry off the diagonal steps with its two variances.
    """

    to_rows: Array  # (k, 1 + r * r): takes components to the kernel's v and Sigma
    steps: Array  # (k, k): a column of components for each direction
    back: Array  # its inverse
    directions: Array  # (k, 1 + r * r): the same as the kernel's rows
    square: Array  # (k, k, k): component c is root' square[c] root, for Sigma's symmetric root
    along: Array  # the same for the coordinates in the directions
    entries: Array  # (1 + r * r, k, k): the same for the kernel's rows

    @classmethod
    def of(cls, entries: Array, units_of_entries: Array) -> Basis:
        """Take those attributes of ``RandomTerms``."""
        (rows, columns), size = entries, entries.shape[1]
        to_rows = np.pad(units_of_entries.reshape(size, -1), (1, 0))
        units = np.pad(units_of_entries, (1, 0))
        to_rows[0, 0] = units[0, 0, 0] = 1
        both = (rows == columns)[:, None] & ((rows[:, None] == rows) | (rows[:, None] == columns))
        steps = np.maximum(np.eye(1 + size), np.pad(both, (1, 0)))
        back = np.linalg.inv(steps)
        rows, columns = np.insert(entries + 1, 0, 0, axis=1)
        square = (units[:, None] @ units)[:, :, rows, columns].transpose(2, 0, 1)
        square = (square + square.mT) / 2
        forms = (np.tensordot(x, square, 1) for x in (back, to_rows.T))
        return cls(to_rows, steps, back, steps.T @ to_rows, square, *forms)
