"""Build the design and the offset for sites that a model was not fitted on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._formula import design
from pln_cl._formula.aliasing import Aliasing
from pln_cl._formula.evaluation import offset_term
from pln_cl._formula.fitted_design import FittedDesign
from pln_cl._formula.numeric import without_overflow
from pln_cl._formula.units import check_units
from pln_cl._inputs.dataset import Dataset, as_counts, as_exog, check_finite, site_labels
from pln_cl._inputs.frames import as_frame, column, is_labelled, match_rows, unwrapped
from pln_cl._inputs.groups import SiteGroups, combined
from pln_cl._inputs.offsets import log_offset, per_cell
from pln_cl._inputs.random_terms import NamedTerm
from pln_cl._io.formats import from_object
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import PredictionWarning


@dataclass(frozen=True, eq=False)
class Sites:
    """Some sites to predict at."""

    exog: pd.DataFrame
    log_offset: Array  # (n, p)
    log_effort: Array  # the same, without what a composition adds
    effects: Array  # (n, r): what multiplies the random effects
    labelled: bool = True  # whether the user named the rows


class Reach(NamedTuple):
    """How some sites depend on one random term's fitted levels."""

    weights: sparse.csr_array  # (n, G)
    left: Array  # (n,): the share of the term's variance that stays unknown; 1 in a new group


def new_sites(
    dataset: Dataset,
    formula: FittedDesign | None,
    data: Any,
    offset: Any,
    exposure: Any,
    scope: Mapping[str, Any],
) -> Sites:
    """Return the sites to predict at: those of ``data``, or the fitted ones if it is None."""
    if data is None and offset is None and exposure is None:
        effects = _effects(dataset, None, None, dataset.exog, {})
        return Sites(dataset.exog, dataset.log_offset, dataset.log_effort, effects)
    if formula is not None and (study := from_object(data)) is not None:
        data = study.whole()
    if data is None:
        exog, labelled = dataset.exog, True
    else:
        labelled = _names_rows(data)
        if formula is None:
            exog = _matrix(data, dataset.exog.columns)
        else:
            data = _as_data(data)
            exog = formula.transform(data, _index(data), dataset.exog, scope)
            codes = [formula.right, *(term.code for term in dataset.random if not term.is_field)]
            check_units(formula.variables, data, " ".join(codes))
        check_finite(exog)
    is_lacking = exog.isna().to_numpy().any(axis=1)
    if formula is not None and data is not None:
        exog = _estimable(formula.aliasing, exog)
    offsets = _Offsets(dataset, formula, data, exog.index, labelled, scope)
    total = effort = log_offset(
        *offsets.resolve(offset, exposure), exog.index, dataset.counts.columns
    )
    if dataset.composition is not None:
        total = total + exog.to_numpy() @ dataset.composition.by_taxon(dataset.composition.shift).T
    if dataset.composition and (effort > np.nanmax(dataset.log_effort) + np.log(100)).any():
        text = (
            "The exposure is over 100 times the fit's largest. With compositional=True the default "
            "exposure is each sample's total over that of a typical sample, so give it likewise."
        )
        warn(text, PredictionWarning)
    effects = _effects(dataset, formula, data, exog, scope)
    incomplete = is_lacking | np.isnan(effects).any(axis=1) | np.isnan(total).all(axis=1)
    if incomplete.any():
        message = (
            f"Rows {listing(exog.index[incomplete])} lack a covariate or an offset, so their "
            "predictions are NaN."
        )
        warn(message, PredictionWarning, exog.index[incomplete])
    return Sites(exog, total, effort, effects, labelled)


def _estimable(aliasing: Aliasing, exog: pd.DataFrame) -> pd.DataFrame:
    """Return the fitted columns, with NaN for a site in a cell that the study left empty."""
    rows = aliasing.reduced(exog.to_numpy())
    if len(names := exog.index[np.isnan(rows).any(axis=1) & exog.notna().all(axis=1)]):
        text = (
            f"Rows {listing(names)} have a combination of covariates that the study lacks, so "
            "their predictions are NaN."
        )
        warn(text, PredictionWarning, names)
    return pd.DataFrame(rows, exog.index, aliasing.fitted(exog).columns)


def _effects(
    dataset: Dataset,
    formula: FittedDesign | None,
    data: Any,
    exog: pd.DataFrame,
    scope: Mapping[str, Any],
) -> Array:
    parts = [
        np.ones((len(exog), 1))
        if term.is_field or term.code == "1"
        else _values(term, formula, data, exog, scope)
        for term in dataset.random
    ]
    return np.hstack([np.empty((len(exog), 0)), *parts])


