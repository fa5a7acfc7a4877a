"""Poisson log-normal regression for tables of counts, by composite likelihood."""

from pln_cl import datasets
from pln_cl._inputs.blocks import covering_design
from pln_cl._io.table import read_table
from pln_cl._loading import load
from pln_cl._model import PLN
from pln_cl._results.results import PLNResults
from pln_cl._selection import select_terms
from pln_cl._simulation import simulate
from pln_cl._size_factors import size_factors
from pln_cl._version import __version__

__all__ = [
    "PLN",
    "PLNResults",
    "__version__",
    "covering_design",
    "datasets",
    "load",
    "read_table",
    "select_terms",
    "simulate",
    "size_factors",
]
