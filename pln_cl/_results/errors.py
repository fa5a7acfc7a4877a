"""Choose a covariance: check the request, then build it when it is wanted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._estimation.fit import Fit, Options
from pln_cl._estimation.methods import METHODS
from pln_cl._estimation.problem import Problem
from pln_cl._inference import variational
from pln_cl._inference.clusters import Clusters
from pln_cl._inference.covariance import Covariance, Source
from pln_cl._inference.godambe import AtEstimate
from pln_cl._inputs.dataset import group_codes
from pln_cl._inputs.formula import column
from pln_cl._messages import check_choice, check_integer, listing, warn
from pln_cl._typing import Array

if TYPE_CHECKING:
    from pln_cl._model import PLN

_FEW_CLUSTERS = 10
# A refit that needs more has lost a rare species' only support, and would drift without end.
_JACKKNIFE_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Errors:
    """A checked request for a covariance. ``groups`` holds a code from 0 for each site."""

    cov_type: str
    groups: Array | None = None
    n_tables: int | None = None
    n_jobs: int | None = None

    @property
    def use_t(self) -> bool:
        return self.cov_type in ("model", "cluster")


def choose_errors(
    model: PLN,
    method: str,
    cov_type: str | None,
    groups: Any = None,
    n_tables: int | None = None,
    n_jobs: int | None = None,
) -> Errors:
    """Check a request, and warn where its errors are known to fail."""
    allowed = METHODS[method].cov_types
    cov_type = allowed[0] if cov_type is None else cov_type
    check_choice(f"With method={method!r}, cov_type", cov_type, allowed)
    if (cov_type == "cluster") != (groups is not None):
        raise ValueError("cov_type='cluster' and groups go together: give both, or neither.")
    if n_tables is not None:
        if cov_type not in ("model", "cluster"):
            raise ValueError(f"cov_type={cov_type!r} simulates no tables; leave out n_tables.")
        problem = model._prepared.reduced
        n_tables = check_integer(
            "n_tables", n_tables, -(-10 * problem.block_layout.size // problem.n_sites)
        )
    if isinstance(groups, str):
        groups = column(getattr(model.data, "frame", None), groups, "groups")
    if groups is not None:
        groups = group_codes(groups, model._dataset)
        _check_clusters(model, groups)
    if cov_type == "sandwich" and method != "vem":
        _check_sandwich(model._prepared.reduced)
    return Errors(cov_type, groups, n_tables, n_jobs)


def _check_clusters(model: PLN, groups: Array) -> None:
    prepared = model._prepared
    if groups.max() + 1 < _FEW_CLUSTERS:
        warn(
            f"There are only {groups.max() + 1} clusters, so the standard errors are unreliable. "
            "If the covariates vary within clusters, put the clusters in the formula as a factor "
            "instead.",
            ValueWarning,
        )
    lone = Clusters(groups, prepared.whole.design).determined_by_one()
    exposed = np.linalg.inv(prepared.coordinates.factor)
    affected = np.abs(exposed @ lone).sum(axis=1) > 1e-6 * np.abs(exposed).sum(axis=1)
    if affected.any():
        warn(
            f"The coefficients of {listing(model._dataset.exog.columns[affected])} rest on a "
            "single cluster, whose own effect cannot be told from them. Their standard errors "
            "are too small; do not test them.",
            ValueWarning,
        )


def _check_sandwich(problem: Problem) -> None:
    """Each block's H has rank n at most, so it is poor once parameters are many for the sites."""
    (n, d), size = problem.design.shape, problem.layout.size
    k = problem.blocks.shape[1]
    load = max(size / (n * len(problem.blocks)), (d + k) / n, k * (k - 1) / (2 * n))
    if load > 0.25 or n < 15 * d:
        cause = (
            f"the paper's H is estimated from {n} sites for {problem.block_layout.size} parameters "
            "in a block. Use cov_type='model'."
        )
        if load >= 1:
            raise ValueError(f"cov_type='sandwich' does not exist here: {cause}")
        warn(f"cov_type='sandwich' gives unreliable standard errors here: {cause}", ValueWarning)


def make_covariance(
    problem: Problem, method: str, fit: Fit, options: Options, errors: Errors
) -> Covariance:
    """Return the covariance that was requested, with nothing computed yet."""
    at = AtEstimate(problem, fit.theta, options.seed, options.n_threads)
    refit = replace(options, tol=100 * options.tol, maxiter=_JACKKNIFE_ITERATIONS)
    builders: dict[str, Callable[[], Source]] = {
        "model": partial(at.model, errors.n_tables),
        "sandwich": partial(variational.sandwich, problem, fit) if method == "vem" else at.sandwich,
        "variational": partial(variational.variational, problem, fit),
        "jackknife": partial(variational.jackknife, problem, fit, refit, errors.n_jobs),
    }
    df = np.maximum(problem.seen.sum(axis=1) - problem.n_free, 1)
    clusters = None
    if errors.groups is not None:
        clusters = Clusters(errors.groups, problem.design)
        builders["cluster"] = partial(at.cluster, errors.groups, errors.n_tables)
        df = np.array([max(len(np.unique(errors.groups[seen])) - 1, 1) for seen in problem.seen])
    build = builders[errors.cov_type]
    return Covariance(errors.cov_type, problem, fit.theta, build, df, clusters)
