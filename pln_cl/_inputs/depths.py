"""Estimate sequencing depths from the counts, and tell when counts look like reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._utils.messages import listing, show, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import ExposureWarning

_N_IMPUTATIONS = 5
# Counts look like reads if the median total is this large. With many taxa, less is enough.
_FEWEST_READS, _FEWEST_READS_IF_MANY, _MANY_TAXA = 1000, 200, 80
_FEWEST_TAXA = 10
# Depth hardly matters if the 5th and 95th percentiles of the log totals are closer than this.
_LEAST_SPREAD = 0.45


def median_ratio(values: sparse.csr_array, n_counted: Array) -> Array:
    """(n,): log size factors. As in DESeq2's "poscounts", a zero is a one in a species' mean."""
    logs = np.log(values.data)
    reference = np.bincount(values.indices, logs, len(n_counted)) / np.maximum(n_counted, 1)
    by_site = np.split(logs - reference[values.indices], values.indptr[1:-1])
    return np.array([np.median(ratios) for ratios in by_site])


def gmpr(values: sparse.csr_array, references: Array) -> Array:
    """(n,): each site's mean log of its median ratio to some sites; NaN if it shares no species."""
    factors, by_species = np.full(values.shape[0], np.nan), values[references].tocsc()
    for i in range(len(factors)):
        own = slice(*values.indptr[i : i + 2])
        others = by_species[:, values.indices[own]].toarray()
        n_shared = np.count_nonzero(others, axis=1)
        (rows,) = np.nonzero(n_shared)
        if (references[rows] != i).any() or len(factors) == 1:
            with np.errstate(divide="ignore"):  # the species that are not shared sort last
                ratios = np.sort(values.data[own] / others, axis=1)
            middle = ratios[rows, (n_shared[rows] - 1) // 2] + ratios[rows, n_shared[rows] // 2]
            factors[i] = np.log(middle / 2).mean()
    return factors


def total_reads(counts: pd.DataFrame, library: Any = None) -> Array:
    """(n,): the rows' totals, scaled to a geometric mean of one.

    A row with missing counts is scaled up by the share of the reads that those taxa usually have.
    """
    counted, values = counts.notna().to_numpy(), np.nan_to_num(counts.to_numpy())
    totals = reads = values.sum(axis=1)
    for _ in range(0 if counted.all() else _N_IMPUTATIONS):
        usual = values.sum(axis=0) / np.maximum(totals @ counted, 1)
        totals = reads * usual.sum() / np.maximum(counted @ usual, 1e-300)
    if (empty := (reads == 0) & counted.any(axis=1)).any():
        which = "these taxa" if library is None else f"library {show(library)}"
        message = (
            f"Rows {listing(counts.index[empty])} have no counted read of {which}, so they say "
            "almost nothing. They get the depth of half a read."
        )
        warn(message, ExposureWarning, counts.index[empty])
    logs = np.log(np.maximum(totals, 0.5))
    return np.exp(logs - np.average(logs, weights=(reads > 0) + 1e-300))


def is_deep(depths: Array, n_taxa: int) -> bool:
    """Return whether totals are as large as sequencing gives, and field surveys seldom do."""
    return np.median(depths) >= (_FEWEST_READS_IF_MANY if n_taxa >= _MANY_TAXA else _FEWEST_READS)


def is_total_reads(counts: Array, log_offset: Array) -> bool:
    """Return whether an (n,) offset is the log of the totals, or of whole numbers above them."""
    depths, totals = np.exp(log_offset.clip(max=700)), np.nansum(counts, axis=1)
    shares = totals / np.maximum(depths, 1e-100)
    if np.ptp(depths) > 0 and np.allclose(shares, shares[0], atol=0):
        return is_deep(totals, counts.shape[1])
    is_whole = np.allclose(depths, depths.round(), rtol=1e-9)
    return bool(is_whole and shares.max() < 1 + 1e-9 and is_deep(depths, counts.shape[1]))


def follows_totals(log_totals: Array, log_offset: Array) -> bool:
    """Return whether an (n,) offset is the totals, up to a factor and to some taxa left out."""
    gaps = log_offset - log_totals
    return bool(np.nanmedian(np.abs(gaps - np.nanmedian(gaps))) < 0.1)


def vary_like_depths(counts: Array, design: Array) -> bool:
    """Return whether the totals vary, beyond an orthogonal design, as sequencing depths do.

    The table must also look like reads: with many rare taxa, or with taxa that rise together.
    """
    if (np.isnan(counts).mean(axis=1) > 0.25).any():  # such a row's total says little
        return False
    counts = np.nan_to_num(counts)
    totals, by_taxon = counts.sum(axis=1), counts.sum(axis=0)
    if counts.shape[1] < _FEWEST_TAXA or not is_deep(totals, counts.shape[1]):
        return False
    logs = np.log1p(np.column_stack([totals, counts[:, np.argsort(-by_taxon)[:30]]]))
    logs -= design @ (design.T @ logs) / len(design)
    if np.ptp(np.quantile(logs[:, 0], [0.05, 0.95])) < _LEAST_SPREAD:
        return False
    taxa = logs[:, 1:] / (logs[:, 1:].std(axis=0) + 1e-300)
    mean_corr = (taxa.sum(axis=1).var() / taxa.shape[1] - 1) / (taxa.shape[1] - 1)
    prevalence = (counts > 0).mean(axis=0)
    is_sparse = len(prevalence) >= _MANY_TAXA and prevalence.mean() < 0.35
    is_uneven = prevalence.std() > 0.13 or is_sparse
    return bool(is_uneven or mean_corr > 0.1 + 1 / np.sqrt(len(totals) * taxa.shape[1]))
