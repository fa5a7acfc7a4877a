"""Random terms with their labels, and whether the design leaves each a variance to estimate."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pln_cl._estimation.mixed.fields import N_NEIGHBOURS, Field
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms
from pln_cl._inputs.groups import SiteGroups, check_groups
from pln_cl._utils.messages import listing, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import FormulaWarning

INTERCEPT = "Intercept"
MOST_PLACES = 1000  # of a field in a plane, whose time grows with their cube
_FEWEST_PLACES = 3
_N_PROBES = 4
_STRAY = 20  # times the usual distance from the middle


@dataclass(frozen=True, eq=False)
class NamedTerm:
    """A random term as the user knows it.

    Attributes
    ----------
    text : str
        Such as ``(1 + time | subject)``. A formula's ``(1 | a/b)`` is two terms.
    kind : {"groups", "spatial", "temporal"}
    """

    text: str
    kind: str
    code: str  # the right side of a formula that gives ``values``
    values: pd.DataFrame  # by site: what multiplies the effects of groups, or a field's coordinates
    groups: SiteGroups | None  # for a field, the series between which it is independent
    correlated: bool = True
    is_exact: bool = False  # a field with many places, as version 0.2 fitted it

    @classmethod
    def intercept(cls, groups: SiteGroups, sites: pd.Index) -> NamedTerm:
        values = pd.DataFrame({INTERCEPT: 1.0}, index=sites)
        return cls(f"(1 | {groups.name})", "groups", "1", values, groups)

    @property
    def is_field(self) -> bool:
        return self.kind != "groups"

    @property
    def name(self) -> str:
        """The grouping's name, or the field as it was written."""
        return self.text if self.is_field or self.groups is None else self.groups.name

    @property
    def effects(self) -> list[str]:
        return [INTERCEPT] if self.is_field else self.values.columns.tolist()

    @cached_property
    def term(self) -> RandomTerm:
        values = self.values.to_numpy()
        codes = np.zeros(len(values), dtype=int) if self.groups is None else self.groups.codes
        if not self.is_field:
            return RandomTerm(codes, values, self.correlated)
        field, places = Field.of(values, codes, self.is_exact)
        return RandomTerm(places, np.ones((len(values), 1)), field=field)

    @cached_property
    def components(self) -> list[str]:
        """The name of each parameter: ``subject``, ``Intercept, time | subject``, and so on."""
        pairs = ([self.effects[a], self.effects[b]] for a, b in np.transpose(self.term.entries))
        joined = (", ".join(dict.fromkeys(pair)) for pair in pairs)
        return [self.name if text == INTERCEPT else f"{text} | {self.name}" for text in joined]


def unlabelled(terms: Sequence[NamedTerm]) -> RandomTerms:
    return RandomTerms(tuple(named.term for named in terms))


def approximations(terms: Sequence[NamedTerm]) -> list[str]:
    """Return a sentence for each field that is fitted through nearest neighbours."""
    return [
        f"{named.text} is approximated through each place's {N_NEIGHBOURS} nearest neighbours "
        "(Vecchia 1988)."
        for named in terms
        if named.term.field and named.term.field.neighbours
    ]


def is_one_intercept(terms: Sequence[NamedTerm]) -> bool:
    return len(terms) == 1 and not terms[0].is_field and terms[0].effects == [INTERCEPT]


def check_random_terms(terms: Sequence[NamedTerm], design: pd.DataFrame) -> None:
    """Refuse terms whose variances cannot be estimated, or that would take too long."""
    for named in terms:
        if named.groups is not None:
            check_groups(named.groups, None if named.is_field else design, named.effects)
        values = named.values.to_numpy()
        if not np.isfinite(values).all():
            raise ValueError(f"{named.text} has an infinite value. Look for the log of a zero.")
        scaled = values / (np.abs(values).max(axis=0) + 1e-300)
        if named.is_field:
            _check_field(named)
        elif (rank := np.linalg.matrix_rank(scaled)) < len(named.effects):
            raise ValueError(
                f"The effects in {named.text} are collinear: {listing(named.effects)} span only "
                f"{rank} directions. Drop one of them."
            )
    if terms:
        _check_size(terms)
        _check_distinct(terms, design)


