"""The groups of a random term: their labels, and whether the design leaves them a variance."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.grouping import Grouping
from pln_cl._utils.messages import listing, show, suggestion, warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import FormulaWarning, PredictionWarning


@dataclass(frozen=True, eq=False)
class SiteGroups:
    """Each site's group.

    Attributes
    ----------
    columns : list of str
        The columns in which new data names a site's group; none if values were given.
    """

    labels: pd.Index  # named after the grouping
    codes: Array  # (n,): places in ``labels``
    columns: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, by_site: pd.Series, columns: Sequence[str] = ()) -> SiteGroups:
        try:
            codes, labels = pd.factorize(by_site, sort=True)
        except TypeError:  # labels of mixed types have no order
            codes, labels = pd.factorize(by_site)
        index = pd.Index(list(labels), name=str(by_site.name), tupleize_cols=False)
        return cls(index, codes, list(columns))

    @property
    def name(self) -> str:
        return str(self.labels.name)

    def find(self, by_site: pd.Series) -> Array:
        """Return the place of each label, or -1 for a new group. 7 and "7" are one label."""
        places = self.labels.get_indexer(pd.Index(list(by_site), tupleize_cols=False))
        as_text = {label_text(label): place for place, label in enumerate(self.labels)}
        by_text = [-1 if pd.isna(x) is True else as_text.get(label_text(x), -1) for x in by_site]
        places = np.where(places >= 0, places, by_text)
        loose = {text.strip().lower() for text in as_text}
        if near := [
            label for label in by_site[places < 0] if label_text(label).strip().lower() in loose
        ]:
            message = (
                f"{listing(dict.fromkeys(near))} differ from fitted groups of {self.name!r} only "
                "in case or spaces, and are taken as new groups. If they are the same, spell them "
                "alike."
            )
            warn(message, PredictionWarning, dict.fromkeys(near))
        return places


def combined(columns: Sequence[pd.Series], name: str) -> pd.Series:
    """Return one label for each combination of the columns' values; missing if any is."""
    if len(columns) == 1:
        return columns[0].rename(name)
    rows = list(zip(*columns, strict=True))
    texts = [":".join(map(label_text, row)) for row in rows]
    labels = pd.Series(texts, columns[0].index, object, name)
    labels = labels.where(np.all([column.notna() for column in columns], axis=0))
    distinct = {row for row, kept in zip(rows, labels.notna(), strict=True) if kept}
    if labels.nunique() < len(distinct):
        raise ValueError(
            f"Two groups of {name!r} would have one label. Take the colons out of them."
        )
    return labels


def label_text(label: Any) -> str:
    """Return a label as text. 7.0 becomes "7", as one NaN turns a column of integers to floats."""
    if isinstance(label, datetime.datetime):
        return str(label).removesuffix(" 00:00:00")
    is_whole = isinstance(label, float | np.floating) and label.is_integer()
    return str(int(label) if is_whole else label)


def check_groups(groups: SiteGroups, design: pd.DataFrame | None, effects: list[str]) -> None:
    """Refuse groups whose variance cannot be told from the coefficients or from the sites'.

    There is no ``design`` for the series of a field, of which there may be any number.
    """
    grouping, name = Grouping(groups.codes), groups.name
    if len(grouping.sizes) == 1 and design is not None:
        raise ValueError(f"{name!r} has one group only. A random term needs several.")
    if grouping.sizes.max() == 1:
        raise ValueError(
            f"Every group of {name!r} is a single site, and each site has a latent value already. "
            "Leave out its random term."
        )
    stripped = pd.Index([label_text(label).strip() for label in groups.labels])
    if stripped.has_duplicates:
        alike = groups.labels[stripped == stripped[stripped.duplicated()][0]]
        message = (
            f"The groups {listing(alike)} of {name!r} look alike, but are taken as different. If "
            "they are one group, spell them the same way."
        )
        warn(message, FormulaWarning, groups.labels[stripped.duplicated(keep=False)])
    if (stripped == "").any():
        message = (
            f"{name!r} is blank at {grouping.sizes[stripped == ''].sum()} sites, which are "
            "taken as one group. If their groups are unknown, make those labels NaN."
        )
        warn(message, FormulaWarning, [name])
    if design is None or "Intercept" not in effects:
        return
    basis = np.linalg.qr(design.to_numpy())[0]
    n_within = np.linalg.matrix_rank(grouping.centred(basis.T), 1e-8)
    if design.shape[1] - n_within >= len(grouping.sizes):
        raise ValueError(
            f"The fixed terms ({listing(design.columns)}) already give each of the "
            f"{len(grouping.sizes)} groups of {name!r} a mean of its own, so no variance is left "
            "between them. Leave out the random intercept, or a term that is constant in each."
        )
    if n_within >= len(design) - len(grouping.sizes):
        raise ValueError(
            f"Too few groups of {name!r} have several sites to leave a variance within groups. "
            "Leave out the random intercept, or a term that varies within groups."
        )


def level_place(levels: tuple[str, ...], level: Any, name: str) -> int:
    """Return where a level stands. 82, 82.0 and "82" are the same."""
    for text in (label_text(level), str(level).removesuffix(".0")):
        if text in levels:
            return levels.index(text)
    raise ValueError(
        f"{name!r} has no level {show(level)}. Its levels are {listing(levels, 12)}."
        f"{suggestion(level, levels)}"
    )
