"""Notice data that can be fitted, but is probably not what the user meant."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._io.counts import BLANKS_FILLED, BLANKS_MISSING, gaps_may_be_zeros
from pln_cl._io.nesting import warn_if_nested
from pln_cl._io.shares import CONVERTED
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import BlanksWarning, CountsWarning, ReadingWarning

_ENOUGH_SITES = 12  # to tell a pattern from chance
_SERIAL_STEP = 1.25  # the mean step between sorted site numbers, if a fifth of them are left out
_MISSED_TWOS = 5  # if this many counts of 2 are expected, under 1% of tables have none


def check_counts(counts: pd.DataFrame) -> None:
    """Warn of totals or site numbers among the species, and of presences or gaps for counts."""
    warn_if_nested(counts)
    check_gaps(counts)
    values = np.nan_to_num(counts.to_numpy())
    if values.any(axis=1).sum() < _ENOUGH_SITES:
        return
    is_total = (2 * values == values.sum(axis=1, keepdims=True)).all(axis=0)
    if is_total.sum() == 1:
        message = (
            f"{listing(counts.columns[is_total])} is the sum of the other species at every site. "
            "If it is a column of totals, leave it out of the species."
        )
        warn(message, CountsWarning, counts.columns[is_total])
    is_serial = np.ptp(values, axis=0) < _SERIAL_STEP * (len(values) - 1)
    is_serial &= np.count_nonzero(values, axis=0) >= len(values) - 1
    is_serial[is_serial] = np.diff(np.sort(values[:, is_serial], axis=0), axis=0).min(axis=0) > 0
    if is_serial.any():
        message = (
            f"{listing(counts.columns[is_serial])} holds consecutive numbers, a different one at "
            "each site. If it numbers the sites, leave it out of the species."
        )
        warn(message, CountsWarning, counts.columns[is_serial])
    # Poisson counts have about n_ones^2 / (2 n_zeros) twos.
    n_ones, n_zeros = (values == 1).sum(), (counts.to_numpy() == 0).sum()
    if values.max() == 1 and n_ones**2 > 2 * _MISSED_TWOS * n_zeros:
        warn(
            "Every count is 0 or 1. The model is for counts: if these are presences and absences, "
            "its results do not hold.",
            CountsWarning,
        )


def check_filled(data: Any, names: list[Any]) -> None:
    """Warn of covariates that ``read_table`` took for species, and so changed."""
    for key, done, remedy in (
        (
            BLANKS_FILLED,
            'blank="zero" also put zeros in the blank cells of',
            "If those values are unknown, write NA in them.",
        ),
        (CONVERTED, "totals also made counts of", "Put covariates in a file of their own."),
    ):
        changed = set(getattr(data, "attrs", {}).get(key, "").split("\t"))
        if used := [name for name in names if isinstance(name, str) and name in changed]:
            message = f"{done} {listing(used)}, which the model does not use as counts. {remedy}"
            warn(message, ReadingWarning, used)


def check_gaps(counts: pd.DataFrame) -> None:
    """Warn of missing counts that may be zeros, as after a pivot or in a sparse DataFrame."""
    gaps = counts.isna().to_numpy()
    if not counts.attrs.get(BLANKS_MISSING) and gaps_may_be_zeros(counts.to_numpy(), gaps):
        message = (
            f"No count is zero, but {gaps.sum()} are blank or NaN, and are taken as missing. "
            "If they are absences, fill them in first, with fillna(0) (--blank zero). If they were "
            "not counted, nothing need be done (--blank missing says so)."
        )
        warn(message, BlanksWarning, counts.columns[gaps.any(axis=0)])
