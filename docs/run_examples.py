"""Run each page's Python blocks and pln-cl commands in order, then the docstrings' examples."""

import contextlib
import doctest
import io
import os
import re
import shlex
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib

import pln_cl
from pln_cl._cli import main

DOCS = Path(__file__).resolve().parent


def run_page(path):
    namespace, n_run = {}, 0
    text = path.read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, str(path), "exec"), namespace)
        elif not code.startswith("pln-cl"):
            continue
        elif main(shlex.split(code.replace("\\\n", " "))[1:]):
            sys.exit(f"{path.name}: this failed: {code}")
        n_run += 1
    return n_run


def run_docstrings():
    runner = doctest.DocTestRunner()
    for name in pln_cl.__all__:
        if callable(public := getattr(pln_cl, name)):
            for test in doctest.DocTestFinder().find(public, name):
                runner.run(test)
    return runner.summarize()


if __name__ == "__main__":
    matplotlib.use("Agg")
    warnings.filterwarnings("ignore", "Separation")
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            with contextlib.redirect_stdout(io.StringIO()):
                count = run_page(page)
            os.chdir(DOCS)
        print(f"{page.name}: {count} examples ran")
    sys.exit(run_docstrings().failed)
