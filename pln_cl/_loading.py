"""Read a saved fit."""

from __future__ import annotations

import os

from pln_cl import _saving
from pln_cl._model import results_of
from pln_cl._results.results import PLNResults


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
    return results_of(_saving.load(path))
