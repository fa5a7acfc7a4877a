"""Files that are right, but not as the readers first expected them."""

import decimal
import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

import pln_cl
from pln_cl import read_table
from pln_cl._cli.entry import main
from pln_cl._io import r_values
from pln_cl._report.folder import Folder
from pln_cl.exceptions import ReadingWarning, TaxonomyWarning

R_FILES = Path(__file__).parents[1] / "reference" / "r_objects"
COUNTS = [[4, 1, 5], [0, 3, 9], [2, 0, 6], [7, 0, 8]]
COMMAND = '# Program:featureCounts v2.0.3; Command:"featureCounts" {}"-a" "g.gtf"\n'
GENES = (
    "Geneid\tChr\tStart\tEnd\tStrand\tLength\t{}\nG1\t1\t1\t9\t+\t9\t{}\nG2\t1\t11\t19\t+\t9\t{}\n"
)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(**texts):
    for name, text in texts.items():
        Path(name.replace("_", ".")).write_text(text)


@pytest.mark.parametrize(
    "name",
    [
        *(f"{kind}Matrix.rds" for kind in ("Tsparse", "Rsparse", "unpacked")),
        *("beside.rds", "beside_text.rds", "many.RData", "compiled.rds"),
    ],
)
def test_r_s_tables_are_read_whatever_lies_beside_them(name):
    if name in ("beside.rds", "compiled.rds") and rdata.__version__.startswith("0."):
        pytest.skip("this rdata cannot read a package's function")
    table = read_table(R_FILES / name)
    assert table.to_numpy().tolist() == COUNTS
    assert (table.index[0], table.columns[0]) == ("s1", "a")


def test_each_kind_of_square_matrix_is_read_as_r_shows_it():
    found = r_values.load((R_FILES / "square.rds").read_bytes())[""].items()
    kinds, plain = found["kinds"].items(), found["plain"].items()
    assert len(kinds) == 32
    for name, matrix in kinds.items():
        pd.testing.assert_frame_equal(matrix.frame(), plain[name].frame(), obj=name)
    table = read_table(R_FILES / "square.rds", sheet="kinds$half U CsparseMatrix")
    assert table.to_numpy().tolist() == [[1, 4, 10], [0, 1, 7], [0, 0, 9]]


def test_a_polynomial_s_columns_keep_its_name():
    table = read_table(R_FILES / "poly.rds")
    assert table.columns.tolist() == ["x", "p.1", "p.2"]
    np.testing.assert_allclose(table["p.1"], (table["x"] - 3) / np.sqrt(14))


def test_covariates_with_their_names_further_right_are_told_of_id(capsys):
    written(t_csv="site,a\ns1,4\ns2,5\ns3,9\n", d_csv="soil,site\nclay,s1\nclay,s2\nsand,s3\n")
    assert main(["fit", "t.csv", "--covariates", "d.csv", "--formula", "a ~ 1", "--out", "o"]) == 1
    assert "give its name to --id" in capsys.readouterr().err


def test_r_s_columns_keep_their_names_and_kinds():
    table = read_table(R_FILES / "columns.rds")
    assert table["until"].dt.year.fillna(0).tolist() == [2020, 9999, 0, 1600]
    assert (table["stage"] < "adult").tolist() == [True, False, True, True]
    np.testing.assert_allclose(table["depth"], (np.array([1, 2, 3, 6]) - 3) / np.sqrt(14 / 3))
    with pytest.warns(ReadingWarning, match="no time zone for 'when'"):
        read_table(R_FILES / "no_zone.rds")


def test_the_faults_of_phyloseq_s_sequences_and_a_workspace(external):
    folder = external("barents.csv").parents[1] / "faults"
    counts, about = (f(folder / "refseq.rds") for f in (read_table, pln_cl.read_covariates))
    means = counts["ASV1"].groupby(about.iloc[:, 0], observed=True).mean()
    assert counts.shape == (24, 10)
    assert 2.5 < means["ko"] / means.drop("ko").item() < 6
    assert read_table(folder / "workspace.RData", sheet="counts").shape == (3, 4)


