"""Notice random terms that are too simple for the term being tested, and say what to write."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.linalg import khatri_rao, orth
from scipy.stats import zscore

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.mixed.terms import RandomTerm
from pln_cl._formula.quoting import plain_name, quoted, unquoted
from pln_cl._formula.responses import split_formula, split_outside
from pln_cl._inference.diagnostics.varying_effects import Evidence, varying_effect
from pln_cl._inference.species.term_fits import TermFits
from pln_cl._inputs.random_terms import NamedTerm
from pln_cl._records import Specification
from pln_cl._results.lookup import TermPart, term_of, variables_of
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._utils.typing import Array
from pln_cl.exceptions import PLNWarning, RandomTermsWarning

_OFF_CENTRE = 0.5  # standard deviations


def missing_terms(spec: Specification, fits: TermFits, hypothesis: Hypothesis) -> list[PLNWarning]:
    """Return a warning for each of a term's variables whose effect differs between groups."""
    name, term = hypothesis.name, term_of(spec, hypothesis.columns[0])
    columns = [column for column in hypothesis.columns if column in term.columns]
    found, variables = [], variables_of(spec, columns)
    by_size = sorted(spec.dataset.random, key=lambda x: (x.is_field, x.term.n_levels))
    groupings = [x for k, x in enumerate(by_size) if x.groups and not _repeats(x, by_size[:k])]
    groupings.sort(key=lambda named: len(named.term.units.sizes))
    for variable in variables:
        for named in groupings:
            if not _has_slope(spec, named, variable):
                evidence = None
                forms = _forms(spec, named, variable)
                for form in (x for x in forms if not _is_saturated(named, x)):
                    if evidence := varying_effect(fits, named.term.units, form.columns):
                        found.append(_message(spec, name, form, named, evidence))
                        break
                if evidence:
                    break
            elif _is_between(spec, columns, named, variable):
                break  # finer groups' slopes only add to these groups' own, on which the test rests
    texts = found or _in_the_product(spec, fits, name, variables, groupings)
    return [RandomTermsWarning(text, [name]) for text in texts]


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


def _in_the_product(
    spec: Specification,
    fits: TermFits,
    name: str,
    variables: list[TermPart],
    groupings: list[NamedTerm],
) -> list[str]:
    """Notice subjects that are numbered alike in each arm, and differ only in their slopes."""
    arms = [variable for variable in variables if variable.is_categorical]
    if len(variables) != 2 or len(arms) != 1:
        return []
    product = khatri_rao(*(variable.columns.T for variable in variables)).T
    for named in groupings:
        units, (arm,) = named.term.units, arms
        if named.is_field or any(units.is_constant(x.columns.T) for x in variables):
            continue
        cells = Grouping.by_rows(np.column_stack([units.codes, arm.columns]))
        is_there = any(
            x.design.shape[1] > 1 and x.units.is_constant(cells.codes) for x in spec.random
        )
        if not is_there and (evidence := varying_effect(fits, units, product)):
            (slope,) = (variable.code for variable in variables if variable is not arm)
            return [_message(spec, name, arm, named, evidence, f"1 + {slope}")]
    return []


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
            return _grouping_code(other) if other.groups else None
    return None


def _grouping_code(named: NamedTerm) -> str:
    assert named.groups is not None
    return ":".join(map(quoted, named.groups.columns or [named.groups.name]))


def _message(
    spec: Specification,
    tested: str,
    variable: TermPart,
    named: NamedTerm,
    evidence: Evidence,
    effects: str = "1",
) -> str:
    assert named.groups is not None
    texts, grouping = [term.text for term in spec.dataset.random], _grouping_code(named)
    column, advice = plain_name(variable.code), ""
    if variable.is_categorical and spec.formula and column in spec.formula.variables:
        outer = _true_groups(spec, named, variable)
        texts.append(added := f"({effects} | {outer or quoted(column)}:{grouping})")
        advice = (
            f"Keep {named.text} if its groups are the same ones at each level of {column!r}. If "
            f"they are only numbered alike, write {added} in its place."
        ) * (outer is None)
    elif named.is_field:
        texts.append(f"(1 + {variable.code} | {grouping})")
    else:
        same = [t for t in spec.dataset.random if not t.is_field and t.name == named.name]
        pieces = [x.strip() for t in same for x in split_outside(t.code, "+")]
        slopes = dict.fromkeys(x for x in [*pieces, variable.code] if x not in ("0", "1"))
        texts = [text for text in texts if text not in {term.text for term in same}]
        texts.append(f"(1 + {' + '.join(slopes)} | {grouping})")
    if spec.formula is None or named.groups.name not in unquoted(spec.formula.text).replace(
        "/", ":"
    ):
        advice += " Then leave out the argument groups." * (len(spec.dataset.random) == 1)
    start = "counts ~ ..."
    if spec.formula is not None:
        start = f"{split_formula(spec.formula.text)[0]} ~ {' '.join(spec.formula.right.split())}"
    what = repr(column) if effects == "1" else repr(tested)
    return (
        f"The random terms are too simple to test {tested!r}, so its p-values are too small. The "
        f"effect of {what} differs between the groups of {named.groups.name!r}: "
        f"{evidence.n_showing} of the {evidence.n_examined} commonest species show that, where "
        "chance would give one in twenty. Write: "
        f"{' + '.join([start, *texts])}" + (f"\n{advice.strip()}" if advice else "")
    )
