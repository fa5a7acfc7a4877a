"""Run a method on a model: the start, the progress bar and the warnings."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pln_cl._estimation.solution import Options, Solution
from pln_cl._inputs.params import as_params, check_definite
from pln_cl._methods import Method
from pln_cl._records import Specification
from pln_cl._results import health
from pln_cl._utils.parallel import progress_bar


def solve(
    spec: Specification, method: Method, start_params: Any, options: Options, disp: bool | None
) -> Solution:
    start = None
    if start_params is not None:
        start = spec.prepared.start(as_params(start_params, spec.names, "start_params"))
        check_definite(spec.layout.sigma(start), "start_params")
        start = None if health.warn_if_wild(spec, start) else start
    health.warn_of_separation(spec)
    if method.has_likelihood:
        health.warn_of_overfitting(spec)

    with progress_bar(disp, f"PLN {method.name}", "step") as bar:

        def report(distance: float) -> None:
            bar.set_postfix_str(f"distance {distance:.2g}, stops at {options.tol:g}", False)
            bar.update()

        problem, reporting = spec.prepared.reduced, replace(options, report=report)
        solution = method.solve(problem, start, reporting)
        if start is not None and health.warn_if_wild(spec, solution.theta):
            solution = method.solve(problem, None, reporting)
    health.warn_unless_converged(solution, options)
    return solution
