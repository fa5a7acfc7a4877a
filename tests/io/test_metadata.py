"""Covariates and names are typed alike, whichever format carries them."""

import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN, read_covariates, read_table, sum_to_rank


@pytest.mark.parametrize("header", ["sample-id", "#SampleID", "Sample-ID", "id", "sample_name"])
def test_qiime_identifiers_codes_and_short_rows(write, header):
    text = f"{header}\tcode\tph\tnote\n10317.000001000\t1,2\t6.5\tx\n007\t3\t7\n"
    table = read_table(write(text))
    assert table.iloc[:, 0].tolist() == ["10317.000001000", "007"]
    assert table["code"].tolist() == ["1,2", "3"]
    assert table["ph"].tolist() == [6.5, 7]
    assert read_table(write(text), index=True)["note"].isna().to_dict()["007"]


def test_na_is_a_level_where_nothing_may_be_missing(write):
    text = "id\tregion\tage\n#q2:missing\tno-missing\t\na\tNA\tNA\nb\tEU\t3\n"
    table = read_table(write(text), index=True)
    assert table["region"].tolist() == ["NA", "EU"]
    assert table["age"].isna().tolist() == [True, False]


def test_padded_names_in_a_first_column_stay_text(write):
    assert read_table(write("tube,n\n007,1\n120,2\n"))["tube"].tolist() == ["007", "120"]
    assert read_table(write("month,n\n07,1\n12,2\n"))["month"].tolist() == [7, 12]


def biom(matrix_type="dense", values=("6,125", "7,250")):
    return json.dumps(
        {
            "rows": [{"id": name, "metadata": None} for name in "abc"],
            "columns": [
                {"id": f"s{i}", "metadata": {"ph": x, "n": 1.5}} for i, x in enumerate(values)
            ],
            "matrix_type": matrix_type,
            "data": [[0, 1], [1, 0], [2, 1]],
        }
    )


def test_biom_metadata_and_layout(write):
    pytest.importorskip("biom")
    assert read_table(write(biom("Dense"))).to_numpy().tolist() == [[0, 1, 2], [1, 0, 1]]
    with pytest.raises(ValueError, match="matrix_type"):
        read_table(write(biom("packed")))
    with pytest.raises(ValueError, match=r"'ph'.*decimal mark"):
        read_covariates(write(biom()))
    assert read_covariates(write(biom()), decimal=",").iloc[0].tolist() == [6.125, 1.5]
    assert read_covariates(write(biom(values=("6,125", "7,2"))))["ph"].tolist() == [6.125, 7.2]


@pytest.mark.parametrize(
    ("header", "column"), [("", "treatment"), ("group\tdiet\n", "diet"), ("mouse\tdiet\n", "diet")]
)
def test_a_design_file_loses_no_sample(write, header, column):
    table = read_table(write(header + "m1\tmock\nm2\tfat\nm3\tfat\n", "x.design"), index=True)
    assert table[column].to_dict() == {"m1": "mock", "m2": "fat", "m3": "fat"}


def test_anndata_as_scanpy_leaves_it():
    anndata, rng = pytest.importorskip("anndata"), np.random.default_rng(0)
    counts = rng.poisson(5, (20, 4))
    obs = pd.DataFrame({"x": rng.normal(size=20), "counts": counts.sum(axis=1)}).rename(index=str)
    var = pd.DataFrame({"family": list("FFFE"), "guild": list("pqpq")}, list("abcd"))
    data = anndata.AnnData(counts.astype(float), obs, var)
    np.testing.assert_array_equal(
        PLN.from_formula("counts ~ x", data, exposure="counts").endog, counts
    )
    np.testing.assert_array_equal(sum_to_rank(data, "guild")["p"], counts[:, 0] + counts[:, 2])
    data.raw = data.copy()
    data.X = np.log1p(data.X)
    with pytest.warns(ValueWarning, match="raw.X"):
        np.testing.assert_array_equal(PLN(data[:, ["d", "b"]].copy()).endog, counts[:, [3, 1]])


def test_formulas_name_what_the_data_have(data):
    data = data.rename(columns={"depth": "DEPTH"}).assign(
        **{"plot\\id": np.arange(len(data)) % 6, "g": "u"}
    )
    data.loc[data.index[::2], "g"] = "v"
    assert PLN.from_formula(
        r'a:e ~ DEPTH + (1 | Q("plot\\id"))', data
    ).fit().random_effects.shape == (6, 5)
    with pytest.raises(ValueError, match="Did you mean 'DEPTH'"):
        PLN.from_formula("a:e ~ depth", data)
    with pytest.raises(ValueError, match="'w', but its levels are 'u', 'v'"):
        PLN.from_formula('a:e ~ DEPTH + C(g, Treatment("w"))', data)


@pytest.mark.parametrize(("kind", "n_warnings"), [("sequences", 0), ("wide", 0), ("kanji", 1)])
def test_figures_cope_with_the_names(data, kind, n_warnings):

    names = {
        "sequences": ["A" * (40 * k) + "C" + "A" * (240 - 40 * k) for k in range(5)],
        "wide": list("ＡＢＣＤＥ"),
        "kanji": list("鯉鮒鮎鰻鯰"),
    }[kind]
    counts = data.loc[:, "a":"e"].set_axis(names, axis=1)
    results = PLN.from_formula("counts ~ depth", {"counts": counts, "depth": data.depth}).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        figure = results.plot_coef()
        figure.draw_without_rendering()
    assert sum("font" in str(warning.message) for warning in caught) == n_warnings
    assert figure.get_figwidth() < 7


def test_a_saved_fit_too_large_for_the_memory(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "fit.pln", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("fit.json", "{}")
        archive.writestr("0.npy", bytes(10**6))
    monkeypatch.setattr("pln_cl._io.unpacking.free_memory", lambda: 10**6)
    with pytest.raises(ValueError, match="cannot be read: unpacked, it would take"):
        pln_cl.load(tmp_path / "fit.pln")


def test_a_table_headed_id_is_not_always_qiimes(write):
    assert read_table(write("id\tph\na\t5,6\nb\t7\n"))["ph"].tolist() == [5.6, 7]
    with pytest.raises(ValueError, match="line 3 has 3 cells"):
        read_table(write("id\tsite\tsp1\tsp2\na\tN\t1\t2\nb\tS\t5\n"))
    sites = read_table(
        write("sample-id\tph\n" + "".join(f"s{i}\t{5 + i % 2},5\n" for i in range(8)))
    )
    with pytest.warns(ValueWarning, match="decimal=','"):
        PLN.from_formula("y ~ ph", sites.assign(y=range(8)))
