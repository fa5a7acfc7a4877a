"""Take a table to a model's data: its depths, a rank, and the sites and species that are kept."""

from __future__ import annotations

import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

import pln_cl
from pln_cl._cli.libraries import library_labels, summed_apart
from pln_cl._cli.reading import covariate_names
from pln_cl._formula import design
from pln_cl._formula.evaluation import left_side
from pln_cl._formula.quoting import plain_name, unquoted
from pln_cl._formula.random_terms import split_random
from pln_cl._formula.responses import split_formula
from pln_cl._inputs.dataset import as_counts
from pln_cl._inputs.depths import total_reads
from pln_cl._inputs.groups import label_text, level_place
from pln_cl._inputs.taxa import sum_to_rank, taxon_names, taxonomy_for, unnested, without_taxa
from pln_cl._io.counts import BLANKS_MISSING, check_raw, is_count
from pln_cl._io.formats import naming
from pln_cl._io.shares import ORIGIN, origin_of, share_columns
from pln_cl._io.study import Study
from pln_cl._io.table import round_counts, with_totals
from pln_cl._io.taxonomies import checked_ranks
from pln_cl._utils.messages import listing, warn
from pln_cl.exceptions import ExposureWarning, LeftOutWarning, TaxonomyWarning


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """The arguments of `PLN.from_formula`, and any lineages that can name its species."""

    formula: str
    data: pd.DataFrame
    scope: dict[str, Any]
    exposure: str | pd.Series | pd.DataFrame | None
    libraries: pd.Series | None
    taxonomy: pd.DataFrame | None
    shape_read: tuple[int, int]  # of the counts, before any were added up or left out

    def names(self, species: pd.Index, required: bool) -> dict[Any, str]:
        return {} if self.taxonomy is None else taxon_names(self.taxonomy, species, required)


def prepare(study: Study, arguments: Namespace) -> ModelInputs:
    left, right = split_formula(arguments.formula)
    if arguments.libraries and not arguments.compositional:
        raise ValueError("--libraries is for sequencing reads. Give --compositional too.")

    def selected(source: Study) -> pd.DataFrame:
        return left_side(left, *source.for_left_side())

    totals, origin = None, ""
    if arguments.totals is not None:
        study, totals = with_totals(study, arguments.totals, _shares(study, selected, arguments))
        origin = origin_of(study.table)
    whole = study.table if study.only_counts else selected(study)
    if not study.only_counts:
        _warn_if_part(whole, study, arguments)
        whole = round_counts(whole, arguments.table) if arguments.round else whole
    elif (uses := _uses_of_depths(arguments)) and re.match(r"counts\s*-", left):
        warn(
            f"The {uses} come from all the taxa, also those that the formula takes away. To leave "
            "those out first, use --exclude.",
            ExposureWarning,
        )
    whole, shape_read = _checked(whole, arguments), whole.shape
    ranks = checked_ranks(arguments.ranks)
    taxonomy = study.taxonomy(ranks)
    if ranks and taxonomy is None:
        raise ValueError("--ranks is given, but the species have no lineages. Give --taxonomy.")
    if arguments.exclude:
        whole = without_taxa(replace(study, table=whole), arguments.exclude, taxonomy)
    sets = arguments.libraries
    labels = library_labels(whole, sets, taxonomy_for(study, sets[0], taxonomy)) if sets else None
    sites, factors = _sites_and_depths(whole, labels, arguments)

    if arguments.rank:
        lineages = taxonomy_for(study, arguments.rank, taxonomy)
        if labels is None:
            whole = sum_to_rank(whole, arguments.rank, lineages)
        else:
            whole, labels = summed_apart(whole, labels, arguments.rank, lineages)
    is_changed = arguments.rank or arguments.exclude or arguments.round
    study = replace(study, table=whole) if study.only_counts and is_changed else study
    counts = (as_counts(selected(study)) if study.only_counts else whole).loc[sites]
    data, scope = study.whole().loc[sites], {"counts": study.table.loc[sites]}
    exposure = arguments.exposure if factors is None else factors
    if totals is not None and not (arguments.compositional or _has_effort(arguments)):
        exposure = totals.loc[sites]
    if labels is not None and factors is not None:
        exposure = factors[labels[counts.columns]].set_axis(counts.columns, axis=1)

    formula = arguments.formula
    if is_changed or "counts" in data:
        # The right side may use `counts` too, as in an offset, and there it means the whole table.
        name = "_counts" if re.search(r"\bcounts\b", right) or "counts" in data else "counts"
        formula, scope[name] = f"{name} ~ {right}", counts
    if not any({"trend", "successive"} & set(ways) for _, ways in arguments.compare):
        data = _with_references(data, right, arguments.reference)  # it would upset their order
    data.attrs[ORIGIN] = origin
    for table in (data, *scope.values()):
        table.attrs[BLANKS_MISSING] = bool(arguments.blank)
    taxonomy = None if arguments.rank else taxonomy
    return ModelInputs(formula, data, scope, exposure, labels, taxonomy, shape_read)


def _shares(
    study: Study, selected: Callable[[Study], pd.DataFrame], arguments: Namespace
) -> pd.Index:
    """Return the columns of shares. A few species alone would not show what they are parts of."""
    if study.only_counts:
        return study.table.columns
    named = selected(study).columns.intersection(study.table.columns)
    others = study.table.columns.intersection([*covariate_names(arguments), arguments.totals])
    adjacent = share_columns(study.table.drop(columns=others))
    return adjacent if named.isin(adjacent).all() and 2 * len(named) < len(adjacent) else named


