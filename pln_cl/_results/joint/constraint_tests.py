"""Test linear constraints on the parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.linalg import qr
from statsmodels.stats.contrast import ContrastResults

from pln_cl import exceptions
from pln_cl._estimation.cost import check_dense
from pln_cl._inference.joint import many_constraints as joint
from pln_cl._inference.joint.wald import few_constraints, joint_test
from pln_cl._inputs.constraints import as_contrasts, parse_constraints, places_of
from pln_cl._records import Fit
from pln_cl._results.covariance import estimate_tables
from pln_cl._results.diagnostics import health
from pln_cl._results.display.wording import interaction_warning
from pln_cl._results.joint.outcomes import JointTestResults, PairwiseResults
from pln_cl._results.lookup import find_term, species_places
from pln_cl._utils.messages import emit, listing, warn
from pln_cl._utils.typing import Array

_ELSEWHERE = "species_tests, permutation_test and bootstrap_test can test a term under separation."


def cov_params(fit: Fit, r_matrix: Any, column: Any, cov_p: Any, other: Any) -> Any:
    names = fit.spec.names

    def cov_of(contrasts: sparse.csr_array) -> Array:
        if cov_p is None:
            return estimate_tables.contrast_cov(fit, contrasts)
        return _given_cov(fit, contrasts, cov_p)

    if (column is not None and r_matrix is not None) or (other is not None and r_matrix is None):
        raise ValueError("Give column alone, or r_matrix with or without other.")
    if r_matrix is not None:
        parts = [as_contrasts(part, names) for part in (r_matrix, other) if part is not None]
        cov = cov_of(sparse.vstack(parts, "csr"))
        cov = cov[: parts[0].shape[0], -parts[-1].shape[0] :]
        return cov[0, 0] if np.ndim(r_matrix) == 1 and cov.size == 1 else cov
    places = np.arange(len(names))
    if column is not None:
        wanted = np.atleast_1d(column)
        places = places[wanted] if wanted.dtype.kind in "iub" else places_of(wanted, names)
    cov = cov_of(sparse.eye_array(len(names), format="csr")[places])
    if column is not None and np.ndim(column) == 0:
        return cov[0, 0]
    return pd.DataFrame(cov, names[places], names[places], copy=False)


def t_test(fit: Fit, r_matrix: Any, cov_p: Any, use_t: bool | None) -> ContrastResults:
    contrasts, values = parse_constraints(r_matrix, fit.spec.names)
    outcome = _t_test(fit, contrasts, values, cov_p, use_t)
    if np.isnan(outcome.sd).any():
        names = _without_estimate(fit, contrasts[np.flatnonzero(np.isnan(outcome.sd))])
        message = (
            f"Constraints on {listing(names)} have no finite estimate, and are NaN. {_ELSEWHERE}"
        )
        warn(message, exceptions.SeparationWarning, names)
    return outcome


def _t_test(
    fit: Fit, contrasts: sparse.csr_array, values: Array, cov_p: Any, use_t: bool | None
) -> ContrastResults:
    prepared = fit.spec.prepared
    internal = contrasts @ prepared.coordinates.to_user
    if cov_p is None:
        variances = fit.covariance.variances(internal)
    else:
        variances = np.diag(_given_cov(fit, contrasts, cov_p))
    known = prepared.estimable(internal)
    effect = np.where(known, internal @ fit.theta, np.nan)
    sd = np.sqrt(np.where(known, variances, np.nan))
    df = fit.covariance.contrast_df(internal)
    common = {"effect": effect, "sd": sd, "df_denom": df[0] if np.ptp(df) == 0 else df}
    if fit.use_t if use_t is None else use_t:
        return ContrastResults(t=(effect - values) / sd, **common)
    return ContrastResults(statistic=(effect - values) / sd, distribution="norm", **common)


def wald_test(
    fit: Fit, r_matrix: Any, cov_p: Any, invcov: Any, use_f: bool | None
) -> JointTestResults:
    contrasts, values = parse_constraints(r_matrix, fit.spec.names)
    if cov_p is None and invcov is None:
        outcome = constraint_test(fit, contrasts, values)
    else:  # nothing is known of the noise in the user's own matrix
        internal, rows = _testable(fit, contrasts, values)
        effect = internal @ fit.theta - values
        if invcov is None:
            wald = joint.quadratic_form(effect[rows], _given_cov(fit, contrasts[rows], cov_p))
        else:
            wald = float(effect @ np.asarray(invcov) @ effect)
        outcome = joint.chi_square(wald, len(rows))
    use_f = fit.use_t if use_f is None else use_f
    if use_f and outcome.distribution == "chi2":
        q, df = outcome.df_num, len(fit.spec.sites) - len(fit.spec.columns)
        f, pvalue = outcome.wald / q, float(stats.f.sf(outcome.wald / q, q, df))
        outcome = replace(
            outcome, name="Wald F", distribution="F", statistic=f, pvalue=pvalue, df_denom=df
        )
    return JointTestResults(outcome, use_f)


def constraint_test(fit: Fit, contrasts: sparse.csr_array, values: Array) -> joint.JointTest:
    """Test ``contrasts @ params = values`` jointly."""
    internal, rows = _testable(fit, contrasts, values)
    effect = internal[rows] @ fit.theta - values[rows]
    warn_if_liberal(fit, len(effect))
    _warn_if_diluted(fit, contrasts)
    return joint_test(fit.covariance, internal[rows], effect, fit.use_t)


def _testable(
    fit: Fit, contrasts: sparse.csr_array, values: Array
) -> tuple[sparse.csr_array, Array]:
    """Return the internal contrasts and their independent rows, or raise if one is separated."""
    prepared = fit.spec.prepared
    check_dense(contrasts.shape[0], len(np.unique(contrasts.indices)), "The constraints' matrix")
    internal = contrasts @ prepared.coordinates.to_user
    unknown = np.flatnonzero(~prepared.estimable(internal))
    if len(unknown):
        names = listing(_without_estimate(fit, contrasts[unknown]))
        raise ValueError(
            f"There is no Wald test here: {names} have no finite estimate. {_ELSEWHERE}"
        )
    return internal, _independent_rows(internal, values)


def _warn_if_diluted(fit: Fit, contrasts: sparse.csr_array) -> None:
    """Rare species' covariances have errors that are too wide, which dilutes a joint test."""
    layout, thin = fit.spec.layout, health.thin_species(fit.spec)
    a, b = layout.species[:, np.unique(contrasts.indices)]
    species = np.unique(np.r_[a[a != b], b[a != b]])
    if contrasts.shape[0] > 1 and thin[species].any():
        rare = fit.spec.species[species[thin[species]]]
        message = (
            f"This test includes covariances of the rare species {listing(rare)}, so it can miss "
            "clear dependence. Leave them out of it, or use corr_table(adjust='holm')."
        )
        warn(message, exceptions.SmallSampleWarning, rare)


