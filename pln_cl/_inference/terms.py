"""The joint test that some of the design's columns affect none of some species."""

from __future__ import annotations

from dataclasses import replace

from scipy import sparse

from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.problem import Problem
from pln_cl._inference.ratio import species_ratios, tested_contrasts
from pln_cl._inference.wald import Ratio
from pln_cl._typing import Array


def term_constraints(
    whole: Problem, reduced: Problem, null_design: Array, species: Array
) -> tuple[sparse.csr_array, dict[int, Ratio]]:
    """Return the contrasts that have estimates, and likelihood ratios for separated species.

    A species that the term itself separates has an infinite coefficient, which is strong evidence
    that no Wald statistic can carry.
    """
    contrasts, counts = tested_contrasts(reduced, null_design, species)
    short = species[counts < whole.layout.n_columns - null_design.shape[1]]
    if len(short) == 0:
        return contrasts, {}
    some = whole.of_species(short)
    null = without_separation(replace(some, design=null_design))
    df = replace(null, design=whole.design).n_free - null.n_free
    statistics = species_ratios(some, null_design, n_particles=512)
    estimable = dict(zip(species, counts, strict=True))
    ratios = zip(short, map(Ratio, statistics, df), strict=True)
    return contrasts, {j: ratio for j, ratio in ratios if ratio.df > estimable[j]}