def _check_field(named: NamedTerm) -> None:
    assert named.term.field is not None
    places = np.bincount(named.term.field.series)
    if places.max() < _FEWEST_PLACES - (len(places) > 1):
        raise ValueError(
            f"{named.text} has too few distinct values to tell how the correlation falls between "
            "them. Leave it out."
        )
    _warn_of_strays(named)
    if named.values.shape[1] > 1 and (places.astype(float) ** 3).sum() > MOST_PLACES**3:
        raise ValueError(
            f"{named.text} has {places.sum():,} distinct places, and the limit is {MOST_PLACES:,}. "
            "Round the coordinates, so that neighbours share a place; or, if the sites lie in "
            "regions far apart, write spatial(x, y | region)."
        )


def _warn_of_strays(named: NamedTerm) -> None:
    """Name the few sites that lie far from all the others, as one recorded at (0, 0) does."""
    distances = np.linalg.norm(named.values - named.values.median(), axis=1)
    usual = np.quantile(distances, 0.85)
    strays = named.values.index[(is_far := distances > _STRAY * usual)]
    # A late visit to most subjects is a part of the design.
    is_planned = named.kind == "temporal" and len(set(named.term.units.codes[is_far])) > 2
    if usual > 0 and len(strays) and not (is_planned and named.groups):
        rows = f"rows {listing(strays)} lie" if len(strays) > 1 else f"row {listing(strays)} lies"
        message = (
            f"In {named.text}, the {rows} {distances.max() / usual:,.0f} times as far out as the "
            "others. Correct a value that is in other units, and make an unknown one NaN."
        )
        warn(message, FormulaWarning, strays)


def _check_size(terms: Sequence[NamedTerm]) -> None:
    if len(terms) > 1 and unlabelled(terms).envelope.work > MOST_PLACES**3:
        raise ValueError(
            f"The random terms {listing(named.text for named in terms)} cross in too many levels: "
            f"the limit is about {MOST_PLACES:,} in the smaller of two that are crossed. Merge "
            "levels, or leave one out."
        )


def _check_distinct(terms: Sequence[NamedTerm], design: pd.DataFrame) -> None:
    """Refuse a variance that the data cannot tell apart from the earlier ones.

    Each parameter implies a covariance matrix between the sites. Once the fixed terms are projected
    out, those matrices must be linearly independent. They are compared through their products with
    a few random vectors, so that none is formed.
    """
    basis = np.linalg.qr(design.to_numpy())[0]

    def left(rows: Array) -> Array:
        return rows - rows @ basis @ basis.T

    probes = left(np.random.default_rng(0).normal(size=(_N_PROBES, len(basis))))
    products, owners = [probes], [-1]
    for number, named in enumerate(terms):
        products += named.term.standardised()[0].covariance_products(probes)
        owners += [number] * (len(products) - len(owners))
    columns = np.transpose(
        [left(part).ravel() / (np.linalg.norm(part) + 1e-300) for part in products]
    )
    factor = np.linalg.qr(np.vstack([columns, np.zeros((len(owners),) * 2)]))[1]
    if not (lost := np.abs(np.diag(factor)) < 1e-7).any():
        return
    at = int(lost.argmax())
    named, shares = terms[owners[at]], np.abs(np.linalg.solve(factor[:at, :at], factor[:at, at]))
    others = sorted(set(np.compress(shares > 1e-6, owners[:at]).tolist()) - {owners[at]})
    rivals = [terms[k].text if k >= 0 else "each site's own variance" for k in others]
    twice = [t for t in terms if t.name == named.name and INTERCEPT in t.effects]
    if len(twice) > 1 and not named.is_field:
        raise ValueError(
            f"{twice[0].text} and {twice[1].text} each give {named.name!r} an intercept. Keep "
            "the one with the slope, or join them in one pair of brackets."
        )
    if (
        len(named.effects) > 1
        and named.correlated
        and named.term.grouping.is_constant(named.term.design.T)
    ):
        effect = re.sub(r"^[01]\s*\+\s*", "", named.code)
        effect = effect if "[" in named.effects[-1] else f"C({effect})"
        raise ValueError(
            f"In {named.text}, a slope must vary within groups, and this one does not. For a "
            f"variance for each of its values, write (0 + {effect} || {named.name}); otherwise "
            f"(1 | {named.name})."
        )
    if len(named.effects) > 1:
        raise ValueError(
            f"{named.text} has more variances and correlations than these data can tell apart"
            f"{''.join(f' from {rival}' for rival in rivals[:1])}. A slope must vary within "
            "groups, and needs groups of three sites or more; a factor needs several sites at a "
            f"level in a group. Write (1 | {named.name}), or keep fewer effects."
        )
    raise ValueError(
        f"The variance of {named.text} cannot be told from "
        f"{' and '.join(rivals) or 'the fixed terms'}: in these data they link the same sites. "
        "Leave it out."
    )
