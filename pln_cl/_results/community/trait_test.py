"""Do the species' traits explain their responses? The fourth-corner table."""

from __future__ import annotations

from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._inference.community.meta_regression import Regression, meta_regression
from pln_cl._inputs.traits import trait_design
from pln_cl._records import Fit
from pln_cl._results.covariance.estimate_tables import (
    adjusted,
    check_adjustment,
    critical_value,
    two_sided,
)
from pln_cl._results.lookup import column_places, main_terms
from pln_cl._results.working import working
from pln_cl._utils.messages import listing, show, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import LeftOutWarning, SmallSampleWarning

_ENTRIES_AT_ONCE = 500  # of contrasts; for species fitted alone, time grows with its square


@working("testing the traits")
def trait_test(fit: Fit, traits: Any, terms: Any, alpha: float, adjust: str | None) -> pd.DataFrame:
    check_adjustment(adjust, alpha)
    spec = fit.spec
    if terms is not None and not np.size(terms):
        raise ValueError("terms is empty. Name some, or leave it out for all.")
    names = [term.name for term in main_terms(spec)] if terms is None else terms
    columns = list(dict.fromkeys(j for js in column_places(spec, names).values() for j in js))
    if not columns:
        raise ValueError("The model has no slopes for traits to explain. Fit it with a covariate.")
    if mixed := [j for j in columns if spec.aliasing.is_entangled(j)]:
        raise ValueError(
            f"With empty cells, the coefficients {listing(spec.columns[mixed])} are mixed with "
            "other effects. Name other terms, or make one factor of the combinations that exist."
        )
    design = trait_design(traits, spec.species)
    places, spread = spec.species.get_indexer(design.index), design.std().to_numpy()
    scaled = np.column_stack([np.ones(len(design)), (design - design.mean()) / spread])

    found, left_out = [], {}
    for j in columns:
        finite = spec.estimable[spec.layout.coef_index[places, j]]
        found.append(_regress(fit, j, places[finite], scaled[finite]))
        left_out[spec.columns[j]] = spec.species.delete(places[finite]).tolist()
    coef, se, df = np.array(found)[:, :, 1:].transpose(1, 0, 2)
    coef, se, df = (coef / spread).ravel(), (se / spread).ravel(), df.ravel()
    pvalues, margin = two_sided(coef / se, df, True), critical_value(alpha, df, True) * se
    values = {
        "coef": coef,
        "se": se,
        "stat": coef / se,
        "pvalue": pvalues,
        "pvalue_adj": adjusted(pvalues, adjust, alpha),
        "lower": coef - margin,
        "upper": coef + margin,
    }
    rows = [spec.columns[columns], design.columns]
    table = pd.DataFrame(values, pd.MultiIndex.from_product(rows, names=["term", "trait"]))
    table.attrs["left_out"] = left_out
    _warn_of_gaps(table, spec.species.delete(places).tolist())
    return table


def _regress(fit: Fit, column: int, species: Array, traits: Array) -> Regression:
    """Regress some species' slopes on one column of the design."""
    places = fit.spec.layout.coef_index[species, column]
    slopes = fit.spec.prepared.coordinates.to_user[places]

    def variance_of(contrasts: Array) -> Array:
        size = max(_ENTRIES_AT_ONCE // len(species), 1)
        batches = (contrasts[start : start + size] for start in range(0, len(contrasts), size))
        covs = (fit.covariance.cov(sparse.csr_array(rows) @ slopes) for rows in batches)
        return np.concatenate([np.diag(cov) for cov in covs])

    if len(species) == 0:
        return Regression(*np.full((3, traits.shape[1]), np.nan))
    variances, error_df = fit.covariance.variances(slopes), float(np.median(fit.df[places]))
    return meta_regression(slopes @ fit.theta, variances, variance_of, error_df, traits)


def _warn_of_gaps(table: pd.DataFrame, lack_traits: list[Any]) -> None:
    """Name the species that are left out, and the rows that have no estimate."""
    gaps = [f"{listing(lack_traits)}, for a missing row or value in traits"] if lack_traits else []
    known = set(lack_traits)
    for term, species in table.attrs["left_out"].items():
        if lack_slope := [name for name in species if name not in known]:
            gaps.append(f"{listing(lack_slope)}, for want of a finite slope on {show(term)}")
    if gaps:
        message = (
            f"trait_test leaves out {'; and '.join(gaps)}. The table's attrs['left_out'] names "
            "them all, by term."
        )
        warn(message, LeftOutWarning, dict.fromkeys(chain(*table.attrs["left_out"].values())))
    if len(unknown := table.index[table["coef"].isna()]):
        message = (
            f"The rows {listing(unknown)} are NaN: the species with a finite slope are too few, or "
            "too alike, to estimate them. Use fewer traits, or merge a factor's levels."
        )
        warn(message, SmallSampleWarning, unknown)
