"""Put what the taxa of each library share into the offset: a shift, and each site's level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import SpeciesFits
from pln_cl._inference.composition.centre import common_shift
from pln_cl._inference.composition.site_levels import site_levels
from pln_cl._records import Specification
from pln_cl._utils.typing import Array


def centred(
    spec: Specification, alone: SpeciesFits, options: Options
) -> tuple[Specification, SpeciesFits]:
    """Take off the shift of any unchanged majority. That moves coefficients, and needs no refit."""
    assert spec.dataset.composition is not None
    problem, factor = spec.prepared.reduced, spec.prepared.coordinates.factor
    contrasts = spec.spanning_contrasts()
    found = [
        common_shift(problem.of_species(taxa), alone.params[taxa], contrasts, options)
        for taxa in spec.library_members
    ]
    to_user = _keeping_the_intercept(spec) @ np.linalg.inv(factor)
    shift, cov = (np.array(part) for part in zip(*found, strict=True))
    shift, cov = shift @ to_user.T, to_user @ cov @ to_user.T
    # Rounding must not pass for a shift of a covariate that has none.
    moves = np.abs(shift) * np.abs(spec.exog).max(axis=0) > 1e-7
    shift, cov = shift * moves + 0.0, cov * (moves[:, :, None] & moves[:, None])

    taken = (shift @ factor.T)[spec.libraries]
    taken -= np.vecdot(problem.unidentified_coef, taken[:, None])
    params = replace(alone.params, coef=alone.params.coef - taken)
    composition = replace(spec.dataset.composition, shift=shift, cov=cov)
    return spec.shifted(shift @ spec.exog.T, composition), alone._replace(params=params)


def levelled(spec: Specification, alone: SpeciesFits, options: Options) -> Specification:
    """Take out the rise and fall that all taxa share, which a joint fit would call correlation."""
    assert spec.dataset.composition is not None
    found = site_levels(spec.prepared.reduced, alone.params, spec.libraries, options)
    composition = replace(
        spec.dataset.composition, levels=found.values, levels_variance=found.variance
    )
    return spec.shifted(found.values, composition)


def _keeping_the_intercept(spec: Specification) -> Array:
    """(d, d): the matrix that sets the intercept's shift to zero, and keeps the others."""
    constant, result = spec.constant_weights, np.eye(len(spec.columns))
    if np.count_nonzero(constant) == 1:
        result[constant != 0] = 0
    return result
