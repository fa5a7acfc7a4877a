"""Run many independent fits through joblib, and show progress."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from pln_cl._utils.threads import default_threads, serial_blas

Task = TypeVar("Task")
Result = TypeVar("Result")

_QUIET_SECONDS = 3


def progress_bar(disp: bool | None, description: str, unit: str, total: int | None = None) -> Any:
    """Return a tqdm bar on stderr. With ``disp=None`` it appears only once the work proves long."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # no background thread, which a fork would lose

    hidden, delay = disp is not None and not disp, 0 if disp else _QUIET_SECONDS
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
) -> list[Result]:
    """Return ``function(task)`` for each task, on joblib's active backend."""
    from joblib import Parallel, delayed

    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs)
    results = []
    with progress_bar(disp, description, "fit", len(tasks)) as bar:
        for result in parallel(delayed(_run)(function, task) for task in tasks):
            results.append(result)
            bar.update()
    return results


def _run(function: Callable[[Task], Result], task: Task) -> Result:
    with serial_blas:
        return function(task)
