"""Check the counts and the design, and match them to each other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._inputs.composition import Composition, as_libraries, library_depths
from pln_cl._inputs.frames import (
    as_floats,
    as_frame,
    first_cell,
    is_labelled,
    match_rows,
    unwrapped,
)
from pln_cl._inputs.groups import SiteGroups
from pln_cl._inputs.offsets import compact, log_offset, per_cell
from pln_cl._inputs.plausibility import check_counts
from pln_cl._inputs.random_terms import NamedTerm, check_random_terms
from pln_cl._inputs.size import check_table
from pln_cl._io.counts import SHARES_ADVICE
from pln_cl._io.shares import origin_of
from pln_cl._utils.messages import check_choice, listing, show, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import ExposureWarning, LeftOutWarning

MAX_COUNT = 1e12


@dataclass(frozen=True, eq=False)
class Dataset:
    """Checked data, with a row for each site that is kept.

    Attributes
    ----------
    counts, exog : DataFrame
        Of floats. A missing count is NaN.
    offset, exposure : ndarray of shape (n, p), or None
    """

    counts: pd.DataFrame
    exog: pd.DataFrame
    offset: Array | None
    exposure: Array | None
    log_offset: Array  # (n, p): ``offset + log(exposure)``, and whatever ``composition`` adds
    all_sites: pd.Index  # the rows that the user gave, before any was left out
    kept: Array  # (n,): positions in ``all_sites``
    random: tuple[NamedTerm, ...] = ()
    composition: Composition | None = None
    origin: str = ""  # a sentence, if the counts were made from shares

    @property
    def has_effort(self) -> bool:
        return self.offset is not None or self.exposure is not None

    @property
    def log_effort(self) -> Array:
        """(n, p): ``log_offset``, without what ``composition`` adds."""
        offset = 0 if self.offset is None else compact(self.offset)
        total = offset + (0 if self.exposure is None else np.log(compact(self.exposure)))
        return np.broadcast_to(total, self.counts.shape)

    @cached_property
    def median_effort(self) -> Array:
        """(p,): the log of the median exposure, at which means are given."""
        efforts = np.exp(compact(self.log_effort))  # a missing count may have none
        medians = np.nanmedian(np.where(efforts > 0, efforts, np.nan), axis=0)
        return np.broadcast_to(np.log(medians), self.counts.shape[1])

    def shifted(self, added: Array) -> Dataset:
        """Return the data with (n, 1) or (n, p) values added to ``log_offset``."""
        total = compact(self.log_offset) + added
        return replace(self, log_offset=np.broadcast_to(total, self.log_offset.shape))

    def as_reads(self, libraries: Any) -> Dataset:
        """Return the data as shares of each library's total, which is the default exposure."""
        codes, labels = as_libraries(libraries, self.counts.columns)
        composition = Composition.of(codes, labels, *self.exog.shape)
        if self.has_effort:
            if codes.any() and not np.ptp(compact(self.log_offset), axis=1).any():
                warn(
                    "Each library has a depth of its own, but the exposure is the same for all. "
                    "Leave it out, to use each library's total reads.",
                    ExposureWarning,
                )
            return replace(self, composition=composition)
        depths = library_depths(self.counts, codes, labels)
        exposure = np.broadcast_to(depths, self.counts.shape)
        return replace(self.shifted(np.log(depths)), exposure=exposure, composition=composition)


def make_dataset(
    endog: Any, exog: Any, offset: Any, exposure: Any, groups: Any, missing: str
) -> Dataset:
    """Check and align the arguments of PLN. A formula passes its random terms as ``groups``."""
    random: tuple[NamedTerm, ...] = ()
    if isinstance(groups, tuple) and groups and isinstance(groups[0], NamedTerm):
        random, groups = groups, None
    check_choice("missing", missing, ("drop", "raise"))
    endog = unwrapped(endog)
    check_table(endog)
    counts = as_frame(endog, "endog", "y")
    labelled = [value for value in (endog, exog, offset, exposure, groups) if is_labelled(value)]
    if labelled and len(labelled[0]) == len(counts):
        counts = counts.set_axis(labelled[0].index)
    sites, species = counts.index, counts.columns
    by_label = bool(labelled) and len(labelled[0]) == len(counts)

    if exog is None:
        design = pd.DataFrame({"Intercept": 1.0}, index=sites)
    else:
        design = match_rows(as_exog(exog), by_label and is_labelled(exog), sites, species, "exog")
    counts = as_counts(counts)
    matching = {"by_row_label": by_label, "by_column_label": is_labelled(endog)}
    offset = per_cell(offset, "offset", sites, species, **matching)
    exposure = per_cell(exposure, "exposure", sites, species, **matching)
    total = log_offset(offset, exposure, sites, species, counts.to_numpy())

    gaps = {str(name): column.isna().to_numpy() for name, column in design.items()}
    gaps |= offset_gaps(counts, offset=offset, exposure=exposure)
    if groups is not None:
        groups = site_labels(groups, "groups", sites, by_label)
        gaps[str(groups.name)] = groups.isna().to_numpy()
    kept = complete_rows(gaps, sites, missing)
    counts, design = counts.iloc[kept], design.iloc[kept]
    if missing == "raise" and counts.isna().any(axis=None):
        raise ValueError(
            f"A count is missing: {first_cell(counts, counts.isna().to_numpy(), 'species')}. With "
            "missing='drop' it is integrated out (treated as unknown), and the rest of its row is "
            "kept."
        )
    _check_design(design)
    _check_species(counts, design.shape[1])
    check_counts(counts)
    if groups is not None:
        random = (NamedTerm.intercept(SiteGroups.of(groups.iloc[kept]), counts.index),)
    check_random_terms(random, design)
    offset, exposure = (None if part is None else _rows(part, kept) for part in (offset, exposure))
    return Dataset(
        counts,
        design,
        offset,
        exposure,
        _rows(total, kept),
        sites,
        kept,
        random,
        None,
        origin_of(endog),
    )


