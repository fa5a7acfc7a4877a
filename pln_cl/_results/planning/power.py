"""Power by species and sample size, its means by abundance, and a sentence on it."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pln_cl._estimation.grouping import Grouping
from pln_cl._estimation.species import exact_options
from pln_cl._inference.planning import power as simulation
from pln_cl._inference.planning.new_study import Pilot, lies_within, outermost
from pln_cl._records import Fit
from pln_cl._results.species.species_tests import own_fits
from pln_cl._utils.memory import shortage
from pln_cl._utils.messages import (
    check_alpha,
    check_choice,
    check_integer,
    check_seed,
    listing,
    show,
    warn,
)
from pln_cl._utils.threads import serial_blas
from pln_cl._utils.typing import Array
from pln_cl._version import __version__
from pln_cl.exceptions import NotConvergedWarning, SmallSampleWarning

ALL, ENOUGH = "all", 0.8
_CLASSES = {"100 or more": 100, "10 to 100": 10, "1 to 10": 1, "below 1": 0}
_SETTINGS = ("fold_change", "share", "alpha", "adjust", "unit")
_MOST_UNITS, _MOST_FOLD = 10_000, 1e6
_BYTES_PER_CELL = 160  # some twenty arrays of doubles
_FEWEST_DF, _SAMPLES_PER_COLUMN = 2, 5
_FEW_DF = 5  # with fewer, a standard deviation is often out by half


@serial_blas
def power(
    fit: Fit, fold_change: Any, n: Any, share: Any, alpha: float, adjust: str | None, seed: Any
) -> pd.DataFrame:
    sizes = _sizes(n)
    _check_change(fold_change, share)
    check_alpha(alpha)
    check_choice("adjust", adjust, simulation.ADJUSTMENTS)
    settings = float(fold_change), float(share), float(alpha), adjust
    plan = simulation.Plan(*settings, check_seed(seed), fit.cov_type.clusters)
    spec, (units, unit) = fit.spec, _units(fit)
    problem, own = spec.for_effects.reduced, own_fits(fit)
    options = replace(exact_options(fit.options, problem), disp=None)  # a saved fit has it off
    is_informed = problem.seen.sum(axis=1) - problem.n_free >= _FEWEST_DF
    known = np.flatnonzero((own.distance < options.tol) & is_informed)
    if not len(known):
        raise ValueError("The pilot tells no species' variance. Use more samples, or fewer terms.")
    _check_memory(len(known), 2 * max(sizes) * units.sizes.mean(), options.n_threads)
    _warn_of_pilot(fit, units, unit, own.distance < options.tol)
    if len(scarce := spec.species[~is_informed[spec.prepared.coordinates.rank]]):
        text = f"The power of {listing(scarce)} is NaN: too few samples tell how much they vary."
        warn(text, SmallSampleWarning, scarce)
    _warn_of_covariates(fit, sizes, units.sizes.mean())

    libraries = spec.libraries[known] if spec.dataset.composition else None
    pilot = Pilot.of(problem.of_species(known), own.params[known], units, libraries)
    values = np.full((len(spec.species), len(sizes)), np.nan)
    values[known] = simulation.power(pilot, plan, sizes, options)
    index, columns = spec.species.rename("species"), pd.Index(sizes, name="n")
    table = pd.DataFrame(values[spec.prepared.coordinates.rank], index, columns)
    table.attrs = dict(zip(_SETTINGS, (*settings, unit), strict=True))
    table.attrs["pilot"] = spec.exog.shape
    return table


def _sizes(n: Any) -> list[int]:
    given = list(n) if pd.api.types.is_list_like(n) else [n]
    if not given:
        raise ValueError("n is empty. Give the size of each group, or a list such as [5, 10, 20].")
    return list(dict.fromkeys(check_integer("n", size, 2, _MOST_UNITS) for size in given))


def _check_change(fold_change: Any, share: Any) -> None:
    for name, value in {"fold_change": fold_change, "share": share}.items():
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} must be one number, not {show(value)}.")
    if not 1 / _MOST_FOLD <= fold_change <= _MOST_FOLD:
        raise ValueError(
            f"fold_change must be a ratio between {1 / _MOST_FOLD:g} and {_MOST_FOLD:g}, not "
            f"{fold_change}. It is not logged: 2 is a doubling, and 0.5 a halving."
        )
    if not 0 <= share <= 1:
        raise ValueError(f"share must lie between 0 and 1 (0.1 is a tenth), not {share}.")


def _check_memory(n_species: int, n_sites: float, n_threads: int) -> None:
    rows = n_species * (1 + simulation.n_copies(n_species))
    size = _BYTES_PER_CELL * rows * n_sites * min(n_threads, simulation.N_STUDIES)
    if short := shortage(size):
        raise MemoryError(
            f"Simulating {n_species:,} species in {n_sites:,.0f} samples needs about "
            f"{size / 1e9:.1f} GB, and {short}. Give a smaller n, or leave out rare species."
        )


def _units(fit: Fit) -> tuple[Grouping, str | None]:
    """Return what ``n`` counts, and the grouping's name unless that is samples."""
    random, named = fit.spec.random, fit.spec.dataset.random
    if fit.cov_type.groups is not None:
        raise ValueError(
            "power cannot simulate clusters, as cov_type='cluster' does not estimate how alike "
            "their samples are. Fit the pilot with a random term such as (1 | cage) instead."
        )
    if not random:
        return Grouping(np.arange(len(fit.spec.sites))), None
    number = outermost(random)
    for term, name in zip(random, named, strict=True):
        if number is None or (
            term.field is not None
            and not lies_within(term.units, random.terms[number].units)
            and lies_within(term.grouping, random.terms[number].units)
        ):
            raise ValueError(
                f"power cannot add samples to {name.text}: the answer depends on where or when "
                "they are taken. It needs a field to be repeated in independent groups, as in "
                "temporal(day | subject) or spatial(x, y | region). Or fit the pilot without it."
            )
    assert number is not None
    groups = named[number].groups
    assert groups is not None
    return random.terms[number].units, str(groups.name)


