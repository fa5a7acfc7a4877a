"""The tests by species for one part: presence, or the abundance where present."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pln_cl._estimation.cell import Cell
from pln_cl._estimation.problem import null_basis
from pln_cl._estimation.species import exact_options
from pln_cl._inference.species.equal_depth import Designs
from pln_cl._inference.species.parts import part_fits
from pln_cl._inference.species.pooling import estimate_prior
from pln_cl._records import Fit, Specification
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl._results.species.rows import brief_rows, columns, rows_of
from pln_cl._results.working import working
from pln_cl._utils.typing import Array

PARTS = {"presence": Cell.PRESENCE, "abundance": Cell.ABUNDANCE}


@working("presence and abundance")
def part_rows(
    fit: Fit, hypothesis: Hypothesis, alpha: float, part: str, places: Array, is_brief: bool = False
) -> dict[str, Array]:
    """Return unadjusted rows for the species at some places in the user's order.

    If ``is_brief``, a presence gets no more than its estimate and p-value.
    """
    spec = fit.spec
    whole, coordinates = spec.for_effects.whole, spec.prepared.coordinates
    options, null = exact_options(fit.options, whole), spec.design_under(hypothesis.weights)
    weights, wanted = coordinates.on_internal(hypothesis.weights), coordinates.rank[places]
    compared = np.abs(whole.design @ null_basis(null.T @ whole.design / len(null))).max(axis=1)
    # Abundance where present has variances of its own, whose prior comes from all the species.
    pools = part == "abundance" and fit.prior_in_use is not None
    needed = np.unique(coordinates.rank if pools else wanted)
    table = {name: np.full(len(spec.species), np.nan) for name in columns(spec)}
    table |= {
        "df": np.zeros(len(spec.species), int),
        "note": np.full(len(spec.species), "", object),
    }
    for species, depth in _by_depth(spec, needed):
        designs = Designs.of(whole.design, null, depth)
        some = whole.of_species(species)
        fits, notes = part_fits(some, PARTS[part], designs, compared > 1e-8, options)
        table["note"][species] = notes
        if fits is not None:
            tested = species[notes == ""]
            prior = estimate_prior(fits.full, spec.libraries[tested], options) if pools else None
            lifted = weights @ designs.lift
            rows = (
                brief_rows(fit, fits, lifted[0])
                if is_brief
                else rows_of(fit, hypothesis, alpha, fits, lifted, tested, prior)
            )
            for name, values in rows.items():
                table[name][tested] = values
    # With missing counts, or few presences, a species' own cells may say nothing of the term.
    for name in table.keys() - {"df", "note"}:
        table[name][table["df"] == 0] = np.nan
    return {name: x[wanted] for name, x in table.items()} | {"n_present": spec.n_present[places]}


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
