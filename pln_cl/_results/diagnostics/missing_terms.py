"""Notice random terms that are too simple for the term being tested, and say what to write."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import khatri_rao, orth
from scipy.stats import zscore

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.mixed.terms import RandomTerm
from pln_cl._estimation.species import SpeciesFits, exact_options
from pln_cl._formula.quoting import plain_name, quoted, unquoted
from pln_cl._inference.diagnostics.misfit import (
    Evidence,
    Residuals,
    neighbours,
    own_patterns,
    uneven_groups,
    varying_effect,
)
from pln_cl._inputs.random_terms import NamedTerm
from pln_cl._records import Fit, Specification
from pln_cl._results.diagnostics.remedies import Fault, advice, grouping_code
from pln_cl._results.lookup import TermPart, term_of, variables_of
from pln_cl._results.species.contrasts import questions
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._utils.messages import listing
from pln_cl._utils.typing import Array
from pln_cl.exceptions import PLNWarning, RandomTermsWarning

_OFF_CENTRE = 0.5  # standard deviations
_LEAST_PERSISTENCE = 0.1  # a covariate that is less alike at neighbours is not harmed by a field
_FEWEST_IN_SERIES, _MOST_COLUMNS = 4, 50


def missing_terms(
    fit: Fit, alone: SpeciesFits, wanted: Sequence[Hypothesis], only_spread: bool
) -> list[PLNWarning]:
    """Return one warning if the random terms fail some tests, with a formula for all the tests."""
    spec = fit.spec
    if "misfit" not in fit.computed:
        problem = spec.for_effects.reduced
        residuals = Residuals.of(problem, alone, exact_options(fit.options, problem))
        fit.computed["misfit"] = residuals and _Checks(spec, residuals)
    if (checks := fit.computed["misfit"]) is None:
        return []
    failed = [x for x in wanted if any(y.is_spread or not only_spread for y in checks.faults(x))]
    if not failed:
        return []
    every = [fault for x in (*questions(spec), *failed) for fault in checks.faults(x)]
    names = list(dict.fromkeys(hypothesis.name for hypothesis in failed))
    causes = " ".join(dict.fromkeys(fault.cause for fault in every))
    text = (
        f"The random terms are too simple to test {listing(names, 4)}, so "
        f"{'its' if len(names) == 1 else 'their'} p-values are too small. {causes} "
        f"{advice(spec, every)}"
    )
    return [RandomTermsWarning(text, names)]


def _shown(cause: str, evidence: Evidence) -> str:
    return (
        f"{cause}: {evidence.n_showing} of the {evidence.n_examined} commonest species show that, "
        "where chance would give one in twenty."
    )


class _Checks:
    """The questions that a test raises about the random terms. Each is asked only once."""

    def __init__(self, spec: Specification, residuals: Residuals) -> None:
        self.spec, self.residuals = spec, residuals
        by_size = sorted(spec.dataset.random, key=lambda x: (x.is_field, x.term.n_levels))
        self.groupings = [
            x for k, x in enumerate(by_size) if x.groups and not _repeats(x, by_size[:k])
        ]
        self.groupings.sort(key=lambda named: len(named.term.units.sizes))
        self._known: dict[Any, Any] = {}

    def _once(self, key: Any, compute: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._known:
            self._known[key] = compute(*arguments)
        return self._known[key]

    def faults(self, hypothesis: Hypothesis) -> list[Fault]:
        return self._once(hypothesis.key, self._faults, hypothesis)

    def _faults(self, hypothesis: Hypothesis) -> list[Fault]:
        spec = self.spec
        if not np.ptp(spec.exog[:, hypothesis.columns], axis=0).any():
            return []
        term = term_of(spec, hypothesis.columns[0])
        columns = [column for column in hypothesis.columns if column in term.columns]
        variables = variables_of(spec, columns)
        rows = spec.prepared.coordinates.on_internal(hypothesis.weights)
        tested = spec.prepared.whole.design @ np.linalg.qr(rows.T)[0]
        # A pattern of each group's own also looks like a slope, which would not mend it.
        if found := list(self._patterns(tested)):
            return found
        found = [x for variable in variables for x in self._slopes(variable, columns)]
        return [
            *(found or self._in_the_product(term.name, variables)),
            *self._spread(variables, tested),
        ]

    def _slopes(self, variable: TermPart, columns: list[int]) -> list[Fault]:
        """Find the outermost groups between which a variable's effect differs."""
        spec = self.spec
        for named in self.groupings:
            if _has_slope(spec, named, variable):
                if _is_between(spec, columns, named, variable):
                    break  # finer groups' slopes only add to these, on which the test rests
                continue
            for form in (x for x in _forms(spec, named, variable) if not _is_saturated(named, x)):
                asked = self.residuals, named.term.units, form.columns
                if evidence := self._once((named.text, form.code), varying_effect, *asked):
                    return [_of_effect(spec, plain_name(form.code), form, named, evidence)]
        return []

    def _in_the_product(self, name: str, variables: list[TermPart]) -> list[Fault]:
        """Notice subjects that are numbered alike in each arm, and differ only in their slopes."""
        arms = [variable for variable in variables if variable.is_categorical]
        if len(variables) != 2 or len(arms) != 1:
            return []
        product = khatri_rao(*(variable.columns.T for variable in variables)).T
        for named in self.groupings:
            units, (arm,) = named.term.units, arms
            if named.is_field or any(units.is_constant(x.columns.T) for x in variables):
                continue
            cells = Grouping.by_rows(np.column_stack([units.codes, arm.columns]))
            if any(x.width > 1 and x.units.is_constant(cells.codes) for x in self.spec.random):
                continue
            if evidence := self._once(
                (named.text, name), varying_effect, self.residuals, units, product
            ):
                (slope,) = (variable.code for variable in variables if variable is not arm)
                return [_of_effect(self.spec, name, arm, named, evidence, f"1 + {slope}")]
        return []

    def _spread(self, variables: list[TermPart], tested: Array) -> list[Fault]:
        """Notice that the groups in a small arm of the study vary more than the others."""
        for named in self.groupings:
            units = named.term.units
            between = [x for x in variables if units.is_constant(x.columns.T)]
            if not between:
                continue
            within = [x for x in variables if not units.is_constant(x.columns.T)]
            carriers = np.ones((1, len(tested)))
            for variable in within:
                carriers = khatri_rao(carriers, units.centred(variable.columns.T))
            sizes = units.sums((carriers**2).sum(axis=0))
            leverages = units.sums((tested**2).sum(axis=1)) / sizes.clip(1e-9) * (sizes > 1e-9)
            leverages *= tested.shape[1] / carriers.shape[0] / (leverages.sum() + 1e-300)
            arms = Grouping.by_rows(np.hstack([x.columns for x in between])[units.firsts])
            if not (evidence := uneven_groups(self.residuals, units, carriers.T, leverages, arms)):
                return []
            arm = next((x for x in between if x.is_categorical), between[0])
            cause = (
                f"The groups of {named.name!r} vary more at some values of {plain_name(arm.code)!r}"
            )
            if not arm.is_categorical or any(x.is_categorical for x in within):
                remark = (
                    f"To allow for that spread, leave out the random terms, and fit with "
                    f"cov_type='cluster' and groups={named.name!r} (--groups {named.name})."
                )
                return [Fault(_shown(cause, evidence), named, remark=remark, is_spread=True)]
            is_factor = any(x.factors == [arm.code] and x.levels for x in self.spec.terms)
            split, slope = (
                arm.code if is_factor else f"C({arm.code})",
                ":".join(x.code for x in within),
            )
            return [Fault(_shown(cause, evidence), named, slope=slope, split=split, is_spread=True)]
        return []

    def _patterns(self, tested: Array) -> Iterator[Fault]:
        """Notice a field that is one for all years or ponds, where each has its own."""
        for named in (x for x in self.spec.dataset.random if x.is_field):
            found = []
            for code, series in self._once(named.text, _possible_series, self.spec, named).items():
                first, second = neighbours(named.term, series)
                if (tested[first] * tested[second]).mean() > _LEAST_PERSISTENCE:
                    asked = self.residuals, named.term, series
                    if evidence := self._once((named.text, "|", code), own_patterns, *asked):
                        found.append((evidence, code))
            if found:
                evidence, code = max(found, key=lambda x: x[0].strength)
                text = f"{named.text[:-1]}{':' if named.groups else ' | '}{code})"
                over = "in space" if named.kind == "spatial" else "over time"
                cause = f"Each {unquoted(code)!r} has a pattern of its own {over}"
                yield Fault(_shown(cause, evidence), named, text)


