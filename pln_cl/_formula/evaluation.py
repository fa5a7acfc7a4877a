"""Turn a formula and its data into the arguments of PLN."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula import design, numeric, random_values
from pln_cl._formula.code import check_code
from pln_cl._formula.derived import check_derived
from pln_cl._formula.empty_cells import checked_aliasing
from pln_cl._formula.factors import check_factors, check_levels, check_lost_levels
from pln_cl._formula.fitted_design import FittedDesign
from pln_cl._formula.operators import check_meaning
from pln_cl._formula.random_terms import FIELDS, Written, split_random
from pln_cl._formula.responses import select_responses, split_formula
from pln_cl._inputs.dataset import complete_rows, offset_gaps, site_labels
from pln_cl._inputs.frames import column, is_labelled, match_rows, unwrapped
from pln_cl._inputs.groups import SiteGroups, combined
from pln_cl._inputs.offsets import compact, per_cell
from pln_cl._inputs.plausibility import check_filled
from pln_cl._inputs.random_terms import NamedTerm
from pln_cl._io.shares import origin_of
from pln_cl._io.study import Study
from pln_cl._utils.messages import check_choice, listing, suggestion
from pln_cl._utils.typing import Array


@dataclass(frozen=True, eq=False)
class FormulaData:
    """A formula evaluated on the rows ``kept`` of ``all_sites``."""

    counts: pd.DataFrame
    exog: pd.DataFrame
    offset: Array | None
    exposure: Array | None
    random: tuple[NamedTerm, ...]
    terms: list[design.Term]
    design: FittedDesign
    all_sites: pd.Index
    kept: Array
    origin: str

    def of_species(self, kept: Array) -> FormulaData:
        def columns(values: Array | None) -> Array | None:
            return values if values is None or values.shape[1] == 1 else values[:, kept]

        offset, exposure = columns(self.offset), columns(self.exposure)
        return replace(self, counts=self.counts.loc[:, kept], offset=offset, exposure=exposure)


def evaluate_formula(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    subset: Any,
    offset: Any,
    exposure: Any,
    missing: str,
    groups: Any = None,
) -> FormulaData:
    """Evaluate a formula. Rows are left out first, so that scale() and levels see only the rest."""
    check_choice("missing", missing, ("drop", "raise"))
    data = {} if data is None else data
    study, for_left = data if isinstance(data, Study) else None, data
    if study:
        data, (for_left, names) = study.whole(), study.for_left_side()
        scope = ChainMap(names, scope)  # type: ignore[arg-type]
    if not isinstance(data, pd.DataFrame | Mapping):
        raise TypeError(f"data must be a DataFrame or a mapping, not a {type(data).__name__}.")
    left, right = split_formula(formula)
    own_functions = [name for name in FIELDS if name in scope and callable(scope[name])]
    right, written = split_random(right, own_functions)
    if written and groups is not None:
        raise ValueError(
            f"The formula has {written[0].text}, and groups is given too. Keep one grouping, or "
            "write both in the formula."
        )
    if isinstance(groups, str):
        written, groups = [Written("groups", ["1"], [groups])], None
    group_columns = [name for term in written for name in term.grouping]
    terms, offset_codes = design.parse(right)
    counts = left_side(left, for_left, scope)
    sites, species = counts.index, counts.columns
    tables = (x[name] for name in re.findall(r"\w+", left) for x in (data, scope) if name in x)
    origin = origin_of(counts, data, *tables)

    parts = [code for term in written if term.kind in FIELDS for code in term.parts]
    mentioned = design.names_in(parts)
    coordinates, functions = _gather(mentioned, data, scope, sites, species)
    places = design.Evaluator(_take(coordinates, _subset_rows(subset, sites)), functions)
    random_codes = [random_values.right_side(term, places) for term in written]
    inner = [
        t
        for pair in zip(written, random_codes, strict=True)
        for t in random_values.patsy_terms(*pair)
    ]
    codes = design.factor_codes([*terms, *inner])
    covariates = design.names_in(codes)
    clash = [
        name
        for name in (*covariates, *group_columns, offset, exposure)
        if isinstance(name, str) and name in species and name in data
    ]
    if clash:
        raise ValueError(
            f"{listing(clash)}: both a species on the formula's left side, and a covariate or "
            "offset. Take it out of one; check where a range of columns starts and ends."
        )
    variables, namespace = _gather(covariates, data, scope, sites, species)
    offset_variables, offset_namespace = _gather(
        design.names_in(offset_codes), data, scope, sites, species
    )
    known, every_row = [str(name) for name in data], np.arange(len(sites))
    values = _take(variables | offset_variables, every_row)
    check_code([*codes, *offset_codes], design.Evaluator(values, namespace, known), values, known)
    if study:
        study.check_clear([*covariates, *offset_variables, offset, exposure])
    check_filled(data, [*covariates, *offset_variables, offset, exposure])

    def cells(value: Any, what: str) -> Array | None:
        value = column(data, value, what) if isinstance(value, str) else value
        return per_cell(value, what, sites, species)

    keywords = {"offset": offset, "exposure": exposure}
    named = {k: v if isinstance(v, str) else None for k, v in keywords.items() if v is not None}
    offset, exposure = cells(offset, "offset"), cells(exposure, "exposure")
    for code in offset_codes:
        inputs = _take(offset_variables, every_row)
        term = offset_term(code, inputs, offset_namespace, sites, species, known)
        offset = term if offset is None else offset + term

    rows = _subset_rows(subset, sites)
    gaps = {name: _gaps(value)[rows] for name, value in variables.items()}
    gaps |= {k: v[rows] for k, v in offset_gaps(counts, offset=offset, exposure=exposure).items()}
    labels = [
        _group_labels(term.grouping, data, scope, sites, species) if term.grouping else None
        for term in written
    ]
    groups = None if groups is None else site_labels(groups, "groups", sites, True)
    gaps |= {str(x.name): x.isna().to_numpy()[rows] for x in (*labels, groups) if x is not None}
    wanted = rows
    while True:
        rows = rows[complete_rows(gaps, sites[rows], missing)]
        used = numeric.without_overflow(_take(variables, rows), codes, namespace)
        evaluator = design.Evaluator(used, namespace, known)
        if gaps := _hidden_gaps(evaluator, used, codes, sites[rows]):
            continue
        info = evaluator.design_info(terms)
        exog = evaluator.matrix(info, sites[rows])
        # The formula itself may have made gaps, as np.log does of a negative number.
        gaps = _term_gaps(
            evaluator, [*terms, *inner] if exog.isna().any(axis=None) else inner, sites[rows]
        )
        if not any(map(np.any, gaps.values())):
            break

    check_lost_levels(info, _take(variables, wanted), used)
    check_meaning(right, known, info)
    check_factors(info, used)
    aliasing = checked_aliasing(info, evaluator, exog)
    check_levels(info, evaluator)
    check_derived(info, used)
    exog = aliasing.fitted(exog)
    record = FittedDesign(
        formula,
        used,
        offset_namespace | namespace,
        list(offset_variables),
        named,
        own_functions,
        info,
        aliasing=aliasing,
    )
    offset, exposure = (None if x is None else compact(x)[rows] for x in (offset, exposure))
    described, fixed = design.describe_terms(info, aliasing), design.factor_codes(terms)
    random = [
        random_values.named_term(
            term, code, evaluator, used, sites[rows], x if x is None else x.iloc[rows], fixed
        )
        for term, code, x in zip(written, random_codes, labels, strict=True)
    ]
    if groups is not None:
        random.append(NamedTerm.intercept(SiteGroups.of(groups.iloc[rows]), sites[rows]))
    return FormulaData(
        counts.iloc[rows],
        exog,
        offset,
        exposure,
        tuple(random),
        described,
        record,
        sites,
        rows,
        origin,
    )


def left_side(left: str, data: Any, scope: Mapping[str, Any]) -> pd.DataFrame:
    """Return the counts that a formula's left side names or computes."""
    return select_responses(left, data, lambda code: _evaluate(code, data, scope))