def _rows(values: Array, kept: Array) -> Array:
    return np.broadcast_to(compact(values)[kept], (len(kept), values.shape[1]))


def as_counts(counts: pd.DataFrame, what: str = "the counts") -> pd.DataFrame:
    """Return a table of counts as floats, or say which cell is no count."""
    if counts.shape[1] == 0:
        raise ValueError("The table of counts has no columns; give one for each species.")
    names = counts.columns.map(str)
    if names.has_duplicates:
        raise ValueError(
            f"Duplicate species in {what}: {listing(names[names.duplicated()].unique())}. Rename "
            "the columns, or add them together."
        )
    yes_no = [name for name, dtype in counts.dtypes.items() if dtype.kind == "b"]
    if yes_no:
        raise TypeError(
            f"Species {listing(yes_no)}: the values are True and False. The model is for counts, "
            "not presence and absence; give the counts."
        )
    advice = "Keep only the species' columns, with NaN for a missing count."
    counts = as_floats(counts, what, advice)
    values = counts.to_numpy()
    for bad, fault, advice in (
        (np.isinf(values), "infinite", "Use NaN for a missing count."),
        (values < 0, "negative", "Give raw counts, with NaN for a missing one."),
        (values > MAX_COUNT, f"above {MAX_COUNT:.0e}", "Give raw counts."),
        (
            np.abs(values - np.round(np.nan_to_num(values))) > 0,
            "not an integer",
            f"Give raw counts; for densities, with the area or effort as exposure. {SHARES_ADVICE}",
        ),
    ):
        if bad.any():
            raise ValueError(f"A count is {fault}: {first_cell(counts, bad, 'species')}. {advice}")
    return counts


def as_exog(exog: Any) -> pd.DataFrame:
    """Return a design as floats. Unnamed columns are named as statsmodels names them."""
    advice = "Use PLN.from_formula to code factors, or give numbers."
    design = as_floats(as_frame(exog, "exog", "x"), "exog", advice)
    if not is_labelled(exog) and len(design):
        ones = np.flatnonzero((design == 1).all())[:1]
        names = [f"x{j + 1}" for j in range(design.shape[1] - len(ones))]
        design.columns = np.insert(np.array(names, dtype=object), ones, "const")
    if hasattr(exog, "design_info"):
        design.columns = exog.design_info.column_names
    design.columns = design.columns.map(str)
    if design.columns.has_duplicates:
        repeated = design.columns[design.columns.duplicated()]
        raise ValueError(f"Duplicate columns in exog: {listing(repeated)}. Rename or drop them.")
    return design


def offset_gaps(counts: pd.DataFrame, **offsets: Array | None) -> dict[str, Array]:
    """Return the rows in which each offset is missing for a count that is not."""
    observed = counts.notna().to_numpy()
    given = {name: values for name, values in offsets.items() if values is not None}
    return {name: (np.isnan(values) & observed).any(axis=1) for name, values in given.items()}


def complete_rows(gaps: dict[str, Array], sites: pd.Index, missing: str) -> Array:
    """Return the positions of the rows without gaps. Warn of the rest, or raise."""
    incomplete = np.any([np.zeros(len(sites), dtype=bool), *gaps.values()], axis=0)
    if incomplete.any():
        counted = {name: rows.sum() for name, rows in gaps.items() if rows.any()}
        names = listing(counted)
        if len(counted) > 1:  # so that the covariate which costs the most rows can be seen
            most_first = sorted(counted, key=lambda name: -counted[name])
            names = ", ".join(f"{show(name)} ({counted[name]})" for name in most_first)
        found = f"{incomplete.sum()} of {len(sites)} rows with a missing value in {names}"
        if missing == "raise" or incomplete.all():
            raise ValueError(
                f"There are {found}: {listing(sites[incomplete])}. Fill them in, or leave out "
                "those rows or variables."
            )
        warn(f"Dropped {found}: {listing(sites[incomplete])}.", LeftOutWarning, sites[incomplete])
    return np.flatnonzero(~incomplete)


