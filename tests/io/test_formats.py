"""The field's formats, each written here from one table."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, read_table, read_taxonomy, size_factors
from pln_cl._io import unpacking

SITES = ["01", "s2", "s3", "s4"]
COUNTS = pd.DataFrame({"7": [5, 0, 2, 1], "b": [0, 1200, 3, 4], "c": [1, 1, 0, 9]}, SITES)
ABOUT = pd.DataFrame({"depth": [1.5, 2.0, 3.0, 5.0], "zone": list("NNSS")}, SITES)
LINEAGES = [["k__Bacteria", f"p__{name}"] for name in ("Alpha", "Beta", "Beta")]


def biom_json(counts=COUNTS, dense=False, **changes):
    pytest.importorskip("biom")
    values = counts.to_numpy().T
    cells = [[int(i), int(j), values[i, j].item()] for i, j in np.argwhere(values)]
    about = ABOUT.astype(str).to_dict("index")
    document = {
        "format": "Biological Observation Matrix 1.0.0",
        "type": "OTU table",
        "rows": [
            {"id": n, "metadata": {"taxonomy": x}} for n, x in zip(counts, LINEAGES, strict=True)
        ],
        "columns": [{"id": name, "metadata": about[name]} for name in SITES],
        "matrix_type": "dense" if dense else "sparse",
        "matrix_element_type": "int",
        "shape": values.shape,
        "data": values.tolist() if dense else cells,
    }
    return b"  " + json.dumps(document | changes).encode()


def biom_table(counts=COUNTS):
    taxonomy, about = [{"taxonomy": x} for x in LINEAGES], ABOUT.astype(str).to_dict("records")
    return pytest.importorskip("biom").Table(
        counts.to_numpy().T, list(counts), SITES, taxonomy, about
    )


def biom_hdf5(counts=COUNTS):
    table, buffer = biom_table(counts), io.BytesIO()
    with pytest.importorskip("h5py").File(buffer, "w") as file:
        table.to_hdf5(file, "a test")
    return buffer.getvalue()


def biom_tsv(counts=COUNTS):
    table = counts.T.astype(float).assign(taxonomy=["; ".join(x) for x in LINEAGES])
    return (
        f"# Constructed from biom file\n{table.to_csv(sep=chr(9), index_label='#OTU ID')}".encode()
    )


def artifact(kind, member, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0a1b/provenance/metadata.yaml", "type: Other\n")
        archive.writestr("0a1b/metadata.yaml", f"uuid: 0a1b\ntype: {kind}\nformat: Any\n")
        archive.writestr(f"0a1b/data/{member}", content)
    return buffer.getvalue()


def qza(counts=COUNTS):
    return artifact("FeatureTable[Frequency]", "feature-table.biom", biom_hdf5(counts))


def shared(counts=COUNTS, label=0.03):
    start = pd.DataFrame({"label": label, "Group": SITES, "numOtus": 3}, SITES)
    return start.join(counts).to_csv(sep="\t", index=False).encode()


def bracken(counts=COUNTS):
    table = pd.DataFrame({"name": counts.columns, "taxonomy_id": [9, 8, 7], "taxonomy_lvl": "P"})
    for site, row in counts.iterrows():
        table[f"{site}_num"], table[f"{site}_frac"] = row.to_numpy(), row.to_numpy() / row.sum()
    return table.to_csv(sep="\t", index=False).encode()


def annotated(counts=COUNTS, **more):
    var = pd.DataFrame({"Phylum": ["Alpha", "Beta", "Beta"]}, counts.columns)
    matrix = sparse.csr_matrix(counts.to_numpy(dtype="float32"))
    return pytest.importorskip("anndata").AnnData(matrix, ABOUT.copy(), var, **more)


@pytest.fixture
def make(tmp_path):
    """Return a function that gives a table's bytes in a format."""

    def h5ad(counts):
        annotated(counts).write_h5ad(tmp_path / "made.h5ad")
        return (tmp_path / "made.h5ad").read_bytes()

    makers = {"h5ad": h5ad, "dense": lambda counts: biom_json(counts, dense=True)}
    return lambda name, counts=COUNTS: (makers.get(name) or globals()[name])(counts)


