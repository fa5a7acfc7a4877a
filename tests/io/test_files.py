"""Files as people save them."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pln_cl import read_table

TEXT = "site,dose,pH,Éperlan,b\nA 1,None,6.5,3,0\n007,low,7.25,,12\nC,None,-0.5,1,4\n"
EXPECTED = pd.DataFrame(
    {
        "dose": ["None", "low", "None"],
        "pH": [6.5, 7.25, -0.5],
        "Éperlan": [3, np.nan, 1],
        "b": [0, 12, 4],
    },
    pd.Index(["A 1", "007", "C"], name="site"),
)


@pytest.fixture
def read(tmp_path):
    def through_file(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, index=True, **options)

    return through_file


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        TEXT.replace(",", "\t").replace("\n", "\r\n"),
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace("A 1", '"A 1"').replace(",,", ",NA,").replace(",", " "),
        "sep=;\n" + TEXT.replace(",", ";"),
        TEXT.replace("\n", "\r"),
        "Survey of May, 2020\n\n" + TEXT,
        "Survey,,,,\n,,,,\n" + TEXT,
        "# Constructed from biom file\n#" + TEXT.replace(",", "\t"),
        TEXT.replace("\n", "\n\n,,,,\n"),
        TEXT.replace(",", " , "),
        TEXT.replace("\n", ",,\n"),
        TEXT.replace("6.5", '"6,5"')
        .replace("7.25", '"7,25"')
        .replace("0.5", "0,5")
        .replace("-0,5", '"-0,5"'),
        TEXT.replace(",,", ",NA,"),
        TEXT.replace("É", "E\u0301"),
    ],
)
def test_the_same_table(read, content):
    pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize("corner", ["", '"",'])
def test_row_names_as_r_writes_them(read, corner):
    pd.testing.assert_frame_equal(read(TEXT.replace("site,", corner)), EXPECTED.rename_axis(None))


def test_workbooks(tmp_path):
    path = tmp_path / "table.xlsx"
    EXPECTED.to_excel(path, startrow=2, startcol=1)
    book = openpyxl.load_workbook(path)
    book.active["A1"] = "Survey"
    book.create_sheet("empty")
    book.save(path)
    pd.testing.assert_frame_equal(read_table(path, index=True), EXPECTED)
    book["empty"]["A1"] = "notes"
    book.active["F4"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match="sheets 'Sheet1', 'empty'"):
        read_table(path)
    with pytest.raises(ValueError, match="F4 holds a formula"):
        read_table(path, sheet="Sheet1")


def test_an_otu_table(read):
    with pytest.warns(Warning, match="'taxonomy'"):
        table = read(
            "#OTU ID\ts1\ts2\ttaxonomy\n17\t1.0\t0.0\tk__A; p__B\n4\t5.0\t2.0\tk__A\n",
            transpose=True,
        )
    assert table.to_dict() == {"17": {"s1": 1, "s2": 0}, "4": {"s1": 5, "s2": 2}}


def test_a_doubtful_mark_can_be_settled(read):
    text = "site;reads\nA;1,250\nB;7\n"
    assert read(text, decimal=".").reads.tolist() == [1250, 7]
    assert read(text, decimal=",").reads.tolist() == [1.25, 7]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("site,a\n", "no rows"),
        ("site;reads\nA;1,250\nB;7\n", "'1,250'.*thousands"),
        ("site;reads\nA;1.250\nB;7\n", r"'1\.250'.*thousands"),
        ("site;x\nA;1,5\nB;2.5\n", r"both '2\.5' and '1,5'"),
        (TEXT + "D,low,1,2\n", "line 5 has 4 cells"),
        (TEXT + "Total,,,4,16\n", "line 5 is a row of totals"),
        (TEXT.replace("007", "C"), "line 4 has 'C'"),
        (TEXT.replace("pH", "b"), "'b' are repeated"),
        (TEXT.replace("pH", ""), "column 3 has no name"),
        ("site,треска\nA,1\n".encode("cp1251"), "encoding"),
        ("site,Sébastes\nA,1\n".encode("gbk"), "encoding"),
        ("site,鳕鱼\nA,1\n".encode("gbk"), "encoding"),
        (b"PK\x03\x04broken", "not an xlsx"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
    ],
)
def test_what_is_ambiguous_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_level_called_sum_is_no_total(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("season,a\nspr,1\nsum,2\nsum,3\n")
    assert read_table(path).season.tolist() == ["spr", "sum", "sum"]


@pytest.mark.parametrize("title", ["Ponds, Kent, June, 2020", "Ponds, Kent, June 2020"])
def test_a_title_with_commas_is_no_header(read, title):
    pd.testing.assert_frame_equal(read(f"{title}\n{TEXT}"), EXPECTED)


def test_a_note_beside_the_table_does_not_shift_the_header(read):
    with pytest.raises(ValueError, match="column 4 has no name"):
        read("site,a,b\ns1,1,2,\ns2,3,4,note\ns3,3,4,\n")


def test_none_is_a_level_among_doses_and_missing_among_measurements(read):
    rows = [f"s{i},{('None', 10, 20)[i % 3]},{i or 'None'}" for i in range(12)]
    table = read("\n".join(["site,dose,depth", *rows]))
    assert table.dose.tolist() == ["None", "10", "20"] * 4
    np.testing.assert_array_equal(table.depth, [np.nan, *range(1, 12)])


@pytest.mark.parametrize(("first", "second"), [("1.1", "1.10"), ("01", "1")])
def test_codes_that_are_equal_as_numbers(read, first, second):
    with pytest.warns(Warning, match=f"'plot', {first} and {second} are read as the same"):
        read(f"site,plot,x\na,{first},2\nb,{second},2.0\n")
