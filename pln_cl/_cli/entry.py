"""Read the arguments before anything slow is imported, so that help and mistakes come at once."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Sequence

from pln_cl._cli.arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    for place in reversed(range(len(words) - 1)):  # argparse would take -999,NA for an option
        if words[place] == "--missing" and not re.match("--[a-z]", words[place + 1]):
            words[place : place + 2] = [f"--missing={words[place + 1]}"]
    arguments = make_parser().parse_args(words)
    if "matplotlib" not in sys.modules:
        # Figures only go to files. A notebook passes on a backend that may not be installed here.
        os.environ["MPLBACKEND"] = "agg"
    try:
        from pln_cl._cli.commands import run

        return run(arguments)
    except KeyboardInterrupt:
        print("pln-cl: interrupted", file=sys.stderr)
        return 130
