"""Tables with a row for each site and species."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, read_table

LONG = ("site", "species", "count")
TEXT = (
    "site,depth,species,count\n01,1.5,cod,3\n01,1.5,bib,1\n"
    "B,2,cod,7\nC,4,bib,2\nC,4,cod,5\nB,2,bib,1\n"
)
VISITS = "site,visit,species,count\nA,1,cod,3\nA,2,cod,4\nA,2,bib,1\nB,1,bib,2\n"


@given(st.lists(st.integers(0, 3), min_size=12, max_size=12), st.randoms())
def test_a_melted_table_comes_back(tmp_path_factory, values, random):
    wide = pd.DataFrame(np.reshape(values, (4, 3)), list("pqrs"), list("abc"))
    wide["a"] += 1
    wide.loc["p"] += 1
    rows = [f"{i},{j},{n}" for (i, j), n in wide.stack().items() if n]
    random.shuffle(rows)
    path = tmp_path_factory.mktemp("long") / "table"
    path.write_text("\n".join([",".join(LONG), *rows]))
    pd.testing.assert_frame_equal(read_table(path, long=LONG).sort_index(), wide, check_names=False)


def test_covariates_and_empty_sites_are_kept(write):
    table = read_table(write(TEXT + "D,9,,0\n"), long=LONG)
    assert table.index.tolist() == ["01", "B", "C", "D"]
    assert table.to_dict("list") == {
        "depth": [1.5, 2, 4, 9],
        "bib": [1, 1, 2, 0],
        "cod": [3, 7, 5, 0],
    }


def test_repeated_visits(write):
    expected = {"site": list("AAB"), "visit": [1, 2, 1], "bib": [0, 1, 2], "cod": [3, 4, 0]}
    for long in (("site", "visit", "species", "count"), (["site", "visit"], "species", "count")):
        assert read_table(write(VISITS), long=long).to_dict("list") == expected
    with pytest.warns(ValueWarning, match="which 'visit' tells apart"):
        assert read_table(write(VISITS), long=LONG).to_dict("list") == expected
    with pytest.raises(ValueError, match="line 3 is a second row for 'cod' at 'A'"):
        read_table(write(VISITS.replace("visit", "length")), long=LONG)


def test_blank_counts(write):
    path = write(TEXT.replace("cod,7", "cod,").replace("bib,2", "bib,NA"))
    assert read_table(path, long=LONG).isna().sum().sum() == 2
    np.testing.assert_array_equal(
        read_table(path, long=LONG, blank="zero").iloc[1:, 1:], [[1, 0], [np.nan, 5]]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("C,4,cod", "C,5,cod"), "Left out 'depth'"),
        (TEXT.replace("B,2,cod", "B,2,Cod"), "'cod', 'Cod', which differ only in case"),
        (TEXT.replace("B,2,bib,1", "D,2,bib,0"), "lists some zeros, but has no row for 2"),
    ],
)
def test_what_is_doubtful_is_said(write, text, message):
    with pytest.warns(ValueWarning, match=message):
        read_table(write(text), long=LONG)


@pytest.mark.parametrize(
    ("text", "long", "message"),
    [
        (TEXT, ("site", "specie", "count"), "Did you mean 'species'"),
        (TEXT, ("site", "count", "species"), "order in long"),
        (TEXT, ("site", "count"), "three columns"),
        (TEXT.replace("B,2,cod", ",2,cod"), LONG, "line 4 has no 'site'"),
        (TEXT.replace("B,2,cod", "B,2,"), LONG, "line 4 has no 'species'"),
        (TEXT.replace("cod,7", "cod,many"), LONG, "line 4 has 'many'"),
    ],
)
def test_mistakes(write, text, long, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(text), long=long)


def test_a_long_table_is_recognised(write):
    advice = r"long=\('site', 'species', 'count'\)"
    with pytest.raises(ValueError, match=advice):
        read_table(write(TEXT), index=True)
    with pytest.raises(TypeError, match=advice):
        PLN(read_table(write(TEXT)))
    with pytest.raises(ValueError, match=advice):
        PLN.from_formula("bib:cod ~ depth", read_table(write(TEXT)))