@pytest.mark.parametrize("counts", ["matrix", "frame"])
def test_tables_without_row_names_are_matched_by_position(counts, capsys):
    def run(about):
        file = str(R_FILES / "unnamed.rds")
        files = [file, "--sheet", counts, "--covariates", file, "--covariates-sheet", about]
        return main(["fit", *files, "--formula", "counts ~ wet + rank", "--out", "out"])

    assert run("about") == 0
    assert "matched by position" in capsys.readouterr().err
    assert pln_cl.load("out/fit.pln").coef.loc["wet", "a"] == pytest.approx(np.log(8), abs=0.25)
    assert run("sorted") == 1
    assert "as after sorting" in capsys.readouterr().err


def test_a_shared_column_joins_tables_whatever_its_type(capsys):
    pytest.importorskip("pyarrow")
    tube, order = np.arange(101, 125), np.random.default_rng(0).permutation(24)
    about = pd.DataFrame({"tube": 1.0 * tube, "wet": tube % 2})
    counts = pd.DataFrame({"tube": tube, "a": 10 + 70 * (tube % 2)})
    counts.to_csv("t.csv", index=False)
    about.iloc[order].to_parquet("d.pq", index=False)
    command = ["fit", "t.csv", "--covariates", "d.pq", "--formula", "a ~ wet", "--out", "out"]
    assert main(command) == 0
    assert pln_cl.load("out/fit.pln").coef.loc["wet", "a"] == pytest.approx(np.log(8), abs=0.01)
    counts.assign(tube=[f"S{x}" for x in tube]).to_csv("t.csv", index=False)
    about[["wet"]].assign(label=[f"s-{x}" for x in tube]).to_parquet("d.pq", index=False)
    assert main(command) == 1
    assert "Spell them alike" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.LeftOutWarning")
@pytest.mark.parametrize("corner", ["ensembl_gene_id\t", "symbol\t", ""])
def test_htseq_s_samples_may_have_numbers_for_a_header(corner):
    written(t_tsv=f"{corner}101\t102\t103\nG0\t3\t5\t7\nG1\t4\t6\t8\n__no_feature\t1\t1\t1\n")
    assert read_table("t.tsv", transpose=True)["G0"].to_dict() == {"101": 3, "102": 5, "103": 7}


def htseq(first, genes, numbers="3\t5\t7"):
    rows = "".join(f"{gene}\t4\t6\t8\n" for gene in [*genes, "__no_feature"])
    written(t_tsv=f"{first}\t{numbers}\n{rows}")


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.LeftOutWarning")
@pytest.mark.parametrize(
    "genes",
    [
        "gene-A1BG gene-A2M gene-NAT1",
        "gene:AT1G01010 gene:AT1G01020",
        "transcript:ENST01 transcript:ENST02",
        "gene-aaeA gene-b0002 rna-b0003",
        "aaeA_gene aaeB_gene",
        "AAAS AACS ABCA1 ABCA2",
    ],
)
def test_htseq_s_first_gene_is_known_by_those_below_it(genes):
    first, *others = genes.split()
    htseq(first, others)
    with pytest.warns(ReadingWarning, match="no header"):
        assert read_table("t.tsv")[first].tolist() == [3, 5, 7]
    htseq("gene_id", genes.split())
    assert read_table("t.tsv", transpose=True).index.tolist() == ["3", "5", "7"]


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.LeftOutWarning")
def test_htseq_s_header_may_start_with_any_word():
    for genes, numbers in (("G1 G2", "101\t102\t103"), ("AAAS AACS ABCA1", "103\t101\t102")):
        htseq("Ensembl", genes.split(), numbers)
        with pytest.warns(ReadingWarning, match="Took the first line as the header"):
            assert read_table("t.tsv", transpose=True).index.tolist() == numbers.split()
    htseq("EGFP", ["ENSG1", "ENSG2", "ENSG3"], "0\t85\t90")
    with pytest.warns(ReadingWarning, match="'EGFP' is its first gene"):
        assert read_table("t.tsv")["EGFP"].tolist() == [0, 85, 90]
    written(t_tsv="gene\t101\nG1\t4\n__no_feature\t1\n")
    assert read_table("t.tsv", transpose=True).to_dict() == {"G1": {"101": 4}}


@pytest.mark.parametrize("first", ["A1BG", "gene-A1BG", "gene-AAAS"])
def test_a_first_line_that_may_be_a_gene_is_questioned(first):
    written(t_tsv=f"{first}\t3\t5\ngene-TP53\t4\t6\nMYC\t5\t7\n")
    with pytest.warns(ReadingWarning, match="Took the first line as the header"):
        read_table("t.tsv", transpose=True)