WITH_LINEAGES = ["biom_json", "dense", "biom_hdf5", "biom_tsv", "qza", "h5ad"]
FORMATS = [*WITH_LINEAGES, "shared", "bracken"]


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.filterwarnings("ignore:Left out 'taxonomy'")
def test_each_format_gives_sites_by_species(write, make, name):
    raw = make(name)
    for content, options in ((raw, {}), (raw, {"transpose": True}), (gzip.compress(raw), {})):
        found = read_table(write(content), **options)
        pd.testing.assert_frame_equal(found, COUNTS, check_names=False)


@pytest.mark.parametrize("name", WITH_LINEAGES)
def test_lineages_that_a_file_carries(write, make, name):
    assert read_taxonomy(write(make(name))).phylum.to_dict() == {
        "7": "Alpha",
        "b": "Beta",
        "c": "Beta",
    }


@pytest.mark.parametrize("name", FORMATS)
def test_proportions_are_called_so(write, make, name):
    with pytest.raises(ValueError, match="it holds proportions"):
        read_table(write(make(name, COUNTS.div(COUNTS.sum(axis=1), axis=0))))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (100 * COUNTS.div(COUNTS.sum(axis=1), axis=0), "percentages"),
        (
            5000 * COUNTS.div(COUNTS.sum(axis=1), axis=0),
            "normalised values .each sample adds up to 5000",
        ),
        (np.log1p(COUNTS), "logged"),
        (np.log(COUNTS + 0.5), "negative values"),
    ],
)
def test_other_values_are_named(write, values, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(biom_tsv(values)))


@pytest.mark.parametrize("name", ["biom_json", "biom_hdf5", "qza", "h5ad", "shared"])
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_file_that_is_cut_short(write, make, name, compress):
    raw = compress(make(name))
    with pytest.raises(ValueError, match=r"damaged|line 5 has"):
        read_table(write(raw[: -5 if name == "shared" else len(raw) // 2]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": [4, 4]}, "damaged.*shape"),
        ({"data": [[5, 0, 1]]}, "damaged"),
        ({"columns": [{"id": "a", "metadata": None}] * 4}, "[Dd]uplicate"),
    ],
)
def test_biom_that_contradicts_itself(write, changes, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(biom_json(**changes)))


@pytest.mark.parametrize(("name", "group"), [("biom_hdf5", "sample/matrix"), ("h5ad", "X")])
@pytest.mark.parametrize("array", ["indices", "indptr"])
def test_an_index_that_points_outside_the_table(write, make, name, group, array):
    path = write(make(name))
    with pytest.importorskip("h5py").File(path, "r+") as file:
        file[group][array][1] = 10**8
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_text(write, compress, monkeypatch):
    pd.testing.assert_frame_equal(read_table(write(compress(COUNTS.to_csv().encode()))), COUNTS)
    monkeypatch.setattr(unpacking, "free_memory", lambda: 1e6)
    for text in (b"0," * 10**5, b"\n" * 10**4):
        with pytest.raises(ValueError, match=r"GB of memory, and 0\.001 GB is free"):
            read_table(write(compress(text)))


def test_an_archive_or_a_sparse_table_that_would_not_fit(write, monkeypatch):
    monkeypatch.setattr(unpacking, "free_memory", lambda: 1e7)
    with pytest.raises(ValueError, match="GB is free"):
        read_table(write(artifact("FeatureTable[Frequency]", "feature-table.biom", bytes(10**7))))
    names = [{"id": str(i), "metadata": None} for i in range(1000)]
    with pytest.raises(ValueError, match="GB is free"):
        read_table(write(biom_json(rows=names, columns=names, shape=[1000, 1000])))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("FeatureTable[RelativeFrequency]", "holds proportions"),
        ("FeatureData[Taxonomy]", "read_taxonomy"),
        ("Phylogeny[Rooted]", r"is a QIIME 2 Phylogeny\[Rooted\]"),
        ("Visualization", "is a QIIME 2 Visualization"),
    ],
)
def test_an_artifact_of_another_type(write, kind, message):
    with pytest.raises(ValueError, match=message):
        read_table(write(artifact(kind, "x", b"")))


def test_a_taxonomy_artifact(write):
    text = "Feature ID\tTaxon\tConfidence\n#q2:types\tcategorical\t\n007\td__A; p__B\t0.9\n"
    taxonomy = read_taxonomy(write(artifact("FeatureData[Taxonomy]", "taxonomy.tsv", text)))
    assert taxonomy.dropna(axis=1).to_dict("index") == {"007": {"domain": "A", "phylum": "B"}}


