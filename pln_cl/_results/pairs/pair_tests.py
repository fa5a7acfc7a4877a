"""Which species covary? A table of likelihood ratio tests, with a row for each pair."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.cost import MAX_SPECIES
from pln_cl._estimation.species import exact_options, fit_species
from pln_cl._inference.composition.site_levels import Losses, site_levels
from pln_cl._inference.pairs.pair_ratio import BYTES_PER_CELL, PairTests, pair_ratios
from pln_cl._inference.pairs.pair_within import pairs_within
from pln_cl._records import Fit, Specification
from pln_cl._results.covariance.estimate_tables import adjusted, check_adjustment
from pln_cl._results.diagnostics.health import warn_of_inner_fits
from pln_cl._results.diagnostics.reads import warn_of_shared_correlation
from pln_cl._results.lookup import species_places
from pln_cl._results.species.species_tests import own_fits
from pln_cl._results.working import working
from pln_cl._utils.memory import shortage
from pln_cl._utils.messages import warn
from pln_cl._utils.typing import Array
from pln_cl.exceptions import CompositionWarning, CovarianceWarning

_QUICK_CELLS = 5e7  # pairs times sites
_FEWEST_SHARES = 8  # taxa, for correlations with compositional=True
_WEAK = 4  # of information; the standard error of a correlation near zero is then a half


def pair_tests(fit: Fit, species: Any, alpha: float, adjust: str | None) -> pd.DataFrame:
    check_adjustment(adjust, alpha)
    spec, places = fit.spec, np.sort(species_places(fit.spec, species))
    if len(places) < 2 <= len(spec.species):
        raise ValueError(
            "species must name two or more, whose pairs are tested. For one species against all, "
            "call pair_tests() and select its rows."
        )
    found, notes = tested_pairs(fit, places, alpha)
    names, codes = spec.species[places], list(np.triu_indices(len(places), 1))
    index = pd.MultiIndex([names, names], codes, names=["species_1", "species_2"])
    columns = dict(zip(PairTests._fields[:-1], found, strict=False))
    more = {"pvalue_adj": adjusted(found.pvalue, adjust, alpha), "note": notes}
    return pd.DataFrame(columns | more, index, copy=True)


def tested_pairs(fit: Fit, places: Array, alpha: float | None) -> tuple[PairTests, Array]:
    """Return the tests of some species' pairs, with their notes, and give any warnings."""
    found, notes, failed = quietly_tested(fit, places, alpha)
    warn_of_inner_fits(fit.spec, failed, "the tests of pairs")
    if len(places) > 1 and fit.cov_type.units(len(fit.spec.sites)) is not None:
        warn(
            f"The tests of pairs ignore cov_type={fit.cov_type.name!r}, and take the sites to be "
            "independent and equally variable. For groups of sites, write (1 | name) in the "
            "formula.",
            CovarianceWarning,
        )
    if fit.spec.dataset.composition is not None and len(fit.spec.species) < _FEWEST_SHARES:
        warn(
            f"With only {len(fit.spec.species)} taxa, their correlations cannot be told well from "
            "what they all share, and the wrong pairs may seem to covary. Use a lower rank, such "
            "as genus, to have more taxa.",
            CompositionWarning,
        )
    warn_of_shared_correlation(fit.spec, found.corr[found.information > _WEAK])
    return found, notes


def quietly_tested(fit: Fit, places: Array, alpha: float | None) -> tuple[PairTests, Array, Array]:
    """Return the tests, notes and failed species, with no warning. Intervals need ``alpha``."""
    members, level, result = fit.computed.get("pairs", (None, None, None))
    if members != places.tobytes() or alpha not in (None, level):
        _check_size(len(places), len(fit.spec.sites))
        result = _tested(fit, places, alpha)
        fit.computed["pairs"] = places.tobytes(), alpha, result
    return result


def is_quick(spec: Specification) -> bool:
    """Return whether all pairs take some seconds at most."""
    n, p = spec.counts.shape
    return 1 < p <= MAX_SPECIES and n * p * (p + 50) / 2 <= _QUICK_CELLS


def _check_size(p: int, n: int) -> None:
    limit = (
        f"the limit is {MAX_SPECIES:,} species, or {MAX_SPECIES * (MAX_SPECIES - 1) // 2:,} pairs"
    )
    if p > MAX_SPECIES or (limit := shortage(BYTES_PER_CELL * n * p) or ""):
        raise ValueError(
            f"{p:,} species at {n:,} sites make {p * (p - 1) // 2:,} pairs, and {limit}. Name the "
            "species of interest with species=[...], such as the commonest."
        )


@working("testing the pairs")
def _tested(fit: Fit, places: Array, alpha: float | None) -> tuple[PairTests, Array, Array]:
    prepared, composition = fit.spec.for_effects, fit.spec.dataset.composition
    members, options = prepared.coordinates.rank[places], exact_options(fit.options, prepared.whole)
    problem, fits = prepared.reduced.of_species(members), own_fits(fit).of_species(members)
    losses = Losses.none(len(members))
    if composition is not None:
        levels = site_levels(prepared.reduced, own_fits(fit).params, fit.spec.libraries, options)
        losses = levels.losses.of_species(members)
        problem = problem.shifted(levels.values[losses.libraries])
        fits = fit_species(problem, options, fits.params)
    failed = ~(fits.distance < options.tol)
    params = replace(fits.params, variance=np.where(failed, 0, fits.params.variance))
    given = problem, params, alpha, losses, options
    found = pairs_within(*given)[0] if problem.random else pair_ratios(*given)

    def either(flags: Array) -> Array:
        return np.any(flags[np.array(np.triu_indices(len(places), 1))], axis=0)

    notes = {
        "not converged": either(failed),
        "no latent variance": either(params.variance == 0),
        "no information": np.isnan(found.pvalue),
        "no interval": np.isnan(found.lower + found.upper),
        "little information": found.information < _WEAK,
    }
    which = np.select(list(notes.values()), range(len(notes)), len(notes))
    return found, np.array([*notes, ""], dtype=object)[which], members[failed]