def test_one_taxid_is_one_taxon_and_so_are_its_relatives():
    def report(phylum, name, other):
        rows = [
            (9, 0, "R", 1, "root"),
            (9, 0, "D", 2, "  Bacteria"),
            (9, 2, "P", 3, f"    {phylum}"),
        ]
        rows += [(4, 4, "S", 4, f"      {name}"), (3, 3, "S", other, f"      Only {other}")]
        return "".join("1.0\t" + "\t".join(map(str, row)) + "\n" for row in rows)

    old, new = report("Firmicutes", "L. casei", 5), report("Bacillota", "Lc. casei", 6)
    written(a_kreport=old, b_kreport=new, c_kreport=new)
    with pytest.warns(TaxonomyWarning, match="3, 'p__Bacillota', also 'p__Firmicutes'"):
        table = read_table(".")
    assert table["d__Bacteria|p__Bacillota|s__Lc. casei"].tolist() == [4, 4, 4]
    assert pln_cl.sum_to_rank(table, "phylum").to_dict("list") == {"Bacillota": [9, 9, 9]}


@pytest.mark.parametrize("is_combined", [True, False])
def test_bracken_s_taxids_too(is_combined):
    start = "name\ttaxonomy_id\ttaxonomy_lvl\t"
    if is_combined:
        rows = "Old\t7\tS\t5\t.5\t0\t0\nSame\t8\tS\t1\t.5\t2\t.5\nNew\t7\tS\t0\t0\t6\t.5\n"
        written(all_txt=f"{start}a_num\ta_frac\tb_num\tb_frac\n{rows}")
    else:
        start += "new_est_reads\n"
        written(
            a_txt=f"{start}Old\t7\tS\t5\nSame\t8\tS\t1\n",
            b_txt=f"{start}New\t7\tS\t6\nSame\t8\tS\t2\n",
        )
    with pytest.warns(TaxonomyWarning, match="7, 'New', also 'Old'"):
        assert read_table(".").to_dict("list") == {"New": [5, 6], "Same": [1, 2]}


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.LeftOutWarning")
@pytest.mark.parametrize(("name", "blank"), [("", ""), ("Actb\t", "\t")])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("title", "end"), [("", ""), ("My counts\n", ".0\t")])
def test_htseq_s_samples_have_no_header(name, blank, transpose, title, end):
    rows = f"G1\t{name}3\t3", f"G2\t{name}4\t0", f"__no_feature\t{blank}7\t9"
    written(t_tsv=title + "".join(f"{row}{end}\n" for row in rows))
    with pytest.warns(ReadingWarning, match="no header"):
        table = read_table("t.tsv", transpose=transpose)
    assert table.to_dict("list") == {"G1": [3, 3], "G2": [4, 0]}


def test_feature_counts_samples_are_all_that_its_command_did_not_add():
    extra = COMMAND.format('"--extraAttributes" "gene_name,level" ')
    written(t_txt=extra + GENES.format("gene_name\tlevel\tctrl\tt.bam", "A\t2\t5\t1", "B\t1\t0\t4"))
    assert read_table("t.txt").to_dict("index") == {
        "ctrl": {"G1": 5, "G2": 0},
        "t.bam": {"G1": 1, "G2": 4},
    }
    written(t_txt=GENES.format("gc\ta.bam\tb.bam", "41\t5\t7", "55\t6\t8"))
    with pytest.warns(pln_cl.exceptions.LeftOutWarning, match="'gc'"):
        assert read_table("t.txt").index.tolist() == ["a.bam", "b.bam"]
    for name in "tu":
        text = extra + GENES.format("gene_name\tlevel\tx.sam", "A\t2\t5", "B\t1\t3")
        written(**{f"{name}_txt": text, f"{name}_txt_summary": "Status\tx.sam\nAssigned\t8\n"})
    assert read_table(".").to_dict("list") == {"G1": [5, 5], "G2": [3, 3]}


