"""The right side of a formula: patsy's design, and R's offset() terms."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pln_cl._formula import dates, r_syntax
from pln_cl._formula.aliasing import Aliasing
from pln_cl._formula.quoting import quoted_names
from pln_cl._utils.messages import listing, suggestion
from pln_cl._utils.typing import Array

# What a formula can use without importing it, in a script, on the command line or after loading.
NAMESPACE: dict[str, Any] = {"np": np, "numpy": np, "pd": pd, "_days": dates.days} | {
    name: getattr(np, name) for name in ("exp", "log", "log10", "log1p", "log2", "sqrt")
}
_BUILTINS = patsy.builtins.__all__


@dataclass(frozen=True, eq=False)
class Term:
    """A term of the design.

    Attributes
    ----------
    columns : list of int
        Those that are fitted. A term that others imply has none.
    levels, coding : list of str
        For a lone categorical factor, its levels and each one's row of all patsy's columns.
    """

    name: str
    columns: list[int]
    factors: list[str] = field(default_factory=list)  # the code of each factor
    levels: list[str] = field(default_factory=list)
    coding: list[list[float]] = field(default_factory=list)


def parse(right: str) -> tuple[list[patsy.Term], list[str]]:
    """Return patsy's terms, and the code inside each ``offset(...)``."""
    r_syntax.check_text(right)
    try:
        parsed = patsy.ModelDesc.from_formula(right).rhs_termlist
    except (patsy.PatsyError, SyntaxError) as error:
        hint = "\nArithmetic goes inside I(), as in I(x**0.5)." if re.search(r"[*/]", right) else ""
        raise ValueError(f"The formula's right side cannot be read: {error}{hint}") from error
    terms, offsets = [], []
    for term in parsed:
        inner = [re.fullmatch(r"offset\s*\((.*)\)", f.code, re.DOTALL) for f in term.factors]
        if not any(inner):
            terms.append(term)
        elif len(inner) == 1 and inner[0]:
            offsets.append(inner[0][1])
        else:
            raise ValueError(f"{term.name()!r} puts an offset in an interaction; add it with +.")
    return terms, offsets


def names_in(codes: Iterable[str]) -> list[str]:
    """Return the variables and functions that pieces of code refer to, ``Q("...")`` included."""
    names = []
    for code in codes:
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError as error:
            raise ValueError(
                f"The formula's term {code!r} cannot be read. Write a name with spaces or other "
                'signs as Q("the name").'
            ) from error
        r_syntax.check_operators(code, tree)
        called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and not (node in called and node.id in _BUILTINS):
                names.append(node.id)
        names += quoted_names(code)
    return list(dict.fromkeys(names))


def factor_codes(terms: list[patsy.Term]) -> list[str]:
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


class Evaluator:
    """Evaluate formula code on some variables, with clear errors."""

    def __init__(
        self, variables: Mapping[str, Any], namespace: Mapping[str, Any], known: Iterable[str] = ()
    ) -> None:
        self._variables, self._known = dict(variables), list(known)
        self._environment = patsy.EvalEnvironment([dict(namespace), NAMESPACE])

    def value(self, code: str) -> Any:
        """Evaluate one expression."""
        environment = self._environment.with_outer_namespace(vars(patsy.builtins))
        try:
            with np.errstate(all="ignore"):
                return environment.eval(code.strip(), inner_namespace=self._variables)
        except Exception as error:
            raise self._explain(code, error) from error

    def design_info(self, terms: list[patsy.Term]) -> patsy.DesignInfo:
        """Learn the design: factor levels, and what scale() and splines remember."""
        try:
            with np.errstate(all="ignore"):
                data = [self._variables]
                infos = patsy.design_matrix_builders([terms], lambda: iter(data), self._environment)
                return infos[0]
        except patsy.PatsyError as error:
            explained = self._unknown_level(terms, error) or self._explain(_origin(error), error)
            raise explained from error

    def matrix(self, info: patsy.DesignInfo, sites: pd.Index) -> pd.DataFrame:
        """Build a design's matrix, with NaN in the rows that have a missing value."""
        matrix = np.full((len(sites), len(info.column_names)), np.nan)
        # patsy checks every term against the rows of this one, and names the term that differs.
        rows = patsy.dmatrix("0 + _sites", {"_sites": np.zeros(len(sites))}).design_info
        data = self._variables | {"_sites": pd.Series(np.zeros(len(sites)))}
        try:
            with np.errstate(all="ignore"):
                _, built = patsy.build_design_matrices([rows, info], data, return_type="dataframe")
        except patsy.PatsyError as error:
            raise self._explain(_origin(error), error) from error
        matrix[built.index] = built.to_numpy()
        return pd.DataFrame(matrix, sites, info.column_names)

    def _unknown_level(self, terms: list[patsy.Term], error: patsy.PatsyError) -> ValueError | None:
        """Explain a reference level that the data lack. patsy does not say in which term it is."""
        if not re.search(r"specified level .* (not found|out of range)", error.message):
            return None
        for code in factor_codes(terms):
            box = self.value(code)
            if getattr(box, "contrast", None) is None or isinstance(box.contrast, type):
                continue
            levels = list(pd.Categorical(box.data).categories if box.levels is None else box.levels)
            try:
                patsy.contrasts.code_contrast_matrix(False, levels, box.contrast)
            except patsy.PatsyError:
                wanted = getattr(box.contrast, "reference", getattr(box.contrast, "omit", None))
                return ValueError(
                    f"The formula's term {code!r} names the level {wanted!r}, but its levels are "
                    f"{listing(levels, 12)}.{suggestion(wanted, levels)}"
                )
        return None

    def _explain(self, code: str, error: BaseException) -> ValueError:
        cause = error.__cause__ or error
        message = getattr(cause, "message", str(cause))
        if isinstance(cause, NameError):
            name = "".join(re.findall(r"'(.*)'", message)[:1])
            hint = r_syntax.advice_on_name(name, code, self._known)
            return ValueError(f"The formula uses {name!r}, which is not in the data.{hint}")
        if level := re.search(r"with value (.*) does not match.*\(expected: (.*)\)", message):
            value = re.sub(r"^np\.\w+\((.*)\)$", r"\1", level[1])
            return ValueError(
                f"{code!r} has the level {value}, which the model was not fitted on. Use one of "
                f"{level[2]}."
            )
        if "outside the outermost knots" in message:
            message = "some values lie outside the spline's range. Give bs() wider bounds."
        elif "cannot widen a non-numeric type" in message:
            message = (
                "it needs numbers, and is given text or dates. For a date's number of days, write "
                "pd.to_datetime(x).map(pd.Timestamp.toordinal)."
            )
        elif "'Series' object is not callable" in message:
            message = "a column has the name of a function that it calls. Rename the column."
        return ValueError(f"The formula's term {code!r} cannot be evaluated: {message}")


