"""The command line."""

from pln_cl._cli.entry import main

__all__ = ["main"]