def _values(
    term: NamedTerm,
    formula: FittedDesign | None,
    data: Any,
    exog: pd.DataFrame,
    scope: Mapping[str, Any],
) -> Array:
    """Return a random term's columns or coordinates at new sites."""
    if data is None:
        return term.values.to_numpy()
    if formula is not None:
        own = formula.of_random_term(term.code)
        return own.transform(data, exog.index, term.values, scope).to_numpy()
    given = exog.assign(Intercept=1.0)
    if len(absent := term.values.columns.difference(given.columns)):
        raise ValueError(
            f"{term.text} needs {listing(absent)}, which exog lacks. Use results.predict."
        )
    return given[term.values.columns].to_numpy()


def known_levels(
    dataset: Dataset,
    random: RandomTerms,
    formula: FittedDesign | None,
    data: Any,
    given: Any,
    sites: Sites,
    scope: Mapping[str, Any],
) -> list[Reach]:
    """Return how the sites depend on each term's fitted levels. ``given`` names their groups."""
    if not dataset.random:
        raise ValueError("The model has no random intercept. Add (1 | name) to its formula.")
    groupings = {term.groups.name: term.groups for term in dataset.random if term.groups}
    if given is not None and len(groupings) != 1:
        raise ValueError(
            f"groups is for a model with one grouping, and this has {len(groupings)}. Give the new "
            "data the columns that the formula names."
        )
    data = study.whole() if (study := from_object(data)) is not None else data
    data = _as_data(data) if data is not None and formula is not None else data
    codes = {name: _group_codes(groups, data, given, sites) for name, groups in groupings.items()}
    found = []
    for named, term in zip(dataset.random, random, strict=True):
        own = codes[named.groups.name] if named.groups else np.zeros(len(sites.exog), dtype=int)
        if term.field is not None and (data is not None or given is not None):
            positions = _values(named, formula, data, sites.exog, scope)
            if formula is not None and data is not None:
                check_units(formula.variables, data, named.code)
            if (unplaced := ~np.isfinite(positions).all(axis=1)).any():
                raise ValueError(
                    f"Rows {listing(sites.exog.index[unplaced])} lack a value for {named.text}. "
                    "Fill it in, or predict without random_effects=True."
                )
            found.append(Reach(*term.field.interpolation(positions, own)))
            continue
        own = own if term.field is None else term.levels
        rows = np.flatnonzero(own >= 0)
        entries = np.ones(len(rows)), (rows, own[rows])
        weights = sparse.csr_array(entries, (len(own), term.n_levels))
        found.append(Reach(weights, (own < 0).astype(float)))
    return found


def _group_codes(groups: SiteGroups, data: Any, given: Any, sites: Sites) -> Array:
    """(n,): each site's place among the fitted groups, or -1."""
    if given is not None:
        given = [given] * len(sites.exog) if np.ndim(given) == 0 else given
        return groups.find(site_labels(given, "groups", sites.exog.index, sites.labelled))
    if data is None:
        return groups.codes
    if not groups.columns or any(name not in data for name in groups.columns):
        raise ValueError(
            f"random_effects=True needs each new site's {groups.name!r}: in the new data if the "
            "formula names it, and otherwise as groups."
        )
    return groups.find(combined([pd.Series(data[name]) for name in groups.columns], groups.name))


def given_counts(given: Any, sites: Sites, species: pd.Index) -> Array:
    """(n, p): the counts to condition on, and NaN elsewhere."""
    given = unwrapped(given)
    named = is_labelled(given) or isinstance(given, Mapping)
    table = pd.DataFrame(_as_data(given)) if isinstance(given, Mapping) else None
    frame = as_frame(given, "given", "y") if table is None else table
    if not named:
        if frame.shape[1] != len(species):
            raise ValueError(
                f"given has {frame.shape[1]} unnamed columns for {len(species)} species. Pass a "
                "DataFrame with the species' names, or all species with NaN for the unknown."
            )
        frame = frame.set_axis(species, axis=1)
    unknown = frame.columns[~frame.columns.isin(species)]
    if len(unknown):
        raise ValueError(f"given has {listing(unknown)}, which are not among the fitted species.")
    by_label = _names_rows(given) and sites.labelled
    frame = match_rows(frame, by_label, sites.exog.index, species, "given")
    return as_counts(frame, "given").reindex(columns=species).to_numpy()


