"""Notice factors that are so by accident, or that cannot be estimated."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._utils.messages import listing, show, warn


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
