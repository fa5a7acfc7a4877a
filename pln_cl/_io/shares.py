"""Make counts of shares or percentages, given each sample's total."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._io.counts import is_count, with_columns
from pln_cl._io.nesting import parents
from pln_cl._utils.messages import listing, show, suggestion, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import SharesWarning

# Keys of DataFrame.attrs, which tell a model what was done, and to which columns.
ORIGIN, CONVERTED = "pln_cl.origin", "pln_cl.converted"
_SCALES = {1: "proportions", 100: "percentages", 1e6: "parts per million"}
_ROUNDING = 1.02  # printed shares may add up to a little more than the whole
_FEWEST_READS = 10
_MOST_BESIDE = 4  # small covariates just before the shares, which hardly add to their sum
_FEW_LOST = 0.2  # of the shares that are not zero


def origin_of(*tables: Any) -> str:
    """Return the sentence that `counts_of` left on any of some tables."""
    said = (table.attrs.get(ORIGIN) for table in tables if isinstance(table, pd.DataFrame))
    return next(filter(None, said), "")


def totals_for(totals: Any, sites: pd.Index, covariates: pd.DataFrame) -> pd.Series:
    """Return each site's total, in a Series whose name says where they came from."""
    if isinstance(totals, Real) and not isinstance(totals, bool):
        found = pd.Series(float(totals), sites, name=f"an assumed total of {totals:,.0f} reads")
    elif isinstance(totals, str):
        if totals not in covariates:
            raise ValueError(
                f"totals={totals!r} is no column.{suggestion(totals, covariates)} Give a number, "
                "or a covariate's name; in Python also a Series by the samples' names."
            )
        found = covariates[totals].rename(f"each sample's total reads ({totals})")
    elif isinstance(totals, pd.Series | Mapping):
        given = pd.Series(totals).rename(index=str)
        if given.index.has_duplicates:
            repeated = listing(given.index[given.index.duplicated()].unique())
            raise ValueError(f"totals has several values for {repeated}. Keep one each.")
        found = given.reindex(sites.map(str)).set_axis(sites).rename("each sample's total reads")
    else:
        raise TypeError(f"totals must be a number, a Series or a covariate's name, not {totals!r}.")
    values = pd.to_numeric(found.astype(object), errors="coerce").astype(float)
    is_whole = (values % 1 == 0) | (values > 1000)  # 12.345 is a misread 12,345, or in millions
    if (bad := ~(np.isfinite(values) & (values >= _FEWEST_READS) & is_whole)).any():
        raise ValueError(
            f"totals must give each sample its number of reads, but for {listing(sites[bad])} it "
            f"has {listing(found[bad], 3)}. Fill those in, or leave those samples out."
        )
    return values


def share_columns(table: pd.DataFrame) -> pd.Index:
    """Return the adjacent columns of a plain table that come nearest to adding up to a whole."""
    values = np.full(table.shape, np.inf)
    are_numbers = [dtype.kind in "iuf" for dtype in table.dtypes]
    values[:, are_numbers] = np.nan_to_num(table.loc[:, are_numbers].to_numpy(float))
    values[:, (values < 0).any(axis=0)] = np.inf
    are_fractions: Any = ~is_count(values).all(axis=0)
    # A column of whole numbers at either end is a covariate, unless the table has no others.
    can_end = are_fractions if are_fractions.any() else np.isfinite(values[0])
    values[:, parents(table.columns) >= 0] = 0
    best, least = (0.0, slice(0)), values[values > 0].min(initial=np.inf)
    for scale in (1, 100):  # beside parts per million, any covariate would pass for a rare taxon
        start, sums = 0, np.zeros(len(table))
        for stop, column in enumerate(values.T.clip(max=2 * scale), 1):
            sums += column
            while start < stop and (_usual(sums) > scale * _ROUNDING or not can_end[start]):
                start, sums = start + 1, sums - values[:, start].clip(max=2 * scale)
            own = sums.copy()
            for first in range(start, min(start + _MOST_BESIDE, stop - 1)):
                if can_end[first] and can_end[stop - 1]:
                    nearness = _nearness(own / scale, stop - first, least / scale)
                    best = max(best, (nearness, slice(first, stop)), key=lambda x: x[0])
                own -= values[:, first].clip(max=2 * scale)
    return table.columns[best[1]]


