"""Run the docs' examples, and check the output that the pages show.

A `text` block after a Python block or a pln-cl command holds what that prints, with its warnings.
With --update, those blocks, the figures and the API reference are written anew.
"""

import argparse
import contextlib
import doctest
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import api_reference
import matplotlib
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from pln_cl._cli import main

DOCS = Path(__file__).resolve().parent
EXAMPLE = re.compile(
    r"^```(python|sh)\n((?:(?!```).*\n)*)```\n(\n```text\n((?:(?!```).*\n)*)```\n)?", re.MULTILINE
)
NUMBER = re.compile(r"(?<![\w.])-?\d+\.\d+(?:e[-+]\d+)?|(?<![\w.])\de-\d+")


def printed_by(language, code, namespace):
    """Return what an example prints. It includes the warnings about the model."""

    def show(message, category, *details, **more):
        if issubclass(category, ModelWarning):
            print(textwrap.fill(f"Warning: {message}", 110))

    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        warnings.showwarning = show
        if language == "python":
            exec(compile(code, "<example>", "exec"), namespace)
        elif code.startswith("pln-cl"):
            with contextlib.redirect_stderr(io.StringIO()) as errors:
                if main(shlex.split(code.replace("\\\n", " "))[1:]):
                    sys.exit(f"This failed: {code}{errors.getvalue()}")
    return "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())


def agree(shown, printed):
    """Processors round differently, so a decimal number may be off by one in its last digit."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    for one, other in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        digits, _, power = one.partition("e")
        last_digit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
        if abs(float(one) - float(other)) > 1.5 * last_digit:
            return False
    return True


def run_page(path, update):
    """Return the page with the output of this run, wherever it shows another."""
    namespace = {}

    def checked(example):
        language, code, block, shown = example.groups()
        printed = printed_by(language, code, namespace)
        if agree(shown or "", printed) or (language == "sh" and not block):
            return example[0]
        print(f"{path.name} shows\n{shown}\nbut the run prints\n{printed}" * (not update), end="")
        return f"```{language}\n{code}```\n" + f"\n```text\n{printed}```\n" * bool(printed)

    text = path.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        stack.callback(os.chdir, Path.cwd())  # contextlib.chdir needs Python 3.11
        os.chdir(folder)
        text = EXAMPLE.sub(checked, text)
        for figure in Path().glob("*.png") if update else ():
            if f"figures/{figure.name}" in text:
                shutil.copy(figure, DOCS / "figures")
    return text


def run_docstrings():
    runner = doctest.DocTestRunner()
    for name, public in api_reference.documented():
        scope = vars(sys.modules[getattr(public, "fget", public).__module__]).copy()
        runner.run(doctest.DocTestParser().get_doctest(public.__doc__, scope, name, None, 0))
    return runner.summarize().failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path)
    parser.add_argument("--update", action="store_true")
    options = parser.parse_args()
    matplotlib.use("Agg")
    pd.set_option("display.width", 120, "display.max_columns", None)
    n_stale = 0
    for page in options.pages or [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]:
        is_api = page.resolve() == api_reference.PAGE
        text = api_reference.markdown() if is_api else run_page(page.resolve(), options.update)
        if text != page.read_text(encoding="utf-8") and options.update:
            page.write_text(text, encoding="utf-8")
        elif text != page.read_text(encoding="utf-8"):
            print(f"{page} is out of date. Run this with --update, and read what changes.")
            n_stale += 1
    sys.exit(bool(n_stale + run_docstrings()))
