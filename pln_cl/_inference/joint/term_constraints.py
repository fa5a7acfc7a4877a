"""The joint test that some of the design's columns affect none of some species."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options
from pln_cl._estimation.species import MAX_STEPS, TOLERANCE, derivatives, fit_species
from pln_cl._inference.covariance.cell_information import expected_information
from pln_cl._inference.joint.nested_models import tested_contrasts
from pln_cl._inference.joint.wald import ScoreTest
from pln_cl._utils.typing import Array


def term_constraints(
    whole: Problem, reduced: Problem, null_design: Array, species: Array
) -> tuple[sparse.csr_array, dict[int, ScoreTest]]:
    """Return the contrasts that have estimates, and score tests for the separated species.

    A species that the term itself separates has an infinite coefficient, which is evidence that no
    Wald statistic can carry. Its likelihood ratio would be far too large if it is rare.
    """
    contrasts, counts = tested_contrasts(reduced, null_design, species)
    is_short = counts < whole.layout.n_columns - null_design.shape[1]
    if not is_short.any():
        return contrasts, {}
    tests = _score_tests(whole.of_species(species[is_short]), null_design)
    found = zip(species[is_short], counts[is_short], tests, strict=True)
    return contrasts, {j: test for j, count, test in found if test.df > count}


def _score_tests(problem: Problem, null_design: Array) -> list[ScoreTest]:
    null = without_separation(replace(problem, design=null_design))
    params, _, distance, _ = fit_species(null, Options(MAX_STEPS, TOLERANCE))
    scores = derivatives(null.counts, null.offset, null_design, params).mu
    mu = null.offset + params.coef @ null_design.T
    information = expected_information(mu, params.variance)[0]
    # Where a rate all but vanishes its information is rounded to zero, and so must its score be.
    scores, roots = scores * (information > 0), np.sqrt(information) + 1e-150
    df = replace(null, design=problem.design).n_free - null.n_free

    def explained(design: Array, score: Array, root: Array) -> float:
        weighted = design * root[:, None]
        fitted = weighted @ np.linalg.lstsq(weighted, score / root, rcond=1e-7)[0]
        return float(fitted @ fitted)

    def test(score: Array, root: Array, df: int, converged: bool) -> ScoreTest:
        gain = explained(problem.design, score, root) - explained(null_design, score, root)
        return ScoreTest(max(gain, 0), int(df), bool(converged))

    return list(map(test, scores, roots, df, distance < TOLERANCE))
