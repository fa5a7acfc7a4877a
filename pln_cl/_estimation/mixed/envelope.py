"""Order the random effects so that their posterior precision has a narrow envelope.

Each effect comes after those that are nested in it: a subject's visits, then the subject, then its
family. The factor then has no fill, and its cost is linear in the sites. Only crossed terms and
fields in a plane leave a dense corner.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Envelope:
    """The q effects in their order, as ``_kernel/envelope.pxi`` stores a matrix over them.

    Attributes
    ----------
    precision : sparse array of shape (q, q)
        The lower triangle of the prior's Q.
    units : ndarray of shape (q,)
        A code from 0. Effects with different codes are independent a posteriori.
    """

    effects: Array  # (n, r): the places of each site's effects
    first: Array  # (q,): the first column of each row
    precision: sparse.coo_array
    log_roots: Array  # (q,): each effect's term of log det Q / 2
    units: Array

    @classmethod
    def of(cls, terms: Sequence[tuple[Array, int, sparse.csr_array]]) -> Envelope:
        """Order the effects of terms, each given as its sites' levels, its width and its R."""
        roots = [sparse.kron(R, sparse.eye_array(width), "csr") for _, width, R in terms]
        sizes = [root.shape[0] for root in roots]
        starts, owner = np.cumsum([0, *sizes[:-1]]), np.repeat(np.arange(len(terms)), sizes)
        by_term = [levels[:, None] * width + np.arange(width) for levels, width, _ in terms]
        effects = np.hstack([start + own for start, own in zip(starts, by_term, strict=True)])
        precision = sparse.csr_array(sparse.block_diag([_gram(root) for root in roots]))
        row_starts = np.arange(0, effects.size + 1, effects.shape[1])
        by_site = sparse.csr_array((np.ones(effects.size), effects.ravel(), row_starts))
        links = sparse.csr_array(abs(precision) + by_site.T @ by_site)

        # In each connected set of effects, the term with the fewest levels goes last. Without it
        # the set falls into smaller ones, which are ordered in the same way.
        keys, left = [], np.ones(len(owner), dtype=bool)
        for term in np.argsort([R.shape[0] for _, _, R in terms], kind="stable"):
            sets = np.zeros(len(owner), dtype=int)
            sets[left] = connected_components(links[left][:, left], directed=False)[1]
            keys += [sets, owner == term]
            left &= owner != term
        order = np.lexsort(keys[::-1])
        links, rank = links[order][:, order], np.argsort(order)
        return cls(
            rank[effects].astype(np.intp),
            np.minimum.reduceat(links.indices, links.indptr[:-1]).astype(np.intp),
            sparse.coo_array(sparse.tril(precision[order][:, order])),
            np.log(np.concatenate([root.diagonal() for root in roots]))[order],
            keys[0][order],
        )

    @cached_property
    def heights(self) -> Array:
        """(q,): the entries below the diagonal in each column."""
        q = len(self.first)
        return np.cumsum(np.bincount(self.first, minlength=q)) - np.arange(1, q + 1)

    @property
    def work(self) -> float:
        """About the multiplications that a factor and its inverse take."""
        return 1.5 * float((self.heights.astype(float) ** 2).sum())

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        """``first``, ``origin``, ``column_start``, ``below`` and ``prior``, for the kernel."""
        places = np.arange(len(self.first))
        lengths = places - self.first + 1
        origin = np.cumsum(lengths) - 1 - places
        rows = np.repeat(places, lengths)
        columns, prior = np.arange(len(rows)) - origin[rows], np.zeros(len(rows))
        prior[origin[self.precision.row] + self.precision.col] = self.precision.data
        below = rows[rows > columns][np.argsort(columns[rows > columns], kind="stable")]
        whole = (self.first, origin, np.r_[0, np.cumsum(self.heights)], below)
        return (*(array.astype(np.intp) for array in whole), prior)


def _gram(root: sparse.csr_array) -> sparse.csr_array:
    """Return R'R, by a dense product if R is dense."""
    if root.nnz < root.shape[0] ** 2 / 8:
        return root.T @ root
    dense = root.toarray()
    return sparse.csr_array(dense.T @ dense)
