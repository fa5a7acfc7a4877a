"""Notice new data whose numbers are in other units than the fitted ones."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._utils.messages import warn
from pln_cl.exceptions import PredictionWarning

_FAR = 3  # widths of the fitted range
_FACTORS = (1000, 100, 0.01, 0.001)


def check_units(variables: Mapping[str, Any], data: Any, code: str) -> None:
    """Warn of each number in some code that is nowhere near its fitted values."""
    for name, fitted in variables.items():
        is_used = name in data and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", code)
        if not (is_used and isinstance(fitted, pd.Series) and fitted.dtype.kind in "iuf"):
            continue
        new = pd.to_numeric(pd.Series(np.ravel(data[name])), errors="coerce").dropna().unique()
        if (
            fitted.nunique() > 2
            and len(new)
            and _are_apart(fitted.to_numpy(float), new.astype(float))
        ):
            text = (
                f"{name!r} runs from {new.min():.6g} to {new.max():.6g} in the new data, and from "
                f"{fitted.min():.6g} to {fitted.max():.6g} in the fit. If its units or origin "
                "differ, convert it; otherwise these predictions are guesses."
            )
            warn(text, PredictionWarning, [name])


def _are_apart(fitted: np.ndarray, new: np.ndarray) -> bool:
    low, high, width = fitted.min(), fitted.max(), np.ptp(fitted)
    outside = np.maximum(low - new, new - high) / width
    would_fit = any(((low <= k * new) & (k * new <= high)).mean() > 0.7 for k in _FACTORS)
    if len(new) < 3:  # one far site may be meant
        return bool(would_fit and outside.min() > _FAR and low > 0)
    is_squeezed = np.abs(new).max() < np.quantile(np.abs(fitted), 0.25) / 20
    return bool(np.median(outside) > _FAR or (would_fit and is_squeezed))
