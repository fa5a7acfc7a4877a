"""The command line."""

from pln_cl._cli.commands import main

__all__ = ["main"]