def warn_if_liberal(fit: Fit, q: int) -> None:
    if not fit.cov_type.small_sample and not few_constraints(q, len(fit.spec.sites)):
        remedy = fit.cov_type.remedy
        warn(
            f"With cov_type={fit.cov_type.name!r}, a joint test of {q} constraints on "
            f"{len(fit.spec.sites)} sites rejects a true null too often. {remedy}, or use "
            "permutation_test.",
            exceptions.CovarianceWarning,
        )


def t_test_pairwise(
    fit: Fit, term_name: str, method: Any, alpha: float, factor_labels: Any, species: Any
) -> PairwiseResults:
    spec = fit.spec
    term = find_term(spec, term_name)
    if not term.levels:
        factors = listing(other.name for other in spec.terms if other.levels) or "none"
        raise ValueError(f"{term_name!r} is not a factor. The formula's factors are: {factors}.")
    levels = term.levels if factor_labels is None else list(factor_labels)
    if len(levels) != len(term.levels):
        raise ValueError(f"factor_labels must name the {len(term.levels)} levels of {term_name!r}.")
    chosen = species_places(spec, species)
    for doubt in interaction_warning(spec, term, term_name):
        emit(doubt)
    first, second = np.triu_indices(len(levels), 1)
    coding = np.array(term.coding)
    if len(term.columns) < coding.shape[1] or spec.aliasing.is_entangled(term.columns):
        raise ValueError(
            f"With empty cells, not every pair of {term_name!r} can be estimated. "
            "species_contrasts with compare='pairwise' gives those that can."
        )
    differences = np.zeros((len(first), fit.spec.layout.n_columns))
    differences[:, term.columns] = coding[second] - coding[first]
    selected = sparse.eye_array(len(spec.species), format="csr")[chosen]
    contrasts = sparse.kron(selected, differences, "csr")
    contrasts.resize((contrasts.shape[0], len(fit.params)))
    contrasts.eliminate_zeros()

    labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
    outcome = _t_test(fit, contrasts, np.zeros(contrasts.shape[0]), None, None)
    frame = outcome.summary_frame(alpha=alpha)
    rows = [spec.species[chosen], labels]
    frame.index = pd.MultiIndex.from_product(rows, names=["species", "contrast"])
    for name in method if isinstance(method, list) else [method]:
        adjusted = estimate_tables.adjusted(np.atleast_1d(outcome.pvalue), name, alpha)
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, adjusted <= alpha
    return PairwiseResults(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=labels,
        term_encoding_matrix=coding,
    )


def _given_cov(fit: Fit, contrasts: sparse.csr_array, cov_p: Any) -> Array:
    names = fit.spec.names
    if np.shape(cov_p) != (len(names), len(names)):
        raise ValueError(f"cov_p must have a row and a column for all {len(names)} parameters.")
    if isinstance(cov_p, pd.DataFrame) and cov_p.columns.dtype.kind not in "iu":
        rows, columns = (places_of(names, axis, "parameter in cov_p") for axis in cov_p.axes)
        cov_p = cov_p.iloc[rows, columns]
    return (contrasts @ (contrasts @ np.asarray(cov_p, dtype=float)).T).T


def _without_estimate(fit: Fit, contrasts: sparse.csr_array) -> pd.Index:
    places = np.unique(contrasts.indices)
    return fit.spec.names[places[~fit.spec.estimable[places]]]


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
        message = f"Only {len(rows)} of the {len(used)} constraints are independent"
        warn(f"{message}; those are tested.", exceptions.LeftOutWarning)
    return rows
