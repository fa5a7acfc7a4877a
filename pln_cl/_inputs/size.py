"""Refuse at once a table that is too large even for species fitted alone, and time such a fit."""

from __future__ import annotations

from typing import Any

from pln_cl._utils.memory import shortage

MOST_SPECIES = 100_000
_BYTES_PER_CELL = 100  # the counts, offsets and scores that a fit and its tests hold at once
_SECONDS_PER_CELL = 4e-6  # of one core, for the fit and species_tests
_NODES_PER_GROUP = 25
_SECONDS_PER_PAIR = 1e-5  # at each site


def check_table(table: Any) -> None:
    """Check a table of counts by its shape, before a sparse one is filled in."""
    if len(shape := getattr(table, "shape", ())) != 2:
        return
    n, p = map(int, shape)
    size = _BYTES_PER_CELL * n * p
    if p > MOST_SPECIES:
        limit = f"the limit is {MOST_SPECIES:,} species"
    elif not (limit := shortage(size)):
        return
    raise ValueError(
        f"This table is too large: {n:,} sites and {p:,} species need about {size / 1e9:,.1f} GB "
        f"of memory, and {limit}. Keep fewer species: drop the rarest, merge them into higher "
        "taxa, or fit the table in parts with one exposure. If species are in rows, transpose it."
    )


def seconds_alone(n: int, p: int, d: int, grouped: bool) -> float:
    """Return rough core-seconds for fitting and testing each species alone."""
    return _SECONDS_PER_CELL * n * p * (1 + d**2 / 100) * (_NODES_PER_GROUP if grouped else 1)


def seconds_grouped(n: int, p: int) -> float:
    """Return rough seconds for fitting all pairs of species with a random intercept."""
    return _SECONDS_PER_PAIR * n * p * (p - 1) / 2
