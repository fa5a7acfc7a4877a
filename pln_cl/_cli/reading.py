"""Read the files that the command line names."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pln_cl._cli.gaps import with_gaps
from pln_cl._cli.joining import by_position, join, named_by
from pln_cl._cli.where import columns_in, matching
from pln_cl._formula import design
from pln_cl._formula.random_terms import split_random
from pln_cl._formula.responses import split_formula
from pln_cl._io.counts import settle_blanks
from pln_cl._io.formats import read_study
from pln_cl._io.study import Files, Request, Study
from pln_cl._io.table import long_columns, read_checked, report_notes
from pln_cl._io.taxonomy import NO_LINEAGES, read_about


def input_paths(arguments: Namespace) -> list[Path]:
    """Return every file that `read_files` reads."""
    others = [Files.of(given) for given in (arguments.covariates, arguments.taxonomy) if given]
    return [path for files in (arguments.table, *others) for path in files.paths]


def read_files(arguments: Namespace) -> Study:
    """Return the wanted samples, with the covariates and the taxonomy that go with them."""
    study = _joined(arguments)
    named = [*covariate_names(arguments), arguments.totals]
    named += [name for text in arguments.where for name in columns_in(text, study.whole().columns)]
    if arguments.missing:
        data, own = study.whole(), study.table.columns
        columns = data.columns[data.columns.isin(named) | ~data.columns.isin(own)]
        data = with_gaps(data, columns, arguments.missing, arguments.decimal)
        covariates = None if study.covariates is None else data.drop(columns=own)
        study = replace(study, table=data[own], covariates=covariates)
    if arguments.where:
        study.check_clear(named)
        data = study.whole()
        if (name := data.index.name) and name not in data:
            data = data.assign(**{name: data.index})
        study = study.of_sites(matching(data, arguments.where).to_numpy())
    return study


def _joined(arguments: Namespace) -> Study:
    shared = Request(files=arguments.table, decimal=arguments.decimal, encoding=arguments.encoding)
    shared = replace(shared, is_joined=arguments.covariates is not None)
    study = read_checked(
        replace(
            shared,
            index=arguments.covariates is not None,
            transpose=arguments.species_in_rows,
            sheet=arguments.sheet,
            long=long_columns(arguments.long),
            round=arguments.round,
            has_shares=arguments.totals is not None,
            id=None if arguments.covariates else arguments.id,
        )
    )
    if study.notes and study.taxonomy() is None and not arguments.rank:
        report_notes(study)
    table = study.table
    if arguments.blank == "zero" and study.blanks is not None:
        are_counts = ~table.columns.isin(covariate_names(arguments))
        gaps = study.blanks & are_counts & (table.columns != arguments.totals)
        is_share = arguments.totals is not None  # blanks are otherwise filled only among counts
        table = (
            table.mask(gaps & table.columns.isin(table.select_dtypes("number").columns), 0)
            if is_share
            else settle_blanks(table, gaps, "zero")
        )
    if isinstance(table.index, pd.RangeIndex):
        table = table.set_axis(table.index + 1)  # messages count rows as people do
    study = replace(study, table=table)
    if arguments.taxonomy:
        files = Files.of(arguments.taxonomy)
        sheet = arguments.sheet if files == arguments.table else None
        study = replace(
            study, about=read_about(replace(shared, files=files, sheet=sheet, is_joined=False))[0]
        )
        if study.taxonomy() is None and not arguments.rank:
            raise ValueError(f"{files} cannot be read: {NO_LINEAGES}")
    if arguments.covariates:
        request = replace(
            shared,
            files=Files.of(arguments.covariates),
            index=arguments.id is None,
            is_joined=arguments.id is None,
            id=arguments.id,
            sheet=arguments.covariates_sheet,
        )
        other = read_study(replace(request, wanted="covariates"))
        other.check_clear(covariate_names(arguments))
        study.check_clear(x for x in covariate_names(arguments) if x not in other.table)
        covariates = other.table if other.covariates is None else other.covariates
        if arguments.id:
            covariates = named_by(covariates, arguments.id, arguments.covariates)
        if (study.is_numbered or other.is_numbered) and not arguments.id:
            study, covariates = by_position(study, covariates, other.is_numbered, arguments)
        return join(study, covariates, arguments)
    if arguments.id:
        names = named_by(study.whole(), arguments.id, arguments.table).index
        carried = None if study.covariates is None else study.covariates.set_axis(names)
        study = replace(study, table=(table := table.set_axis(names)), covariates=carried)
    study.check_clear(covariate_names(arguments))
    name = table.index.name
    if study.covariates is not None and name and name not in (*study.covariates, *table):
        return replace(study, covariates=study.covariates.assign(**{name: table.index}))
    return study


def covariate_names(arguments: Namespace) -> list[str]:
    right = split_random(split_formula(arguments.formula)[1])
    terms, offsets = design.parse(right.fixed)
    terms += [t for term in right.random for part in term.parts for t in design.parse(part)[0]]
    names = design.names_in([*design.factor_codes(terms), *offsets])
    groupings = [name for term in right.random for name in term.grouping]
    return [*names, *groupings, arguments.offset, arguments.exposure, arguments.groups]
