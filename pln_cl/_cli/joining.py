"""Join a file of covariates to the counts, on the columns that name the sites."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from pln_cl._io.cells import as_text
from pln_cl._io.study import Study
from pln_cl._utils.messages import listing, suggestion, warn
from pln_cl.exceptions import LeftOutWarning, ReadingWarning

_ROW_NUMBERS = re.compile(r"none|x|\.+1|unnamed: 0|index|row(\.?names?)?", re.IGNORECASE)
_SITE_NAMES = re.compile(r"(site|sample|plot|station)?[ ._-]?(id|name|code|no)?", re.IGNORECASE)
_FILE = re.compile(r".*[/\\]|([._]?Aligned[\w.]*|[._]sort(ed)?)?\.(bam|sam|cram)$")


class _Key(NamedTuple):
    """Names for a table's rows, from one of its columns or, with None, from its index."""

    column: str | None
    names: pd.Index


def join(study: Study, covariates: pd.DataFrame, arguments: Namespace) -> Study:
    """Return the sites that have covariates, with those covariates."""
    ours, theirs = _choose_keys(study, covariates, arguments)
    if ours.column in study.table:
        study = replace(study, table=study.table.drop(columns=ours.column).set_axis(ours.names))
    if theirs.column is not None:
        covariates = covariates.set_axis(theirs.names)
    carried = (
        pd.DataFrame(index=study.table.index) if study.covariates is None else study.covariates
    )
    table, found = study.table, ours.names.isin(theirs.names)
    _report_unmatched(table, ours.names, theirs.names, arguments)
    if len(shared := table.columns.intersection(covariates.columns)):
        raise ValueError(f"Both files have the columns {listing(shared)}. Remove them from one.")
    table, covariates = table[found], covariates.loc[ours.names[found]]
    for name in (theirs.names.name, ours.names.name):  # the names may serve as groups
        if name and all(name not in part for part in (covariates, table, carried)):
            covariates = covariates.assign(**{name: covariates.index})
    covariates = covariates.set_axis(table.index)
    covariates = _over_carried(covariates, carried.loc[found], arguments)
    return replace(study, table=table, covariates=covariates, blanks=None)


def named_by(table: pd.DataFrame, column: str, source: Any) -> pd.DataFrame:
    """Return a table whose rows are named by the column of ``--id``."""
    if column not in table:
        if column.removeprefix("#") == table.index.name:
            return table
        if (column := column.removeprefix("#")) not in table:
            raise ValueError(
                f"--id: {source} has no column {column!r}. It has {listing(table.columns, 12)}."
                f"{suggestion(column, table.columns)}"
            )
    names = table[column].astype(object).map(as_text, na_action="ignore")
    if names.isna().any() or names.duplicated().any():
        fault = f"repeats {listing(names[names.duplicated()].unique())}"
        fault = f"is empty in {names.isna().sum()} rows" if names.isna().any() else fault
        raise ValueError(
            f"--id: {column!r} must name each sample once, but in {source} it {fault}."
        )
    return table.set_axis(pd.Index(names.tolist(), name=column))


def by_position(
    study: Study, covariates: pd.DataFrame, are_numbered: bool, arguments: Namespace
) -> tuple[Study, pd.DataFrame]:
    """Give two tables the same row names, if one has none and no column can join them."""
    table, first = study.table, study.table.columns[0]
    if study.is_numbered and first in (covariates.index.name, *covariates.columns):
        table = named_by(table, first, arguments.table).drop(columns=first)
        return replace(study, table=table, blanks=None), named_by(
            covariates, first, arguments.covariates
        )
    if not study.is_numbered and table.index.name in covariates.columns:
        return study, named_by(covariates, table.index.name, arguments.covariates)
    ours, theirs = (
        [key for key in _keys(x, True) if key.column or not has_none]
        for x, has_none in ((table, study.is_numbered), (covariates, are_numbered))
    )
    if any(2 * a.names.isin(b.names).sum() >= len(table) for a in ours for b in theirs):
        return study, covariates
    unnamed = arguments.table if study.is_numbered else arguments.covariates
    start = f"{unnamed} does not name its rows"
    if len(table) != len(covariates):
        raise ValueError(
            f"{start}, and the files have {len(table)} and {len(covariates)} of them, so they "
            "cannot be matched. Name the samples in both; in R, with rownames()."
        )
    if all(keys and not keys[0].names.str.isdecimal().all() for keys in (ours, theirs)):
        raise ValueError(
            f"The samples are {listing(ours[0].names, 2)} in {arguments.table}, but "
            f"{listing(theirs[0].names, 2)} in {arguments.covariates}. Spell them alike, or "
            "give --id."
        )
    for names in (table.index, covariates.index):
        if names.str.isdecimal().all() and not names.map(int).is_monotonic_increasing:
            raise ValueError(
                f"{start}, and the other file's are numbered {listing(names, 3)}, as after "
                "sorting. Name the samples in both, or give --id if a column numbers the rows."
            )
    text = f"{start}, so the files are matched by position. That is right only in the same order."
    warn(text, ReadingWarning)
    return study, covariates.set_axis(table.index)


