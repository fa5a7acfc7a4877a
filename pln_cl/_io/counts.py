"""What a table's numbers are: counts or something made from them, and zeros or gaps."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._io.nesting import parents
from pln_cl._io.unpacking import Refusal, check_shape, damaged
from pln_cl._utils.messages import listing, show, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import BlanksWarning, CountsWarning

# Keys of DataFrame.attrs, by which a model learns what read_table was told of the blanks.
BLANKS_MISSING, BLANKS_FILLED = "pln_cl.blanks_missing", "pln_cl.blanks_filled"
BLANK_ADVICE = (
    'If they are absences, give blank="zero" to read_table (--blank zero), or use fillna(0). If '
    'they were not counted, give blank="missing".'
)
SHARES_ADVICE = (
    "To make counts of shares or percentages, give each sample's total reads, or an assumed one: "
    "totals= in read_table, or --totals."
)
COUNTS_NAME = re.compile(r"(raw|umi)?[ _]?counts?([ _]raw)?|raw", re.IGNORECASE)
_SMALL_COUNT = 3  # where counts get this low, some zeros are to be expected
_MANY_GAPS = 0.15  # a share of the cells that accidents do not explain
_TOTALS = {1: "proportions", 100: "percentages", 1e6: "counts per million"}


def count_table(matrix: Any, sites: Sequence[Any], species: Sequence[Any]) -> pd.DataFrame:
    """Return a dense or sparse matrix as a table, of integers if it holds only those."""
    for kind, names in (("samples", sites), ("taxa", species)):
        if repeated := [name for name, times in Counter(names).items() if times > 1]:
            raise Refusal(f"the {kind} {listing(repeated)} are repeated. Rename or merge them.")
    if not len(sites) or not len(species):
        raise Refusal(f"it is empty: it has {len(sites)} samples and {len(species)} taxa.")
    check_shape(len(sites), len(species))
    values = np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)
    if values.dtype.kind != "b":
        values = values.astype("int64" if (is_count(values) & (values < 2**53)).all() else float)
    return pd.DataFrame(values, list(map(str, sites)), list(map(str, species)))


def is_count(values: Array) -> Array:
    return (values >= 0) & (values == np.floor(values))


def holds_counts(matrix: Any) -> bool:
    if sparse.issparse(matrix):
        if matrix.format in ("csr", "csc"):
            with damaged("sparse matrix"):  # scipy trusts the indices, and would crash
                matrix.check_format(full_check=True)
        matrix = matrix.tocoo().data
    return bool(is_count(np.nan_to_num(np.asarray(matrix, dtype=float))).all())


def check_raw(table: pd.DataFrame, will_round: bool = False) -> None:
    """Refuse a table of something other than counts, and say of what."""
    table = table.select_dtypes("number")
    values = np.nan_to_num(table.to_numpy(dtype=float))
    bad = ~is_count(values)
    if not bad.any():
        return
    i, j = np.argwhere(bad)[0]
    totals = values[:, parents(table.columns) < 0].sum(axis=1)
    totals = totals[totals != 0]
    kind = estimates = "values that are not counts: they may be normalised, logged or estimated"
    if (values < 0).any():
        kind = "negative values, as after a log-ratio transform or scaling"
        i, j = np.argwhere(values < 0)[0]
    elif len(totals) > 1 and np.allclose(totals, totals[0], rtol=1e-3):
        kind = f"normalised values (each sample adds up to {totals[0]:.6g})"
    for total, name in _TOTALS.items():
        if (values >= 0).all() and np.allclose(totals, total, rtol=0.02):
            kind = f"{name}, or relative abundances (each sample adds up to {total:.0f})"
    if kind == estimates and will_round:
        return
    advice = "" if (values < 0).any() else f" {SHARES_ADVICE}"
    advice = " For estimated counts, give round=True or --round." * (kind == estimates) + advice
    raise Refusal(
        f"it holds {kind}, such as {values[i, j]:.6g} for {show(table.columns[j])} in "
        f"{show(table.index[i])}. The model needs the raw counts that these were made from.{advice}"
    )


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Round the estimated counts in each column that has no negative number, and say so."""
    places = np.flatnonzero([dtype.kind == "f" for dtype in table.dtypes])
    values = table.iloc[:, places].to_numpy(dtype=float)
    changed = (values % 1 > 0) & ~(values < 0).any(axis=0)
    if not changed.any():
        return table
    which = changed.any(axis=0)
    message = (
        f"Rounded {changed.sum():,} values, {(changed & (values <= 0.5)).sum():,} of them to zero, "
        f"in {listing(table.columns[places[which]])}. That suits estimated counts, but not "
        "covariates, nor normalised or logged values."
    )
    warn(message, CountsWarning, table.columns[places[which]])
    return with_columns(table, places[which], np.rint(values[:, which]))


def gaps_may_be_zeros(values: Array, gaps: Array) -> bool:
    """Return whether counts have gaps but no zeros, where zeros would be expected."""
    if not gaps.any() or (values == 0).any():
        return False
    beside_gaps = values[:, gaps.any(axis=0)]
    return bool((beside_gaps <= _SMALL_COUNT).any() or gaps.mean() >= _MANY_GAPS)


def settle_blanks(table: pd.DataFrame, blanks: Array | None, blank: str | None) -> pd.DataFrame:
    """Fill in, keep or question the empty cells of those columns that could be counts."""
    if blanks is not None and blanks.any():
        are_floats = np.array([dtype.kind == "f" for dtype in table.dtypes])
        places = np.flatnonzero(are_floats & blanks.any(axis=0))
        values = table.iloc[:, places].to_numpy(dtype=float)
        countable = (is_count(values) | np.isnan(values)).all(axis=0)
        places, values = places[countable], values[:, countable]
        gaps = blanks[:, places]
        if blank == "zero" and len(places):
            filled = with_columns(table, places, np.where(gaps, 0, values))
            # One string, as pandas copies attrs deeply at each step.
            filled.attrs[BLANKS_FILLED] = "\t".join(map(str, table.columns[places]))
            return filled
        seen = ~gaps.all(axis=0)
        # One column with gaps is as likely to be a covariate.
        if blank is None and seen.sum() > 1 and gaps_may_be_zeros(values[:, seen], gaps[:, seen]):
            message = (
                f"The columns {listing(table.columns[places])} have {gaps.sum()} blank cells and "
                f"no zero. The blanks are taken as missing. {BLANK_ADVICE}"
            )
            warn(message, BlanksWarning, table.columns[places])
    if blank == "missing":
        table = table.copy()
        table.attrs[BLANKS_MISSING] = True
    return table


def with_columns(table: pd.DataFrame, places: Array, values: Array) -> pd.DataFrame:
    whole = ~np.isnan(values).any(axis=0)
    others = np.setdiff1d(np.arange(table.shape[1]), places)
    parts = [
        table.iloc[:, others].set_axis(others, axis=1),
        pd.DataFrame(values[:, whole].astype("int64"), table.index, places[whole]),
        pd.DataFrame(values[:, ~whole], table.index, places[~whole]),
    ]
    joined = pd.concat(parts, axis=1).sort_index(axis=1).set_axis(table.columns, axis=1)
    return joined.rename_axis(table.index.name).__finalize__(table)