@pytest.mark.parametrize(
    ("content", "library"),
    [(b'{"rows": [], "columns": [], "data": []}', "biom"), (unpacking.HDF5, "h5py")],
)
def test_a_missing_library_gives_the_command(write, monkeypatch, content, library):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=r'pip install "pln_cl\[formats\]"'):
        read_table(write(content))


METADATA = (
    "# a comment\twith\tmany\tcells\n"
    "sample-id\tdepth\tplot\tregion\tage\n"
    "#q2:types\tNumeric\tcategorical\tcategorical\n"
    "#q2:missing\t\t\t\tINSDC:missing\n"
    "a\t1.500\t10\tNA\t30\n"
    "# sampled again\n"
    "b\t2\t2\tEU\tnot collected\n"
    "c\t3\t02\n"
)


def test_qiime_metadata(write):
    table = read_table(write(METADATA), index=True)
    assert table.index.tolist() == ["a", "b", "c"]
    assert table.depth.tolist() == [1.5, 2, 3]
    assert (table["plot"].dtype, table["plot"].tolist()) == ("category", ["10", "2", "02"])
    assert table.region.fillna("?").tolist() == ["NA", "EU", "?"]
    np.testing.assert_array_equal(table.age, [30, np.nan, np.nan])
    with pytest.raises(ValueError, match="'depth' is numeric, but line 8 has 'deep'"):
        read_table(write(METADATA.replace("c\t3", "c\tdeep")))
    with pytest.warns(ValueWarning, match="Left out the rows '#a'"):
        assert len(read_table(write(METADATA.replace("\na\t", "\n#a\t")))) == 2


def test_a_hash_in_another_table_is_no_comment(write):
    assert read_table(write("id,a\n#1,3\nb,4\nc,5\n")).id.tolist() == ["#1", "b", "c"]


def test_mothur(write):
    with pytest.raises(ValueError, match=r"labels '0\.03', '0\.05'"):
        read_table(write(shared() + shared(label=0.05).partition(b"\n")[2]))
    with pytest.raises(ValueError, match="numOtus as 3, but has 2"):
        read_table(write(shared(COUNTS.iloc[:, :2])))
    design = read_table(write("A\tearly\nB\tlate\nC\tearly\n", "old.design"), index=True)
    assert design.treatment.to_dict() == {"A": "early", "B": "late", "C": "early"}


@pytest.mark.parametrize("maker", [shared, bracken, biom_tsv])
def test_a_title_does_not_hide_the_format(write, maker):
    found = read_table(write(b"Run 7\n\n" + maker()))
    pd.testing.assert_frame_equal(found, COUNTS, check_names=False)


def test_counts_that_were_set_aside_before_normalising():
    data = annotated(np.log1p(COUNTS), layers={"counts": COUNTS.to_numpy()})
    with pytest.warns(ValueWarning, match=r"taken from layers\['counts'\]"):
        np.testing.assert_array_equal(PLN(data).endog, COUNTS)
    with pytest.raises(ValueError, match=r"AnnData object.*logged"):
        PLN(annotated(np.log1p(COUNTS)))


@pytest.mark.parametrize("maker", [annotated, biom_table])
def test_objects_stand_for_their_tables(maker):
    table = maker()
    pd.testing.assert_series_equal(size_factors(table), size_factors(COUNTS))
    for model in (
        PLN.from_formula("counts ~ depth", table),
        PLN.from_formula("table ~ depth", ABOUT[::-1].sort_index()),
        PLN(table, ABOUT[["depth"]][::-1]),
    ):
        assert model.species.tolist() == list(COUNTS)
        np.testing.assert_array_equal(model.endog, COUNTS)
        np.testing.assert_array_equal(model.exog[:, -1], ABOUT.depth)


@given(
    st.lists(st.integers(1, 10**9), min_size=12, max_size=12),
    st.sampled_from([shared, bracken, biom_tsv]),
)
def test_any_counts_come_back(tmp_path_factory, values, maker):
    counts = pd.DataFrame(np.reshape(values, (4, 3)), SITES, COUNTS.columns)
    path = tmp_path_factory.mktemp("format") / "table"
    path.write_bytes(maker(counts))
    pd.testing.assert_frame_equal(read_table(path), counts, check_names=False)
