"""What a model keeps of its formula, to build the same design on new data."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pln_cl._formula.aliasing import Aliasing
from pln_cl._formula.design import (
    NAMESPACE,
    Evaluator,
    Term,
    column_owners,
    describe_terms,
    factor_codes,
    names_in,
    parse,
    plain,
)
from pln_cl._formula.grid import ReferenceGrid
from pln_cl._formula.numeric import compared_gaps, input_gaps, without_overflow
from pln_cl._formula.random_terms import RightSide, split_random
from pln_cl._formula.responses import split_formula
from pln_cl._inputs.frames import is_labelled
from pln_cl._utils.messages import listing, show
from pln_cl._utils.typing import Array


@dataclass(eq=False)
class FittedDesign:
    """A formula, and the data that its design was learnt from.

    patsy's own record cannot be pickled or saved. It is rebuilt from the training variables, and
    only when new data needs it, because that runs the formula's code.

    Attributes
    ----------
    variables : dict
        The covariates that the fixed and the random terms use, at the fitted sites.
    keywords : dict
        ``offset`` and ``exposure``, if given, each with its column's name or None.
    own_functions : list of str
        Which of ``spatial`` and ``temporal`` are functions of the user's, and so no random terms.
    grid : ReferenceGrid, optional
        Once it has been built. Fits that were saved before format 6 lack it.
    """

    text: str
    variables: dict[str, Any]
    namespace: dict[str, Any]  # the other things that the formula uses from the caller's scope
    offset_variables: list[str]  # the variables that the ``offset(...)`` terms use
    keywords: dict[str, str | None]
    own_functions: list[str]
    info: patsy.DesignInfo | None = None
    grid: ReferenceGrid | None = None
    aliasing: Aliasing = field(default_factory=Aliasing)

    @property
    def right(self) -> str:
        """The right side, without any random terms."""
        return self._split.fixed

    @property
    def _split(self) -> RightSide:
        return split_random(split_formula(self.text)[1], self.own_functions)

    def of_random_term(self, code: str) -> FittedDesign:
        """Return the design whose right side is a random term's ``code``."""
        return replace(self, text=f"counts ~ {code}", info=None, grid=None, aliasing=Aliasing())

    @property
    def offsets(self) -> list[str]:
        """The code of each ``offset(...)`` term."""
        return parse(self.right)[1]

    def __getstate__(self) -> dict[str, Any]:
        portable = {name: value for name, value in self.namespace.items() if _can_pickle(value)}
        grid = self.known_grid()
        return vars(self) | {
            "info": None,
            "namespace": portable,
            "grid": grid and grid.without_code(),
        }

    def known_grid(self) -> ReferenceGrid | None:
        """Return the grid, unless that needs code which has not yet been run."""
        if self.grid is None and self.info is not None:
            self.grid = ReferenceGrid.of_formula(self.info, self.variables, self.aliasing)
        return self.grid

    def design_info(self, fitted: pd.DataFrame, scope: Mapping[str, Any]) -> patsy.DesignInfo:
        """Return patsy's record. ``scope`` supplies functions that were not saved."""
        if self.info is None:
            self.info, self.grid = self._rebuild(fitted, scope), None
        return self.info

    def transform(
        self, data: Any, sites: pd.Index, fitted: pd.DataFrame, scope: Mapping[str, Any]
    ) -> pd.DataFrame:
        """Return all of patsy's columns for new data."""
        needed = [n for n in names_in(factor_codes(parse(self.right)[0])) if n in self.variables]
        absent = [name for name in needed if name not in data]
        if absent:
            raise ValueError(f"The new data lacks {listing(absent)}, which the formula needs.")
        variables = {name: self._like_training(name, data[name]) for name in needed}
        codes = factor_codes(self.design_info(fitted, scope).terms)
        functions = self.functions(names_in(codes), scope)
        variables = without_overflow(variables, codes, functions)
        # A comparison with NaN is False, so such a row would pass for complete.
        gaps = input_gaps(variables, codes, len(sites))
        for code in codes:
            gaps |= compared_gaps(Evaluator(variables, functions), code, len(sites))
        exog = self._coded_as_fitted(variables, sites, fitted)
        exog.iloc[gaps] = np.nan
        return exog

    def _coded_as_fitted(
        self, variables: dict[str, Any], sites: pd.Index, fitted: pd.DataFrame
    ) -> pd.DataFrame:
        alone = Evaluator(variables, {}).matrix(self.info, sites)
        if self._is_as_fitted(alone, fitted):
            return alone
        # patsy remembers what scale() saw, but not x.mean(). So evaluate the new rows together with
        # the fitted ones: if those keep their values, the new rows are coded as in the fit.
        both = {name: _stacked(self.variables[name], value) for name, value in variables.items()}
        together = Evaluator(both, {}).matrix(self.info, pd.RangeIndex(len(fitted) + len(sites)))
        changed = fitted.columns[~_same(self.aliasing.fitted(together.iloc[: len(fitted)]), fitted)]
        if len(changed):
            raise ValueError(
                f"New data cannot be coded as in the fit, because {listing(changed)} would be "
                "computed again from all its rows. Use center() or scale(), which remember the "
                "fitted data, or compute the column yourself; then fit again."
            )
        return together.iloc[len(fitted) :].set_axis(sites).copy()

    def _is_as_fitted(self, exog: pd.DataFrame, fitted: pd.DataFrame) -> bool:
        exog = self.aliasing.fitted(exog)
        return exog.shape == fitted.shape and bool(_same(exog, fitted).all())

    def restricted(
        self, names: Sequence[str], sites: pd.Index, add_intercept: bool = False
    ) -> tuple[FittedDesign, pd.DataFrame, list[Term]]:
        """Return the formula with only some terms, its fitted matrix, and its terms."""
        terms, offsets = parse(self.right)
        terms = [term for term in terms if not term.factors or term.name() in names]
        terms = [patsy.INTERCEPT] * add_intercept + terms
        pieces = [term.name() for term in terms if term.factors] + [f"offset({c})" for c in offsets]
        pieces = pieces if patsy.INTERCEPT in terms else ["0", *pieces]
        pieces += [term.text for term in self._split.random]
        formula = f"{split_formula(self.text)[0]} ~ {' + '.join(pieces) or '1'}"
        used = names_in(factor_codes(terms))
        keeps_all = bool(self._split.random)
        variables = {name: x for name, x in self.variables.items() if keeps_all or name in used}
        evaluator = Evaluator(variables, self.namespace)
        info = evaluator.design_info(terms)
        exog = evaluator.matrix(info, sites)
        aliasing = Aliasing.of(exog.to_numpy(), column_owners(info))
        aliasing = replace(aliasing, note=self.aliasing.note * bool(aliasing))
        design = replace(
            self, text=formula, variables=variables, info=info, grid=None, aliasing=aliasing
        )
        return design, aliasing.fitted(exog), describe_terms(info, aliasing)

    def functions(self, names: list[str], scope: Mapping[str, Any]) -> dict[str, Any]:
        """Return the namespace, completed from ``scope`` with what could not be saved."""
        return {n: scope[n] for n in names if n in scope and n not in NAMESPACE} | self.namespace

    def _like_training(self, name: str, value: Any) -> Any:
        trained, value = self.variables[name], plain(value)
        if not isinstance(value, pd.Series) or not isinstance(trained, pd.Series):
            return value
        if isinstance(value.dtype, pd.CategoricalDtype):
            # patsy refuses a Categorical whose categories are not exactly the training ones.
            value = plain(value.astype(object))
        if trained.dtype.kind in "iuf" and value.dtype.kind not in "iuf" and value.notna().any():
            raise TypeError(
                f"{name!r} was numeric in the fit, but the new data has "
                f"{show(value.dropna().iloc[0])}. Give numbers."
            )
        if trained.dtype.kind in "iu" and value.dtype.kind == "i":
            # An older file may hold narrow integers, whose logs numpy takes in single precision.
            narrow = value.astype(trained.dtype)
            return narrow if (narrow == value).all() else value
        return value

    def _rebuild(self, fitted: pd.DataFrame, scope: Mapping[str, Any]) -> patsy.DesignInfo:
        terms, _ = parse(self.right)
        evaluator = Evaluator(self.variables, self.functions(names_in(factor_codes(terms)), scope))
        try:
            info = evaluator.design_info(terms)
        except ValueError as error:
            raise ValueError(
                f"{error} If it is a function of your own, define it before you predict."
            ) from error
        if not self._is_as_fitted(evaluator.matrix(info, fitted.index), fitted):
            raise ValueError(
                f"The formula {self.right!r} no longer gives the design that was fitted. A "
                "function or constant that it uses has changed; restore it, or fit again."
            )
        return info


def _same(one: pd.DataFrame, other: pd.DataFrame) -> Array:
    """Return whether each column agrees, up to rounding."""
    return np.isclose(one.to_numpy(), other.to_numpy(), rtol=1e-9, atol=1e-12).all(axis=0)


def _stacked(fitted: Any, new: Any) -> Any:
    if is_labelled(fitted) and is_labelled(new):
        if isinstance(getattr(fitted, "dtype", None), pd.CategoricalDtype):
            new = new.astype(fitted.dtype) if new.dropna().isin(fitted).all() else new
        return pd.concat([fitted, new], ignore_index=True)
    return np.concatenate([fitted, new])


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return getattr(value, "__module__", None) != "__main__"