def _with_references(
    data: pd.DataFrame, right: str, references: list[tuple[str, str]]
) -> pd.DataFrame:
    """Put each reference first among its levels, so that every file's effects point one way."""
    codes = design.factor_codes(design.parse(split_random(right).fixed)[0])
    for name, level in references:
        if (name := plain_name(name)) not in data:
            continue  # the model's own check of the references says so
        if getattr(data[name].dtype, "ordered", False) and data[name].nunique() > 2:
            continue  # a saved fit's trends need its order
        uses = {unquoted(code) for code in codes if name in design.names_in([code])}
        plain = unquoted(right).replace(f"C({name})", "")
        if data[name].dtype.kind in "iuf" and re.search(rf"\b{re.escape(name)}\b", plain):
            continue  # the formula may use it as a number too
        if uses and uses <= {name, f"C({name})"}:
            levels = pd.Categorical(data[name]).remove_unused_categories().categories
            first = levels[level_place(tuple(map(label_text, levels)), level, name)]
            ordered = [first, *levels.drop(first)]
            data = data.assign(**{name: pd.Categorical(data[name], ordered)})
    return data


def _checked(counts: pd.DataFrame, arguments: Namespace) -> pd.DataFrame:
    try:
        counts = as_counts(counts)
    except ValueError:
        numbers = counts.select_dtypes("number")
        if (numbers.fillna(0) % 1 != 0).any().mean() > 0.5:  # and not a stray cell or covariate
            with naming(arguments.table):
                check_raw(numbers)
        raise
    return counts


def _warn_if_part(counts: pd.DataFrame, study: Study, arguments: Namespace) -> None:
    """Say that depths come from the formula's species: other columns may not be species."""
    what = _uses_of_depths(arguments)
    others = study.table.drop(columns=counts.columns, errors="ignore")
    if not arguments.covariates:  # the covariates are among the others
        others = others.drop(columns=covariate_names(arguments), errors="ignore")
        others = others.select_dtypes("number").fillna(0)
        others = others.loc[:, is_count(others.to_numpy()).all(axis=0)]
    if what and others.shape[1] > (0 if arguments.covariates else max(counts.shape[1] / 4, 1)):
        warn(
            f"The {what} come from the formula's {counts.shape[1]} species, not from all "
            f"{study.table.shape[1]} columns of {arguments.table}: {listing(others.columns, 3)} "
            "take no part. If those are species too, put the whole table's depths among the "
            "covariates and use --exposure, or fit them all and use --min-prevalence.",
            ExposureWarning,
            others.columns,
        )


def _uses_of_depths(arguments: Namespace) -> str:
    if arguments.size_factors:
        return "size factors"
    return "depths" if arguments.min_depth or estimates_depths(arguments) else ""


def estimates_depths(arguments: Namespace) -> bool:
    """Return whether ``--compositional`` is left to find the depths."""
    return arguments.compositional and not _has_effort(arguments)


def _has_effort(arguments: Namespace) -> bool:
    given = arguments.size_factors or arguments.exposure or arguments.offset
    return bool(given or re.search(r"\boffset\s*\(", arguments.formula))


def _sites_and_depths(
    counts: pd.DataFrame, labels: pd.Series | None, arguments: Namespace
) -> tuple[pd.Index, pd.Series | pd.DataFrame | None]:
    """Return the sites that are deep enough, and any size factors: a column for each library."""
    method = "default" if estimates_depths(arguments) else arguments.size_factors
    if not method and not arguments.min_depth:
        return counts.index, None
    with warnings.catch_warnings():
        if arguments.rank:  # sum_to_rank gives the same warning
            warnings.simplefilter("ignore", TaxonomyWarning)
        counts = unnested(counts)
    reads = counts.sum(axis=1)
    deep = reads >= (arguments.min_depth or 1)
    if not deep.any():
        raise ValueError(
            f"No site has {arguments.min_depth or 1} reads: the deepest has {reads.max():.0f}."
        )
    if not deep.all():
        cause = f"fewer than {arguments.min_depth} reads" if arguments.min_depth else "no reads"
        warn(
            f"Left out {(~deep).sum()} of {len(deep)} sites, which have {cause}: "
            f"{listing(counts.index[~deep])}.",
            LeftOutWarning,
            counts.index[~deep],
        )
    if not method:
        return counts.index[deep], None
    if labels is None:
        return counts.index[deep], _size_factors(counts, deep, method, None)
    by_library = {
        label: _size_factors(counts.loc[:, labels == label], deep, method, label)
        for label in labels.unique()
    }
    return counts.index[deep], pd.DataFrame(by_library)


def _size_factors(counts: pd.DataFrame, deep: pd.Series, method: str, library: Any) -> pd.Series:
    if method == "default":
        return pd.Series(total_reads(counts[deep], library), counts.index[deep])
    try:
        factors = pln_cl.size_factors(counts[deep | (counts.sum(axis=1) > 0)], method)
    except ValueError:  # a site that is left out anyway may share no species with the others
        factors = pln_cl.size_factors(counts[deep], method)
    return factors.loc[counts.index[deep]]
