"""The tests that a report writes and shows."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.cost import MAX_SPECIES
from pln_cl._formula.grid import ReferenceGrid
from pln_cl._records import Fit, Specification
from pln_cl._report.images import Images
from pln_cl._report.plan import Comparisons, curves
from pln_cl._report.sizes import sizes
from pln_cl._results.covariance import estimate_tables
from pln_cl._results.joint import term_tests
from pln_cl._results.joint.outcomes import TERM_COLUMNS
from pln_cl._results.joint.permutation_test import permutation_test
from pln_cl._results.pairs import pair_tests
from pln_cl._results.species.contrasts import Contrast, oriented, questions
from pln_cl._results.species.hypotheses import Average, Hypothesis, hypotheses
from pln_cl._results.species.optima import species_optima
from pln_cl._results.species.species_tests import each, tests_of, tests_table
from pln_cl._utils.messages import warn
from pln_cl.exceptions import LeftOutWarning, PartialTestWarning

N_PERMUTATIONS = 999


def has_pair_tests(spec: Specification) -> bool:
    """Return whether to test the pairs: if that is quick, or if the slower joint fit is made."""
    return pair_tests.is_quick(spec) or (spec.layout.has_pairs and len(spec.species) > 1)


@dataclass(frozen=True, eq=False)
class Findings:
    """A fit's tests, at one level and with one adjustment. The fit keeps what is computed."""

    fit: Fit
    plan: list[Comparisons]
    alpha: float
    adjust: str | None
    formula: str = ""  # as it is shown
    images: Images = field(default_factory=Images)
    _sizes: dict[Any, pd.DataFrame] = field(default_factory=dict)  # shared with a relabelled copy

    @cached_property
    def grid(self) -> ReferenceGrid:
        return self.fit.spec.grid({}, anywhere=True)

    @cached_property
    def questions(self) -> list[Hypothesis]:
        return self._oriented(questions(self.fit.spec))

    def _oriented(self, asked: list[Hypothesis]) -> list[Hypothesis]:
        return [oriented(x, (c for own in self.plan for c in own.contrasts)) for x in asked]

    @property
    def _in_files(self) -> list[Hypothesis]:
        """The default tests, and those of whole curves. Averages are among the contrasts."""
        more = (question for question in self.questions if not isinstance(question, Average))
        return [*self._oriented(hypotheses(self.fit.spec, None)), *more]

    def of(self, hypothesis: Hypothesis) -> pd.DataFrame:
        return tests_of(self.fit, hypothesis, self.alpha, self.adjust)

    def sizes(self, contrast: Contrast) -> pd.DataFrame:
        if contrast not in self._sizes:
            tests = self.of(contrast)
            self._sizes[contrast] = sizes(self.fit, self.grid, contrast, tests, self.alpha)
        return self._sizes[contrast].set_axis(self.fit.spec.species)

    def prepare(self, wanted: Sequence[Hypothesis], description: str = "testing") -> None:
        """Compute some hypotheses' tests and sizes side by side."""

        def work(x: Hypothesis) -> pd.DataFrame:
            return self.sizes(x) if isinstance(x, Contrast) else self.of(x)

        each(self.fit, wanted, work, description)

    def species(self) -> pd.DataFrame:
        """Return ``species_tests``' table, and the tests of a variable's terms together."""
        wanted = {h.name: h for h in self._in_files}
        return tests_table(self.fit, list(wanted.values()), self.alpha, self.adjust, "term")

    def contrasts(self) -> pd.DataFrame:
        """Return rows (term, contrast, species), with each effect's direction and size."""
        tables = {}
        for own in self.plan:
            wanted = own.contrasts
            with warnings.catch_warnings():
                if wanted[0].key in {hypothesis.key for hypothesis in self._in_files}:
                    warnings.simplefilter("ignore")  # the term is the same test, and has warned
                table = tests_table(self.fit, wanted, self.alpha, self.adjust, "contrast")
            sides = np.repeat(
                [one.directions for one in wanted],
                len(self.fit.spec.species),
                0,
            )
            coef = table["coef"].to_numpy()
            logs = table[["coef", "lower", "upper"]].to_numpy().T
            folds = np.exp(np.where(logs > 700, np.inf, logs))
            tables[own.name] = table.assign(
                fold_change=folds[0],
                fold_lower=folds[1],
                fold_upper=folds[2],
                direction=np.select([coef > 0, coef < 0], list(sides.T), ""),
            )
            more = pd.concat(map(self.sizes, wanted)).set_axis(table.index)
            logs = more.columns.intersection(["size", "size_lower", "size_upper"])
            more[logs] = np.exp(more[logs].clip(upper=700))
            tables[own.name] = pd.concat([tables[own.name], more], axis=1)
        return pd.concat(tables, names=["term"])

    def shaping(self, name: str) -> str | None:
        """Return the first factor that shapes the curve along a number."""
        return next((x for x in self.grid.partners(name) if self.grid.variables[x].levels), None)

    @cached_property
    def optima(self) -> dict[str, pd.DataFrame]:
        """For each curve, rows (by, species). ``by`` is empty unless a factor shapes the curve."""
        found = {}
        for x in curves(self.grid):
            by = self.shaping(x.name)
            try:
                table = species_optima(self.fit, self.grid, x.name, by, self.alpha)
            except ValueError as error:  # the other results are still worth having
                warn(f"Left out the optima along {x.name!r}: {error}", LeftOutWarning, [x.name])
            else:
                found[x.name] = table if by else pd.concat({"": table}, names=["by"])
        return found

    @property
    def has_pairs(self) -> bool:
        return has_pair_tests(self.fit.spec)

    def pairs(self) -> pd.DataFrame:
        return pair_tests.pair_tests(self.fit, None, self.alpha, self.adjust)

    def coefficients(self, intercept: bool) -> pd.DataFrame:
        """Return ``coef_table``, adjusted over the species within each column."""
        table = estimate_tables.coef_table(self.fit, self.alpha, None, intercept)
        by_column = table["pvalue"].groupby("term", sort=False)
        return table.assign(
            pvalue_adj=by_column.transform(estimate_tables.adjusted, self.adjust, self.alpha)
        )

    def terms(self) -> pd.DataFrame:
        """Return ``wald_test_terms``' table, and the permutation test of each question."""
        names = [hypothesis.name for hypothesis in self._in_files]
        table = pd.DataFrame(np.nan, [], list(TERM_COLUMNS))
        with warnings.catch_warnings():  # these cast no doubt on the tests that the report shows
            warnings.simplefilter("ignore", PartialTestWarning)
            if len(self.fit.spec.species) <= MAX_SPECIES:
                table = term_tests.wald_test_terms(self.fit, None, False, None, None).table
            pvalues = {name: self._permutation_pvalue(name) for name in dict.fromkeys(names)}
        table = table.reindex(list(dict.fromkeys([*table.index, *names]))).rename_axis("term")
        return table.assign(pvalue_permutation=pd.Series(pvalues, dtype=float))

    def _permutation_pvalue(self, term: str) -> float:
        try:
            return permutation_test(
                self.fit, term, N_PERMUTATIONS, None, self.fit.options.seed
            ).pvalue
        except ValueError as error:  # the other results are still worth having
            warn(str(error), LeftOutWarning, [term])
            return np.nan
