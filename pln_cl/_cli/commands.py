"""Run a command. An error is one message, and leaves earlier output as it was."""

from __future__ import annotations

import io
import sys
import warnings
from argparse import Namespace
from typing import Any

from patsy import EvalEnvironment

import pln_cl
from pln_cl._cli.planning import power
from pln_cl._cli.preparing import prepare
from pln_cl._cli.provenance import provenance
from pln_cl._cli.reading import input_paths, read_files
from pln_cl._utils.progress import clear_line, progress
from pln_cl.exceptions import PLNWarning


def run(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    raised: dict[str, Any] = {}

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, DeprecationWarning | PendingDeprecationWarning):
            return  # these concern the libraries' code, and not the results
        if str(message) not in raised:
            raised[str(message)] = message
            clear_line()
            print(f"pln-cl: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        # What is left out must reach the report, whatever PYTHONWARNINGS says.
        warnings.simplefilter("always", PLNWarning)
        try:
            commands = {
                "demo": _demo,
                "fit": lambda: _fit(arguments, raised),
                "power": lambda: power(arguments),
            }
            print(commands[arguments.command](), flush=True)
        except BrokenPipeError:  # the reader has seen enough, and the files are written
            sys.stdout = io.StringIO()
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            print(f"pln-cl: error: {_explain(error)}", file=sys.stderr)
            return 1
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) or type(error).__name__


def _demo() -> str:
    formula = "f_OTU_1:f_OTU_6 + E_alphitoides ~ scale(distTOground) + orientation"
    oaks = pln_cl.datasets.load_oaks()
    results = pln_cl.PLN.from_formula(formula, oaks, exposure="fungal_reads").fit()
    overall = (
        f"{term}: p = {results.permutation_test(term).pvalue:.3g}"
        for term in results.species_tests().index.unique("term")
    )
    return "\n".join(
        [
            "Seven fungi on 116 oak leaves (Jakuschkin et al. 2016).",
            "\nDoes a term affect any species? (permutation_test)",
            *overall,
            "\nWhich species? (species_tests)",
            str(results.summary()),
        ]
    )


def _fit(arguments: Namespace, raised: dict[str, Any]) -> str:
    reference = dict(arguments.reference)
    for name in (name for name, level in arguments.reference if reference[name] != level):
        raise ValueError(f"--reference gives {name!r} two levels. Keep one.")
    compare: dict[str | None, list[str]] = {}
    for variable, ways in arguments.compare:
        compare.setdefault(variable, []).extend(ways)
    report = pln_cl.Report(
        arguments.out,
        reference=reference,
        compare=compare,
        pairwise=arguments.pairwise,
        alpha=arguments.alpha,
        adjust=None if arguments.adjust.lower() == "none" else arguments.adjust,
        intercept=not arguments.slopes_only,
        inputs=input_paths(arguments),
    )
    with progress("reading the files"):
        prepared = prepare(read_files(arguments), arguments)
    model = pln_cl.PLN.from_formula(
        prepared.formula,
        prepared.data,
        offset=arguments.offset,
        exposure=prepared.exposure,
        compositional=arguments.compositional,
        libraries=prepared.libraries,
        min_prevalence=arguments.min_prevalence,
        block_size=arguments.block_size,
        eval_env=EvalEnvironment([prepared.scope]),
    )
    names = prepared.names(model.species, required=bool(arguments.taxonomy))
    report.check(model)
    results = model.fit(
        method=arguments.method,
        cov_type=arguments.cov_type or ("cluster" if arguments.groups else None),
        groups=arguments.groups,
        pool_variances="auto" if arguments.pool_variances is None else arguments.pool_variances,
        seed=arguments.seed,
        maxiter=arguments.maxiter,
        n_threads=arguments.threads,
    )
    if len(results.mle_retvals["failed"]) == len(model.species):  # otherwise they are marked
        raise ValueError("The fit did not converge, so nothing was written.")
    methods = provenance(arguments, *prepared.shape_read)
    summary = report.write(
        results, names=names, methods=methods, formula=arguments.formula, warned=raised.values()
    )
    cautions = f" Read the {len(raised)} warning(s) at its top." if raised else ""
    page = arguments.out / "report.html"
    return f"{summary.as_text()}\n\nFor every comparison, open {page}.{cautions}"
