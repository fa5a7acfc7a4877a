"""The command as a process of its own: its helper, its progress, and Ctrl-C."""

import os
import select
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

from pln_cl._cli import main
from pln_cl._utils.helper import Helper, Tasks, helping

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs a terminal and signals")


def table(folder, n, p):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.negative_binomial(1, 0.1, (n, p))).add_prefix("s")
    counts.assign(g=np.resize(list("abcdef"), n), id=np.arange(n) // 5).to_csv(
        folder / "t.csv", index=False
    )
    return ["fit", str(folder / "t.csv"), "--block-size", "1", "--threads", "2", "--formula"]


def test_the_program_writes_what_a_call_does(tmp_path):
    words = [*table(tmp_path, 30, 4), "s0:s3 ~ g", "--out"]
    done = subprocess.run(
        [sys.executable, "-m", "pln_cl", *words, tmp_path / "a"], capture_output=True
    )
    assert (done.returncode, main([*words, str(tmp_path / "b")])) == (0, 0)
    assert b"\r" not in done.stderr
    for name in ("contrasts.csv", "report.html"):
        ours, theirs = (Path(tmp_path, x, name).read_text(encoding="utf-8") for x in "ab")
        assert ours.partition("<h2>Methods")[0] == theirs.partition("<h2>Methods")[0]


def test_tasks_go_to_the_helper_and_come_back_if_it_dies():
    with helping("pln_cl._plots.png"):
        tasks = Tasks()
        tasks.add(os.getpid)
        (helper,) = tasks.results(lambda: None)
        assert helper != os.getpid()
        os.kill(helper, signal.SIGKILL)
        tasks.add(partial(abs, -2))
        assert tasks.results(lambda: None) == [helper, 2]
    assert Helper.running is None
    assert not psutil.pid_exists(helper)


def test_a_terminal_shows_progress_and_ctrl_c_leaves_nothing(tmp_path):
    ours, theirs = os.openpty()
    words = [*table(tmp_path, 300, 1500), "s0:s1499 ~ g + (1 | id)", "--pairwise"]
    process = psutil.Popen(
        [sys.executable, "-m", "pln_cl", *words, "--out", tmp_path / "out"],
        stderr=theirs,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        seen, end = b"", time.monotonic() + 60
        while b"] report" not in seen:
            assert process.poll() is None
            assert time.monotonic() < end
            seen += os.read(ours, 4096) if select.select([ours], [], [], 1)[0] else b""
        children = process.children()
        process.send_signal(signal.SIGINT)
        assert process.wait(10) == 130
        assert len(children) == 1
        assert not children[0].is_running()
        assert not (tmp_path / "out" / "report.html").exists()
    finally:
        if process.poll() is None:
            process.kill()
        os.close(ours), os.close(theirs)
