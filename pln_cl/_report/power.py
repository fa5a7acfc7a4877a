"""The files of a power analysis."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from pln_cl._plots.style import unseen
from pln_cl._report.folder import Folder
from pln_cl._report.spreadsheet import csv_bytes
from pln_cl._results.results import PLNResults

_NAMES = ("power.csv", "power.png", "power.txt")


class PowerReport:
    """The files that ``pln-cl power`` writes: ``power.csv``, ``power.png`` and ``power.txt``.

    It replaces only files that an earlier one wrote, and leaves a `Report` in the folder alone.

    Parameters
    ----------
    folder : str or path
    inputs : list of paths
        Files that must be kept, because they are being read.
    """

    def __init__(
        self, folder: str | os.PathLike[str], *, inputs: Iterable[str | os.PathLike[str]] = ()
    ) -> None:
        self._folder = Folder.of(Path(folder), map(Path, inputs))
        self._folder.check(_NAMES)

    def write(self, results: PLNResults, table: pd.DataFrame) -> None:
        """Write the table, its figure and its sentence. None is replaced until all are complete.

        Parameters
        ----------
        results : PLNResults
        table : DataFrame
            What its `PLNResults.power` returned.
        """
        if not isinstance(results, PLNResults):
            raise TypeError("write takes a fit, as model.fit() returns it, and its table of power.")
        text = f"{results.power_sentence(table)}\n"
        figure = unseen(lambda: results.plot_power(table))
        table_name, figure_name, text_name = _NAMES
        self._folder.write(
            {
                table_name: csv_bytes(table.round(3).add_prefix("n="), {}),
                figure_name: lambda path: figure.savefig(path, format="png", dpi=200),
                text_name: text.encode(),
            },
            keep_others=True,
        )
