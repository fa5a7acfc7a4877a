"""The lines of a CSV file, against Python's own formats and pandas' writer."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pln_cl._kernel.text import lines
from pln_cl._report.spreadsheet import csv_bytes


def assert_as_python(values, is_rounded):
    numbers, form = np.array([values], float), "%.6g" if is_rounded else "%r"
    found = lines(numbers, np.empty((0, len(values)), np.intp), [None], is_rounded)
    expected = ["" if np.isnan(x) else form % x for x in numbers[0].tolist()]
    assert found.decode().split("\n")[:-1] == expected


@given(st.lists(st.floats()), st.booleans())
def test_any_number_is_written_as_python_would(values, is_rounded):
    assert_as_python(values, is_rounded)


@pytest.mark.parametrize("is_rounded", [True, False])
def test_ties_and_powers_of_ten(is_rounded):
    rng, powers = np.random.default_rng(0), 10.0 ** np.arange(-307, 307)
    edges = np.outer(powers, [1, 9.999995, 9.9999949, 9.9999951, 1.000005, 1.234565, 1.5, 1.00001])
    scattered = rng.normal(size=20_000) * 10.0 ** rng.integers(-9, 9, 20_000)
    halves = rng.integers(10**5, 10**6, 1000) + 0.5
    values = np.r_[edges.ravel(), scattered, halves, halves / 1000, 0, np.inf, 5e-324]
    assert_as_python(np.r_[values, -values, np.nextafter(values, 0)], is_rounded)


@pytest.mark.parametrize("n_rows", [0, 4])
def test_a_table_is_written_as_pandas_would(n_rows):
    table = pd.DataFrame(
        {
            "x": [0.1, np.nan, -np.inf, 1e-300],
            "n": [1, 2, 2, 40],
            "a, b": ['say "so"', None, "two\nlines", "é"],
            "clear": [True, False, True, True],
        },
        pd.Index(list("pqrs"), name="term"),
    ).iloc[:n_rows]
    expected = io.BytesIO()
    table.to_csv(expected, encoding="utf-8-sig" if n_rows else "utf-8", lineterminator="\n")
    assert csv_bytes(table, {}) == expected.getvalue()
