"""Share each species' latent variance among the terms, any random terms and the residual."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pln_cl._formula.design import Term
from pln_cl._inference.community.finite_effects import finite_effects
from pln_cl._inference.community.partition import MOST_TERMS, term_variances
from pln_cl._records import Fit, Specification
from pln_cl._results.lookup import inputs_of
from pln_cl._results.prediction.random_effects import distinct
from pln_cl._results.species.hypotheses import siblings
from pln_cl._results.working import working
from pln_cl._utils.typing import Array


@working("sharing out the variance")
def variance_partition(fit: Fit) -> pd.DataFrame:
    spec, d = fit.spec, len(fit.spec.columns)
    problem, rank = spec.prepared.reduced, spec.prepared.coordinates.rank
    terms = _varying_terms(spec)
    cov = fit.covariance.own[rank]
    own = fit.covariance.own[:, :d, :d]
    coef, coef_cov = finite_effects(spec.prepared, fit.theta, own, fit.options)
    columns = [_columns(spec, term) for term in terms]
    explained, error = term_variances(problem.design, coef[rank], coef_cov[rank], columns)
    # The residual is at least its own standard error. If it were zero, a term that fits a little
    # noise would get all of the species' variance.
    residual = np.maximum(fit.variances, np.sqrt(cov[:, d, d])) + error

    parts = [(term.name, values) for term, values in zip(terms, explained.T, strict=True)]
    if spec.random:
        weights = spec.random.variance_weights(spec.random.design).mean(axis=0)
        by_entry = spec.layout.own(fit.theta).random[rank] * weights
        owners = np.array([named.name for named in spec.dataset.random])[spec.random.entry_terms]
        for name in dict.fromkeys(owners.tolist()):
            parts.append((name, by_entry[:, owners == name].sum(axis=1)))
    parts.append(("residual", residual))
    names, variances = zip(*parts, strict=True)
    table = pd.DataFrame(np.column_stack(variances), spec.species, distinct(names))
    return table.div(table.sum(axis=1, skipna=False), axis=0).rename_axis("species")


def _varying_terms(spec: Specification) -> list[Term]:
    terms = [term for term in spec.terms if np.ptp(spec.of_term(term, spec.exog), axis=0).any()]
    if len(terms) > MOST_TERMS:
        raise ValueError(
            f"The variance can be shared among {MOST_TERMS} terms at most, and the model has "
            f"{len(terms)}. Use fewer. In a formula, a factor or a matrix of columns is one term."
        )
    return terms


def _columns(spec: Specification, term: Term) -> tuple[Array, Array]:
    """Return a term's columns, and those of the terms that it contains, as x**2 does x."""
    related, inputs = siblings(spec, term), inputs_of(spec, term)
    contained = [t for t in spec.terms if inputs_of(spec, t) < inputs]
    lower = (spec.of_term(t, spec.exog) for t in (*contained, *related[: related.index(term)]))
    return spec.of_term(term, spec.exog), np.hstack([spec.exog[:, :0], *lower])
