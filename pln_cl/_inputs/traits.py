"""Turn a table of species' traits into a checked design."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.frames import as_floats, as_frame, first_cell, is_labelled
from pln_cl._utils.messages import listing, show

_COLLINEAR = 1e-7  # what is left of a column of length one, given those before it


def trait_design(traits: Any, species: pd.Index) -> pd.DataFrame:
    """Return the traits as numbers, with no intercept, for the species that have them all.

    A factor gets a column for each level but its first.
    """
    table = _matched(traits, species)
    table = table.mask(table.map(lambda cell: isinstance(cell, str) and not cell.strip()))
    if len(empty := table.columns[table.isna().all()]):
        raise ValueError(f"No fitted species has a value for {listing(empty)}. Leave that out.")
    table = table.dropna()
    if len(table) < 3:
        raise ValueError(
            f"Only {len(table)} of the fit's {len(species)} species have every trait, and a test "
            "needs at least 3. Fit more species, or leave out the traits that many lack."
        )
    design = pd.concat([_coded(name, values) for name, values in table.items()], axis=1)
    if len(repeated := design.columns[design.columns.duplicated()].unique()):
        raise ValueError(f"traits has several columns named {listing(repeated)}. Rename them.")
    _check_rank(design, table)
    return design


def _matched(traits: Any, species: pd.Index) -> pd.DataFrame:
    """Return the rows of the fitted species, in their order."""
    if isinstance(traits, Mapping):
        traits = pd.DataFrame(traits)
    if not is_labelled(traits):
        raise TypeError(
            "traits must be a DataFrame or a Series with the species' names as its index, not a "
            f"{type(traits).__name__}. For values in the fit's order, write "
            "pd.DataFrame(values, index=res.model.species)."
        )
    table = as_frame(traits, "traits", "trait")
    if table.shape[1] == 0:
        raise ValueError("traits has no columns. Give one for each trait.")
    labels = table.index.to_flat_index()
    if not (wanted := labels.isin(species)).any():
        advice = "Put the species' names in its index, spelt as in the counts."
        if holders := [name for name, values in table.items() if values.isin(species).any()]:
            advice = f"The names are in a column: pass traits.set_index({show(holders[0])})."
        elif table.columns.isin(species).any():
            advice = "It looks transposed: pass traits.T."
        raise ValueError(
            f"The rows of traits ({listing(labels, 3)}) name none of the fit's species "
            f"({listing(species, 3)}). {advice}"
        )
    table = table.set_axis(labels)[wanted]
    if len(repeated := table.index[table.index.duplicated()].unique()):
        raise ValueError(f"traits has several rows for {listing(repeated)}. Keep one for each.")
    return table.loc[species[species.isin(table.index)]]


def _coded(name: Any, values: pd.Series) -> pd.DataFrame:
    if values.nunique() == 1:
        raise ValueError(
            f"The trait {show(name)} is {show(values.iloc[0])} for all {len(values)} species that "
            "have every trait, so it can explain nothing. Leave it out."
        )
    if isinstance(values.dtype, pd.CategoricalDtype) or _is_text(values):
        factor = values.astype("category").cat.remove_unused_categories()
        columns = {f"{name}[T.{level}]": factor == level for level in factor.cat.categories[1:]}
        return pd.DataFrame(columns, dtype=float)
    advice = "Make it a number or leave it empty; for a factor, use astype('category')."
    numbers = as_floats(values.to_frame(), "traits", advice)
    if (infinite := np.isinf(numbers.to_numpy())).any():
        cell = first_cell(numbers, infinite, "trait")
        raise ValueError(f"traits holds {cell}. Make it finite, or NaN to leave the species out.")
    return numbers


def _is_text(values: pd.Series) -> bool:
    """Return whether these are names of levels, and not numbers with a slip among them."""
    if not all(isinstance(cell, str) for cell in values):
        return False
    numbers = pd.to_numeric(values.astype(str).str.replace(",", "."), errors="coerce")
    return bool(numbers.notna().mean() <= 0.5)


def _check_rank(design: pd.DataFrame, table: pd.DataFrame) -> None:
    n_species, n_columns = design.shape
    if n_species < n_columns + 2:
        raise ValueError(
            f"The traits {listing(table.columns)} take {n_columns} coefficients, which need at "
            f"least {n_columns + 2} species, and {n_species} have every trait. Use fewer traits, "
            "or merge a factor's levels."
        )
    centred = design.to_numpy() - design.to_numpy().mean(axis=0)
    factor = np.linalg.qr(centred / np.linalg.norm(centred, axis=0)).R
    if len(dependent := np.flatnonzero(np.abs(np.diag(factor)) < _COLLINEAR)):
        at = dependent[0]
        involved = np.abs(np.linalg.solve(factor[:at, :at], factor[:at, at])) > 1e-6
        raise ValueError(
            f"The trait {show(design.columns[at])} follows from "
            f"{listing(design.columns[:at][involved])} among these {n_species} species, so their "
            "effects cannot be told apart. Leave one out."
        )
