"""Read a table from a file of any known format."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pln_cl._io.counts import check_raw, rounded, settle_blanks
from pln_cl._io.formats import naming, read_study
from pln_cl._io.nesting import warn_if_nested
from pln_cl._io.shares import counts_of, share_columns, totals_for
from pln_cl._io.study import Files, Request, Study
from pln_cl._utils.messages import check_choice, listing, warn
from pln_cl.exceptions import LeftOutWarning, ReadingWarning


def read_table(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    index: bool = False,
    transpose: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    long: Sequence[str | Sequence[str]] | None = None,
    blank: str | None = None,
    round: bool = False,
    totals: float | str | pd.Series | None = None,
) -> pd.DataFrame:
    """Read a table of counts or covariates from a spreadsheet, or from a pipeline's output.

    The format is recognised from the contents: CSV, TSV, xlsx, Parquet, R's files, BIOM, h5ad, and
    what QIIME 2, mothur, DADA2, Kraken, Bracken, MetaPhlAn, HUMAnN and featureCounts write, also
    if gzipped. If the format itself says which are the samples, the result is sites by species,
    whatever ``index`` and ``transpose`` are.

    In text, the encoding (UTF-8, UTF-16 or Windows-1252), the separator, the decimal mark and the
    header's line are detected. Blank rows and the padding around cells are removed. An empty cell,
    ``NA``, ``NaN`` and ``#N/A`` are missing. The word ``None`` is kept as a factor's level in a
    column of text, or of a few distinct numbers such as doses.

    Parameters
    ----------
    path : str, path or list of them
        A list, or a folder, has a file for each sample. The files' names name the samples.
    index : bool
        Whether the first column names the rows. It always does if it has no header.
    transpose : bool
        Whether species are in rows, as in an OTU table. The result has them in columns. Text
        columns, such as a taxonomy, are left out with a warning.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if the numbers can be read both ways, as 1,234 can.
    encoding : str, optional
        Needed only for other encodings.
    sheet : str, optional
        Which sheet of a workbook, or which object or assay of an R file, if there are several.
    long : sequence of str, optional
        The columns of a long table: the site, the species and the count. With repeated visits,
        put the visit's column after the site's. The result has the columns that describe the
        sites, then one for each species. A pair that is not listed is a zero.
    blank : {"zero", "missing"}, optional
        What an empty count means. "zero" fills them in each column of whole numbers. By default
        they are missing, with a warning if there are blanks but no zeros.
    round : bool
        Whether to round estimated counts, as from Salmon or HUMAnN. A warning says how many.
        In a plain table, covariates that are never negative are rounded too.
    totals : number, str or Series, optional
        To make counts of shares or percentages, as MetaPhlAn writes them: each sample's total
        reads, by a covariate's name or as a Series by sample; or one assumed total, such as
        ``1e6``. In a plain table, the shares are the adjacent columns that add up to about 1 or
        100. A warning names them.

    Returns
    -------
    DataFrame

    Raises
    ------
    ValueError
        If the file is ambiguous, damaged or too large, or its format is meant for counts and it
        holds something else. The message names the line or column, and the cause.
    ImportError
        If the format needs the extra ``pln_cl[formats]``.

    See Also
    --------
    read_covariates : The covariates in the same files.
    read_taxonomy : The lineages in the same files.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    check_choice("blank", blank, (None, "zero", "missing"))
    request = Request(
        files=Files.of(path),
        index=index,
        transpose=transpose,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        long=long_columns(long),
        round=round,
        has_shares=totals is not None,
    )
    study = read_checked(request)
    if transpose or (study.notes and study.taxonomy() is None):
        report_notes(study)
    if index and not study.only_counts:
        _warn_if_numbered(study.table)
    if round and not study.only_counts:
        study = replace(study, table=round_counts(study.table, request.files))
    if totals is not None:
        species = study.table.columns if study.only_counts or transpose else None
        study = with_totals(study, totals, species)[0]
    table = settle_blanks(study.table, study.blanks, blank)
    warn_if_nested(table)
    return table if long is None else replace(study, table=table).whole()


def read_covariates(
    path: str | os.PathLike[str], *, decimal: str | None = None, sheet: str | None = None
) -> pd.DataFrame:
    """Read the covariates that a phyloseq, SummarizedExperiment, BIOM or h5ad file carries.

    For a file that holds only covariates, use ``read_table(path, index=True)``.

    Parameters
    ----------
    path : str or path
    decimal, sheet : str, optional
        As for `read_table`.

    Returns
    -------
    DataFrame
        A row for each site, in the order of `read_table`'s. R's factors keep their levels' order.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    request = Request(files=Files.of(path), decimal=decimal, sheet=sheet, wanted="covariates")
    study = read_study(request)
    if study.covariates is None or study.covariates.shape[1] == 0:
        raise ValueError(
            f"{path} carries no covariates beside its counts. If it is a table of covariates, use "
            "read_table(path, index=True)."
        )
    study.check_clear(study.covariates)
    return study.covariates


def read_checked(request: Request) -> Study:
    """Return what a file holds, unless its format is for counts and it holds something else."""
    if request.has_shares and request.round:
        raise ValueError("Counts that are made with totals are rounded already. Leave out round.")
    study = read_study(request)
    if study.only_counts and request.round:
        study = replace(study, table=round_counts(study.table, request.files))
    if study.only_counts and not request.has_shares:
        with naming(request.files):
            check_raw(study.table)
    return study


def with_totals(study: Study, totals: Any, species: pd.Index | None) -> tuple[Study, pd.Series]:
    """Return the study with counts for its shares, and each site's total."""
    table = study.table
    found = totals_for(totals, table.index, study.whole())
    if species is None:
        species = share_columns(
            table.drop(columns=[totals] * isinstance(totals, str), errors="ignore")
        )
    return replace(study, table=counts_of(table, species, found)), found


def round_counts(table: pd.DataFrame, files: Files) -> pd.DataFrame:
    """Round estimates, but refuse proportions and the like, which no rounding makes counts."""
    numbers = table.select_dtypes("number")
    if (is_signed := (numbers < 0).any()).mean() < 0.5:  # those few are covariates, or stray cells
        numbers = numbers.loc[:, ~is_signed]
    with naming(files):
        check_raw(numbers, will_round=True)
    return rounded(table)


def _warn_if_numbered(table: pd.DataFrame) -> None:
    """Warn of R's or pandas' row numbers before the names: tables are matched by their index."""
    first = table.iloc[:, 0]
    numbered = table.index.name is None and table.index.str.isdecimal().all()
    if numbered and first.dtype.kind == "O" and first.is_unique:
        message = (
            f"The first column holds row numbers, and {first.name!r} seems to name the sites. To "
            f"match this table to another by name, use set_index({first.name!r})."
        )
        warn(message, ReadingWarning, [first.name])


def report_notes(study: Study) -> None:
    if study.notes:
        message = f"Left out {listing(study.notes)}: text about the species, not counts."
        warn(message, LeftOutWarning, study.notes)


def long_columns(long: Sequence[str | Sequence[str]] | None) -> tuple[str, ...] | None:
    """Return the names in ``long``. Those of the site may come in a list of their own."""
    if long is None:
        return None
    parts = long.split(",") if isinstance(long, str) else long if isinstance(long, Sequence) else []
    names = [name for part in parts for name in ([part] if isinstance(part, str) else part)]
    if len(names) < 3 or len(set(names)) < len(names):
        raise ValueError(
            f"long must name three columns, the site, the species and the count, not {long!r}."
        )
    return tuple(name.strip() for name in names)
