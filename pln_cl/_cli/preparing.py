"""Take a table to a model's data: its depths, a rank, and the sites and species that are kept."""

from __future__ import annotations

import re
import warnings
from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl._cli.libraries import library_labels, summed_apart
from pln_cl._cli.reading import covariate_names
from pln_cl._formula import design
from pln_cl._formula.evaluation import evaluate_formula, left_side
from pln_cl._formula.quoting import plain_name, unquoted
from pln_cl._formula.random_terms import split_random
from pln_cl._formula.responses import split_formula
from pln_cl._inputs.dataset import as_counts
from pln_cl._inputs.depths import total_reads
from pln_cl._inputs.groups import label_text
from pln_cl._inputs.plausibility import NO_ZERO, check_gaps
from pln_cl._inputs.taxa import sum_to_rank, taxon_names, taxonomy_for, unnested, without_taxa
from pln_cl._io.counts import check_raw, is_count
from pln_cl._io.formats import naming
from pln_cl._io.study import Study
from pln_cl._io.table import round_counts
from pln_cl._io.taxonomies import checked_ranks
from pln_cl._results.species.contrasts import level_place
from pln_cl._size_factors import size_factors
from pln_cl._utils.messages import listing, warn


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """The arguments of `PLN.from_formula`, and a name for each species that has only a code."""

    formula: str
    data: pd.DataFrame
    scope: dict[str, Any]
    exposure: str | pd.Series | pd.DataFrame | None
    libraries: pd.Series | None
    names: dict[Any, str]
    shape_read: tuple[int, int]  # of the counts, before any were added up or left out


def prepare(study: Study, arguments: Namespace) -> ModelInputs:
    left, right = split_formula(arguments.formula)
    if arguments.libraries and not arguments.compositional:
        raise ValueError("--libraries is for sequencing reads. Give --compositional too.")

    def selected(source: Study) -> pd.DataFrame:
        return left_side(left, *source.for_left_side())

    whole = study.table if study.only_counts else selected(study)
    if not study.only_counts:
        _warn_if_part(whole, study, arguments)
        whole = round_counts(whole, arguments.table) if arguments.round else whole
    elif (uses := _uses_of_depths(arguments)) and re.match(r"counts\s*-", left):
        warn(
            f"The {uses} come from all the taxa, also those that the formula takes away. To leave "
            "those out first, use --exclude.",
            ValueWarning,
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
    if labels is not None and factors is not None:
        exposure = factors[labels[counts.columns]].set_axis(counts.columns, axis=1)

    # The right side may use `counts` too, as in an offset, and there it means the whole table.
    name = "counts" if not re.search(r"\bcounts\b", right) and "counts" not in data else "_counts"
    formula = f"{name} ~ {right}"
    rows = evaluate_formula(
        formula, data, scope | {name: counts}, None, arguments.offset, exposure, "drop"
    ).kept
    kept = counts.loc[:, _common(counts.iloc[rows], arguments.min_prevalence)]
    if kept.shape == counts.shape and not is_changed and "counts" not in data:
        formula = arguments.formula
    else:
        scope[name] = kept
    if isinstance(exposure, pd.DataFrame):
        exposure = exposure[kept.columns]
    names = {}
    if taxonomy is not None and not arguments.rank:
        names = taxon_names(taxonomy, kept.columns, required=bool(arguments.taxonomy))
    data = _with_references(data, right, arguments.reference)
    return ModelInputs(formula, data, scope, exposure, labels, names, shape_read)


def _with_references(
    data: pd.DataFrame, right: str, references: list[tuple[str, str]]
) -> pd.DataFrame:
    """Put each reference first among its levels, so that every file's effects point one way."""
    codes = design.factor_codes(design.parse(split_random(right).fixed)[0])
    for name, level in references:
        if (name := plain_name(name)) not in data:
            continue  # the model's own check of the references says so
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
    if arguments.blank is None:
        check_gaps(counts)
    warnings.filterwarnings("ignore", NO_ZERO)  # the model would say it again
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
            ValueWarning,
        )


def _uses_of_depths(arguments: Namespace) -> str:
    if arguments.size_factors:
        return "size factors"
    return "depths" if arguments.min_depth or estimates_depths(arguments) else ""


def estimates_depths(arguments: Namespace) -> bool:
    """Return whether ``--compositional`` is left to find the depths."""
    given = arguments.size_factors or arguments.exposure or arguments.offset
    return (
        arguments.compositional and not given and not re.search(r"\boffset\s*\(", arguments.formula)
    )


def _sites_and_depths(
    counts: pd.DataFrame, labels: pd.Series | None, arguments: Namespace
) -> tuple[pd.Index, pd.Series | pd.DataFrame | None]:
    """Return the sites that are deep enough, and any size factors: a column for each library."""
    method = "default" if estimates_depths(arguments) else arguments.size_factors
    if not method and not arguments.min_depth:
        return counts.index, None
    with warnings.catch_warnings():
        if arguments.rank:  # sum_to_rank gives the same warning
            warnings.simplefilter("ignore", ValueWarning)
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
            ValueWarning,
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
        factors = size_factors(counts[deep | (counts.sum(axis=1) > 0)], method)
    except ValueError:  # a site that is left out anyway may share no species with the others
        factors = size_factors(counts[deep], method)
    return factors.loc[counts.index[deep]]


def _common(counts: pd.DataFrame, min_prevalence: float) -> pd.Series:
    """Return which species are kept, and count the others."""
    prevalence = (counts > 0).sum() / counts.notna().sum().clip(lower=1)  # of the counted sites
    kept = (prevalence > 0) & (prevalence >= min_prevalence)
    if not kept.any():
        raise ValueError(
            f"No species is left: the commonest is at {prevalence.max():.0%} of the {len(counts)} "
            f"sites that are used.{' Lower --min-prevalence.' if prevalence.any() else ''}"
        )
    if not kept.all():
        share = counts.loc[:, ~kept].sum().sum() / counts.sum().sum()
        cause = f"are never seen at the {len(counts)} sites that are used"
        if min_prevalence:
            cause = (
                f"are at fewer than {100 * min_prevalence:g}% of the {len(counts)} sites and hold "
                f"{share:.1%} of the counts"
            )
        warn(
            f"Left out {(~kept).sum()} of {len(kept)} species, which {cause}: "
            f"{listing(counts.columns[~kept])}.",
            ValueWarning,
        )
    return kept
