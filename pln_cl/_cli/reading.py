"""Read the files that the command line names."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import pandas as pd

from pln_cl._cli.joining import join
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
    """Return the table, with the covariates and the taxonomy that go with it."""
    shared = Request(files=arguments.table, decimal=arguments.decimal, encoding=arguments.encoding)
    study = read_checked(
        replace(
            shared,
            index=arguments.covariates is not None,
            transpose=arguments.species_in_rows,
            sheet=arguments.sheet,
            long=long_columns(arguments.long),
            round=arguments.round,
        )
    )
    if study.notes and study.taxonomy() is None and not arguments.rank:
        report_notes(study)
    table = study.table
    if arguments.blank == "zero" and study.blanks is not None:
        are_counts = ~table.columns.isin(covariate_names(arguments))
        table = settle_blanks(table, study.blanks & are_counts, "zero")
    if isinstance(table.index, pd.RangeIndex):
        table = table.set_axis(table.index + 1)  # messages count rows as people do
    study = replace(study, table=table)
    if arguments.taxonomy:
        files = Files.of(arguments.taxonomy)
        sheet = arguments.sheet if files == arguments.table else None
        study = replace(study, about=read_about(replace(shared, files=files, sheet=sheet))[0])
        if study.taxonomy() is None and not arguments.rank:
            raise ValueError(f"{files} cannot be read: {NO_LINEAGES}")
    if arguments.covariates:
        request = replace(
            shared,
            files=Files.of(arguments.covariates),
            index=True,
            sheet=arguments.covariates_sheet,
        )
        other = read_study(replace(request, wanted="covariates"))
        other.check_clear(covariate_names(arguments))
        study.check_clear(x for x in covariate_names(arguments) if x not in other.table)
        return join(study, other.table if other.covariates is None else other.covariates, arguments)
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
