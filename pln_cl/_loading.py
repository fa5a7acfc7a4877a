"""Read a saved fit."""

from __future__ import annotations

import os

from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import _saving
from pln_cl._model import results_of
from pln_cl._results.composition.shift import OUTDATED
from pln_cl._results.results import PLNResults
from pln_cl._utils.messages import warn


def load(path: str | os.PathLike[str]) -> PLNResults:
    """Read a fit that `PLNResults.save` wrote.

    Loading does not refit, and neither it nor ``summary()`` runs any code from the file. A formula
    is Python code, however, and these methods evaluate its right side: ``species_contrasts``,
    ``plot_counts``, and ``predict`` and ``get_prediction`` when they are given new data. No others
    do. Before you call them on someone else's file, read ``repr(results.model.formula)``: they run
    nothing that it does not say.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    PLNResults

    Raises
    ------
    ValueError
        If the file is damaged, holds code that disagrees with its formula, or comes from a newer
        release.
    """
    fit = _saving.load(path)
    if fit.spec.dataset.composition and fit.spec.dataset.composition.is_outdated:
        warn(OUTDATED, ValueWarning)
    return results_of(fit)
