"""Sequencing depth, estimated from the counts themselves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.dataset import as_counts
from pln_cl._inputs.frames import as_frame, first_cell
from pln_cl._utils.messages import check_choice, listing
from pln_cl._utils.typing import Array


def size_factors(counts: Any, method: str = "total") -> pd.Series:
    """Estimate each site's sequencing depth, to pass as ``exposure``.

    Compute it on the whole table, before leaving out rare taxa.

    Parameters
    ----------
    counts : array_like or sparse matrix
        Sites by species.
    method : {"total", "median_ratio", "gmpr"}
        "total" is the site's sum, which a few dominant taxa can distort. "median_ratio" is the
        median ratio of its positive counts to each species' geometric mean. "gmpr" is the geometric
        mean, over sites, of its median ratio to that site on the species that they share; it suits
        tables with many zeros. The last two have a geometric mean of one.

    Returns
    -------
    Series
        Not logged.

    References
    ----------
    Anders and Huber (2010), Genome Biology 11, R106: the median ratio.

    Chen, Reeve, Zhang, Huang, Wang and Chen (2018), PeerJ 6, e4600: GMPR.

    Examples
    --------
    >>> size_factors([[1, 0, 3], [4, 5, 12]], "gmpr").round(2).tolist()
    [0.5, 2.0]
    """
    check_choice("method", method, ("total", "median_ratio", "gmpr"))
    table = as_counts(as_frame(counts, "counts", "y"))
    values = table.to_numpy()
    empty = ~(values > 0).any(axis=1)
    if empty.any():
        raise ValueError(
            f"Rows {listing(table.index[empty])} have no counts, and so no depth. Leave them out."
        )
    if method == "total":
        if np.isnan(values).any():
            raise ValueError(
                f"A count is missing: {first_cell(table, np.isnan(values), 'species')}, so its "
                "row's total is unknown. Use method='gmpr' or 'median_ratio'."
            )
        return pd.Series(values.sum(axis=1), table.index, name="size_factor")
    logs = np.log(np.where(values > 0, values, np.nan))
    factors = _gmpr(logs, table.index) if method == "gmpr" else _median_ratio(logs, values)
    return pd.Series(np.exp(factors - factors.mean()), table.index, name="size_factor")


def _median_ratio(logs: Array, values: Array) -> Array:
    # As in DESeq2's "poscounts", a zero counts as a one in a species' geometric mean.
    reference = np.nansum(logs, axis=0) / np.maximum((values >= 0).sum(axis=0), 1)
    return np.nanmedian(logs - reference, axis=1)


def _gmpr(logs: Array, sites: pd.Index) -> Array:
    factors = np.empty(len(logs))
    for i, site in enumerate(logs):
        present = ~np.isnan(site)
        ratios = np.exp(site[present] - logs[:, present])
        ratios = ratios[~np.isnan(ratios).all(axis=1)]
        if len(ratios) == 1 < len(logs):
            raise ValueError(
                f"Row {listing(sites[[i]])} shares no species with any other, so its depth cannot "
                "be compared. Leave it out, or use method='total'."
            )
        factors[i] = np.log(np.nanmedian(ratios, axis=1)).mean()
    return factors