def _nearness(sums: Array, n_columns: int, unit: float) -> float:
    """Score some columns' sums. More than rounding above one, they hold a covariate too."""
    is_over = sums > 1 + 6e-3 + unit * np.sqrt(n_columns)  # two figures leave up to 0.005
    return float(1 - np.abs(sums - 1).clip(max=1).mean() - is_over.mean() / 10 + 1e-4 * n_columns)


def _usual(sums: Array) -> float:
    """Return the upper quartile: a few samples above the whole are an error, and no boundary."""
    place = 3 * len(sums) // 4
    return float(np.partition(sums, place)[place])


def counts_of(table: pd.DataFrame, species: pd.Index, totals: pd.Series) -> pd.DataFrame:
    """Return the table with counts in the species' columns, and say what was done."""
    if len(species) == 0:
        raise ValueError(
            "totals is for shares, and no columns add up to 1 or 100 at most. If the table holds "
            "counts, leave out totals; if its species are in rows, transpose it."
        )
    shares = table[species].apply(pd.to_numeric, errors="coerce")
    for wrong, fault in ((shares.isna() & table[species].notna(), "text"), (shares < 0, "below 0")):
        for i, j in np.argwhere(wrong.to_numpy())[:1]:
            raise ValueError(
                f"A share is {fault}: {show(table[species].iat[i, j])} for {show(species[j])} in "
                f"{show(table.index[i])}. Give shares or percentages as the pipeline wrote them."
            )
    values, above = shares.to_numpy(float), parents(species)
    own = _own_shares(values, above)
    scale = _scale(np.nansum(own, axis=1), bool(is_count(np.nan_to_num(values)).all()), table.index)
    counts = np.rint(own / scale * totals.to_numpy()[:, None])
    n_lost = ((counts == 0) & (own > 0)).sum()
    lost = n_lost / max((own > 0).sum(), 1)
    if own is not values:  # so that a clade still holds all that its children do
        for child in sorted(np.flatnonzero(above >= 0), key=lambda j: -len(species[j])):
            counts[:, above[child]] += np.nan_to_num(counts[:, child])
    warn(
        f"Made counts of the {_SCALES[scale]} in {len(species):,} columns, from {show(species[0])} "
        f"to {show(species[-1])}, with {totals.name}"
        + f", from {totals.min():,.0f} to {totals.max():,.0f}" * (totals.nunique() > 1)
        + "."
        + f" {n_lost:,} shares were below half a read, and became zeros." * bool(n_lost)
        + " That weakens the tests: give the true reads, or a total such as 1e6."
        * int(lost > _FEW_LOST),
        SharesWarning,
        species,
    )
    found = with_columns(table, table.columns.get_indexer(species), counts)
    found.attrs[CONVERTED] = "\t".join(map(str, species))
    tests = "Tests depend little on the total."
    if lost > _FEW_LOST:
        tests = f"That made zeros of {lost:.0%} of the shares that were not, which weakens tests."
    found.attrs[ORIGIN] = (
        f"The table held {_SCALES[scale]}, which were turned into counts with {totals.name}, and "
        f"rounded. {tests} Mean counts depend on that total, and so do the fold changes of taxa "
        "that are often absent."
    )
    return found


def _own_shares(values: Array, above: Array) -> Array:
    """Return nested clades' shares less their children's; other shares as they are."""
    children, own = np.flatnonzero(above >= 0), values.copy()
    np.subtract.at(own.T, above[children], np.nan_to_num(values.T[children]))
    own[np.abs(own) <= 1e-3 * values] = 0  # what is left is the printed shares' rounding
    is_nested = len(children) and (own[:, above[children]] < 0).any(axis=0).mean() < 0.5
    return own.clip(min=0) if is_nested else values


def _scale(sums: Array, are_whole: bool, sites: pd.Index) -> float:
    """Return the whole that the shares are parts of. Taxa may have been filtered out."""
    scale = next((x for x in _SCALES if np.median(sums[sums > 0]) <= x * _ROUNDING), 0)
    if are_whole and not (scale and np.allclose(sums[sums > 0], scale, rtol=0.1)):
        raise ValueError("totals is for shares, and the table holds counts already. Leave it out.")
    if not scale or sums.max() < scale / 10:
        raise ValueError(
            f"totals is for shares, but the samples add up to {sums.min():.3g} to "
            f"{sums.max():.3g}, and not to 1 or 100. Give the whole table of shares."
        )
    if (over := sums > scale * _ROUNDING).any():
        raise ValueError(
            f"The {_SCALES[scale]} of {listing(sites[over])} add up to {sums.max():.4g}, which is "
            "more than the whole. Give every sample in the same unit, and only the species."
        )
    return scale
