"""Invert the Godambe matrix H without forming it.

Most covariances stand in one block only, and meet only that block's parameters. These private
parameters are eliminated block by block. What is left is the shared ones (coefficients, variances,
and pairs that blocks have in common), which are few enough for a dense Cholesky factor:

    inv(H) = E' inv(C) E + P,

with P the inverse of the private part, E the elimination, and C the Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from pln_cl._estimation.problem import Problem
from pln_cl._utils.typing import Array

# Relative to the diagonal, and far below any Monte Carlo error. The larger ones are for an observed
# H that is singular, with very few sites; it then serves only the effective dimension.
_RIDGES = (1e-10, 1e-8, 1e-6, 1e-4)
_BLOCKS_AT_ONCE = 256  # bounds the temporary arrays
_DENSE_SPEEDUP = 12  # of a dense matrix product over a sparse one, per entry


class Sensitivity:
    """The inverse of the weighted sum of the blocks' (C, q, q) matrices.

    Directions that the data cannot see get unit information, which touches nothing else.
    """

    def __init__(self, problem: Problem, by_block: Array) -> None:
        for ridge in _RIDGES:
            try:
                self._eliminate(problem, by_block, ridge)
                return
            except np.linalg.LinAlgError:
                continue
        raise ValueError("The information matrix is singular. Leave out the rarest species.")

    def _eliminate(self, problem: Problem, by_block: Array, ridge: float) -> None:
        layout, index = problem.layout, problem.block_index
        is_private = problem.scatter(np.ones(index.shape)) == 1
        is_private[layout.species_index] = False
        shared = np.flatnonzero(~is_private)
        local = np.append(is_private, False)[index]
        private, transfer, schur = np.empty((3, *by_block.shape))
        for first in range(0, len(index), _BLOCKS_AT_ONCE):
            part = slice(first, first + _BLOCKS_AT_ONCE)
            H = by_block[part] * problem.weights[part, None, None]
            private[part], transfer[part], schur[part] = _eliminate_within(H, local[part], ridge)

        self.private = problem.sum_blocks(private)
        identity = sparse.eye_array(layout.size, format="csr")
        self.elimination = (identity - problem.sum_blocks(transfer))[shared]
        reduced = (problem.sum_blocks(schur) + problem.unidentified)[shared][:, shared]
        del private, transfer, schur
        dense = reduced.toarray()
        dense.flat[:: len(dense) + 1] += 1e-30
        self._factor = cho_factor(dense.T, overwrite_a=True, check_finite=False)

    def _solve_shared(self, reduced: Array) -> Array:
        """Return inv(C) times a matrix over the shared parameters."""
        return cho_solve(self._factor, reduced, check_finite=False)

    def _solve(self, scores: Array) -> Array:
        shared = self._solve_shared(self.elimination @ scores)
        return self.elimination.T @ shared + self.private @ scores

    def solver(self, contrasts: sparse.csr_array, n_columns: int) -> Callable[[Array], Array]:
        """Return the function that takes scores to contrasts @ inv(H) @ scores.

        ``n_columns`` is how many columns of scores it will be given in all.
        """
        if contrasts.shape[0] > contrasts.shape[1] // 2:
            return lambda S: contrasts @ self._solve(S)
        reduced, private = contrasts @ self.elimination.T, contrasts @ self.private
        if contrasts.shape[0] > min(self.elimination.shape[0], n_columns):
            return lambda S: reduced @ self._solve_shared(self.elimination @ S) + private @ S
        solved = self._solve_shared(reduced.T.toarray()).T
        if solved.shape[0] * contrasts.shape[1] < _DENSE_SPEEDUP * self.elimination.nnz:
            return (solved @ self.elimination + private).__matmul__
        return lambda S: solved @ (self.elimination @ S) + private @ S

    def inverse(self, contrasts: sparse.csr_array) -> Array:
        """Return contrasts @ inv(H) @ contrasts', for contrasts of shared parameters."""
        reduced = contrasts @ self.elimination.T
        return reduced @ self._solve_shared(reduced.T.toarray())


def _eliminate_within(H: Array, local: Array, ridge: float) -> tuple[Array, Array, Array]:
    """Return the blocks' parts of P, of I - E and of C. ``local`` marks the private parameters."""
    both = local[:, :, None] & local[:, None, :]
    diagonal = np.einsum("caa->ca", H)
    diagonal += ridge * diagonal + (diagonal == 0) * local
    scale = 1 / np.sqrt(np.where(local, diagonal, 1))
    scale = scale[:, :, None] * scale[:, None, :]
    private = np.linalg.inv(np.where(both, H * scale, np.eye(H.shape[1]))) * scale * both
    transfer = (H @ private) * ~local[:, :, None]
    return private, transfer, (H - transfer @ H) * ~(local[:, :, None] | local[:, None, :])