def test_feature_counts_samples_need_no_ending_without_its_command():
    written(t_txt=GENES.format("gene_name\tctrl\tt.bam", "A\t5\t1", "B\t0\t4"))
    with pytest.warns((ReadingWarning, pln_cl.exceptions.LeftOutWarning)) as said:
        assert read_table("t.txt").T.to_dict("list") == {"ctrl": [5, 0], "t.bam": [1, 4]}
    assert [str(x.message)[:20] for x in said] == ["Left out 'gene_name'", "Took 'ctrl' as sampl"]
    written(t_txt=GENES.format("ctrl\tt", "5\t1", "0\t4"))
    assert read_table("t.txt").index.tolist() == ["ctrl", "t"]


def metaphlan(*rows, column="estimated_number_of_reads_from_the_clade"):
    return "\n".join([f"#clade_name clade_taxid {column}", *rows, ""]).replace(" ", "\t")


@pytest.mark.filterwarnings("ignore:.*total")
@pytest.mark.parametrize("totals", [None, 100])
def test_metaphlan_s_taxid_is_one_taxon(totals):
    def profile(p):
        rows = f"k__B|p__{p} 2|9 100", f"k__B|p__{p}|s__X 2|9|5 60", f"k__B|p__{p}|s__Y 2|9| 30"
        column = {"column": "relative_abundance"} if totals else {}
        return metaphlan("k__B 2 100", *rows, f"k__B|p__{p}|s__X|t__SGB1 2|9|5| 60", **column)

    written(a_txt=profile("Old"), b_txt=profile("New"))
    with pytest.warns(TaxonomyWarning, match="9, 'p__New', also 'p__Old'"):
        table = read_table(".", totals=totals)
    expected = {"unclassified": [10, 10], "s__X": [60, 60], "s__Y": [30, 30]}
    assert table.to_dict("list") == {f"k__B|p__New|{k}": v for k, v in expected.items()}


def test_metaphlan_s_empty_shared_and_borrowed_taxids_join_nothing():
    written(
        a_txt=metaphlan("k__B|s__A 2|5 1", "k__B|s__B 2|5 2", "k__B|s__C 2| 3"),
        b_txt=metaphlan("k__B|s__B 2|5 4", "k__B|s__D 2| 5", "k__B|s__E_SGB1 2|7 6"),
        c_txt=metaphlan("k__B|s__A 2|5 7", "k__B|s__E_SGB2 2|7 8"),
    )
    assert read_table(".").sum().tolist() == [8, 6, 3, 5, 6, 8]


@pytest.mark.filterwarnings("ignore:.*total")
def test_metaphlan_s_percentages_may_have_decimal_commas():
    written(a_txt=metaphlan("k__A 1 87,5", "k__B 2 12,5", column="relative_abundance"))
    assert read_table("a.txt", totals=1000).iloc[0].tolist() == [875, 125]
    written(a_txt="k__A\t87,5\nk__B\t12,5\n")
    assert read_table("a.txt", totals=1000, decimal=",").iloc[0].tolist() == [875, 125]
    with pytest.raises(ValueError, match=r"line 1 has '87,5'\. If its comma is decimal"):
        read_table("a.txt", totals=1000)


@pytest.mark.parametrize("word", ["10%", "<0.01", "#VALUE!", "#N/A", ""])
@pytest.mark.parametrize("line", [0, 3])
def test_kraken_s_reads_are_kept_whatever_their_percentage(word, line):
    rows = ["1\t1\tU\t0\tunclassified", "9\t0\tR\t1\troot", "9\t5\tD\t2\t  B", "4\t4\tS\t3\t    X"]
    written(a_txt="".join(f"{word if n == line else 1.0}\t{x}\n" for n, x in enumerate(rows)))
    assert read_table("a.txt").iloc[0].tolist() == [1, 5, 4]


@pytest.mark.parametrize("use_dictionary", [True, False])
def test_parquet_s_order_of_levels_is_kept_or_questioned(use_dictionary):
    pytest.importorskip("pyarrow")
    weeks = pd.Categorical([4, 0, 12], [12, 4, 0], ordered=True)
    table = pd.DataFrame({"n": weeks, "text": weeks.rename_categories(str)})
    table.to_parquet("t.pq", use_dictionary=use_dictionary, row_group_size=2)
    with pytest.warns(ReadingWarning, match="does not hold the order") as said:
        found = read_table("t.pq")
    assert found.astype(int).to_dict("list") == {"n": [4, 0, 12], "text": [4, 0, 12]}
    assert len(said) == (1 if use_dictionary else 2)
    assert (found["text"].dtype == table["text"].dtype) == use_dictionary


