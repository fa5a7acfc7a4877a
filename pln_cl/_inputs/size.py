"""Refuse at once a table that is too large even for species fitted alone, and time such a fit."""

from __future__ import annotations

from typing import Any

from pln_cl._estimation.mixed.terms import RandomTerms
from pln_cl._inference.pairs.pair_within import trace_probes
from pln_cl._utils.memory import shortage

MOST_SPECIES = 100_000
LONG_SECONDS = 90  # work that is expected to take longer says so first
_BYTES_PER_CELL = 100  # the counts, offsets and scores that a fit and its tests hold at once
_SECONDS_PER_CELL = 6e-7  # of one core, to test one hypothesis; the fit takes about as long
_SECONDS_PER_PRODUCT = 5e-9  # for each multiplication in factorising the random effects' precision
_SECONDS_PER_TEST, _SLOWDOWN_WITH_TERMS = 0.004, 6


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


def seconds_in_tests(n: int, p: int, d: int, random: RandomTerms) -> float:
    """Return rough core-seconds for testing one hypothesis in each species."""
    seconds = _SECONDS_PER_TEST + _SECONDS_PER_CELL * n * p * (1 + d**2 / 1000)
    if not random:
        return seconds
    seconds *= _SLOWDOWN_WITH_TERMS * (1 + random.size * d / 30)
    return seconds + _SECONDS_PER_PRODUCT * p * random.envelope.work


def seconds_alone(n: int, p: int, d: int, random: RandomTerms) -> float:
    """Return rough core-seconds for fitting each species alone, and for one test."""
    return (2 + len(random.ranges) * min(100 / p, 3)) * seconds_in_tests(n, p, d, random)


def seconds_in_pairs(n: int, p: int, random: RandomTerms) -> float:
    """Return rough core-seconds that all pairs add to a fit with random terms."""
    products = n * len(trace_probes(random, n)) * (1 + random.size + len(random.ranges))
    traces = p * (1e-7 * products * (1 + p / 1000) + 1e-9 * random.envelope.work)
    return traces + 1e-6 * p**2 + 7e-9 * (1 + len(random)) * p**3  # the last is nearest_definite
