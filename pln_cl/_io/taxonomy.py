"""Read the lineages in a file of any known format."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from pln_cl._io.cells import Grid, as_text
from pln_cl._io.formats import generic, naming, open_files, profiles
from pln_cl._io.header import find_cells, row_names
from pln_cl._io.lineages import are_lineages
from pln_cl._io.study import Files, Request, Study
from pln_cl._io.taxonomies import advice_on_ranks, checked_ranks, find_taxonomy, text_columns
from pln_cl._utils.messages import warn
from pln_cl.exceptions import TaxonomyWarning

NO_LINEAGES = (
    "it holds no lineages. After the species' names, give a column called taxonomy, or one for "
    "each rank, such as family and genus."
)


def read_taxonomy(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    ranks: Sequence[str] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read each species' lineage.

    Parameters
    ----------
    path : str, path or list of them
        A taxonomy from QIIME 2, mothur, SINTAX or DADA2, counts that carry lineages, or a table
        with the species' names first and then a lineage or a column for each rank.
    ranks : list of str, optional
        The rank of each level, from the top down. It is needed if the lineages have no prefixes
        such as ``g__``, and are not the usual seven ranks. Without it, such lineages get a warning
        and the columns "level 1", "level 2" and so on.
    encoding, sheet : str, optional
        As for `read_table`.

    Returns
    -------
    DataFrame
        Species by ranks: ``domain``, ``phylum``, ``class``, ``order``, ``family``, ``genus`` and
        ``species``, then ``kingdom`` if the lineages name that as well as the domain. Prefixes and
        confidences are removed. A rank with no name, or only one such as "uncultured", is NaN. An
        h5ad file without these ranks gives the text columns of its ``var``.

    Raises
    ------
    ValueError
        If the file holds no lineages.

    See Also
    --------
    sum_to_rank : Add up counts by these.
    """
    ranks, files = checked_ranks(ranks), Files.of(path)
    request = Request(files=files, encoding=encoding, sheet=sheet)
    about, has_own_ranks = read_about(request)
    with naming(request.files):
        taxonomy = find_taxonomy(about, ranks)
        if taxonomy is None and (not has_own_ranks or (taxonomy := text_columns(about)) is None):
            raise ValueError(NO_LINEAGES)
    if advice := advice_on_ranks(taxonomy):
        warn(advice, TaxonomyWarning)
    return taxonomy.rename_axis(None)


def read_about(request: Request) -> tuple[pd.DataFrame, bool]:
    """Return what a file says of its species, and whether the format is one made for counts."""
    found = open_files(replace(request, wanted="lineages"))
    with naming(request.files):
        if isinstance(found, Grid):
            return _from_rows(found, request), False
        if isinstance(found, Study):
            return found.about_or_names, True
        return generic.named_rows(found, True), False


def _from_rows(grid: Grid, request: Request) -> pd.DataFrame:
    rows = {n: row for n, row in grid.rows.items() if not as_text(row[0]).startswith("#q2:")}
    if not rows:
        return pd.DataFrame()
    if (bracken := profiles.read_bracken(grid, request)) is not None:
        return pd.DataFrame() if bracken.about is None else bracken.about
    if (sintax := _from_sintax(rows)) is not None:
        return sintax
    first = next(iter(rows.values()))
    if are_lineages(first[1:2]):  # Greengenes' and mothur's own have no header
        rows = {0: ["id", "taxonomy", *map(str, range(len(first) - 2))]} | rows
    cells = find_cells(grid._replace(rows=rows))
    return cells.iloc[:, 1:].set_axis(row_names(cells.iloc[:, 0]))


def _from_sintax(rows: dict[int, list[str]]) -> pd.DataFrame | None:
    """Read the name, the best guess, the strand, and the part of the guess that is confident."""
    four = [[*map(as_text, row), "", "", ""][:4] for row in rows.values()]
    padded = pd.DataFrame(four, list(rows))
    is_guess = padded[1].str.match(r"[a-z]:.*\([\d.]+\)$")
    if not is_guess.any() or 2 * is_guess.sum() < (padded[1] != "").sum():
        return None
    is_unassigned = (padded[1] == "") & ~padded[0].str.contains("^#| ")
    padded = padded[is_guess.cummax() | is_unassigned]  # without any title or header
    if not (has_cutoff := any(len(row) > 3 for row in rows.values())):
        message = (
            "SINTAX was run without -sintax_cutoff, so its best guesses are used, however unsure."
        )
        warn(message, TaxonomyWarning)
    names = padded[0].map(lambda name: re.sub(r";size=\d+;?$", "", name)).rename(None)
    return pd.DataFrame({"taxonomy": list(padded[3 if has_cutoff else 1])}, row_names(names))
