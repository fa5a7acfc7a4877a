"""Sequencing depth, estimated from the counts themselves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._inputs.dataset import MAX_COUNT, as_counts
from pln_cl._inputs.depths import gmpr, median_ratio
from pln_cl._inputs.frames import as_frame, first_cell
from pln_cl._utils.messages import check_choice, listing


def size_factors(counts: Any, method: str = "total") -> pd.Series:
    """Estimate each site's sequencing depth, to pass as ``exposure``.

    Compute it on the whole table, before leaving out rare taxa.

    Parameters
    ----------
    counts : array_like or sparse matrix
        Sites by species.
    method : {"total", "median_ratio", "gmpr"}
        "total" is the site's sum, which a few dominant taxa can distort. "median_ratio" divides
        each of the site's positive counts by that species' geometric mean, and takes the median.
        "gmpr" compares the site with each site in turn, by the median ratio of the species that
        both have, and takes the geometric mean; it suits tables with many zeros. The last two are
        scaled to a geometric mean of one.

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
    values, sites, species = _positive_counts(counts)
    missing = sparse.csr_array((np.isnan(values.data), values.indices, values.indptr), values.shape)
    empty = (values > 0).sum(axis=1) == 0
    if empty.any():
        raise ValueError(
            f"Rows {listing(sites[empty])} have no counts, and so no depth. Leave them out."
        )
    if method == "total":
        if missing.sum():
            frame = pd.DataFrame(values.toarray(), sites, species)
            raise ValueError(
                f"A count is missing: {first_cell(frame, missing.toarray(), 'species')}, so its "
                "row's total is unknown. Use method='gmpr' or 'median_ratio'."
            )
        return pd.Series(values.sum(axis=1), sites, name="size_factor")
    n_counted = len(sites) - missing.sum(axis=0)
    values.data[np.isnan(values.data)] = 0
    values.eliminate_zeros()
    everyone = np.arange(len(sites))
    factors = gmpr(values, everyone) if method == "gmpr" else median_ratio(values, n_counted)
    if np.isnan(factors).any():
        raise ValueError(
            f"Row {listing(sites[np.isnan(factors)])} shares no species with any other, so its "
            "depth cannot be compared. Leave it out, or use method='total'."
        )
    return pd.Series(np.exp(factors - factors.mean()), sites, name="size_factor")


def _positive_counts(counts: Any) -> tuple[sparse.csr_array, pd.Index, pd.Index | None]:
    """Return the checked counts without their zeros, and their labels. Sparse ones stay sparse."""
    if sparse.issparse(counts) and counts.ndim == 2 and counts.dtype.kind in "iuf":
        values = sparse.csr_array(counts, dtype=float, copy=True)
        values.sum_duplicates()
        if (values.data == values.data.clip(0, MAX_COUNT).round()).all():
            return values, pd.RangeIndex(values.shape[0]), None
    table = as_counts(as_frame(counts, "counts", "y"))
    return sparse.csr_array(table.to_numpy()), table.index, table.columns