def _choose_keys(study: Study, covariates: pd.DataFrame, arguments: Namespace) -> tuple[_Key, _Key]:
    """Prefer names to row numbers, which R and pandas write first and which sorting changes."""
    ours, theirs = _keys(study.table, not study.only_counts), _keys(covariates, not arguments.id)
    if arguments.long and study.covariates is not None and arguments.long[0] in study.covariates:
        site = study.covariates[arguments.long[0]]
        ours.append(_Key(str(site.name), pd.Index(site)))  # each visit gets its site's covariates
    stems = study.table.index.map(lambda name: _FILE.sub("", name))
    if stems.is_unique and not stems.equals(study.table.index):
        ours.append(_Key(None, stems))  # featureCounts names its samples by their files
    pairs = [
        (a, b) for a in ours for b in theirs if 2 * a.names.isin(b.names).sum() >= len(a.names)
    ]
    if not pairs:
        return ours[0], next(key for key in theirs if key.column is None)
    one, other = pairs[0]
    first_columns = one.column is None and other.column is None
    if first_columns and ours[0].column and theirs[0].column:
        warn(
            f"The files are joined on their row numbers, because the names in {ours[0].column!r} "
            f"({listing(ours[0].names, 2)}) and in {theirs[0].column!r} "
            f"({listing(theirs[0].names, 2)}) do not match. That is right only if their rows are "
            "in the same order.",
            ReadingWarning,
        )
    renamed = not other.names.equals(covariates.index) or one.column in study.table
    if not first_columns and renamed:
        warn(
            f"The sites are matched by {_describe(one)} of {arguments.table} and "
            f"{_describe(other)} of {arguments.covariates}, as the first columns do not both name "
            "them.",
            ReadingWarning,
        )
    return one, other


def _keys(table: pd.DataFrame, search: bool) -> list[_Key]:
    """Return the ways to name a table's rows, the most trustworthy first."""
    index = _Key(None, table.index)
    numbered = bool(table.index.str.isdecimal().all())
    unnamed = numbered and _ROW_NUMBERS.fullmatch(str(table.index.name))
    columns = []
    for name, dtype in table.dtypes.items() if search else ():
        if dtype.kind == "O" or (unnamed and dtype.kind == "i" and _SITE_NAMES.fullmatch(name)):
            column = table[name]
            if column.is_unique and column.notna().all():
                columns.append(_Key(name, pd.Index(map(as_text, column), name=name)))
    return [*columns, index] if numbered else [index, *columns]


def _describe(key: _Key) -> str:
    return "the site names" if key.column is None else f"the column {key.column!r}"


def _report_unmatched(
    table: pd.DataFrame, sites: pd.Index, described: pd.Index, arguments: Namespace
) -> None:
    """Count the sites that only one file has. Many, or a misspelt one, are an error."""
    absent, unused = sites[~sites.isin(described)], described[~described.isin(sites)]
    start = f"{arguments.covariates} has no row for the sites {listing(absent.unique())}"
    spellings = {_loosely(name): name for name in unused}
    for name in (name for name in absent if _loosely(name) in spellings):
        raise ValueError(
            f"{start}, but it has {spellings[_loosely(name)]!r} for {name!r}. Spell them alike."
        )
    if 2 * len(absent) > len(sites):
        advice = "Each file's first column must hold the site names, spelt alike; or give --id."
        if table.columns.isin(described).mean() > 0.5:
            change = "leave out" if arguments.species_in_rows else "add"
            advice = f"The table looks transposed: {change} --species-in-rows."
        raise ValueError(
            f"{start}: only {len(sites) - len(absent)} of {len(sites)} names are in both files. "
            f"Its own are {listing(described, 3)}. {advice}"
        )
    if len(absent):
        warn(
            f"Left out {len(absent)} of {len(sites)} sites, which have no row in "
            f"{arguments.covariates}: {listing(absent.unique())}.",
            LeftOutWarning,
            absent.unique(),
        )
    if len(unused):
        hint = " If nothing was found there, list each with a count of 0." if arguments.long else ""
        warn(
            f"{len(unused)} sites have covariates but no counts, and are not used: "
            f"{listing(unused)}.{hint}",
            LeftOutWarning,
            unused,
        )


def _loosely(name: str) -> str:
    """Return a name without what R and spreadsheets change: case, signs, an X, leading zeros."""
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"^X(?=\d)", "", name).casefold())
    return " ".join(part.lstrip("0") or "0" for part in parts)


def _over_carried(given: pd.DataFrame, carried: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    shared = [name for name in carried if name in given]
    if differing := [
        n for n in shared if list(map(as_text, carried[n])) != list(map(as_text, given[n]))
    ]:
        warn(
            f"{arguments.table} carries other values of {listing(differing)}. Those of "
            f"{arguments.covariates} are used.",
            ReadingWarning,
            differing,
        )
    return pd.concat([given, carried.drop(columns=shared)], axis=1)
