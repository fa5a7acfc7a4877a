"""Files that R wrote, by tests/reference/r_objects.R, and Parquet."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import read_covariates, read_table, read_taxonomy, sum_to_rank

R = Path(__file__).parents[1] / "reference" / "r_objects"
COUNTS = pd.DataFrame(np.arange(12).reshape(4, 3), ["007", *"bcd"], ["t1", "t2", "t3"])
IS_OLD_RDATA = rdata.__version__.startswith("0.")  # as on Python 3.10


def assert_samples(samples):
    assert list(samples.index) == list(COUNTS.index)
    assert list(samples["arm"].cat.categories) == ["placebo", "drug"]
    assert list(samples["arm"].cat.codes) == [0, 1, -1, 1]
    np.testing.assert_array_equal(
        samples[["age", "ph"]].T, [[31, np.nan, 45, 52], [6.5, 7, np.nan, 8]]
    )
    assert samples["smokes"].tolist() == [True, pd.NA, False, True]
    assert samples["town"].fillna("-").tolist() == ["Orléans", "NA", "-", "Łódź"]
    assert samples["day"].iloc[3] == pd.Timestamp("2020-01-04")


@pytest.mark.parametrize(
    ("name", "sheet"),
    [
        ("phyloseq.rds", None),
        ("turned.rds", None),
        ("experiment.rds", "counts"),
        ("ranged.rds", None),
        ("two.rda", "other"),
    ],
)
def test_an_object_gives_its_counts_covariates_and_lineages(name, sheet):
    counts = read_table(R / name, sheet=sheet)
    pd.testing.assert_frame_equal(counts, COUNTS)
    assert_samples(read_covariates(R / name, sheet=sheet))
    genera = sum_to_rank(counts, "genus", read_taxonomy(R / name, sheet=sheet))
    assert genera.loc["b"].to_dict() == {"G": 3, "unclassified F": 4, "H": 5}


def test_a_choice_is_told_or_asked_for():
    with pytest.warns(ValueWarning, match="Took 'counts'.*'logged', 'doubled'.*sheet"):
        assert read_table(R / "experiment.rds").equals(COUNTS)
    assert read_table(R / "experiment.rds", sheet="doubled").equals(2 * COUNTS)
    with pytest.raises(ValueError, match="not counts"):
        read_table(R / "experiment.rds", sheet="logged")
    with pytest.raises(ValueError, match=r"'study', 'other'\. Choose one with sheet"):
        read_table(R / "two.rda")
    with pytest.raises(ValueError, match=r"no 'third'.*'study'"):
        read_table(R / "two.rda", sheet="third")
    with pytest.warns(ValueWarning, match="Took 'counts'"):
        assert read_table(R / "workspace.RData", transpose=True).equals(COUNTS)
    with pytest.warns(ValueWarning, match="Took 'taxa'"):
        assert read_taxonomy(R / "workspace.RData").loc["t3", "genus"] == "H"


def test_plain_matrices_and_data_frames():
    assert_samples(read_table(R / "workspace.RData", sheet="samples", index=True))
    assert read_table(R / "matrix.rds").equals(COUNTS.T)
    assert read_table(R / "matrix.rds", transpose=True).equals(COUNTS)
    np.testing.assert_array_equal(read_table(R / "seqtab.rds", transpose=True), COUNTS)
    assert read_table(R / "nested.rds").iloc[1].to_dict() == {"depth": 2, "t1": 3, "t2": 4, "t3": 5}
    long = read_table(R / "long.rds", long=("site", "sp", "n"))
    assert long[["x", "y"]].to_dict("list") == {"x": [1, 3], "y": [2, 0]}
    assert list(long["dose"].cat.categories) == ["low", "high"]


def test_the_text_format():
    expected = pd.DataFrame({"n": [1, np.nan], "x": [0.5, 2], "s": ["a b", np.nan]})
    pd.testing.assert_frame_equal(read_table(R / "text.rds"), expected, check_dtype=False)


@pytest.mark.parametrize(
    ("name", "last"),
    [("samples", None), ("text_empty", ""), ("text_question", "b?"), ("namespace", "b")],
)
def test_what_needs_rdata_1_is_read_or_explained(name, last):
    path = R / f"{name}.rds"
    if IS_OLD_RDATA:
        with pytest.raises(ValueError, match=r"rdata 0\..* cannot read .*Python 3\.11.*saveRDS"):
            read_table(path)
    elif last is None:
        assert_samples(read_table(path))
    else:
        assert read_table(path)["s"].tolist() == ["a", last]


def test_what_a_name_or_a_class_settles():
    with pytest.warns(ValueWarning, match="Took 'counts'|Rounded"):
        assert read_table(R / "salmon.rds", round=True).equals(COUNTS)
    assert read_table(R / "edger.rds").equals(COUNTS)
    assert read_covariates(R / "edger.rds")["group"].tolist() == list("aabb")
    assert read_table(R / "ids.rds", transpose=True).equals(
        COUNTS.set_axis(["7157", "12", "5"], axis=1)
    )


def test_what_holds_no_table(write):
    with pytest.raises(ValueError, match="R objects of the classes"):
        read_table(R / "call.rds")
    with pytest.raises(ValueError, match="damaged or incomplete R file"):
        read_table(write(gzip.decompress((R / "phyloseq.rds").read_bytes())[:300]))
    with pytest.raises(ValueError, match="carries no covariates"):
        read_covariates(R / "seqtab.rds")


def test_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    COUNTS.astype("uint16").T.to_parquet(tmp_path / "turned")
    np.testing.assert_array_equal(read_table(tmp_path / "turned", transpose=True), COUNTS)
    COUNTS.rename_axis("site").reset_index().to_parquet(tmp_path / "flat")
    assert read_table(tmp_path / "flat", index=True).equals(COUNTS)
    assert read_table(tmp_path / "flat")["site"][0] == "007"
    (tmp_path / "cut").write_bytes((tmp_path / "flat").read_bytes()[:-20])
    with pytest.raises(ValueError, match="damaged or incomplete Parquet"):
        read_table(tmp_path / "cut")
