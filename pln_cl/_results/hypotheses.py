"""Test linear constraints on the parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.linalg import qr
from statsmodels.stats.contrast import ContrastResults, MultiCompResult
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._inference import joint
from pln_cl._inference.wald import few_constraints, joint_test
from pln_cl._inputs.constraints import as_contrasts, parse_constraints, places_of
from pln_cl._inputs.design import Term
from pln_cl._messages import listing, warn
from pln_cl._results import health, tables
from pln_cl._results.outcomes import JointTestResults
from pln_cl._typing import Array

if TYPE_CHECKING:
    from pln_cl._results.results import PLNResults

_ELSEWHERE = "wald_test_terms and bootstrap_test can test a whole term under separation."


def cov_params(results: PLNResults, r_matrix: Any, column: Any, other: Any) -> Any:
    names = results.params.index
    if (column is not None and r_matrix is not None) or (other is not None and r_matrix is None):
        raise ValueError("Give column alone, or r_matrix with or without other.")
    if r_matrix is not None:
        parts = [as_contrasts(part, names) for part in (r_matrix, other) if part is not None]
        cov = tables.contrast_cov(results, sparse.vstack(parts, "csr"))
        cov = cov[: parts[0].shape[0], -parts[-1].shape[0] :]
        return cov[0, 0] if np.ndim(r_matrix) == 1 and cov.size == 1 else cov
    places = np.arange(len(names))
    if column is not None:
        wanted = np.atleast_1d(column)
        places = places[wanted] if wanted.dtype.kind in "iub" else places_of(wanted, names)
    cov = tables.contrast_cov(results, sparse.eye_array(len(names), format="csr")[places])
    if column is not None and np.ndim(column) == 0:
        return cov[0, 0]
    return pd.DataFrame(cov, names[places], names[places], copy=False)


def t_test(results: PLNResults, r_matrix: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    contrasts, values = parse_constraints(r_matrix, results.params.index)
    outcome = _t_test(results, contrasts, values, cov_p, use_t)
    if np.isnan(outcome.sd).any():
        names = _without_estimate(results, contrasts[np.flatnonzero(np.isnan(outcome.sd))])
        warn(
            f"Constraints on {names} have no finite estimate, and are NaN. {_ELSEWHERE}",
            ValueWarning,
        )
    return outcome


def _t_test(
    results: PLNResults, contrasts: sparse.csr_array, values: Array, cov_p: Any, use_t: bool | None
) -> ContrastResults:
    prepared = results.model._prepared
    internal = contrasts @ prepared.coordinates.to_user
    if cov_p is None:
        variances = results._covariance.variances(internal)
    else:
        variances = np.diag(_given_cov(results, contrasts, cov_p))
    known = prepared.estimable(internal)
    effect = np.where(known, internal @ results._fit.theta, np.nan)
    sd = np.sqrt(np.where(known, variances, np.nan))
    df = results._covariance.contrast_df(internal)
    common = {"effect": effect, "sd": sd, "df_denom": df[0] if np.ptp(df) == 0 else df}
    if results.use_t if use_t is None else use_t:
        return ContrastResults(t=(effect - values) / sd, **common)
    return ContrastResults(statistic=(effect - values) / sd, distribution="norm", **common)


def wald_test(
    results: PLNResults, r_matrix: Any, cov_p: Any, invcov: Any, use_f: bool | None
) -> JointTestResults:
    contrasts, values = parse_constraints(r_matrix, results.params.index)
    if cov_p is None and invcov is None:
        outcome = constraint_test(results, contrasts, values)
    else:  # nothing is known of the noise in the user's own matrix
        effect = contrasts @ results.params.to_numpy() - values
        if invcov is None:
            wald = joint.quadratic_form(effect, _given_cov(results, contrasts, cov_p))
        else:
            wald = float(effect @ np.asarray(invcov) @ effect)
        outcome = joint.chi_square(wald, len(effect))
    use_f = results.use_t if use_f is None else use_f
    if use_f and outcome.distribution == "chi2":
        q, df = outcome.df_num, results.df_resid
        f, pvalue = outcome.wald / q, float(stats.f.sf(outcome.wald / q, q, df))
        outcome = replace(
            outcome, name="Wald F", distribution="F", statistic=f, pvalue=pvalue, df_denom=df
        )
    return JointTestResults(outcome, use_f)


def constraint_test(
    results: PLNResults, contrasts: sparse.csr_array, values: Array
) -> joint.JointTest:
    """Test ``contrasts @ params = values`` jointly."""
    prepared = results.model._prepared
    internal = contrasts @ prepared.coordinates.to_user
    unknown = np.flatnonzero(~prepared.estimable(internal))
    if len(unknown):
        raise ValueError(
            f"There is no Wald test here: {_without_estimate(results, contrasts[unknown])} have no "
            f"finite estimate. {_ELSEWHERE}"
        )
    rows = _independent_rows(internal, values)
    internal, values = internal[rows], values[rows]
    effect = internal @ results._fit.theta - values
    warn_if_liberal(results, len(effect))
    _warn_if_blind(results, contrasts)
    return joint_test(results._covariance, internal, effect, results.use_t)


def _warn_if_blind(results: PLNResults, contrasts: sparse.csr_array) -> None:
    """Rare species' covariances have errors that are too wide, which dilutes a joint test."""
    layout, thin = results._layout, health.thin_species(results.model)
    used = np.unique(contrasts.indices) - layout.n_coef
    a, b = (side[used[used >= 0]] for side in layout.triangle)
    species = np.unique(np.r_[a[a != b], b[a != b]])
    if contrasts.shape[0] > 1 and thin[species].any():
        rare = results.model.species[species[thin[species]]]
        warn(
            f"This test includes covariances of the rare species {listing(rare)}, so it can miss "
            "clear dependence. Leave them out of it, or use corr_table(adjust='holm').",
            ValueWarning,
        )


