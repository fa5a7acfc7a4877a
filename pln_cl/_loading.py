"""Read a saved fit."""

from __future__ import annotations

import os

from pln_cl import _saving
from pln_cl._model import results_of
from pln_cl._results.composition.shift import OUTDATED
from pln_cl._results.results import PLNResults
from pln_cl._utils.messages import warn
from pln_cl.exceptions import OutdatedWarning


def load(path: str | os.PathLike[str]) -> PLNResults:
    """Read a fit that `PLNResults.save` wrote.

    Loading does not refit, and neither it nor ``summary()`` runs any code from the file. A formula
    is Python code, however, and these evaluate its right side: ``predict`` and ``get_prediction``
    with new data; ``species_means``, ``community_means``, ``species_optima``, ``plot_counts`` and
    ``Report``; and for a file from before version 0.3, also ``species_contrasts`` and
    ``plot_species``. No others do.
    Before you call them on someone else's file, read ``repr(results.model.formula)``: they run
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
        warn(OUTDATED, OutdatedWarning)
    return results_of(fit)
