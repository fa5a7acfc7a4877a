"""What a discovery amounts to: presence and mean on both sides, and a fold change if one fits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pln_cl._formula.grid import ReferenceGrid
from pln_cl._records import Fit
from pln_cl._results.species.contrasts import Contrast
from pln_cl._results.species.parts import part_rows
from pln_cl._results.species.species_contrasts import observed
from pln_cl._results.species.species_tests import tests_of

FEWEST_SHOWN = 5  # of the leading species, even if they are no discoveries
_ESTIMATES = ["coef", "lower", "upper"]
# One fold change describes a species that is nearly everywhere, or whose zeros are only the chance
# of counting. With a larger latent variance, most of its coefficient stands for presence.
_EVERYWHERE, _MOST_VARIANCE = 0.95, 2.0


def sizes(
    fit: Fit, grid: ReferenceGrid, contrast: Contrast, tests: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    """Return by species the two sides, and for the leading ones ``matter_of`` and a size.

    ``size``, ``size_lower`` and ``size_upper`` are logs of a fold change, and ``size_of`` says
    whether that is of "all samples" or "where present". ``size_note`` is the latter's own note.
    """
    spec, sides = fit.spec, observed(fit.spec, grid, [contrast]).set_axis(tests.index)
    is_shown = tests["pvalue"].rank(method="first") <= FEWEST_SHOWN
    is_shown = (is_shown | (tests["pvalue_adj"] < alpha)).to_numpy() & (tests["df"] > 0).to_numpy()
    is_everywhere = (sides.filter(like="presence").min(axis=1) >= _EVERYWHERE).to_numpy()
    whole, patchy = tests[_ESTIMATES].to_numpy(), np.flatnonzero(is_shown & ~is_everywhere)

    parts, is_clear = np.full(whole.shape, np.nan), np.zeros((2, len(tests)), dtype=bool)
    notes = np.full(len(tests), "", dtype=object)
    for clear, part in zip(is_clear, ("presence", "abundance"), strict=True) if len(patchy) else ():
        found: Any
        if part == "presence":  # only its verdict is shown
            found = part_rows(fit, contrast, alpha, part, patchy, is_brief=True)
        else:
            found = tests_of(fit, contrast, alpha, None, part, patchy)
            parts[patchy], notes[patchy] = found[_ESTIMATES].to_numpy(float), found["note"]
        agrees = np.sign(found["coef"]) == np.sign(whole[patchy, 0])
        clear[patchy] = agrees & (found["pvalue"] < alpha)
    is_one_sided = (sides.filter(like="presence") == 0).any(axis=1).to_numpy()
    presence, abundance = is_clear[0] | (is_one_sided & ~is_clear[1]), is_clear[1] | is_everywhere
    matters = np.select(
        [~(tests["pvalue_adj"] < alpha), presence & abundance, presence, abundance],
        ["", "both", "presence", "abundance"],
        "neither alone",
    )

    variances = spec.prepared.whole.total_variances(fit.theta).mean(axis=1)
    is_steady = is_everywhere | (variances[spec.prepared.coordinates.rank] < _MOST_VARIANCE)
    is_steady &= is_shown & np.isfinite(whole).all(axis=1) & (matters != "presence")
    is_part = is_clear[1] & ~is_steady & np.isfinite(parts).all(axis=1)
    size = np.select([is_steady[:, None], is_part[:, None]], [whole, parts], np.nan)
    return sides.assign(
        matter_of=matters,
        **dict(zip(["size", "size_lower", "size_upper"], size.T, strict=True)),
        size_of=np.select([is_steady, is_part], ["all samples", "where present"], ""),
        size_note=np.where(is_part, notes, ""),
    )
