import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from helpers import COVARIATES, FORMULA, survey
from hypothesis import settings
from matplotlib import pyplot

import pln_cl

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def external():
    """Return a function that finds a file that is not ours to distribute, or skips the test."""

    def find(name):
        folder = Path(os.environ.get("PLN_CL_DATA") or "unset")
        for path in (folder / name, folder.parent / "reference" / name):
            if path.is_file():
                return path
        pytest.skip(f"{name} is not distributed with pln_cl; set PLN_CL_DATA to its folder")

    return find


@pytest.fixture(scope="session")
def barents(external):
    """The Barents table, with standardised covariates."""
    fish = pd.read_csv(external("barents.csv"))
    x = fish[COVARIATES]
    return fish.assign(**((x - x.mean()) / x.std()))


@pytest.fixture
def data():
    return survey()


@pytest.fixture(scope="session")
def fitted():
    """A fit with a factor, an exposure and several blocks. Tests must not change it."""
    return pln_cl.PLN.from_formula(FORMULA, survey(), exposure="effort", block_size=3).fit()


@pytest.fixture(scope="session")
def separated():
    """A fit in which c is absent from a level, and d from the reference level."""
    data = survey()
    data.loc[data.soil == "sand", "c"] = 0
    data.loc[data.soil == "clay", "d"] = 0
    return pln_cl.PLN.from_formula(FORMULA, data, exposure="effort", block_size=3).fit()
