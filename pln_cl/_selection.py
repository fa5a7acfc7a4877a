"""Choose a formula's terms by a composite likelihood information criterion."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from pln_cl._estimation.solution import Options
from pln_cl._fitting import wants_pooling, with_pooled_variances
from pln_cl._inference.covariance.base import CovarianceType
from pln_cl._inference.covariance.dimension import has_few_sites
from pln_cl._inference.covariance.model import Model
from pln_cl._inference.covariance.sandwich import Sandwich
from pln_cl._inputs.constraints import places_of
from pln_cl._inputs.options import find_method, make_options
from pln_cl._methods import Method, support
from pln_cl._methods.candidates import Candidate, fit_candidate, warm_start
from pln_cl._model import PLN, results_of
from pln_cl._plots.selection import plot_selection
from pln_cl._records import Fit, Specification
from pln_cl._results.covariance.covariance_choice import choose_covariance
from pln_cl._results.diagnostics import health
from pln_cl._results.results import PLNResults
from pln_cl._utils.messages import check_choice, listing, warn
from pln_cl._utils.parallel import parallel_map, threads_per_job
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array
from pln_cl.exceptions import NotConvergedWarning, SmallSampleWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Terms = tuple[str, ...]

_MOST_TERMS_FOR_ALL = 6
_MOST_TERMS = 14
_SITES_PER_COLUMN = 7  # on 28 sites, AIC's rate of keeping noise is ordinary up to four columns
_COV_TYPES = {kind.name: kind for kind in (Model, Sandwich)}


@dataclass(frozen=True, eq=False, repr=False)
class SelectionResults:
    """The models that `select_terms` tried.

    Attributes
    ----------
    best : PLNResults
        The chosen model. Its p-values take no account of the selection, so they can be too small.
    table : DataFrame
        Best first, and failures last: ``terms`` (a tuple, without the intercept), ``llf``,
        ``effective_dim``, ``cl_bic``, ``cl_aic`` (higher is better for both), ``converged``, and
        the ``error`` of a model that failed.
    criterion, search : str
    """

    best: PLNResults
    table: pd.DataFrame
    criterion: str
    search: str

    def __repr__(self) -> str:
        shown = self.table.assign(terms=[" + ".join(terms) or "1" for terms in self.table["terms"]])
        shown = shown.drop(columns=["converged", "error"]) if shown["converged"].all() else shown
        return shown.to_string(float_format="{:.1f}".format, max_rows=40)

    def plot(self) -> Figure:
        """Plot each model's composite likelihood, dimension and criterion."""
        return plot_selection(self.table, self.criterion)


def select_terms(
    formula: str,
    data: pd.DataFrame | Mapping[str, Any] | None = None,
    *,
    criterion: str = "cl_bic",
    search: str = "auto",
    keep: Iterable[str] = (),
    cov_type: str = "model",
    seed: int | np.random.Generator | None = 0,
    maxiter: int | None = None,
    n_particles: int | None = None,
    n_jobs: int | None = None,
    disp: bool | None = None,
    **model_options: Any,
) -> SelectionResults:
    """Find the subset of a formula's terms with the best information criterion.

    Every model uses the same rows, blocks and random draws. The intercept and offsets always
    stay, and a main effect stays as long as an interaction with it does.

    Parameters
    ----------
    formula : str
        The largest model.
    data : DataFrame or mapping
    criterion : {"cl_bic", "cl_aic"}
        "bic" and "aic" mean the same.
    search : {"auto", "all", "stepwise"}
        All subsets, or steps that add or drop one term, starting from the smallest model. "auto"
        tries all subsets of up to six terms.
    keep : list of str
        Terms that stay in every model.
    cov_type : {"model", "sandwich"}
        "sandwich" gives Stoehr and Robin's effective dimension, which keeps useless terms when
        sites are few, and their standard errors for the chosen model.
    seed, maxiter, n_particles
        As for `PLN.fit`.
    n_jobs : int, optional
        How many models to fit at once, with joblib. It does not change the result.
    disp : bool, optional
        Whether to show progress.
    **model_options
        Arguments of `PLN.from_formula`, such as ``exposure`` and ``block_size``.

    Returns
    -------
    SelectionResults
    """
    check_choice("criterion", criterion, ("cl_bic", "cl_aic", "bic", "aic"))
    check_choice("search", search, ("auto", "all", "stepwise"))
    cov_type = "model" if cov_type is None else cov_type
    if str(cov_type) not in _COV_TYPES:
        raise TypeError(
            "select_terms takes no cov_type but 'model' and 'sandwich': its criteria take the "
            "sites to be independent. For clusters, put a random intercept, (1 | name), in the "
            "formula."
        )
    criterion = "cl_" + criterion.removeprefix("cl_")
    environment = model_options.pop("eval_env", 0)
    if not isinstance(environment, int) or environment >= 0:
        environment = EvalEnvironment.capture(environment, reference=1)
    largest = PLN.from_formula(formula, data, eval_env=environment, **model_options)._settled()
    method = find_method("isem", largest.prepared.whole)
    support.require(method.kind, f"cov_type={cov_type!r}")
    options = make_options(method, seed, maxiter, None, n_particles, None)

    _warn_if_counted(largest)
    models = _Models(
        largest, method, _COV_TYPES[cov_type](), keep, criterion, options, n_jobs, disp
    )
    if search == "auto":
        search = "all" if len(models.optional) <= _MOST_TERMS_FOR_ALL else "stepwise"
    with serial_blas:
        if search == "all":
            models.try_all()
        else:
            models.try_stepwise()
        table = models.table()
        failed = table[~table["converged"]]
        if len(failed) == len(table):
            raise RuntimeError(f"No model could be fitted: {failed['error'].iloc[0]}")
        if len(failed):
            names = [" + ".join(terms) or "1" for terms in failed["terms"]]
            message = f"These models failed, and could not be chosen: {listing(names)}. See table."
            warn(message, NotConvergedWarning, names)
        return SelectionResults(models.results(table["terms"].iloc[0]), table, criterion, search)


