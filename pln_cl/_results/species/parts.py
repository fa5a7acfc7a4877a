"""The tests by species for one part: presence, or the abundance where present."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.problem import null_basis
from pln_cl._estimation.species import exact_options
from pln_cl._inference.species.equal_depth import Designs
from pln_cl._inference.species.parts import part_fits
from pln_cl._inference.species.pooling import estimate_prior
from pln_cl._records import Fit, Specification
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._results.species.rows import columns, rows_of
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array

PARTS = {"presence": Cell.PRESENCE, "abundance": Cell.ABUNDANCE}


@serial_blas
def part_rows(
    fit: Fit, hypothesis: Hypothesis, alpha: float, part: str, places: Array
) -> pd.DataFrame:
    """Return unadjusted rows for the species at some places in the user's order."""
    spec = fit.spec
    whole, coordinates = spec.for_effects.whole, spec.prepared.coordinates
    options, null = exact_options(fit.options, whole), spec.design_under(hypothesis.weights)
    weights, wanted = coordinates.on_internal(hypothesis.weights), coordinates.rank[places]
    compared = np.abs(whole.design @ null_basis(null.T @ whole.design / len(null))).max(axis=1)
    # Abundance where present has variances of its own, whose prior comes from all the species.
    pools = part == "abundance" and fit.prior_in_use is not None
    needed = np.unique(coordinates.rank if pools else wanted)
    table = pd.DataFrame(np.nan, needed, columns(spec)).assign(df=0, note="")
    for species, depth in _by_depth(spec, needed):
        designs = Designs.of(whole.design, null, depth)
        some = whole.of_species(species)
        fits, notes = part_fits(some, PARTS[part], designs, compared > 1e-8, options)
        table.loc[species, "note"] = notes
        if fits is not None:
            tested = species[notes == ""]
            prior = estimate_prior(fits.full, spec.libraries[tested], options) if pools else None
            rows = rows_of(fit, hypothesis, alpha, fits, weights @ designs.lift, tested, prior)
            table.loc[tested] = rows.set_axis(tested)
    # With missing counts, or few presences, a species' own cells may say nothing of the term.
    table.loc[table["df"] == 0, table.columns.difference(["df", "note"])] = np.nan
    return table.loc[wanted].assign(n_present=spec.n_present[places])


def _by_depth(spec: Specification, species: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the internal species that share their (n,) log depths, as a library's do."""
    efforts, order = spec.dataset.log_effort, spec.prepared.coordinates.order
    sets: dict[bytes, tuple[list[int], Array]] = {}
    for member in species.tolist():
        depth = efforts[:, order[member]]
        known = np.isfinite(depth)  # a missing count needs no exposure
        depth = np.where(known, depth - depth[known].mean(), 0)
        sets.setdefault((depth.round(9) + 0.0).tobytes(), ([], depth))[0].append(member)
    return ((np.array(members), depth) for members, depth in sets.values())
