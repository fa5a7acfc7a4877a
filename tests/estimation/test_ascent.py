"""The climb's short cuts change its speed, and not where it ends."""

import numpy as np
import pytest
from helpers import table

from pln_cl import PLN
from pln_cl._estimation.solvers import ascent, newton


@pytest.fixture(scope="module")
def model():
    """More species than sites, two of them nearly identical."""
    counts, exog = table(20, 24)
    counts[:, 0] = np.random.default_rng(0).poisson(counts[:, 1])
    return PLN(counts, exog)


@pytest.fixture(scope="module")
def default(model):
    return model.fit(n_particles=64)


def assert_same_maximum(results, default):
    assert results.converged
    assert (np.abs(results.params - default.params) / default.bse).max() < 0.01


def test_sampling_every_block_at_every_step(model, default, monkeypatch):
    monkeypatch.setattr(ascent, "_STALE_AFTER", 0)
    assert_same_maximum(model.fit(n_particles=64, tol=1e-4), default)


def test_the_algebra_for_many_species(model, default, monkeypatch):
    for name, value in {"_MANY_SPECIES": 1, "_PANEL_ROWS": 6, "_N_SHAPES": 11}.items():
        monkeypatch.setattr(newton, name, value)
    one, three = (model.fit(n_particles=64, n_threads=n) for n in (1, 3))
    assert_same_maximum(one, default)
    np.testing.assert_array_equal(one.params, three.params)
