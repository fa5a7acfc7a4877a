"""Run independent tasks on threads or through joblib, and show progress."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from pln_cl._utils.progress import progress
from pln_cl._utils.threads import default_threads, serial_blas, thread_map
from pln_cl._utils.typing import Result, Task


def has_workers(n_jobs: int | None) -> bool:
    """Return whether joblib would spread tasks, by ``n_jobs`` or by the user's configuration."""
    from joblib import effective_n_jobs

    return bool(effective_n_jobs(n_jobs) > 1)


def threads_per_job(n_jobs: int | None) -> int:
    """Return all threads for a serial run, and one where joblib's workers fill the cores."""
    return 1 if has_workers(n_jobs) else default_threads()


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None,
    disp: bool | None,
    description: str,
    n_threads: int = 1,
) -> list[Result]:
    """Return ``function(task)`` for each task: on joblib's workers if it has any, or on threads."""
    results = []
    with serial_blas, progress(description, len(tasks), disp) as step:
        for result in _stream(function, tasks, n_jobs, n_threads):
            results.append(result)
            step.update()
    return results


def _stream(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None, n_threads: int
) -> Iterable[Result]:
    if len(tasks) == 1 or not has_workers(n_jobs):
        return thread_map(function, tasks, n_threads)
    from joblib import Parallel, delayed

    try:
        parallel = Parallel(n_jobs, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs)
    return parallel(delayed(_run)(function, task) for task in tasks)


def _run(function: Callable[[Task], Result], task: Task) -> Result:
    with serial_blas:
        return function(task)
