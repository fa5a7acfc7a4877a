"""Gather the tables that the plots of the partition and the ordination draw."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pln_cl._inputs.colours import site_colours
from pln_cl._plots.biplot import biplot
from pln_cl._plots.partition import stacked_bars
from pln_cl._plots.style import Drawing
from pln_cl._records import Fit, Specification
from pln_cl._results.community.ordination import ordination
from pln_cl._results.community.variance_partition import variance_partition
from pln_cl._results.display.wording import term_words
from pln_cl._results.lookup import species_places
from pln_cl._utils.messages import listing, suggestion

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def partition_drawing(fit: Fit, species: Any, ax: Axes | None) -> Drawing:
    places = species_places(fit.spec, species)
    words = {term.name: term_words(term) for term in fit.spec.terms}
    return partial(stacked_bars, variance_partition(fit).iloc[places].rename(columns=words), ax)


def ordination_drawing(fit: Fit, color: Any, ax: Axes | None) -> Drawing:
    spec = fit.spec
    spec.require_pairs("plot_ordination")
    if len(spec.species) < 2:
        raise ValueError("A biplot needs two axes, and so two species or more. The fit has one.")
    if color is not None:
        color = site_colours(_named(spec, color) if np.isscalar(color) else color, spec.dataset)
    found = ordination(fit, 2)
    title = "What the covariates leave" if np.ptp(spec.exog, axis=0).any() else "The community"
    return partial(biplot, found.sites, found.species, found.explained, color, title, ax)


def _named(spec: Specification, name: Any) -> Any:
    """Return a column of the data, or else a factor or a column as the design has it."""
    if spec.frame is not None and name in spec.frame:
        values = spec.frame[name]
        return values if isinstance(values, pd.Series) else pd.Series(values, name=name)
    factors = {term.name: term for term in spec.terms if term.levels}
    if name in factors:
        term = factors[name]
        distances = np.abs(spec.of_term(term, spec.exog)[:, None] - np.array(term.coding)).sum(
            axis=2
        )
        levels = pd.Categorical.from_codes(distances.argmin(axis=1), term.levels)
        return pd.Series(levels, spec.sites, name=name)
    if name in spec.columns:
        return spec.dataset.exog[name]
    known = [*factors, *spec.columns] if spec.frame is None else list(spec.frame)
    raise ValueError(
        f"color={name!r} is none of the fit's columns, which are {listing(known)}."
        f"{suggestion(name, known)} For anything else, pass a value for each site."
    )
