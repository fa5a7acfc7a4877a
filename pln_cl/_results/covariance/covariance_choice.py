"""Check a request for a covariance against the method and the table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inputs.dataset import group_codes
from pln_cl._inputs.frames import column
from pln_cl._methods import Method, support
from pln_cl._records import Specification
from pln_cl._utils.messages import check_choice, check_integer, emit, listing

_FEWEST_SITES_PER_PARAMETER = 10  # simulated, for each of a block's parameters


def covariance_keywords(groups: Any, cov_kwds: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return fit's arguments for `choose_covariance`, and ``use_t`` if it is among them."""
    keywords = dict(cov_kwds or {})
    if unknown := keywords.keys() - {"groups", "n_tables", "n_jobs", "use_t"}:
        raise TypeError(
            f"cov_kwds takes groups, n_tables, n_jobs and use_t, not {listing(unknown)}."
        )
    if groups is not None:
        if keywords.get("groups") is not None:
            raise TypeError("groups is given twice, as an argument and in cov_kwds. Keep one.")
        keywords["groups"] = groups
    return keywords


def choose_covariance(
    spec: Specification,
    method: Method,
    cov_type: str | None,
    groups: Any = None,
    n_tables: int | None = None,
    n_jobs: int | None = None,
) -> CovarianceType:
    """Check a request, and warn where its errors are known to fail."""
    cov_type = method.kind.cov_type if cov_type is None else cov_type
    if isinstance(cov_type, str) and (feature := f"cov_type={cov_type!r}") in support.REFUSED:
        support.require(method.kind, feature)
    if spec.random and groups is not None:
        support.require(method.kind, "cov_type='cluster'")
    allowed = {kind.name: kind for kind in method.cov_types}
    check_choice("cov_type", cov_type, allowed)
    kind = allowed[cov_type]
    if ("groups" in kind.takes) != (groups is not None):
        raise ValueError(
            "cov_type='cluster' and groups go together: give both, or neither. For a random "
            "intercept, give groups to the model, or write (1 | name) in its formula."
        )
    if n_tables is not None:
        support.require(method.kind, "n_tables")
        if "n_tables" not in kind.takes:
            raise ValueError(f"cov_type={cov_type!r} simulates no tables; leave out n_tables.")
        n_sites = _FEWEST_SITES_PER_PARAMETER * spec.prepared.whole.block_layout.size
        n_tables = check_integer("n_tables", n_tables, -(-n_sites // len(spec.sites)))
    if groups is not None:
        groups = column(spec.frame, groups, "groups") if isinstance(groups, str) else groups
        groups = group_codes(groups, spec.dataset)
    chosen = kind(groups=groups, n_tables=n_tables, n_jobs=n_jobs)
    for doubt in chosen.doubts(spec.prepared, spec.columns.tolist(), spec.species):
        emit(doubt)
    return chosen
