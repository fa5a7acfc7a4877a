"""Notice data that can be fitted, but is probably not what the user meant."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._messages import listing, show, warn

_ENOUGH_SITES = 12  # to tell a pattern from chance


def check_counts(counts: pd.DataFrame) -> None:
    """Warn of totals or site numbers among the species, and of presences in place of counts."""
    values = np.nan_to_num(counts.to_numpy())
    if values.any(axis=1).sum() < _ENOUGH_SITES:
        return
    is_total = (2 * values == values.sum(axis=1, keepdims=True)).all(axis=0)
    if is_total.sum() == 1:
        warn(
            f"{listing(counts.columns[is_total])} is the sum of the other species at every site. "
            "If it is a column of totals, leave it out of the species.",
            ValueWarning,
        )
    steps = np.diff(np.sort(values, axis=0), axis=0)
    is_serial = (steps.min(axis=0) > 0) & (steps.mean(axis=0) < 1.25)
    if is_serial.any():
        warn(
            f"{listing(counts.columns[is_serial])} holds consecutive numbers, a different one at "
            "each site. If it numbers the sites, leave it out of the species.",
            ValueWarning,
        )
    # Poisson counts with so many ones would have held five twos or more.
    n_ones, n_zeros = (values == 1).sum(), (counts.to_numpy() == 0).sum()
    if values.max() == 1 and n_ones**2 > 2 * 5 * n_zeros:
        warn(
            "Every count is 0 or 1. The model is for counts: if these are presences and absences, "
            "its results do not hold.",
            ValueWarning,
        )


def check_factors(info: patsy.DesignInfo, variables: dict[str, Any]) -> None:
    """Catch factors that are so by accident, or that cannot be estimated."""
    for factor, about in info.factor_infos.items():
        if about.type != "categorical":
            continue
        levels = pd.Series(about.categories, dtype=object)
        if len(levels) < 2:
            raise ValueError(
                f"{factor.code!r} has the one level {listing(levels)} at the sites that are used, "
                "so it is collinear with the intercept. Take it out of the formula."
            )
        dtype = getattr(variables.get(factor.code), "dtype", None)
        if not factor.code.startswith("C(") and not isinstance(dtype, pd.CategoricalDtype):
            _check_levels(factor.code, levels)


def _check_levels(code: str, levels: pd.Series) -> None:
    text, cause = levels[pd.to_numeric(levels.astype(str), errors="coerce").isna()], None
    if isinstance(levels.iloc[0], pd.Timestamp | np.datetime64):
        cause = "it holds dates"
    elif len(text) < len(levels) / 2:
        cause = f"it holds {show(text.iloc[0])}" if len(text) else "its numbers are stored as text"
    if cause:
        warn(
            f"{code!r} is taken as a factor with {len(levels)} levels, because {cause}. Convert it "
            f"to numbers, or write C({code}) if it is a factor.",
            ValueWarning,
        )
    alike = levels[levels.astype(str).str.casefold().str.strip(" .").duplicated(keep=False)]
    if len(alike):
        warn(
            f"{code!r} has the levels {listing(alike)}, which differ only in case or padding. "
            f"Spell them alike, or write C({code}) if they are distinct.",
            ValueWarning,
        )