@dataclass(frozen=True, eq=False)
class _Offsets:
    """Find each of the model's offsets: in the arguments, the new data, or the training data."""

    dataset: Dataset
    formula: FittedDesign | None
    data: Any
    sites: pd.Index
    labelled: bool
    scope: Mapping[str, Any]

    def resolve(self, offset: Any, exposure: Any) -> tuple[Array | None, Array | None]:
        fitted = {"offset": self.dataset.offset, "exposure": self.dataset.exposure}
        given = {"offset": offset, "exposure": exposure}
        needed = [kind for kind, values in fitted.items() if values is not None]
        # An argument replaces its own kind. If the model has one kind only, either replaces it.
        if len(needed) == 1 and (offset is not None or exposure is not None):
            needed = []
        offset, exposure = (
            self._find(kind, fitted[kind])
            if value is None and kind in needed
            else self._cells(value, kind)
            for kind, value in given.items()
        )
        return offset, exposure

    def _find(self, kind: str, fitted: Array | None) -> Array | None:
        if self.data is None:
            return fitted
        keywords = self.formula.keywords if self.formula else {kind: None}
        codes = self.formula.offsets if self.formula and kind == "offset" else []
        parts = [self._term(code) for code in codes]
        if kind in keywords:
            name = keywords[kind]
            if name is None or name not in self.data:
                source = f"add the column {name!r} to the new data, or " if name else ""
                raise ValueError(
                    f"The model was fitted with an {kind}, so predictions need one too: "
                    f"{source}pass {kind}=. For rates per unit of effort, pass exposure=1."
                )
            parts.append(np.asarray(self._cells(name, kind)))
        return np.sum(parts, axis=0) if parts else None  # the default depths are about one

    def _term(self, code: str) -> Array:
        assert self.formula is not None
        names = design.names_in([code])
        needed = [name for name in names if name in self.formula.offset_variables]
        absent = [name for name in needed if name not in self.data]
        if absent:
            raise ValueError(
                f"The model has the term offset({code}), but the new data lacks {listing(absent)}. "
                "Add it, or pass offset=."
            )
        variables = {name: design.plain(self.data[name]) for name in needed}
        functions, species = self.formula.functions(names, self.scope), self.dataset.counts.columns
        term = offset_term(code, variables, functions, self.sites, species)
        if _depends_on_other_rows(code, variables, functions):
            raise ValueError(
                f"offset({code}) would be computed again from all the new rows, and so differ from "
                "the fit's. Pass its values as offset=."
            )
        return term

    def _cells(self, value: Any, kind: str) -> Array | None:
        if isinstance(value, str):
            value = column(self.data, value, kind)
        species = self.dataset.counts.columns
        if isinstance(value, pd.DataFrame) and species.isin(value.columns).all():
            value = value[species]  # the model may have left some out
        return per_cell(value, kind, self.sites, species, by_row_label=self.labelled)


def _depends_on_other_rows(code: str, variables: dict[str, Any], functions: dict[str, Any]) -> bool:
    """Return whether an expression's value changes when rows with other numbers are added."""

    def longer(variable: Any) -> Any:
        table = variable if is_labelled(variable) else pd.DataFrame(variable)
        others = [table + 1, table / 2] if np.asarray(table).dtype.kind in "iuf" else [table] * 2
        stacked = pd.concat([table, *others], ignore_index=True)
        return stacked if is_labelled(variable) else stacked.to_numpy()

    def evaluated(inputs: dict[str, Any]) -> Any:
        return design.Evaluator(without_overflow(inputs, [code], functions), functions).value(code)

    value = evaluated(variables)
    try:
        again = evaluated({name: longer(variable) for name, variable in variables.items()})
    except ValueError:  # the made-up rows may be outside its domain, as for a look-up by code
        return False
    before, after = (np.atleast_1d(np.asarray(part, dtype=float)) for part in (value, again))
    return not np.allclose(after[: len(before)], before, equal_nan=True)


def _names_rows(data: Any) -> bool:
    return any(map(is_labelled, data.values() if isinstance(data, Mapping) else [data]))


def _as_data(data: Any) -> Any:
    """Return a DataFrame or a mapping. A Series, or a mapping of scalars, is one site."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if not isinstance(data, Mapping):
        raise TypeError("A model from a formula predicts from a DataFrame of covariates, by name.")
    if all(np.ndim(value) <= 1 for value in data.values()):
        return pd.DataFrame(dict(data), None if any(map(np.ndim, data.values())) else [0])
    return data


def _index(data: Any) -> pd.Index:
    if isinstance(data, pd.DataFrame):
        return data.index
    labelled = [value.index for value in data.values() if is_labelled(value)]
    if any(not index.equals(labelled[0]) for index in labelled):
        raise ValueError(
            "The new data's tables have different row labels. Give them the same index."
        )
    return labelled[0] if labelled else pd.RangeIndex(len(next(iter(data.values()))))


def _matrix(data: Any, columns: pd.Index) -> pd.DataFrame:
    if isinstance(data, pd.Series) and str(data.name) not in columns:
        data = data.to_frame().T
    if is_labelled(data):
        frame = as_frame(data, "exog", "x").rename(columns=str)
        if list(columns) == ["Intercept"] and "Intercept" not in frame:
            frame = frame.assign(Intercept=1.0)
        absent = columns[~columns.isin(frame.columns)]
        if len(absent):
            raise ValueError(
                f"exog lacks the columns {listing(absent)}. Name its columns as in the fit, or "
                "pass an array to match by position."
            )
        return as_exog(frame[columns])
    frame = as_exog(np.atleast_2d(data) if np.ndim(data) == 1 and len(columns) > 1 else data)
    if frame.shape[1] != len(columns):
        raise ValueError(
            f"exog has {frame.shape[1]} columns, but the model has {listing(columns, 20)}."
        )
    return frame.set_axis(columns, axis=1)
