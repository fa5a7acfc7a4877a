"""Simulate a table from given parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inference.prediction.draws import poisson_draw
from pln_cl._inputs.constraints import places_of
from pln_cl._inputs.dataset import as_exog, check_finite
from pln_cl._inputs.frames import as_floats, as_frame, is_labelled
from pln_cl._inputs.offsets import log_offset, per_cell
from pln_cl._utils.messages import check_seed
from pln_cl._utils.threads import serial_blas


@serial_blas
def simulate(
    exog: Any,
    coef: Any,
    sigma: Any,
    offset: Any = None,
    seed: int | np.random.Generator | None = None,
    *,
    exposure: Any = None,
) -> pd.DataFrame:
    """Draw a table of counts from the Poisson log-normal model.

    pandas arguments are matched by label, and arrays by position.

    Parameters
    ----------
    exog : array_like of shape (n_sites, n_columns)
        The covariates as numbers. Include a column of ones for the intercept.
    coef : array_like of shape (n_columns, n_species)
    sigma : array_like of shape (n_species, n_species)
        The latent covariance: symmetric and positive semi-definite.
    offset : array_like, optional
        The log of the effort or depth: one value per site, or one per site and species.
    seed : int or Generator, optional
    exposure : array_like, optional
        Like ``offset``, but not logged.

    Returns
    -------
    DataFrame of shape (n_sites, n_species)

    Examples
    --------
    >>> simulate(np.ones((50, 1)), [[1.0, 2.0]], [[1.0, 0.5], [0.5, 1.0]], seed=0).shape
    (50, 2)
    """
    design = as_exog(exog)
    check_finite(design)
    slopes = as_floats(as_frame(coef, "coef", "y"), "coef", "Give numbers.")
    matrix = np.atleast_2d(sigma) if np.ndim(sigma) == 0 else sigma
    spread = as_floats(as_frame(matrix, "sigma", "y"), "sigma", "Give numbers.")
    d, p = design.shape[1], slopes.shape[1]
    if slopes.shape != (d, p) or spread.shape != (p, p):
        raise ValueError(
            f"With {d} columns in exog, coef must have shape ({d}, p) and sigma (p, p), for p "
            f"species. They have {slopes.shape} and {spread.shape}; is coef transposed?"
        )
    species = spread.columns if is_labelled(sigma) and not is_labelled(coef) else slopes.columns
    if is_labelled(exog) and is_labelled(coef) and not isinstance(coef.index, pd.RangeIndex):
        slopes = slopes.iloc[places_of(design.columns, slopes.index.map(str), "row of coef for")]
    if isinstance(sigma, pd.DataFrame):
        rows, columns = (places_of(species, axis, "entry of sigma for") for axis in spread.axes)
        spread = spread.iloc[rows, columns]
    values = spread.to_numpy()
    is_finite = np.isfinite(np.r_[values.ravel(), np.ravel(slopes)]).all()
    if design.isna().any(axis=None) or not is_finite:
        raise ValueError("exog, coef and sigma must be finite, with no missing values.")
    least = -1e-8 * np.abs(values).max()
    if not np.allclose(values, values.T) or np.linalg.eigvalsh(values)[0] < least:
        raise ValueError("sigma must be a covariance matrix: symmetric and positive semi-definite.")

    matching = {"by_row_label": is_labelled(exog), "by_column_label": is_labelled(coef)}
    offset = per_cell(offset, "offset", design.index, species, **matching)
    exposure = per_cell(exposure, "exposure", design.index, species, **matching)
    mu = design.to_numpy() @ slopes.to_numpy() + log_offset(offset, exposure, design.index, species)
    counts = poisson_draw(mu.T, values, np.random.default_rng(check_seed(seed)))
    return pd.DataFrame(counts.T, design.index, species)