def warn_if_liberal(results: PLNResults, q: int) -> None:
    if not results._errors.use_t and not few_constraints(q, results.nobs):
        remedy = "Fit with method='isem'" if results.method == "vem" else "Use cov_type='model'"
        warn(
            f"With cov_type={results.cov_type!r}, a joint test of {q} constraints on "
            f"{results.nobs} sites rejects a true null too often. {remedy}, or use bootstrap_test.",
            ValueWarning,
        )


def t_test_pairwise(
    results: PLNResults, term_name: str, method: Any, alpha: float, factor_labels: Any, species: Any
) -> MultiCompResult:
    model = results.model
    term = find_term(results, term_name)
    if not term.levels:
        factors = listing(other.name for other in model._terms if other.levels) or "none"
        raise ValueError(f"{term_name!r} is not a factor. The formula's factors are: {factors}.")
    levels = term.levels if factor_labels is None else list(factor_labels)
    if len(levels) != len(term.levels):
        raise ValueError(f"factor_labels must name the {len(term.levels)} levels of {term_name!r}.")
    chosen = species_places(results, species)
    first, second = np.triu_indices(len(levels), 1)
    coding = np.array(term.coding)
    differences = np.zeros((len(first), results._layout.n_columns))
    differences[:, term.columns] = coding[second] - coding[first]
    contrasts = sparse.kron(
        sparse.eye_array(len(model.species), format="csr")[chosen], differences, "csr"
    )
    contrasts.resize((contrasts.shape[0], len(results.params)))
    contrasts.eliminate_zeros()

    labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
    outcome = _t_test(results, contrasts, np.zeros(contrasts.shape[0]), None, None)
    frame = outcome.summary_frame(alpha=alpha)
    frame.index = pd.MultiIndex.from_product(
        [model.species[chosen], labels], names=["species", "contrast"]
    )
    for name in method if isinstance(method, list) else [method]:
        frame[f"pvalue-{name}"] = tables.adjusted(np.atleast_1d(outcome.pvalue), name, alpha)
        frame[f"reject-{name}"] = frame[f"pvalue-{name}"] <= alpha
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )


def find_term(results: PLNResults, name: str) -> Term:
    terms = results.model._terms
    return terms[places_of([name], pd.Index([term.name for term in terms]), "term")[0]]


def species_places(results: PLNResults, species: Any) -> Array:
    """Return the columns of the named species, or of all."""
    names = results.model.species
    places = (
        np.arange(len(names))
        if species is None
        else pd.unique(places_of(species, names, "species"))
    )
    if len(places) == 0:
        raise ValueError("species is empty. Name some, or leave it out for all.")
    return places


def _given_cov(results: PLNResults, contrasts: sparse.csr_array, cov_p: Any) -> Array:
    names = results.params.index
    if np.shape(cov_p) != (len(names), len(names)):
        raise ValueError(f"cov_p must have a row and a column for all {len(names)} parameters.")
    if isinstance(cov_p, pd.DataFrame) and cov_p.columns.dtype.kind not in "iu":
        rows, columns = (places_of(names, axis, "parameter in cov_p") for axis in cov_p.axes)
        cov_p = cov_p.iloc[rows, columns]
    return contrasts @ (contrasts @ np.asarray(cov_p, dtype=float)).T


def _without_estimate(results: PLNResults, contrasts: sparse.csr_array) -> str:
    places = np.unique(contrasts.indices)
    return listing(results.params.index[places[~results._estimable[places]]])


def _independent_rows(contrasts: sparse.csr_array, values: Array) -> Array:
    """Return constraints that imply all the others, and warn if any are left out."""
    used = contrasts[:, np.unique(contrasts.indices)].toarray()
    lengths = np.linalg.norm(used, axis=1)
    used, values = used / lengths[:, None], values / lengths
    factor, order = qr(used.T, mode="r", pivoting=True)
    rows = np.sort(order[: (np.abs(np.diag(factor)) > 1e-10).sum()])
    if len(rows) < len(used):
        implied = used @ np.linalg.lstsq(used[rows], values[rows], rcond=None)[0]
        if not np.allclose(implied, values, atol=1e-8 * np.abs(values).max()):
            raise ValueError("The constraints contradict each other, so they cannot all be true.")
        warn(
            f"Only {len(rows)} of the {len(used)} constraints are independent; those are tested.",
            ValueWarning,
        )
    return rows
