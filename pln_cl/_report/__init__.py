"""A folder of results: tables, the saved fit, and a report for a reader who knows no statistics."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from patsy import EvalEnvironment

from pln_cl._model import PLN
from pln_cl._report.findings import Findings
from pln_cl._report.folder import Folder
from pln_cl._report.naming import relabelled
from pln_cl._report.output import ALWAYS_WRITTEN, file_names, write_results
from pln_cl._report.plan import Wishes, plan_comparisons
from pln_cl._results.covariance.estimate_tables import check_adjustment
from pln_cl._results.diagnostics.reads import doubts_about_the_table
from pln_cl._results.display.render import Summary
from pln_cl._results.display.summary import summarise
from pln_cl._results.results import PLNResults
from pln_cl._results.species.species_tests import warn_if_long
from pln_cl._utils.messages import emit
from pln_cl._utils.progress import progress
from pln_cl.exceptions import DesignWarning, PLNWarning, RandomTermsWarning


class Report:
    """The files that ``pln-cl fit`` writes: ``report.html``, CSV tables and the saved fit.

    It replaces and removes only files that an earlier report wrote.

    Parameters
    ----------
    folder : str or path
    reference : mapping, optional
        The level to compare the others with, by variable: ``{"arm": "placebo"}``.
    compare : str, list or mapping, optional
        One or several of `PLNResults.species_contrasts`' ways to compare levels; or those by
        variable, with the key None for all the others: ``{"month": ["trend", "successive"]}``.
        Without a variable, "trend" and "successive" go to the factors whose levels have an order.
    pairwise : bool
        The same as ``compare="pairwise"``.
    alpha, adjust
        As in `PLNResults.species_tests`.
    intercept : bool
        Whether ``coefficients.csv`` has the intercepts.
    inputs : list of paths
        Files that must be kept even if an earlier report wrote them, because they are being read.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        *,
        reference: Mapping[str, Any] | None = None,
        compare: Any = None,
        pairwise: bool = False,
        alpha: float = 0.05,
        adjust: str | None = "fdr_bh",
        intercept: bool = True,
        inputs: Iterable[str | os.PathLike[str]] = (),
    ) -> None:
        check_adjustment(adjust, alpha)
        self._folder = Folder.of(Path(folder), map(Path, inputs))
        self._folder.check(ALWAYS_WRITTEN)
        self._wishes, self._level = Wishes.of(reference, compare, pairwise), (alpha, adjust)
        self._intercept = intercept

    def check(self, model: PLN) -> None:
        """Raise, before a long fit, the errors that `write` would raise after it."""
        spec = model._spec
        self._folder.check(file_names(spec, plan_comparisons(spec, self._wishes)))

    def write(
        self,
        results: PLNResults,
        *,
        names: Mapping[Any, str] | None = None,
        methods: str = "",
        formula: str | None = None,
        warned: Iterable[Warning] = (),
    ) -> Summary:
        """Run the tests and write the files. None is replaced until all are complete.

        Parameters
        ----------
        results : PLNResults
        names : mapping or Series, optional
            A name to show beside each species' identifier, such as its genus.
        methods : str
            Sentences on where the data came from, to start the report's Methods.
        formula : str, optional
            The formula to show, if it is not the model's own text.
        warned : list of warnings
            Those from reading the data and building the model, for the top of the report.

        Returns
        -------
        Summary
            With the names, and with the report's ``alpha`` and ``adjust``.
        """
        if not isinstance(results, PLNResults):
            raise TypeError("write takes a fit, as model.fit() returns it.")
        fit, earlier = results._fit, [getattr(x, "message", x) for x in warned]
        fit.spec.grid(EvalEnvironment.capture(1).namespace, anywhere=True)  # finds any functions
        formula = formula or (fit.spec.formula.text if fit.spec.formula else "")
        shown = {} if names is None else {k: v for k, v in names.items() if isinstance(v, str)}
        earlier += doubts_about_the_table(fit.spec)
        earlier += [DesignWarning(fit.spec.aliasing.note)] * bool(fit.spec.aliasing)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PLNWarning)
            plan = plan_comparisons(fit.spec, self._wishes)
            findings = Findings(fit, plan, *self._level, formula)
        unplanned = [x.message for x in caught]
        tested = [*findings.questions, *(x for own in plan for x in own.contrasts)]
        warn_if_long(fit, tested, 2.5)  # with their parts, tables and figures
        with (
            warnings.catch_warnings(record=True) as caught,
            progress("report", None, fit.options.inner_disp),
        ):
            warnings.simplefilter("always", PLNWarning)

            def raised() -> list[Any]:
                found = [*unplanned, *(x.message for x in caught)]
                # Each table warns of the random terms, with the same causes and the same formula.
                again = [x for x in found if isinstance(x, RandomTermsWarning)][1:]
                return [*earlier, *(x for x in found if x not in again)]

            write_results(self._folder, findings, shown, self._intercept, methods, raised)
        for warning in {str(x): x for x in raised()[len(earlier) :]}.values():
            emit(warning)
        return summarise(
            relabelled(fit, shown), findings.alpha, None, None, findings.adjust, findings.questions
        )
