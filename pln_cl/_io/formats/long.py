"""Long tables, with a row for each site and species."""

from __future__ import annotations

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from pln_cl._io.cells import Grid, as_text, frame_grid
from pln_cl._io.header import find_cells
from pln_cl._io.lineages import ALL_RANKS
from pln_cl._io.numbers import MISSING, not_numbers, typed
from pln_cl._io.study import Request, Study
from pln_cl._io.taxonomies import find_taxonomy
from pln_cl._io.unpacking import check_shape
from pln_cl._utils.messages import listing, show, suggestion, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import LeftOutWarning, ReadingWarning

_VISIT = re.compile(
    r"(^|[\W_])(visit|sample|survey|occasion|round|rep|replicate|date|day|week|month|season|year"
    r"|time)($|[\W_\d])",
    re.IGNORECASE,
)
_SPECIES = re.compile(r"spp?|species.*|tax(on|a).*|otu.*|asv.*|feature.*", re.IGNORECASE)
_COUNT = re.compile(r"n|counts?|abund.*|reads|number|individuals|value", re.IGNORECASE)
_WIDEST = 60  # columns; a table with more has its species side by side already


def from_frame(frame: pd.DataFrame, request: Request) -> Study:
    """Read typed columns, whose factors keep the order of their levels."""
    study = read(frame_grid(frame), request)
    assert study.covariates is not None
    covariates = study.covariates.copy()
    for name in covariates.columns.intersection(frame.select_dtypes("category").columns):
        levels = list(map(as_text, frame[name].cat.categories))
        if (words := covariates[name].dropna().map(as_text)).isin(levels).all():
            covariates[name] = pd.Categorical(
                words.reindex(covariates.index), levels, frame[name].cat.ordered
            )
    return replace(study, covariates=covariates)


def read(grid: Grid, request: Request) -> Study:
    assert request.long is not None
    *keys, species, count = request.long
    cells = find_cells(grid)
    cells = cells.drop(columns="", errors="ignore")  # R's row numbers
    for name in request.long:
        if name not in cells:
            raise ValueError(
                f"long names {name!r}, which is not among its columns {listing(cells, 12)}."
                f"{suggestion(name, cells)}"
            )
    names = cells[[*keys, species]].map(as_text)
    values = typed(cells.drop(columns=names.columns), request.decimal, grid.separator)
    counts = _counts(values.pop(count), cells[count])
    # A row with no species and no catch records a site where nothing was found.
    listed = ~((names[species] == "") | (names[species].isin(MISSING) & ~(counts > 0)))
    for name, unnamed in {**(names[keys] == ""), species: ~listed & (counts > 0)}.items():
        if unnamed.any():
            raise ValueError(f"line {unnamed.idxmax()} has no {name!r}. Fill it in on each row.")
        _warn_if_alike(names[name])

    if names[listed].duplicated().any():
        keys.append(_visit_column(cells[listed], keys, species, list(values)))
        names[keys[-1]] = cells[keys[-1]].map(as_text)
    rows = _group(names[keys])
    firsts = np.unique(rows, return_index=True)[1]
    sites = pd.Index(names[keys].iloc[firsts].agg("_".join, axis=1).tolist(), name="_".join(keys))
    columns, taxa = pd.factorize(names[species][listed], sort=True)
    if sites.has_duplicates or not len(taxa):
        raise ValueError(f"{listing(keys)} and {species!r} do not name distinct sites and species.")
    table, blanks = _spread(rows[listed], columns, counts[listed], cells[count][listed] == "")
    table = table.reindex(range(len(sites)), fill_value=0).set_axis(sites).set_axis(taxa, axis=1)
    blanks = np.pad(blanks, ((0, len(sites) - len(blanks)), (0, 0)))

    if len(keys) > 1:  # the parts of the name serve as covariates and as groups
        parts = typed(cells[keys], request.decimal, grid.separator).assign(**names[keys[:1]])
        values = pd.concat([parts, values.drop(columns=keys, errors="ignore")], axis=1)
    about_sites = [name for name in values if _constant_within(values[name], rows)]
    rest = values.drop(columns=about_sites)[listed]
    about_taxa = rest[[name for name in rest if _constant_within(rest[name], columns)]]
    about = about_taxa.groupby(columns).first().set_axis(taxa)
    taxonomy = find_taxonomy(about)
    if unused := [name for name in rest if taxonomy is None or name.lower() not in ALL_RANKS]:
        warn(f"Left out {listing(unused)}: they vary within a site's rows.", LeftOutWarning, unused)
    covariates = values[about_sites].groupby(rows).first().set_axis(sites)
    return Study(table, covariates=covariates, about=about, blanks=blanks)


