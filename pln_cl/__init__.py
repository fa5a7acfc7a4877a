"""Poisson log-normal regression for tables of counts, by composite likelihood."""

import importlib as _importlib
import typing as _typing
import warnings as _warnings

from pln_cl._version import __version__

if _typing.TYPE_CHECKING:
    from pln_cl import datasets, exceptions
    from pln_cl._inputs.blocks import covering_design
    from pln_cl._inputs.taxa import exclude_taxa, sum_to_rank
    from pln_cl._io.table import read_covariates, read_table
    from pln_cl._io.taxonomy import read_taxonomy
    from pln_cl._loading import load
    from pln_cl._model import PLN
    from pln_cl._report import Report
    from pln_cl._report.power import PowerReport
    from pln_cl._results.results import PLNResults
    from pln_cl._selection import select_terms
    from pln_cl._simulation import simulate
    from pln_cl._size_factors import size_factors

__all__ = [
    "PLN",
    "PLNResults",
    "PowerReport",
    "Report",
    "__version__",
    "covering_design",
    "datasets",
    "exceptions",
    "exclude_taxa",
    "load",
    "read_covariates",
    "read_table",
    "read_taxonomy",
    "select_terms",
    "simulate",
    "size_factors",
    "sum_to_rank",
]

# Each is imported on first use: statsmodels takes seconds, which `pln-cl --help` need not wait for.
_MODULES = {
    "PLN": "_model",
    "PLNResults": "_results.results",
    "PowerReport": "_report.power",
    "Report": "_report",
    "covering_design": "_inputs.blocks",
    "datasets": "datasets",
    "exceptions": "exceptions",
    "exclude_taxa": "_inputs.taxa",
    "load": "_loading",
    "read_covariates": "_io.table",
    "read_table": "_io.table",
    "read_taxonomy": "_io.taxonomy",
    "select_terms": "_selection",
    "simulate": "_simulation",
    "size_factors": "_size_factors",
    "sum_to_rank": "_inputs.taxa",
}

_FILTERS_AT_IMPORT = list(_warnings.filters)

if not _typing.TYPE_CHECKING:  # a type checker would let any misspelt name pass

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        chosen = [rule for rule in _warnings.filters if rule not in _FILTERS_AT_IMPORT]
        try:
            module = _importlib.import_module(f"{__name__}.{_MODULES[name]}")
        except AttributeError as error:  # Python would hide it, and say that the name is absent
            raise ImportError(f"{__name__}.{name} cannot be imported: {error}") from error
        # statsmodels has put its own filters in front of those that the user has set meanwhile.
        _warnings.filters[:] = chosen + [rule for rule in _warnings.filters if rule not in chosen]
        globals()[name] = module if name == _MODULES[name] else getattr(module, name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
