"""Read the lineages in a file of any known format."""

from __future__ import annotations

import os
from pathlib import Path

import pandas as pd

from pln_cl._io.cells import Grid, as_text
from pln_cl._io.formats import naming, open_file, profiles, qiime
from pln_cl._io.header import find_cells, row_names
from pln_cl._io.lineages import are_lineages, find_taxonomy
from pln_cl._io.study import Request


def read_taxonomy(
    path: str | os.PathLike[str], *, encoding: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read each species' lineage.

    Parameters
    ----------
    path : str or path
        A QIIME 2 taxonomy, mothur's ``.cons.taxonomy``, a file of counts that carries lineages, or
        a table with the species' names first and then a lineage or a column for each rank.
    encoding, sheet : str, optional
        As for `read_table`.

    Returns
    -------
    DataFrame
        Species by ranks: ``domain``, ``phylum``, ``class``, ``order``, ``family``, ``genus`` and
        ``species``. Prefixes such as ``g__`` and confidences are removed. A rank that has no name,
        or only one such as "uncultured", is NaN. An h5ad file without these ranks gives the text
        columns of its ``var``.

    Raises
    ------
    ValueError
        If the file holds no lineages.

    See Also
    --------
    sum_to_rank : Add up counts by these.
    """
    request = Request(path=Path(path), encoding=encoding, sheet=sheet)
    with naming(request.path):
        found = open_file(request, qiime.TAXONOMY)
        taxonomy = _from_rows(found, request) if isinstance(found, Grid) else found.taxonomy
        if taxonomy is None:
            raise ValueError(
                "it holds no lineages. After the species' names, give a column called taxonomy, or "
                "one for each rank, such as family and genus."
            )
    return taxonomy.rename_axis(None)


def _from_rows(grid: Grid, request: Request) -> pd.DataFrame | None:
    rows = {n: row for n, row in grid.rows.items() if not as_text(row[0]).startswith("#q2:")}
    if not rows:
        return None
    if (bracken := profiles.read_bracken(grid, request)) is not None:
        return bracken.taxonomy
    first = next(iter(rows.values()))
    if are_lineages(first[1:2]):  # Greengenes' and mothur's own have no header
        rows = {0: ["id", "taxonomy", *map(str, range(len(first) - 2))]} | rows
    cells = find_cells(grid._replace(rows=rows))
    return find_taxonomy(cells.iloc[:, 1:].set_axis(row_names(cells.iloc[:, 0])))
