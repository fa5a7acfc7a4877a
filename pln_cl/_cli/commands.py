"""Run a command. An error is one message, and leaves earlier output as it was."""

from __future__ import annotations

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._cli.arguments import make_parser
from pln_cl._cli.output import check_folder, write_results
from pln_cl._formula.responses import select_responses, split_formula
from pln_cl._io.table import read_table
from pln_cl._model import PLN
from pln_cl._results.estimate_tables import adjusted
from pln_cl._size_factors import size_factors
from pln_cl._utils.messages import check_alpha, listing, warn
from pln_cl.datasets import load_oaks


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    raised: list[str] = []

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if str(message) not in raised:
            raised.append(str(message))
            print(f"pln-cl: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            print(_demo() if arguments.command == "demo" else _fit(arguments, raised), flush=True)
        except BrokenPipeError:  # the reader has seen enough, and the files are written
            sys.stdout = io.StringIO()
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            print(f"pln-cl: error: {_explain(error)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("pln-cl: interrupted", file=sys.stderr)
            return 130
    return 0


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}."
    return str(error) or type(error).__name__


def _demo() -> str:
    formula = "f_OTU_1:f_OTU_6 + E_alphitoides ~ scale(distTOground) + orientation"
    results = PLN.from_formula(formula, load_oaks(), exposure="fungal_reads").fit()
    return (
        "Seven fungi on 116 oak leaves (Jakuschkin et al. 2016).\n\n"
        f"{results.summary()}\n\nDoes a term affect any species?\n{results.wald_test_terms()}"
    )


def _fit(arguments: Namespace, raised: list[str]) -> str:
    adjust = None if arguments.adjust.lower() == "none" else arguments.adjust
    # These would otherwise fail only after the fit.
    check_alpha(arguments.alpha)
    adjusted(np.array([0.5]), adjust, arguments.alpha)
    check_folder(arguments.out)

    data, scope = _read(arguments)
    exposure = arguments.exposure
    if arguments.size_factors:
        counts = select_responses(split_formula(arguments.formula)[0], data, scope.__getitem__)
        exposure = size_factors(counts, arguments.size_factors)
        if arguments.covariates and counts.shape[1] < scope["counts"].shape[1]:
            warn(
                f"The size factors come from the formula's {counts.shape[1]} species, not from all "
                f"{scope['counts'].shape[1]} columns of {arguments.table}. For the whole table's, "
                "put them among the covariates and use --exposure.",
                ValueWarning,
            )
    model = PLN.from_formula(
        arguments.formula,
        data,
        offset=arguments.offset,
        exposure=exposure,
        block_size=arguments.block_size,
        eval_env=EvalEnvironment([scope]),
    )
    results = model.fit(
        method=arguments.method,
        cov_type=arguments.cov_type or ("cluster" if arguments.groups else None),
        groups=arguments.groups,
        seed=arguments.seed,
        maxiter=arguments.maxiter,
        n_threads=arguments.threads,
        disp=None if sys.stderr.isatty() else False,
    )
    if not results.converged:
        raise ValueError("The fit did not converge, so nothing was written.")
    write_results(
        results, arguments.out, arguments.alpha, adjust, not arguments.slopes_only, raised
    )
    return results.summary(arguments.alpha).as_text()


def _read(arguments: Namespace) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return the data, and the other names that the formula may use."""
    options = {"decimal": arguments.decimal, "encoding": arguments.encoding}
    joined, transpose = arguments.covariates is not None, arguments.species_in_rows
    table = read_table(
        arguments.table, index=joined, transpose=transpose, sheet=arguments.sheet, **options
    )
    if not joined:
        if isinstance(table.index, pd.RangeIndex):
            table.index += 1  # messages count rows as people do
        return table, {"counts": table}
    covariates = read_table(
        arguments.covariates, index=True, sheet=arguments.covariates_sheet, **options
    )
    absent = table.index[~table.index.isin(covariates.index)]
    if len(absent):
        advice = "Each file's first column must hold the site names, spelt alike."
        if table.columns.isin(covariates.index).mean() > 0.5:
            change = "leave out" if transpose else "add"
            advice = f"The table looks transposed: {change} --species-in-rows."
        raise ValueError(
            f"{arguments.covariates} has no row for the sites {listing(absent)}. {advice}"
        )
    unused = covariates.index[~covariates.index.isin(table.index)]
    if len(unused):
        warn(
            f"{len(unused)} sites have covariates but no counts, and are not used: "
            f"{listing(unused)}.",
            ValueWarning,
        )
    shared = table.columns.intersection(covariates.columns)
    if len(shared):
        raise ValueError(f"Both files have the columns {listing(shared)}. Remove them from one.")
    data = pd.concat([table, covariates.loc[table.index]], axis=1)
    if covariates.index.name and covariates.index.name not in data:
        data = pd.concat([data, data.index.to_series(name=covariates.index.name)], axis=1)
    return data, {"counts": table}
