"""Read a saved fit."""

from __future__ import annotations

import os
from typing import Any

import pandas as pd

from pln_cl import _archive
from pln_cl._estimation.fit import Fit, Options
from pln_cl._inputs.dataset import Dataset
from pln_cl._inputs.design import Term
from pln_cl._inputs.recipe import FormulaDesign
from pln_cl._model import PLN
from pln_cl._results.errors import Errors
from pln_cl._results.results import PLNResults
from pln_cl._threads import default_threads


def load(path: str | os.PathLike[str]) -> PLNResults:
    """Read a fit that `PLNResults.save` wrote.

    Loading runs no code and does not refit. A formula is code, however, and predicting from new
    data evaluates it. Before you do that with someone else's file, read ``results.model.formula``.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    PLNResults

    Raises
    ------
    ValueError
        If the file is damaged, or comes from a newer release.
    """
    saved = _archive.read(path)
    with _archive.damage_reported(path):
        model = PLN._from_parts(_dataset(saved["data"]), **saved["blocks"])
        if saved["formula"]:
            model._attach(
                FormulaDesign(**saved["formula"]), [Term(**t) for t in saved["terms"]], None
            )
        options = Options(**saved["options"], n_threads=default_threads())
        results = PLNResults(
            model, saved["method"], Fit(**saved["fit"]), options, Errors(**saved["errors"])
        )
        results.params = pd.Series(saved["params"], model._names)
        results.mcse = pd.Series(saved["mcse"], model._names, name="mcse")
        results.llf, results.effective_dim = saved["llf"], saved["effective_dim"]
        results.use_t = saved["use_t"]
        results._covariance.parts.update(saved["covariance"])
    return results


def _dataset(data: dict[str, Any]) -> Dataset:
    all_sites, kept = data["all_sites"], data["kept"]
    sites = all_sites[kept]
    return Dataset(
        pd.DataFrame(data["counts"], sites, data["species"]),
        pd.DataFrame(data["exog"], sites, data["columns"]),
        data["offset"],
        data["exposure"],
        data["log_offset"],
        all_sites,
        kept,
    )