def snapshot(data: Any) -> Any:
    """Copy the data, so that a column named later is not affected by the user's edits since."""
    if isinstance(data, Study):
        return data.whole()
    if not isinstance(data, Mapping):
        return None if data is None else data.copy()
    mutable = pd.Series | pd.DataFrame | pd.Categorical | np.ndarray | list
    return {k: v.copy() if isinstance(v, mutable) else v for k, v in data.items()}


def offset_term(
    code: str,
    variables: dict[str, Any],
    namespace: Mapping[str, Any],
    sites: pd.Index,
    species: pd.Index,
    known: Iterable[str] = (),
) -> Array:
    """Return the value of ``offset(code)``, on variables that are already in the sites' order."""
    variables = numeric.without_overflow(variables, [code], namespace)
    evaluator = design.Evaluator(variables, namespace, known)
    numeric.check_durations(evaluator, variables, code)
    term = per_cell(evaluator.value(code), f"offset({code})", sites, species, by_row_label=False)
    if term is None:
        raise ValueError(f"offset({code}) is None; give it numbers.")
    gaps = numeric.compared_gaps(evaluator, code, len(sites))
    return np.where(gaps[:, None], np.nan, term) if gaps.any() else term


def _evaluate(code: str, data: Any, scope: Mapping[str, Any]) -> Any:
    names = design.names_in([code])
    found = {name: source[name] for source in (scope, data) for name in names if name in source}
    found = {name: unwrapped(value) for name, value in found.items()}
    if not code.isidentifier():
        found = {name: design.widened(value) for name, value in found.items()}
    return design.Evaluator(numeric.without_overflow(found, [code], {}), {}).value(code)


