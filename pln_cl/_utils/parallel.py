"""Run independent tasks on threads or through joblib, and show progress."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from pln_cl._utils.threads import default_threads, serial_blas, thread_map
from pln_cl._utils.typing import Result, Task

_QUIET_SECONDS = 3


def is_watched() -> bool:
    """Return whether standard error is a terminal or a notebook, and not a log or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(disp: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """Return a tqdm bar on stderr. With ``disp=None`` it is only for long work that is watched."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no background thread, which a fork would lose

    hidden, delay = not (is_watched() if disp is None else disp), 0 if disp else _QUIET_SECONDS
    return Bar(
        desc=description, unit=unit, total=total, disable=hidden, delay=delay, leave=bool(disp)
    )


def threads_per_job(n_jobs: int | None) -> int:
    """Return all threads for a serial run, and one where joblib's workers fill the cores."""
    from joblib import effective_n_jobs

    return default_threads() if effective_n_jobs(n_jobs) == 1 else 1


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None,
    disp: bool | None,
    description: str,
    unit: str = "fit",
    n_threads: int = 1,
) -> list[Result]:
    """Return ``function(task)`` for each task: on joblib's workers if it has any, or on threads."""
    results = []
    with serial_blas, progress_bar(disp, description, unit, len(tasks)) as bar:
        for result in _stream(function, tasks, n_jobs, n_threads):
            results.append(result)
            bar.update()
    return results


def _stream(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None, n_threads: int
) -> Iterable[Result]:
    from joblib import Parallel, delayed, effective_n_jobs

    if len(tasks) == 1 or effective_n_jobs(n_jobs) == 1:
        return thread_map(function, tasks, n_threads)
    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs)
    return parallel(delayed(_run)(function, task) for task in tasks)


def _run(function: Callable[[Task], Result], task: Task) -> Result:
    with serial_blas:
        return function(task)