def _warn_if_counted(largest: Specification) -> None:
    """Warn where the criteria count parameters, which makes no allowance for few sites."""
    problem, (n, d) = largest.prepared.whole, largest.exog.shape
    is_counted = len(problem.blocks) == 1 or not largest.layout.has_pairs or largest.random
    if is_counted and has_few_sites(problem) and n < _SITES_PER_COLUMN * d:
        remedy = "Try fewer terms" + ", or block_size=2" * (
            len(largest.species) > 2 and not largest.random
        )
        text = (
            f"With {n} sites for {d} coefficients, this model's criteria often keep useless terms, "
            f"and AIC most of all. {remedy}."
        )
        warn(text, SmallSampleWarning)


class _Models:
    """The submodels of one model, and the fits that have been made."""

    def __init__(
        self,
        largest: Specification,
        method: Method,
        cov_type: CovarianceType,
        keep: Iterable[str],
        criterion: str,
        options: Options,
        n_jobs: int | None,
        disp: bool | None,
    ) -> None:
        self.largest, self.criterion, self.options = largest, criterion, options
        self.method, self.cov_type = method, cov_type
        self.job_options = replace(options, n_threads=threads_per_job(n_jobs))
        self.map = partial(parallel_map, n_jobs=n_jobs, disp=disp, description="select_terms")
        self.factors = {term.name: set(term.factors) for term in largest.terms if term.factors}
        names = pd.Index(list(self.factors), dtype=object)
        kept = names[places_of(keep, names, "term")]
        within = [self.factors[other] for other in kept]
        self.kept = {name for name in names if any(self.factors[name] <= x for x in within)}
        self.optional = [name for name in names if name not in self.kept]
        self.tried: dict[Terms, Candidate] = {}

    def try_all(self) -> None:
        if len(self.optional) > _MOST_TERMS:
            raise ValueError(
                f"All subsets of {len(self.optional)} terms are {2 ** len(self.optional):,} fits. "
                "Use search='stepwise'."
            )
        whole = tuple(self.factors)
        self._fit([whole], None)
        sizes = range(len(self.optional) + 1)
        subsets = (some for size in sizes for some in combinations(self.optional, size))
        self._fit(map(self.kept.union, subsets), whole)

    def try_stepwise(self) -> None:
        current = self._ordered(self.kept)
        self._fit([current], None)
        while True:
            self._fit((set(current) ^ {name} for name in self.optional), current)
            best = self.table()["terms"].iloc[0] if self.tried else current
            if best == current:
                return
            current = best

    def table(self) -> pd.DataFrame:
        rows = [
            (terms, fit.llf, fit.effective_dim, not fit.error, fit.error)
            for terms, fit in self.tried.items()
        ]
        table = pd.DataFrame(rows, columns=["terms", "llf", "effective_dim", "converged", "error"])
        penalty = np.log(len(self.largest.sites)) * table["effective_dim"] / 2
        table.insert(3, "cl_bic", table["llf"] - penalty)
        table.insert(4, "cl_aic", table["llf"] - table["effective_dim"])
        return table.sort_values(self.criterion, ascending=False, kind="stable", ignore_index=True)

    def results(self, terms: Terms) -> PLNResults:
        spec, found = self.largest.with_terms(terms), self.tried[terms]
        assert found.solution is not None
        health.warn_of_overfitting(spec)
        cov_type = choose_covariance(spec, self.method, self.cov_type.name)
        fit = Fit.of(spec, self.method, found.solution, self.options, cov_type, {"llf": found.llf})
        if wants_pooling(spec, cov_type, "auto"):
            fit = with_pooled_variances(fit, False)
        return results_of(replace(fit, known_dim=found.effective_dim))

    def _ordered(self, terms: Iterable[str]) -> Terms:
        return tuple(name for name in self.factors if name in terms)

    def _allowed(self, terms: Terms) -> bool:
        absent = [factors for name, factors in self.factors.items() if name not in terms]
        has_columns = terms or self.largest.constant_weights.any()
        return bool(has_columns) and not any(
            part < self.factors[name] for name in terms for part in absent
        )

    def _fit(self, subsets: Iterable[Iterable[str]], near: Terms | None) -> None:
        """Fit the subsets that are allowed and new, each starting from the fit of ``near``."""
        new = [t for t in map(self._ordered, subsets) if self._allowed(t) and t not in self.tried]
        problems = [self.largest.with_terms(terms).prepared.reduced for terms in new]
        starts: list[Array | None] = [None] * len(new)
        if near is not None and near in self.tried and (solution := self.tried[near].solution):
            source = self.largest.with_terms(near).prepared.reduced
            starts = [warm_start(source, solution.theta, target) for target in problems]
        fit = partial(fit_candidate, self.method, self.cov_type, self.job_options)
        fits = self.map(fit, list(zip(problems, starts, strict=True)))
        self.tried.update(zip(new, fits, strict=True))