def _gather(
    names: list[str], data: Any, scope: Mapping[str, Any], sites: pd.Index, species: pd.Index
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Sort names into variables with a row per site, put in the sites' order, and the rest."""
    variables, namespace = {}, {}
    for name in names:
        if name not in data and name not in scope:
            continue
        value = data[name] if name in data else scope[name]
        if isinstance(data, pd.DataFrame) and name in data and isinstance(value, pd.DataFrame):
            raise ValueError(f"The data has duplicate columns named {name!r}. Rename one.")
        array_like = isinstance(value, list | tuple) or getattr(value, "ndim", 0) in (1, 2)
        if array_like and not isinstance(value, type) and len(value) == len(sites):
            if is_labelled(value):
                places = pd.DataFrame({"place": np.arange(len(value))}, value.index)
                value = value.iloc[match_rows(places, True, sites, species, repr(name))["place"]]
            variables[name] = value
        elif is_labelled(value) and name in data:
            match_rows(pd.DataFrame(index=value.index), True, sites, species, repr(name))
        else:  # a function, or a constant such as a list of knots
            namespace[name] = value
    return variables, namespace


def _group_labels(
    names: list[str], data: Any, scope: Mapping[str, Any], sites: pd.Index, species: pd.Index
) -> pd.Series:
    variables, _ = _gather(names, data, scope, sites, species)
    for name in names:
        if name not in variables or np.ndim(variables[name]) != 1:
            raise ValueError(
                f"The grouping {name!r} is not a column of the data.{suggestion(name, data)}"
            )
    return combined([pd.Series(variables[name]).set_axis(sites) for name in names], ":".join(names))


def _take(variables: dict[str, Any], rows: Array) -> dict[str, Any]:
    def take(value: Any) -> Any:
        if not is_labelled(value) and np.ndim(value) > 1:
            return np.asarray(value)[rows]
        return (value if is_labelled(value) else pd.Series(value)).iloc[rows]

    return {name: design.plain(take(value)) for name, value in variables.items()}


def _gaps(value: Any) -> Array:
    if isinstance(value, pd.DataFrame):  # the formula may use only some of its columns
        return np.zeros(len(value), dtype=bool)
    missing = np.asarray(pd.isna(list(value) if isinstance(value, tuple) else value))
    return missing.reshape(len(missing), -1).sum(axis=1) > 0


def _hidden_gaps(
    evaluator: design.Evaluator, variables: dict[str, Any], codes: list[str], sites: pd.Index
) -> dict[str, Array]:
    """Return the rows in which a missing value would not show as that row's NaN in the design."""
    gaps = {}
    for code in codes:
        numeric.check_durations(evaluator, variables, code)
        gaps[code] = numeric.compared_gaps(evaluator, code, len(sites))
        gaps |= numeric.spoiling_gaps(evaluator, code, sites)
    return {code: rows for code, rows in gaps.items() if rows.any()}


def _term_gaps(evaluator: design.Evaluator, terms: list[Any], sites: pd.Index) -> dict[str, Array]:
    return {
        term.name(): evaluator.matrix(evaluator.design_info([term]), sites)
        .isna()
        .any(axis=1)
        .to_numpy()
        for term in terms
    }


def _subset_rows(subset: Any, sites: pd.Index) -> Array:
    """Return the positions that a mask or labels select, as ``data.loc[subset]`` does."""
    if subset is None:
        return np.arange(len(sites))
    try:
        rows = np.atleast_1d(pd.Series(np.arange(len(sites)), sites).loc[subset])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise ValueError(
            f"subset must be a boolean mask over the {len(sites)} rows, or row labels: {error}"
        ) from error
    if len(rows) == 0:
        raise ValueError("subset selects no rows.")
    if len(rows) == len(sites) > 2 and set(sites[rows]) <= {0, 1}:
        raise ValueError(
            "subset holds only 0 and 1, which would be taken as row labels. For a mask, convert it "
            "with astype(bool)."
        )
    return rows