def _origin(error: patsy.PatsyError) -> str:
    return error.origin.relevant_code() if error.origin else "the right side"


def plain(value: Any) -> Any:
    """Return a variable in types that patsy knows, with its rows numbered from zero."""
    if isinstance(value, pd.DataFrame):
        return widened(value).reset_index(drop=True)
    if np.ndim(value) != 1:
        return widened(np.asarray(value))
    series = widened(pd.Series(value)).reset_index(drop=True)
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories()
    if series.dtype == object:
        series = series.where(series.notna(), np.nan).infer_objects()
        if pd.api.types.infer_dtype(series) == "decimal":  # as databases give numbers
            series = series.astype(float)
    if isinstance(series.dtype, np.dtype) and series.dtype != object:
        return widened(series)
    if series.dtype.kind in "iub" and series.notna().all():
        return series.astype(bool if series.dtype.kind == "b" else "int64")
    if series.dtype.kind in "iuf":
        return pd.Series(series.to_numpy(dtype=float, na_value=np.nan))
    return series if series.dtype.kind == "M" else series.astype(object).where(series.notna(), None)


def widened(value: Any) -> Any:
    """Return narrow numbers in 64 bits. In its own type, 200**2 is -25536 as int16."""

    def wider(dtype: Any) -> Any:
        kind, size = dtype.kind, getattr(dtype, "itemsize", 8)
        if isinstance(dtype, pd.SparseDtype):
            return wider(dtype.subtype)
        if kind in "iu" and size < 8:
            return "int64" if isinstance(dtype, np.dtype) else "Int64"
        return "float64" if kind == "f" and size < 4 else dtype

    if isinstance(value, pd.DataFrame):
        types = {dtype: wider(dtype) for dtype in set(value.dtypes)}
        if len(types) == 1:
            return value.astype(*types.values())
        return value.astype({k: types[t] for k, t in value.dtypes.items() if types[t] != t})
    return value.astype(wider(value.dtype)) if isinstance(value, pd.Series | np.ndarray) else value


def column_owners(info: patsy.DesignInfo) -> Array:
    """Return the place of each column's term."""
    sizes = [columns.stop - columns.start for columns in info.term_slices.values()]
    return np.repeat(np.arange(len(sizes)), sizes)


def describe_terms(info: patsy.DesignInfo, aliasing: Aliasing) -> list[Term]:
    """Return what tests need to know of each term, as plain data."""
    terms, owners = [], np.delete(column_owners(info), aliasing.dropped)
    for place, term in enumerate(info.terms):
        levels, coding = [], []
        if len(term.factors) == 1 and info.factor_infos[term.factors[0]].type == "categorical":
            levels = [str(level) for level in info.factor_infos[term.factors[0]].categories]
            coding = info.term_codings[term][0].contrast_matrices[term.factors[0]].matrix.tolist()
        places = np.flatnonzero(owners == place).tolist()
        terms.append(Term(term.name(), places, factor_codes([term]), levels, coding))
    return terms
