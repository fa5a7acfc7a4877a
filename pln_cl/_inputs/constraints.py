"""Read linear constraints on the parameters, in the forms that statsmodels takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse

from pln_cl._utils.messages import listing, suggestion
from pln_cl._utils.typing import Array


def parse_constraints(given: Any, names: pd.Index) -> tuple[sparse.csr_array, Array]:
    """Return R and q for the hypothesis R params = q."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        return _from_text(list(texts), names)
    if isinstance(given, Mapping):
        given = pd.DataFrame(np.eye(len(given)), columns=list(given)), list(given.values())
    elif hasattr(given, "coefs"):  # patsy's LinearConstraint
        given = given.coefs, given.constants
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    matrix = as_contrasts(matrix, names)
    values = np.ravel(np.asarray(values, dtype=float))
    if len(values) not in (1, matrix.shape[0]):
        raise ValueError(f"There are {matrix.shape[0]} constraints, but {len(values)} values.")
    return _checked(matrix), np.broadcast_to(values, matrix.shape[0])


def as_contrasts(matrix: Any, names: pd.Index) -> sparse.csr_array:
    """Return a matrix with a column for each parameter. pandas is matched by name."""
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and matrix.columns.dtype.kind not in "iu":
        return _widen(matrix.to_numpy(dtype=float), places_of(matrix.columns, names), len(names))
    if not sparse.issparse(matrix):
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise ValueError(
            f"The constraint matrix has shape {matrix.shape}, but needs a column for each of the "
            f"{len(names)} parameters, variances and covariances included."
        )
    return sparse.csr_array(matrix, dtype=float)


def places_of(wanted: Any, names: pd.Index, kind: str = "parameter") -> Array:
    """Return where some labels stand among ``names``."""
    wanted = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    places = names.get_indexer(wanted)
    if (places < 0).any():
        unknown = [name for name, place in zip(wanted, places, strict=True) if place < 0]
        hint = suggestion(unknown[0], names[:5000]) or f" There are {listing(names)}."
        raise ValueError(f"There is no {kind} {listing(unknown)}.{hint}")
    return places


def _from_text(texts: list[str], names: pd.Index) -> tuple[sparse.csr_array, Array]:
    # patsy builds one regular expression from all names, so it gets only those that occur.
    if not all(text.strip() for text in texts):
        raise ValueError(f"A constraint is empty. Write one like '{names[0]} = 0'.")
    whole = "\n".join(texts)
    used = [place for place, name in enumerate(names) if name in whole] or [0]
    try:
        parsed = patsy.DesignInfo(names[used].tolist()).linear_constraint(texts)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"The constraint cannot be read: {error}\nParameters are named like {names[0]!r} and "
            f"{names[-1]!r}, with the species of cov(a,b) in the table's order; see results.params."
        ) from error
    return _checked(_widen(parsed.coefs, np.array(used), len(names))), parsed.constants.ravel()


def _widen(matrix: Array, places: Array, width: int) -> sparse.csr_array:
    rows, columns = np.nonzero(matrix)
    return sparse.csr_array((matrix[rows, columns], (rows, places[columns])), (len(matrix), width))


def _checked(matrix: sparse.csr_array) -> sparse.csr_array:
    sizes = abs(matrix).sum(axis=1)
    if len(sizes) == 0 or not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError("Each constraint must be finite, and involve at least one parameter.")
    return matrix