def _possible_series(spec: Specification, field: NamedTerm) -> dict[str, Grouping]:
    """Return the columns that could split a field into series, each with those series."""
    term, dataset = field.term, spec.dataset
    known = dict(spec.formula.variables) if spec.formula else {}
    labels = {grouping_code(x): x.term.units.codes for x in dataset.random if x.groups}
    labels |= {quoted(name): x for name, x in known.items() if isinstance(x, pd.Series)}
    if isinstance(frame := spec.frame, pd.DataFrame) and len(frame) == len(dataset.all_sites):
        others = frame.iloc[dataset.kept].drop(columns=[*spec.species, *known], errors="ignore")
        for name, x in others.iloc[:, :_MOST_COLUMNS].items():
            if _may_name_series(codes := pd.factorize(x)[0], term):
                labels.setdefault(quoted(str(name)), codes)
    found: dict[str, Grouping] = {}
    have = [x.term.units for x in dataset.random if x.kind == field.kind]
    for code, values in labels.items():
        series = Grouping.by_rows(np.column_stack([term.units.codes, pd.factorize(values)[0]]))
        n_places = len(np.unique(np.column_stack([series.codes, term.levels]), axis=0))
        is_new = not any(x.is_constant(series.codes) for x in have) and not any(
            x.is_constant(series.codes) and series.is_constant(x.codes) for x in found.values()
        )
        is_crossed = n_places > term.n_levels or not term.is_revisited
        if is_new and is_crossed and n_places >= _FEWEST_IN_SERIES * len(series.sizes):
            found[code] = series
    return found


