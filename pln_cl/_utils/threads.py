"""Threads: ours run the kernel, and BLAS is held to one while we compute.

Python threads over a kernel that releases the GIL need no OpenMP, and survive a fork. BLAS's own
threads would compete with them, and would make the last bits depend on the thread count.
"""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ContextDecorator, contextmanager
from functools import cache, lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from pln_cl._utils.typing import Result, Task

_worker = threading.local()


def default_threads() -> int:
    """Return the usable cores, or the limit that joblib, Dask or a scheduler gave this process."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() and int(limit) > 0 else _usable_cores()


@cache
def _usable_cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def thread_map(
    function: Callable[[Task], Result], tasks: Sequence[Task], n_threads: int
) -> Iterator[Result]:
    """Yield results in order. Few tasks are queued, so Ctrl-C is prompt and memory is bounded."""
    if n_threads == 1 or len(tasks) == 1 or is_worker():  # a worker's share of the cores is one
        for task in tasks:
            stop_if_abandoned()
            yield function(task)
        return
    pool = _pool(n_threads, os.getpid())
    queued: deque[Future[Result]] = deque()
    ended = threading.Event()

    def run(task: Task) -> Result:
        _worker.ended = ended
        return function(task)

    try:
        for task in tasks:
            queued.append(pool.submit(run, task))
            if len(queued) > 2 * n_threads:
                yield queued.popleft().result()
        while queued:
            yield queued.popleft().result()
    finally:
        ended.set()
        for future in queued:
            future.cancel()


def is_worker() -> bool:
    return hasattr(_worker, "ended")


def stop_if_abandoned() -> None:
    """End a long task of `thread_map` whose caller has left, since Ctrl-C reaches no worker."""
    if is_worker() and _worker.ended.is_set():
        raise CancelledError


@lru_cache(maxsize=4)
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """Keep threads between passes. A forked child has none of them, so it gets its own pool."""
    return ThreadPoolExecutor(n_threads, thread_name_prefix="pln_cl")


class _SerialBlas(ContextDecorator):
    """The limit is global to the process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._limiter: Any = None
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                with _blas_from_any_thread() as blas:
                    self._limiter = blas.limit(limits=1)
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                with _blas_from_any_thread():
                    self._limiter.restore_original_limits()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _blas_from_any_thread() -> Iterator[ThreadpoolController]:
    """Let any thread set the limit. Recent threadpoolctl otherwise obeys only the first to try."""

    def release() -> None:
        for library in _blas().lib_controllers:
            if hasattr(library, "clear_controlling_thread"):
                library.clear_controlling_thread(force=True)

    release()
    yield _blas()
    release()


serial_blas = _SerialBlas()
