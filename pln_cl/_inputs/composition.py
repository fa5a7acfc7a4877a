"""Reads as shares of a total: which taxa were sequenced together, and what is taken off them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.depths import total_reads
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Composition:
    """The L libraries of a table of reads, and what a fit has added to each one's offset.

    Attributes
    ----------
    shift, cov : ndarray of shapes (L, d) and (L, d, d)
        The unchanged majority's coefficients, on the user's columns, and their covariance.
    levels : ndarray of shape (L, n)
        What all taxa share at each site beyond that, if the fit has correlations; otherwise zeros.
    levels_variance : ndarray of shape (L,)
        Their error. Taking them out lowers each covariance within a library by as much.
    is_outdated : bool
        Whether version 0.2 found the shift, which then followed the taxa even if most had changed.
    """

    libraries: Array  # (p,): a code from 0 for each taxon
    labels: pd.Index | None  # none if the user named no libraries
    shift: Array
    cov: Array
    levels: Array
    levels_variance: Array
    is_outdated: bool = False

    @classmethod
    def of(cls, libraries: Array, labels: pd.Index | None, n: int, d: int) -> Composition:
        """Return the composition before a fit, with nothing added."""
        shapes = ((libraries.max() + 1, *shape) for shape in [(d,), (d, d), (n,), ()])
        shift, cov, levels, variance = map(np.zeros, shapes)
        return cls(libraries, labels, shift, cov, levels, variance)

    def by_taxon(self, values: Array) -> Array:
        """Return (L, ...) values as (p, ...); with one library, as they are, which broadcasts."""
        return values if len(values) == 1 else values[self.libraries]


def as_libraries(given: Any, species: pd.Index) -> tuple[Array, pd.Index | None]:
    """Return each taxon's code, and the labels, from the argument ``libraries``."""
    if given is None:
        if len(species) < 2:
            raise ValueError(
                "compositional=True compares each taxon with the others, and there is one. Put all "
                "the table's taxa on the formula's left side."
            )
        return np.zeros(len(species), dtype=np.intp), None
    labels = _by_species(given, species)
    if (unlabelled := labels.isna().to_numpy()).any():
        raise ValueError(
            f"libraries has no label for {listing(species[unlabelled])}. Give each taxon one."
        )
    codes, names = pd.factorize(labels.astype(object))
    if (alone := np.bincount(codes) < 2).any():
        raise ValueError(
            f"Library {listing(names[alone])} has only one taxon, so nothing to compare it with. "
            "Give the same label to all the taxa that were sequenced together."
        )
    return codes, pd.Index(names.tolist(), name="library")


def _by_species(given: Any, species: pd.Index) -> pd.Series:
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if np.ndim(given) != 1:
        raise TypeError(
            "libraries must hold one label for each taxon: a list in the table's order, or a "
            "Series or dict by the taxa's names."
        )
    if isinstance(given, pd.Series):
        is_named = not isinstance(given.index, pd.RangeIndex) or species.dtype.kind == "i"
        if is_named and given.index.has_duplicates:
            twice = given.index[given.index.duplicated()].unique()
            raise ValueError(f"libraries names {listing(twice)} twice. Keep one label for each.")
        if is_named:
            return given.reindex(species)
    if len(given) != len(species):
        raise ValueError(
            f"libraries has {len(given)} labels for {len(species)} taxa. Give one for each taxon, "
            "not for each sample; or a Series or dict by the taxa's names."
        )
    return pd.Series(list(given), species, dtype=object)


def library_depths(counts: pd.DataFrame, codes: Array, labels: pd.Index | None) -> Array:
    """(n, p): the total reads of each taxon's library; or (n, 1), with one library."""
    names = enumerate([None] if labels is None else labels)
    totals = np.transpose([total_reads(counts.loc[:, codes == code], name) for code, name in names])
    return totals[:, codes] if codes.any() else totals
