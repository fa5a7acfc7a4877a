"""A second Python process, for work that would hold the interpreter's lock, as drawing does.

multiprocessing would import the user's main script again, and cannot take back a queued task.
"""

from __future__ import annotations

import contextlib
import gc
import importlib
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, ClassVar

from pln_cl._utils.messages import emit

_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"


class Helper:
    """The process. If it cannot do a task, for whatever reason, the caller does."""

    running: ClassVar[Helper | None] = None

    def __init__(self, module: str) -> None:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, "-c", _START, module, *sys.path]
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        self._process: Any = subprocess.Popen(
            command, stderr=subprocess.DEVNULL, env=environment, **pipes
        )
        self._queue = ThreadPoolExecutor(1)

    def submit(self, task: Callable[[], Any]) -> Future[Any]:
        return self._queue.submit(self._ask, task)

    def _ask(self, task: Callable[[], Any]) -> Any:
        self._process.stdin.write(pickle.dumps(task))
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def close(self) -> None:
        self._process.kill()
        self._queue.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError), self._process:
            pass


@contextlib.contextmanager
def helping(module: str) -> Iterator[None]:
    """Keep a helper for `Tasks`. It starts by calling the module's ``warm_up``."""
    with contextlib.suppress(OSError):
        Helper.running = Helper(module)
    try:
        yield
    finally:
        if helper := Helper.running:
            Helper.running = None
            helper.close()


class Tasks:
    """Picklable tasks, which any helper starts at once, and the caller finishes from the end."""

    def __init__(self) -> None:
        self._tasks: list[tuple[Callable[[], Any], Future[Any] | None]] = []

    def add(self, task: Callable[[], Any]) -> int:
        """Return the task's place among the results."""
        self._tasks.append((task, Helper.running.submit(task) if Helper.running else None))
        return len(self._tasks) - 1

    def __len__(self) -> int:
        return len(self._tasks)

    def results(self, report: Callable[[], None]) -> Sequence[Any]:
        found: list[Any] = []
        for task, future in reversed(self._tasks):
            # Starting here costs imports, which one or two tasks do not repay.
            waiting = sum(not x.done() for _, x in self._tasks if x)
            is_ours = future is None or (waiting > 3 - 2 * bool(found) and future.cancel())
            if future is None or is_ours or future.exception():
                found.append(task())
            else:
                result, raised = future.result()
                for warning in raised:
                    emit(warning)
                found.append(result)
            report()
        return found[::-1]


def serve(module: str) -> None:
    """Do the tasks that come in, until the pipe closes."""
    asked, answers, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr
    gc.disable()  # imports leave no garbage, and a fifth of their time goes on looking for it
    importlib.import_module(module).warm_up()
    gc.freeze()
    gc.enable()
    with warnings.catch_warnings(record=True) as caught:
        while True:
            result = pickle.load(asked)()
            answers.write(pickle.dumps((result, [x.message for x in caught])))
            answers.flush()
            caught.clear()
