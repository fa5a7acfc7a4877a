"""Ordinary files that could be read as other numbers, or fewer rows, than they hold."""

import csv
import io
import re
import time
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.styles import PatternFill
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, read_table

COUNTS = pd.DataFrame({"a": [3, 0, 1, 7, 2], "b": [0, 1, 0, 2, 9]}, list("vwxyz"))


def notes(separator, changes):
    rows = [["site", "note", "a"], *([f"s{i}", changes.get(i, "ok"), str(i)] for i in range(2, 9))]
    return "\n".join(map(separator.join, rows)) + "\n"


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    "changes", [{4: '"net torn'}, {4: '"torn', 7: '5" mesh'}, {4: '"', 5: '"'}], ids=str
)
def test_a_quote_that_swallows_rows_is_refused(write, separator, changes):
    with pytest.raises(ValueError, match="line 4 opens a quote"):
        read_table(write(notes(separator, changes)))


@pytest.mark.parametrize("note", ['"torn,\nthen mended"', '5" mesh', '"a\n\nb, c\nd"'])
def test_quotes_that_are_meant(write, note):
    table = read_table(write(notes(",", {4: note})))
    assert table.a.tolist() == list(range(2, 9))
    assert table.note[2] == note.strip('"')


@pytest.mark.parametrize("separator", ",;\t")
def test_a_list_does_not_turn_decimals_into_thousands(write, separator):
    path = write('site|gear|mass\nA|"1,2"|1.500\nB|"2,3"|2.250\n'.replace("|", separator))
    with pytest.raises(ValueError, match=r"'1\.500' is in the thousands if '1,2'"):
        read_table(path)
    table = read_table(path, decimal=".")
    assert (table.mass.tolist(), table.gear.tolist()) == ([1.5, 2.25], ["1,2", "2,3"])


def test_a_number_among_notes_does_not_set_the_mark(write):
    table = read_table(write("note\tmass\n3,1\t1.500\nok\t2.250\ntorn\t1.125\n"))
    assert table.mass.tolist() == [1.5, 2.25, 1.125]


def test_thousands_beside_true_decimals(write):
    text = "ph;reads\n6,5;1.500\n7,25;12.000\n"
    assert read_table(write(text)).reads.tolist() == [1500, 12000]
    with pytest.warns(ValueWarning, match="in the thousands"):
        assert read_table(write(text.replace(";", "\t"))).reads.tolist() == [1500, 12000]


@pytest.mark.parametrize("transpose", [False, True])
def test_blanks_in_place_of_zeros(write, transpose):
    blanked = COUNTS.astype(str).replace("0", "")
    path = write((blanked.T if transpose else blanked).to_csv())
    with pytest.warns(ValueWarning, match='3 blank cells and no zero.*blank="zero"'):
        assert read_table(path, transpose=transpose).isna().sum().sum() == 3
    pd.testing.assert_frame_equal(read_table(path, transpose=transpose, blank="zero"), COUNTS)
    gaps = read_table(path, transpose=transpose, blank="missing")
    assert (
        np.isnan(PLN(gaps).endog).sum() == np.isnan(PLN.from_formula("a:b ~ 1", gaps).endog).sum()
    )


def test_only_blank_counts_become_zeros(write):
    text = "ph,age,a,b\n6.5,30,,1\n,,2,NA\n7.1,41,5,\n7.2,44,1,3\n6,35,4,2\n"
    table = read_table(write(text), blank="zero")
    np.testing.assert_array_equal(
        table[["ph", "a", "b"]][:3].T, [[6.5, np.nan, 7.1], [0, 2, 5], [1, np.nan, 0]]
    )
    with pytest.warns(ValueWarning, match="put zeros in the blank cells of 'age'"):
        PLN.from_formula("a:b ~ age", table)


@pytest.mark.parametrize("dtype", [float, "Int64", pd.SparseDtype(float, np.nan)], ids=str)
def test_gaps_in_place_of_zeros_in_memory(dtype):
    with pytest.warns(ValueWarning, match="No count is zero, but 3 are blank"):
        PLN(COUNTS.where(COUNTS > 0).astype(dtype))


def test_row_numbers_before_the_names(write):
    path = write(COUNTS.rename_axis("site").reset_index().to_csv())
    with pytest.warns(ValueWarning, match=r"row numbers.*set_index\('site'\)"):
        table = read_table(path, index=True)
    pd.testing.assert_frame_equal(table.set_index("site"), COUNTS, check_names=False)


def test_a_column_of_totals_is_no_site(write):
    with pytest.raises(ValueError, match="'Total' is a column of totals"):
        read_table(write(COUNTS.T.assign(Total=COUNTS.sum()).to_csv()), transpose=True)


@pytest.fixture
def book():
    book = openpyxl.Workbook()
    for row in [["Survey"], ["site", "zone", "a"], ["p", "N", 1], ["q", "N", 2], ["r", "S", 0]]:
        book.active.append(row)
    return book


def saved(book, result=None, calculated=False):
    """Return a workbook's bytes, with a result stored for each formula."""
    source, target = io.BytesIO(), io.BytesIO()
    book.save(source)
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            if result is not None:
                text = re.sub(r"</f><v\s*(/>|></v>)", f"</f><v>{result}</v>", text)
            new.writestr(name, text.replace('fullCalcOnLoad="1"', "") if calculated else text)
    return target.getvalue()


def test_a_formula_that_was_never_calculated(write, book):
    book.active["C4"] = "=1+1"
    with pytest.raises(ValueError, match="C4 holds a formula that was never calculated"):
        read_table(write(saved(book, 0)))
    assert read_table(write(saved(book, 2))).a.tolist() == [1, 2, 0]
    assert read_table(write(saved(book, 0, calculated=True))).a.tolist() == [1, 0, 0]


def test_merged_cells(write, book):
    book.active.merge_cells("A1:C1")
    assert read_table(write(saved(book))).zone.tolist() == ["N", "N", "S"]
    book.active.merge_cells("B3:B4")
    with pytest.raises(ValueError, match="B3:B4 are merged"):
        read_table(write(saved(book)))


def test_a_far_coloured_cell_costs_nothing(write, book):
    book.active["AX20000"].fill = PatternFill("solid", fgColor="FFFF00")
    path, start = write(saved(book)), time.process_time()
    assert read_table(path).shape == (3, 3)
    assert time.process_time() - start < 2  # a million cells would take ten times that


@pytest.mark.parametrize("transpose", [False, True])
def test_a_very_wide_table(write, transpose):
    values = np.random.default_rng(0).poisson(0.5, (4, 20_000))
    table = pd.DataFrame(values, list("wxyz")).add_prefix("otu")
    path, start = write((table.T if transpose else table).to_csv()), time.process_time()
    found = read_table(path, transpose=transpose)
    assert time.process_time() - start < 4  # a millisecond for each column would be 20
    assert found.columns.equals(table.columns)
    np.testing.assert_array_equal(found, values)


@given(
    st.lists(
        st.tuples(
            st.text('ab ,;"\n\té', max_size=6),
            st.integers(0, 10**9),
            st.integers(-(10**6), 10**6).map(lambda n: n / 16 + 1 / 32),
        ),
        min_size=4,
        max_size=8,
    ),
    st.sampled_from(",;\t"),
)
def test_what_a_csv_writer_writes_comes_back(tmp_path_factory, rows, separator):
    rows = [(f"x{note}x", count, mass) for note, count, mass in rows]
    path = tmp_path_factory.mktemp("csv") / "table"
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, delimiter=separator).writerows([("note", "count", "mass"), *rows])
    assert list(read_table(path).itertuples(index=False, name=None)) == rows
