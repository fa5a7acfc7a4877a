"""Read the arguments before anything slow is imported, so that help and mistakes come at once."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from pln_cl._cli.arguments import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = make_parser().parse_args(argv)
    if "matplotlib" not in sys.modules:
        # Figures only go to files. A notebook passes on a backend that may not be installed here.
        os.environ["MPLBACKEND"] = "agg"
    try:
        from pln_cl._cli.commands import run

        return run(arguments)
    except KeyboardInterrupt:
        print("pln-cl: interrupted", file=sys.stderr)
        return 130