def advice_if_long(table: pd.DataFrame) -> str:
    """Return how to spread a table, if it looks like a row for each site and species."""
    if not 3 <= table.shape[1] <= _WIDEST or table.columns.has_duplicates:
        return ""
    table = table.rename(columns=str)
    numbers = table.head(1000).apply(pd.to_numeric, errors="coerce")
    counts = [name for name in table if (numbers[name] % 1 == 0).mean() > 0.9]
    labels = [name for name in table if 1 < table[name].nunique() <= len(table) / 1.5]
    words = [name for name in labels if numbers[name].isna().mean() > 0.5]
    count = [*filter(_COUNT.fullmatch, counts), *(counts[-1:] if table.shape[1] == 3 else [])]
    species = [*filter(_SPECIES.fullmatch, labels if count else words), *words[-1:] * bool(count)]
    if sum(map(bool, map(_SPECIES.fullmatch, counts))) > 2:  # otu1, otu2, ... side by side
        return ""
    for taxon, number in itertools.product(species[:1], count[:1] or counts[-1:]):
        sites = [n for n in labels if n not in (taxon, number) and (n in words or n in counts)]
        if sites:
            found = (max(sites, key=lambda name: table[name].nunique()), taxon, number)
            return (
                " If this is a long table, with a row for each site and species, name its columns: "
                f"long={found} in read_table, or --long {','.join(found)}."
            )
    return ""


def _counts(column: pd.Series, cells: pd.Series) -> pd.Series:
    if column.dtype.kind not in "if":
        words = not_numbers(cells)
        raise ValueError(
            f"line {words.index[0]} has {show(words.iloc[0])} as its {column.name!r}, which is not "
            "a count. The order in long is site, species, count."
        )
    return column


def _warn_if_alike(names: pd.Series) -> None:
    """Warn of a name typed in two ways, each of which would get zeros where the other is used."""
    distinct = names.drop_duplicates()
    alike = distinct.str.casefold().str.replace(r"[\s_]+", " ", regex=True).str.strip(" .")
    if alike.duplicated().any():
        message = (
            f"{names.name!r} has {listing(distinct[alike.duplicated(keep=False)])}, which differ "
            "only in case or spacing. Spell them alike, unless they are distinct."
        )
        warn(message, ReadingWarning, distinct[alike.duplicated(keep=False)])


def _group(names: pd.DataFrame) -> Array:
    """Return a number for each distinct row, in their order of appearance."""
    return names.groupby(list(names), sort=False).ngroup().to_numpy()


def _constant_within(column: pd.Series, groups: Array) -> bool:
    return bool(column.groupby(groups).nunique().max() <= 1)


def _spread(
    rows: Array, columns: Array, counts: pd.Series, blank: pd.Series
) -> tuple[pd.DataFrame, Array]:
    shape = (rows.max() + 1, columns.max() + 1)
    check_shape(*shape)
    table, blanks = np.zeros(shape, counts.dtype), np.zeros(shape, bool)
    table[rows, columns], blanks[rows, columns] = counts, blank
    if (counts == 0).any() and len(counts) < table.size:
        warn(
            f"The long table lists some zeros, but has no row for {table.size - len(counts)} pairs "
            "of a site and a species. They are taken as zeros too; list any that were not counted "
            "with NA.",
            ReadingWarning,
        )
    whole = not np.isnan(table).any() and (table % 1 == 0).all()
    return pd.DataFrame(table.astype("int64") if whole else table), blanks


def _visit_column(cells: pd.DataFrame, keys: list[str], species: str, others: list[str]) -> str:
    """Return the column that tells a site's visits apart, if that is beyond doubt."""
    telling = [name for name in others if not cells.duplicated([*keys, species, name]).any()]
    visits = {name: _group(cells[[*keys, name]].map(as_text)) for name in telling}
    # A record's number or a fish's length tells rows apart too, but is no visit.
    n_species = cells[species].nunique()
    complete = [n for n in telling if (visits[n].max() + 1) * n_species == len(cells)]
    named = [n for n in telling if _VISIT.search(n) and visits[n].max() + 1 < len(cells)]
    likely = [*named, *complete]
    if likely and all(np.array_equal(visits[name], visits[likely[0]]) for name in likely):
        message = (
            f"The sites have repeated visits, which {likely[0]!r} tells apart. Each visit is a "
            f"row, so the formula needs a random intercept, if it has none: (1 | {keys[0]})."
        )
        warn(message, ReadingWarning, likely[:1])
        return likely[0]
    line = cells.index[cells.duplicated([*keys, species])][0]
    example = ",".join([*keys, (likely or telling or ["visit"])[0], species, "..."])
    raise ValueError(
        f"line {line} is a second row for {show(cells.at[line, species])} at "
        f"{listing(cells.loc[line, keys])}. If these are repeated visits, name the visit's column "
        f"after the site's in long, as in {example}. If they are parts of one count, add them up."
    )
