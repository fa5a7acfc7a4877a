"""Notice random terms that are too simple for the term being tested, and say what to write."""

from __future__ import annotations

import numpy as np
from scipy.linalg import orth

from pln_cl._estimation.grouping import Grouping
from pln_cl._formula.quoting import quoted, unquoted
from pln_cl._formula.responses import split_formula, split_outside
from pln_cl._inference.hypothesis.term_fits import TermFits
from pln_cl._inference.hypothesis.varying_effects import Evidence, varying_effect
from pln_cl._inputs.random_terms import NamedTerm
from pln_cl._records import Specification
from pln_cl._results.lookup import Variable, variables_of


def missing_terms(spec: Specification, fits: TermFits, name: str, columns: list[int]) -> list[str]:
    """Return a warning for each of a term's variables whose effect differs between groups."""
    found = []
    by_size = sorted(spec.dataset.random, key=lambda named: named.term.n_levels)
    groupings = {named.groups.name: named for named in by_size if named.groups}
    for variable in variables_of(spec, columns):
        for named in groupings.values():
            if not _has_slope(spec, named, variable):
                if evidence := varying_effect(fits, named.term.units, variable.columns):
                    found.append(_message(spec, name, variable, named, evidence))
                    break
            elif _is_between(spec, columns, named, variable):
                break  # finer groups' slopes only add to these groups' own, on which the test rests
    return found


def _is_between(
    spec: Specification, columns: list[int], named: NamedTerm, variable: Variable
) -> bool:
    """Return whether, in each group, the tested columns depend on the variable alone."""
    cells, tested = (
        Grouping.by_rows(np.column_stack([named.term.units.codes, variable.columns])),
        spec.exog[:, columns],
    )
    return cells.is_constant((tested / np.abs(tested).max(axis=0)).T)


def _has_slope(spec: Specification, named: NamedTerm, variable: Variable) -> bool:
    """Return whether each group has its own effect of the variable, as slopes or by level."""
    groups, slopes = named.term.units, [np.ones((len(variable.columns), 1))]
    cells = Grouping.by_rows(np.column_stack([groups.codes, variable.columns]))
    for term in spec.random:
        if term.field is None and term.units.is_constant(groups.codes):
            if groups.is_constant(term.levels):
                slopes.append(term.design)
            elif (
                variable.is_categorical
                and cells.is_constant(term.levels)
                and term.units.is_constant(cells.codes)
            ):
                return True
    basis = orth(np.hstack(slopes))
    return bool(np.abs(variable.columns - basis @ (basis.T @ variable.columns)).max() < 1e-6)


def _column(variable: Variable) -> str:
    """Return the data's column behind ``C(Q("day"), Sum)`` and the like."""
    code = variable.code
    return unquoted(split_outside(code[2:-1], ",")[0].strip() if code.startswith("C(") else code)


def _message(
    spec: Specification,
    tested: str,
    variable: Variable,
    named: NamedTerm,
    evidence: Evidence,
) -> str:
    assert named.groups is not None
    columns, texts = (
        named.groups.columns or [named.groups.name],
        [t.text for t in spec.dataset.random],
    )
    grouping, column = ":".join(map(quoted, columns)), _column(variable)
    if variable.is_categorical and spec.formula and column in spec.formula.variables:
        added = f"(1 | {quoted(column)}:{grouping})"
        advice = (
            f" If the groups are only numbered alike at each level of {column!r}, and are not the "
            f"same ones, write {added} in place of {named.text}."
        )
        texts.append(added)
    elif named.is_field:
        advice, texts = "", [*texts, f"(1 + {variable.code} | {grouping})"]
    else:
        advice, bar = "", "|" if named.correlated else "||"
        texts[texts.index(named.text)] = f"({named.code} + {variable.code} {bar} {grouping})"
    start = "counts ~ ..."
    if spec.formula is not None:
        start = f"{split_formula(spec.formula.text)[0]} ~ {' '.join(spec.formula.right.split())}"
    return (
        f"The random terms are too simple to test {tested!r}, so its p-values are too small. The "
        f"effect of {column!r} differs between the groups of {named.groups.name!r}: "
        f"{evidence.n_showing} of the {evidence.n_examined} commonest species show that, where "
        "chance would give one in twenty. Write: "
        f"{' + '.join([start, *texts])}" + (f"\n{advice.strip()}" if advice else "")
    )