def _may_name_series(codes: Array, field: RandomTerm) -> bool:
    """Return whether a column that the formula lacks tells the visits to a place apart.

    Where places are not revisited any column does, so it must also have no rare values.
    """
    if codes.min() < 0 or pd.MultiIndex.from_arrays([field.levels, codes]).has_duplicates:
        return False
    return field.is_revisited or np.bincount(codes).min() >= _FEWEST_IN_SERIES


def _repeats(named: NamedTerm, earlier: list[NamedTerm]) -> bool:
    return any(x.groups and named.groups and x.groups.name == named.groups.name for x in earlier)


def _forms(spec: Specification, named: NamedTerm, variable: TermPart) -> list[TermPart]:
    """Return the variable, and for numbers that are taken as levels, such as C(week), the trend."""
    name = plain_name(variable.code)
    values = spec.formula.variables.get(name) if spec.formula else None
    if variable.columns.shape[1] == 1 or not variable.is_categorical:
        return [variable]
    if not isinstance(values, pd.Series) or values.dtype.kind not in "iuf":
        return [variable]
    trend = TermPart(quoted(name), zscore(values.to_numpy(float))[:, None], False)
    return [variable] if _has_slope(spec, named, trend) else [variable, trend]


def _is_saturated(named: NamedTerm, variable: TermPart) -> bool:
    """Return whether each group has one site at each level, so that no term can be added."""
    cells = Grouping.by_rows(np.column_stack([named.term.units.codes, variable.columns]))
    return variable.is_categorical and cells.sizes.max() == 1


def _is_between(
    spec: Specification, columns: list[int], named: NamedTerm, variable: TermPart
) -> bool:
    """Return whether, in each group, the tested columns depend on the variable alone."""
    cells = Grouping.by_rows(np.column_stack([named.term.units.codes, variable.columns]))
    tested = spec.exog[:, columns]
    return cells.is_constant((tested / np.abs(tested).max(axis=0)).T)


def _has_slope(spec: Specification, named: NamedTerm, variable: TermPart) -> bool:
    """Return whether each group has its own effect of the variable, as slopes or by level."""
    groups, slopes = named.term.units, [np.ones((len(variable.columns), 1))]
    cells = Grouping.by_rows(np.column_stack([groups.codes, variable.columns]))
    for term in spec.random:
        if term.field is None and term.units.is_constant(groups.codes):
            if groups.is_constant(term.levels):
                slopes.append(term.design[:, _is_free(term)])
            elif (
                variable.is_categorical
                and cells.is_constant(term.levels)
                and term.units.is_constant(cells.codes)
            ):
                return True
    basis = orth(np.hstack(slopes))
    return bool(np.abs(variable.columns - basis @ (basis.T @ variable.columns)).max() < 1e-6)


def _is_free(term: RandomTerm) -> Array:
    """Return which effects count as a slope of each group's own.

    A slope that is uncorrelated with the intercept forces the groups to be most alike where its
    variable is zero. If zero is far from the data, its variance comes out too small to count.
    """
    design = term.design
    has_intercept = term.correlated and np.ptp(design, axis=0).min() == 0
    return has_intercept | (np.abs(design.mean(axis=0)) <= _OFF_CENTRE * design.std(axis=0))


def _true_groups(spec: Specification, named: NamedTerm, variable: TermPart) -> str | None:
    """Return another grouping within which these groups may be numbered, as mice are in cages."""
    own = named.term.units
    for other in spec.dataset.random:
        cells = Grouping.by_rows(np.column_stack([own.codes, other.term.units.codes]))
        is_crossed = len(cells.sizes) > max(len(own.sizes), len(other.term.units.sizes))
        if is_crossed and np.median(cells.sizes) > 1 and cells.is_constant(variable.columns.T):
            return grouping_code(other) if other.groups else None
    return None


def _of_effect(
    spec: Specification,
    what: str,
    variable: TermPart,
    named: NamedTerm,
    evidence: Evidence,
    effects: str = "1",
) -> Fault:
    assert named.groups is not None
    cause = f"The effect of {what!r} differs between the groups of {named.groups.name!r}"
    column, cause = plain_name(variable.code), _shown(cause, evidence)
    if not (variable.is_categorical and spec.formula and column in spec.formula.variables):
        return Fault(cause, named, slope=variable.code)
    outer = _true_groups(spec, named, variable)
    added = f"({effects} | {outer or quoted(column)}:{grouping_code(named)})"
    remark = (
        f"Keep {named.text} if its groups are the same ones at each level of {column!r}. If "
        f"they are only numbered alike, write {added} in its place."
    )
    return Fault(cause, named, added, remark=remark * (outer is None))