def test_metaphlan_s_clade_without_an_estimate_stays_with_its_parent():
    header = "#clade_name\tclade_taxid\trelative_abundance\tcoverage\t"
    rows = "k__B\t2\t100\t1\t100\nk__B|p__X\t2|\t90\t-\t-\nk__B|p__X|s__Y\t2||5\t90\t1\t90\n"
    written(a_txt=f"{header}estimated_number_of_reads_from_the_clade\n{rows}")
    assert read_table("a.txt").iloc[0].to_dict() == {"k__B|unclassified": 10, "k__B|p__X|s__Y": 90}


def test_parquet_s_columns_come_as_they_were_saved():
    pytest.importorskip("pyarrow")
    numbers = [decimal.Decimal("1.25"), None, decimal.Decimal("-0.50")]
    pd.DataFrame({"g": pd.Categorical([10, 2, 10], ordered=True), "x": numbers}).to_parquet("t.pq")
    with pytest.warns(ReadingWarning, match="'g' are ordered.* taken as 2, 10"):
        table = read_table("t.pq")
    assert table["g"].dtype == pd.CategoricalDtype([2, 10], ordered=True)
    np.testing.assert_array_equal(table["x"], [1.25, np.nan, -0.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("S1,S2,S3\n5,1,2\n17,0,4\n3,3,3\n", "seems to be a sample"),
        ("gut,skin\n5,1\n17,0\n3,3\n", "seems to be a sample"),
        ("sample_id_1,sample_id_2\n5,1\n17,0\n3,3\n", "seems to be a sample"),
        ("G1,5,1\nG2,17,0\nG3,3,3\n", "has no header"),
        ("#OTU ID,S1,S2\n4479944,1,2\n17,0,4\n", None),
        *(
            (f"{name},S1,S2\n126436,1,2\n17,0,4\n", None)
            for name in ("AphiaID", "ID_REF", "ENTREZID", "OTU_no", "taxonKey", "Species (ITIS)")
        ),
        *(
            (f"{name},WT_a,WT_b\n15,1,2\n2,3,4\n31,5,6\n", "seems to be a sample")
            for name in ("KO_1", "KO", "WildType", "wild_type", "no_drug", "no", "marrow", "taxol")
        ),
        ("gut,skin\n1.5,1.2\n7.2,3.3\n", "seems to be a sample"),
        ("s1;s2\n0,25;0,5\n7,5e-1;0,5\n", "seems to be a sample"),
        ("No.,S1,S2\n3,1,2\n17,0,4\n", None),
        (",S1,S2\n5,1,2\n17,0,4\n", None),
    ],
)
def test_counts_are_never_taken_for_names(text, message):
    written(t_csv=text)
    if message is None:
        assert read_table("t.csv", transpose=True).shape == (2, 2)
    else:
        with pytest.raises(ValueError, match=message):
            read_table("t.csv", transpose=True)


def write(names, text):
    Folder.of(Path("out"), []).write(dict.fromkeys(names, lambda path: path.write_text(text)))


def contents():
    return {x.name: x.read_text() for x in Path("out").iterdir() if x.name != ".pln-cl.json"}


@pytest.mark.parametrize("stop", [KeyboardInterrupt, PermissionError])
@pytest.mark.parametrize("turn", [1, 2, 3, 4])
def test_a_run_that_is_stopped_among_the_renames_leaves_all_as_it_was(monkeypatch, stop, turn):
    write(["a.csv", "b.csv", "stale.csv"], "old")
    calls, rename = iter(range(1, 99)), Path.replace

    def failing(self, target):
        if next(calls) == turn:
            raise stop
        return rename(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", failing)
        with pytest.raises(stop):
            write(["a.csv", "new.csv", "b.csv"], "new")
    assert contents() == dict.fromkeys(["a.csv", "b.csv", "stale.csv"], "old")
    write(["a.csv"], "newer")
    assert contents() == {"a.csv": "newer"}


def test_a_full_disk_is_reported_with_the_file_s_path(monkeypatch, fitted):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*a\.csv"):
        write(["a.csv"], "text")
    with pytest.raises(OSError, match=r"No space.*fit\.pln"):
        fitted.save("fit.pln")
    assert not contents()