def check_finite(design: pd.DataFrame) -> None:
    infinite = np.isinf(design.to_numpy())
    if infinite.any():
        raise ValueError(
            f"A covariate is {first_cell(design, infinite)}. Covariates must be finite; look for "
            "the log of a zero."
        )


def _check_design(design: pd.DataFrame) -> None:
    n, d = design.shape
    if d == 0:
        raise ValueError("The design has no columns. Keep at least the intercept.")
    if n <= d:
        raise ValueError(
            f"Too few sites: {n} cannot determine a variance and the {d} coefficients of each "
            f"species ({listing(design.columns)}). Use fewer covariates or factor levels."
        )
    check_finite(design)
    check_independent(design)


def check_independent(design: pd.DataFrame) -> None:
    values = design.to_numpy()
    largest = np.abs(values).max(axis=0)
    values = values / np.where(largest > 0, largest, 1)
    factor = np.linalg.qr(values)[1]
    dependent = np.abs(np.diag(factor)) <= 1e-10 * np.linalg.norm(values, axis=0)
    if dependent.any():
        j = dependent.argmax()
        shares = np.abs(np.linalg.solve(factor[:j, :j], factor[:j, j]))
        others = design.columns[:j][shares > 1e-6]
        fault = f"is a linear combination of {listing(others)}" if len(others) else "is all zero"
        advice = "Drop one of the covariates, or merge factor levels."
        if design.columns[j].startswith(("cr(", "cc(", "te(")):
            advice = "Give the spline constraints='center'."
        raise ValueError(
            f"The design's columns are collinear: {show(design.columns[j])} {fault}. {advice}"
        )


def common_species(counts: pd.DataFrame, min_prevalence: float) -> Array:
    """Return which species are kept, and count the others."""
    if not isinstance(min_prevalence, Real) or not 0 <= min_prevalence <= 1:
        raise ValueError(f"min_prevalence must be a share from 0 to 1, not {min_prevalence!r}.")
    if min_prevalence == 0 and (counts.to_numpy() > 0).any(axis=0).all():
        return np.ones(counts.shape[1], dtype=bool)
    prevalence = (counts > 0).sum() / counts.notna().sum().clip(lower=1)  # of the counted sites
    kept = (prevalence > 0) & (prevalence >= min_prevalence)
    if not kept.any():
        raise ValueError(
            f"No species is left: the commonest is at {prevalence.max():.0%} of the {len(counts)} "
            "sites that are used."
            + " Lower min_prevalence (--min-prevalence)."
            * bool(prevalence.any())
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
            LeftOutWarning,
            counts.columns[~kept],
        )
    return kept.to_numpy()


def _check_species(counts: pd.DataFrame, n_columns: int) -> None:
    absent = counts.columns[~(counts > 0).any()]
    if len(absent):
        raise ValueError(
            f"Species {listing(absent)}: never seen at the {len(counts)} sites that are used, so "
            "nothing can be estimated. Leave them out."
        )
    scarce = counts.columns[counts.notna().sum() <= n_columns]
    if len(scarce):
        raise ValueError(
            f"Species {listing(scarce)}: counted at too few sites for a variance and {n_columns} "
            "coefficients; the other counts are missing. Leave them out."
        )


def group_codes(groups: Any, dataset: Dataset) -> Array:
    """Return a code from 0 for each kept site's cluster."""
    codes = site_codes(groups, dataset, "groups")
    if codes.max() == 0:
        raise ValueError(
            "groups has one cluster only. cov_type='cluster' needs many; 30 is enough."
        )
    return codes


def site_codes(given: Any, dataset: Dataset, what: str) -> Array:
    """Return a code from 0 for each kept site's label."""
    sites, size = dataset.counts.index, len(as_frame(given, what, what))
    as_given = size != len(sites) or len(sites) == len(dataset.all_sites)
    labels = site_labels(given, what, dataset.all_sites if as_given else sites, True)
    labels = labels.iloc[dataset.kept] if as_given else labels
    if labels.isna().any():
        raise ValueError(
            f"{what} is missing in rows {listing(sites[labels.isna()])}. Give each site a label."
        )
    return pd.factorize(labels)[0]


def site_labels(given: Any, what: str, sites: pd.Index, by_label: bool) -> pd.Series:
    """Return one label for each site, in a Series that is named as it was, or ``what``."""
    if isinstance(given, str):
        raise TypeError(
            f"{what}={given!r} names a column, which needs a formula and its data. Pass the values."
        )
    frame = as_frame(given, what, what)
    if frame.shape[1] != 1:
        raise ValueError(f"{what} must have one label per site. Combine its columns into one.")
    frame = match_rows(frame, by_label and is_labelled(given), sites, pd.Index([]), what)
    labels = frame.iloc[:, 0]
    return labels.rename(what) if labels.name == f"{what}1" else labels
