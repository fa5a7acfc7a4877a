"""A field of many places, by nearest neighbours, against the exact one."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from pln_cl import PLN
from pln_cl._estimation.mixed import fields
from pln_cl._estimation.mixed.fields import Field
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms

MAPS = {
    "square": lambda rng, n: rng.random((n, 2)),
    "transect": lambda rng, n: rng.random((n, 2)) * [0.05, 1] @ [[1, 0], [-1, 1]],
    "grid": lambda rng, n: np.transpose(np.divmod(np.arange(n), 17)) / 17,
    "plots": lambda rng, n: rng.random((8, 2))[np.arange(n) % 8] + rng.normal(0, 0.01, (n, 2)),
    "volume": lambda rng, n: rng.random((n, 3)),
}


@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from(list(MAPS)), st.floats(0.02, 0.5))
def test_the_divergence_from_the_exact_field_is_small(seed, kind, reach):
    positions = MAPS[kind](np.random.default_rng(seed), 300)
    field, places = Field.of(positions, np.zeros(300, int))
    np.testing.assert_array_equal(field.positions[places], positions)
    root = replace(field, range=reach).whitening.toarray()
    white = root @ np.exp(-cdist(field.positions, field.positions) / reach) @ root.T
    np.testing.assert_allclose(np.diag(white), 1, 1e-6)
    assert 0 <= -np.linalg.slogdet(white)[1] / 2 < 0.01 * 300  # Kullback and Leibler's


@pytest.mark.parametrize("kind", ["square", "transect", "grid"])
def test_the_work_is_a_small_part_of_the_exact_field_s(kind):
    field, places = Field.of(MAPS[kind](np.random.default_rng(0), 1000), np.zeros(1000, int))
    terms = RandomTerms((RandomTerm(places, np.ones((1000, 1)), field=field),))
    assert terms.envelope.work < 1000**3 / 2 / 20


def test_results_are_the_exact_field_s_in_any_order_and_unit(monkeypatch):
    rng = np.random.default_rng(0)
    places, region = rng.random((260, 2)), np.arange(260) >= 240
    smooth = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.2)) @ rng.normal(size=(260, 4))
    counts = rng.poisson(np.exp(1 + smooth[:, 1:] + rng.normal(0, 0.4, (260, 3)))).astype(float)
    counts[::17, 0] = np.nan

    def results(rows=slice(None), unit=1):
        data = {"c": counts[rows], "x": smooth[rows, 0], "region": region[rows]}
        data |= dict(zip("en", unit * places[rows].T, strict=True))
        fit = PLN.from_formula("c ~ x + spatial(e, n | region)", data, block_size=1).fit()
        new = {"x": [0.0], "region": [False], "e": [0.3 * unit], "n": [0.6 * unit]}
        kriged = fit.predict(new, which="linear", random_effects=True).to_numpy()
        return np.hstack([fit.species_tests()[["coef", "lower", "upper"]], kriged.T])

    near = results()
    np.testing.assert_allclose(results(rng.permutation(260), 1000), near, atol=1e-4)
    monkeypatch.setattr(fields, "MOST_EXACT", 1000)
    assert 0 < np.abs(results() - near).max() < 0.02
