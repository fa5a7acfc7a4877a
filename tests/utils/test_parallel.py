"""Threads, forks, interrupts, joblib and Dask change no result and never hang."""

import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from helpers import survey, table
from threadpoolctl import threadpool_info, threadpool_limits

from pln_cl import PLN, select_terms
from pln_cl._utils import progress
from pln_cl._utils.messages import warn
from pln_cl._utils.parallel import parallel_map, threads_per_job
from pln_cl._utils.threads import default_threads, serial_blas, stop_if_abandoned, thread_map
from pln_cl.exceptions import SlowWarning

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGINT")


def fit(_=None):
    results = PLN(*table(100, 10)).fit(n_threads=2)
    return np.r_[results.params, results.bse]


def many_fits(n_jobs):
    data = survey()
    results = PLN.from_formula("a:c ~ soil", data).fit()
    jackknife = results.model.fit(method="vem", cov_type="jackknife", cov_kwds={"n_jobs": n_jobs})
    return np.r_[
        results.bootstrap_test("soil", 9, n_jobs=n_jobs, disp=False).table.to_numpy().ravel(),
        select_terms("a:c ~ depth + soil", data, n_jobs=n_jobs, disp=False).table.cl_bic,
        jackknife.bse,
        PLN(*table(40, 900, corr=0), block_size=1).fit(n_jobs=n_jobs).bse,
    ]


@pytest.fixture(scope="module")
def serial():
    return many_fits(1)


def test_two_python_threads():
    expected, before = fit(), threadpool_info()
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(fit, range(4)):
            np.testing.assert_array_equal(found, expected)
    assert threadpool_info() == before


def test_any_thread_may_limit_blas_and_any_other_restore_it():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as other:
        other.submit(serial_blas.__enter__).result()
        with serial_blas:
            other.submit(serial_blas.__exit__).result()
            assert limits() == {1}
        assert limits() == {2}


@posix_only
def test_forking_after_a_fit():
    expected = fit()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(fit).get(120), expected)


@posix_only
def test_ctrl_c_stops_a_long_fit():
    script = (
        "import numpy as np, pln_cl\n"
        "counts = np.random.default_rng(0).negative_binomial(1, 0.2, (100, 20))\n"
        "pln_cl.PLN(counts).fit(n_particles=65536, n_threads=2, disp=True)"
    )
    process = subprocess.Popen(
        [sys.executable, "-c", script],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while b"distance" not in (seen := process.stderr.read1()):
            assert seen
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate(timeout=30)[1]
    finally:
        process.kill()


def test_joblib_workers(serial):
    np.testing.assert_array_equal(many_fits(2), serial)


def test_a_dask_cluster(serial):
    distributed = pytest.importorskip("distributed")

    def blas_threads(_):
        import threadpoolctl

        return max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.Client(**options) as client, joblib.parallel_config(backend="dask"):
        np.testing.assert_array_equal(many_fits(None), serial)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
        assert threads_per_job(None) == 1
        assert parallel_map(blas_threads, range(2), None, False, "") == [1, 1]


def test_a_schedulers_thread_limit_is_respected(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "7")
    assert default_threads() == 7


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(monkeypatch, capsys, terminal):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert parallel_map(abs, [-1, -2], 1, None, "work") == [1, 2]
    assert ("work" in capsys.readouterr().err) == terminal


def test_a_long_task_ends_when_its_caller_has_left():
    started, left, stopped = (threading.Event() for _ in range(3))

    def task(is_long):
        if not is_long:
            return started.wait(60)
        started.set()
        left.wait(60)
        try:
            return stop_if_abandoned()
        except CancelledError:
            return stopped.set()

    results = thread_map(task, [False, True], 2)
    next(results)
    results.close()
    left.set()
    assert stopped.wait(60)


@pytest.mark.parametrize("seconds", [0, 60])
def test_a_warning_can_come_during_a_shown_step(monkeypatch, seconds):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", seconds)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with progress.progress("work"), pytest.warns(SlowWarning, match="take care"):
        warn("take care", SlowWarning)
