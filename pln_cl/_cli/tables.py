"""The tests that the command line writes and reports."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._estimation.cost import MAX_SPECIES
from pln_cl._results.outcomes import TERM_COLUMNS
from pln_cl._results.results import PLNResults
from pln_cl._utils.messages import warn


def has_pairs(results: PLNResults) -> bool:
    """Return whether the fit has covariances between its species, or one species only."""
    return results._fit.spec.layout.has_pairs


def joint_tests(results: PLNResults, terms: pd.Index) -> pd.DataFrame:
    """Return ``wald_test_terms``' table, and the permutation test of each of ``terms``."""
    if len(results.model.species) <= MAX_SPECIES:
        with warnings.catch_warnings():  # it casts no doubt on the tests that the report shows
            warnings.filterwarnings("ignore", "The Wald test of .* leaves out the absences")
            table = results.wald_test_terms().table
    else:
        table = pd.DataFrame(np.nan, terms.rename("term"), list(TERM_COLUMNS))
    table["pvalue_permutation"] = pd.Series(
        {term: _permutation_pvalue(results, term) for term in terms}, dtype=float
    )
    return table


def _permutation_pvalue(results: PLNResults, term: str) -> float:
    try:
        return results.permutation_test(term).pvalue
    except ValueError as error:  # the other results are still worth having
        warn(str(error), ValueWarning)
        return np.nan
