"""Name the parameters, and check the ones that users pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.layout import Layout
from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._estimation.parameters import SpeciesParams
from pln_cl._inputs.dataset import Dataset
from pln_cl._inputs.random_terms import NamedTerm, is_one_intercept
from pln_cl._utils.messages import listing, show
from pln_cl._utils.typing import Array


def parameter_names(dataset: Dataset, layout: Layout) -> pd.Index:
    """Return ``species:term`` for each coefficient, then ``var(a)`` and ``cov(a,b)`` by rows.

    Each species' parameters of the random terms come last.
    """
    names = [str(name) for name in dataset.counts.columns.tolist()]
    terms, random = dataset.exog.columns.tolist(), dataset.random
    labels = [f"{name}:{term}" for name in names for term in terms]
    for j, first in enumerate(names):
        labels.append(f"var({first})")
        if layout.has_pairs:
            labels += [f"cov({first},{second})" for second in names[j + 1 :]]
    if random:
        labels += [label for name in names for label in component_names(name, random)]
    index = pd.Index(labels)
    if index.has_duplicates:
        raise ValueError(
            f"Two parameters would both be named {show(index[index.duplicated()][0])}. Take the "
            "colons and commas out of those species' names."
        )
    return index


def component_names(species: str, random: Sequence[NamedTerm]) -> list[str]:
    """Return ``group_var(a)`` for one intercept, and otherwise such as ``var(a; time | plot)``."""
    if is_one_intercept(random):
        return [f"group_var({species})"]
    return [
        f"{'var' if row == column else 'cov'}({species}; {name})"
        for named in random
        for row, column, name in zip(*named.term.entries, named.components, strict=True)
    ]


def as_params(params: Any, names: pd.Index, what: str) -> Array:
    """Return a flat vector of parameters. A Series of names is matched by label."""
    if isinstance(params, pd.Series) and params.index.dtype.kind not in "iu":
        params = _with_pairs_in_order(params, names)
        absent = names[~names.isin(params.index)]
        if len(absent):
            raise ValueError(f"{what} lacks {listing(absent)}. Label it like results.params.")
        params = params[names]
    values = np.asarray(params, dtype=float)
    if values.shape != (len(names),):
        raise ValueError(
            f"{what} has shape {values.shape}, but the model has {len(names)} parameters: each "
            "species' coefficients in turn, then Sigma's upper triangle by rows, or with "
            "block_size=1 its diagonal, then any random terms' parameters."
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{what} is not finite for {listing(names[~np.isfinite(values)])}.")
    return values


def _with_pairs_in_order(params: pd.Series, names: pd.Index) -> pd.Series:
    """Rename ``cov(b,a)`` to ``cov(a,b)``, for parameters from a table in another order."""
    known = set(names)

    def rename(name: Any) -> Any:
        if name in known or not str(name).startswith("cov("):
            return name
        pieces = name[4:-1].split(",")
        turned = (f"cov({','.join(pieces[cut:] + pieces[:cut])})" for cut in range(1, len(pieces)))
        return next((other for other in turned if other in known), name)

    return params.rename(rename)


def check_definite(sigmas: Array, what: str) -> None:
    """Check a matrix, or a stack of them."""
    if not (np.linalg.eigvalsh(sigmas) > 0).all():
        raise ValueError(
            f"The covariance matrix in {what} is not positive definite. Variances must be positive "
            "and correlations consistent; the identity is a safe choice."
        )


def check_variances(params: SpeciesParams, random: RandomTerms, what: str) -> None:
    variances = params.components[:, np.r_[True, random.is_variance]]
    least = -1e-9 * np.abs(params.random).max(axis=1, keepdims=True, initial=0)
    if (params.variance < 0).any() or (variances < least).any():
        raise ValueError(
            f"A variance in {what} is negative. Give zero or more; 1 is a safe choice."
        )
    if random and (np.linalg.eigvalsh(random.matrices(params.random)) < least).any():
        raise ValueError(
            f"A random term's covariances in {what} are too large for its variances. Zero is a "
            "safe choice."
        )