def _warn_of_pilot(fit: Fit, units: Grouping, unit: str | None, converged: Array) -> None:
    spec = fit.spec
    if len(failed := spec.species[~converged[spec.prepared.coordinates.rank]]):
        text = f"The power of {listing(failed)} is NaN, as the pilot's fit did not converge."
        warn(text, NotConvergedWarning, failed)
    design = spec.prepared.whole.design
    n_between = design.shape[1] - np.linalg.matrix_rank(units.centred(design.T), 1e-6)
    if (df := len(units.sizes) - n_between) < _FEW_DF:
        text = (
            f"The pilot's {len(units.sizes)} {units_in_words(unit)} leave {df} degrees of freedom, "
            "too few to tell how much a species varies. The power is rough, and tends to be too "
            "high. Use a larger pilot, such as a public table from the same habitat."
        )
        warn(text, SmallSampleWarning)


def _covariates(fit: Fit) -> list[str]:
    return [x.name for x in fit.spec.terms if np.ptp(fit.spec.exog[:, x.columns], axis=0).any()]


def _warn_of_covariates(fit: Fit, sizes: list[int], per_unit: float) -> None:
    least = _SAMPLES_PER_COLUMN * (len(fit.spec.columns) - 1)
    if small := [size for size in sizes if 2 * size * per_unit < least]:
        text = (
            f"The power for n = {listing(small)} is too high: it takes the effects of "
            f"{listing(_covariates(fit))} as known, and so few samples cannot estimate them. Fit "
            "the pilot with only the covariates that the new study will allow for."
        )
        warn(text, SmallSampleWarning)


def units_in_words(unit: str | None) -> str:
    return "samples" if unit is None else f"levels of {unit}"


def change_in_words(fold_change: float) -> str:
    if fold_change < 1:
        return f"{1 / fold_change:.3g}-fold decrease"
    return f"{fold_change:.3g}-fold increase"


def _checked(fit: Fit, table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "table must be the DataFrame that power returns, or some of its rows and columns. For "
            "one size, write table[[20]]."
        )
    if not set(_SETTINGS) <= set(table.attrs):
        raise ValueError(
            "table has lost the settings that power keeps in its attrs. Pass what power returns."
        )
    if len(unknown := table.index.difference(fit.spec.species, sort=False)):
        raise ValueError(f"table is from another fit: this one lacks {listing(unknown)}.")
    if table.attrs.get("pilot") != fit.spec.exog.shape:
        raise ValueError("table is from another fit. Call this on the fit whose power it is.")
    if not table.columns.is_unique or table.columns.inferred_type != "integer":
        raise ValueError("table must have one column for each size, as power returns it.")
    if (table.lt(0) | table.gt(1)).any(axis=None):
        raise ValueError("table must hold chances from 0 to 1, as power returns them.")
    if (table := table.dropna()).empty:
        raise ValueError("table is empty.")
    return table.sort_index(axis=1)


def by_abundance(fit: Fit, table: Any) -> pd.DataFrame:
    table = _checked(fit, table)
    means = fit.spec.dataset.counts.mean()[table.index].to_numpy()
    classes = (means[:, None] >= list(_CLASSES.values())).argmax(axis=1)
    parts = {name: table[classes == k] for k, name in enumerate(_CLASSES)} | {ALL: table}
    rows = {(name, len(part)): part.mean() for name, part in parts.items() if len(part)}
    found = pd.DataFrame(rows).T.rename_axis(["mean count", "species"])
    found.attrs = dict(table.attrs)
    return found


def sentence(fit: Fit, table: Any) -> str:
    table = _checked(fit, table)
    fold_change, share, alpha, adjust, unit = (table.attrs[name] for name in _SETTINGS)
    means, units, p = table.mean(), units_in_words(unit), len(fit.spec.species)
    size = next(iter(means.index[means >= ENOUGH]), means.index[-1])
    pilot = f"{len(fit.spec.sites):,} samples"
    if unit is not None:
        pilot += f" in {len(_units(fit)[0].sizes):,} {units}"
    names = ", ".join(_covariates(fit))
    given = f", with the effects of {names} allowed for and taken as known" if names else ""
    level = {
        None: f"an unadjusted p < {alpha:g}",
        "fdr_bh": f"a false discovery rate of {100 * alpha:g}% (Benjamini-Hochberg)",
        "fdr_by": f"a false discovery rate of {100 * alpha:g}% (Benjamini-Yekutieli)",
    }.get(adjust, f"a family-wise error rate of {100 * alpha:g}% ({str(adjust).title()})")
    return (
        f"In simulations from a Poisson log-normal model of a pilot of {pilot} (pln_cl "
        f"{__version__}), two groups of {size:,} {units} give a mean power of {means[size]:.0%} to "
        f"detect a {change_in_words(fold_change)} in a species, and at least {ENOUGH:.0%} power "
        f"for {(table[size] >= ENOUGH).sum():,} of {len(table):,} species, at {level}, when "
        f"{max(round(share * p), 1):,} of the {p:,} species tested change{'s' * (share * p < 1.5)}"
        f"{given}."
    )
