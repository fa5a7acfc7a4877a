"""Read the arguments before anything slow is imported, so that help and mistakes come at once."""

from __future__ import annotations

import gc
import importlib
import os
import re
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from pln_cl._cli.arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    for place in reversed(range(len(words) - 1)):  # argparse would take -999,NA for an option
        if words[place] == "--missing" and not re.match("--[a-z]", words[place + 1]):
            words[place : place + 2] = [f"--missing={words[place + 1]}"]
    if argv is None:
        gc.disable()  # imports leave no garbage, and a fifth of their time goes on looking for it
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # its threads would only start, and spin
        bytes(30 << 20)  # once glibc has freed such a block, it keeps smaller ones for reuse
    try:
        return _run(make_parser().parse_args(words), is_program=argv is None)
    except KeyboardInterrupt:
        print("pln-cl: interrupted", file=sys.stderr)
        return 130


def _run(arguments: Namespace, is_program: bool) -> int:
    if "matplotlib" not in sys.modules:
        # Figures only go to files. A notebook passes on a backend that may not be installed here.
        os.environ["MPLBACKEND"] = "agg"
    with _as_a_program(arguments) if is_program else nullcontext():
        from pln_cl._cli.commands import run

        return run(arguments)


@contextmanager
def _as_a_program(arguments: Namespace) -> Iterator[None]:
    """Do what suits only a process of our own: import quickly, and draw on a second core."""
    from pln_cl._utils.helper import helping
    from pln_cl._utils.progress import progress
    from pln_cl._utils.threads import default_threads

    is_helped = arguments.command == "fit" and (arguments.threads or default_threads()) > 1
    with helping("pln_cl._plots.png") if is_helped else nullcontext():
        with progress("starting"):
            importlib.import_module("pln_cl._cli.commands")
            importlib.import_module("pln_cl").Report  # noqa: B018
        gc.freeze()
        gc.enable()
        yield
