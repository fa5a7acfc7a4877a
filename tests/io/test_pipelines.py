"""What shotgun and RNA pipelines write, and files that are no tables."""

import io
import pickle
import zipfile

import numpy as np
import pytest
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import read_table, read_taxonomy, sum_to_rank

KRAKEN = [
    (10, 10, "U", "unclassified"),
    (90, 1, "R", "root"),
    (89, 4, "D", "  Bacteria"),
    (85, 2, "O", "    Ord"),
    (60, 5, "F", "      Fam"),
    (55, 15, "G", "        Gen"),
    (40, 30, "S", "          Gen one"),
    (10, 10, "S1", "            Gen one K-12"),
    (23, 3, "O1", "      Ord incertae sedis"),
    (20, 0, "G", "        Loose"),
    (20, 20, "S", "          Loose two"),
]
BRACKEN = "name\ttaxonomy_id\ttaxonomy_lvl\tkraken_assigned_reads\tadded_reads\tnew_est_reads\tf\n"
METAPHLAN = (
    "#mpa_vJan21\n#9 reads processed\n#SampleID\tMetaphlan_Analysis\n#clade_name\tclade_taxid\t"
    "relative_abundance\tcoverage\testimated_number_of_reads_from_the_clade\n"
    "UNCLASSIFIED\t-1\t10\t-\t2\nk__A\t2\t90\t0.1\t7\nk__A|g__B\t2|3\t90\t0.1\t7\n"
    "k__A|g__B|s__B_x\t2|3|4\t90\t0.1\t7\nk__A|g__B|s__B_x|t__SGB1\t2|3|4|\t90\t0.1\t7\n"
)


def report(rows, times=1, extra=""):
    lines = (f" 1.00\t{a * times}\t{b * times}\t{extra}{r}\t1\t{name}\n" for a, b, r, name in rows)
    return "".join(lines)


def test_kraken_reports_count_each_read_once(write):
    paths = (
        write(report(KRAKEN), "a.1.kraken2.report.txt"),
        write(report(KRAKEN, 2, "7\t5\t"), "b.kreport"),
    )
    counts = read_table(paths)
    assert counts.sum(axis=1).to_dict() == {"a.1": 100, "b": 200}
    assert sum_to_rank(counts, "species").loc["a.1", "Gen one"] == 40
    families = sum_to_rank(counts, "family", read_taxonomy(paths)).loc["a.1"].to_dict()
    assert families == {
        "unassigned": 11,
        "unclassified Bacteria": 4,
        "unclassified Ord": 25,
        "Fam": 60,
    }
    assert read_table(paths[0].parent).equals(counts)
    assert read_table(paths[0]).equals(counts[:1])


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_sample_that_a_spreadsheet_saved_again(write, separator):
    for text in (report(KRAKEN), BRACKEN + "X y\t1\tS\t5\t2\t7\t0.7\nZ w\t2\tS\t3\t0\t3\t0.3\n"):
        expected = read_table(write(text))
        assert read_table(write("A title\r\n" + text.replace("\t", separator))).equals(expected)


def test_bracken_files_are_joined_by_taxon(write):
    a = write(BRACKEN + "X y\t1\tS\t5\t2\t7\t0.7\nZ w\t2\tS\t3\t0\t3\t0.3\n", "a.bracken_S.tsv")
    b = write(BRACKEN + "Z w\t2\tS\t4\t1\t5\t1\n", "b.bracken")
    assert read_table([a, b]).to_dict() == {"X y": {"a": 7, "b": 0}, "Z w": {"a": 3, "b": 5}}
    with pytest.raises(ValueError, match=r"level S.*level G"):
        read_table([a, write(BRACKEN + "Z\t3\tG\t4\t1\t5\t1\n", "c")])
    with pytest.raises(ValueError, match="given twice"):
        read_table([a, a])
    with pytest.raises(ValueError, match="one sample each"):
        read_table([a, write("site,x,y\nA,1,2\n")])


def test_metaphlan_needs_its_read_counts(write):
    counts = read_table([write(METAPHLAN, "s1_profile.txt"), write(METAPHLAN, "s2_profile.txt")])
    assert counts.loc["s2"].to_dict() == {"UNCLASSIFIED": 2, "k__A|g__B|s__B_x": 7}
    with pytest.raises(ValueError, match="rel_ab_w_read_stats"):
        read_table(write("#clade_name\tNCBI_tax_id\trelative_abundance\nk__A\t2\t100.0\n"))


def test_feature_counts_has_only_its_samples(write):
    text = (
        '# Program:featureCounts v2.0.6; Command:"featureCounts" "-a"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\tbam/a.bam\tbam/b.bam\n"
        "g1\t1\t100\t1299\t+\t1200\t12\t9\ng2\t2\t50\t949\t+\t900\t0\t3\n"
    )
    for transpose in (False, True):
        counts = read_table(write(text), transpose=transpose)
        assert counts.T.to_dict("list") == {"bam/a.bam": [12, 0], "bam/b.bam": [9, 3]}


def test_numbers_about_genes_and_tallies_are_not_counts(write):
    with pytest.warns(ValueWarning, match="'gene_length': numbers about"):
        assert list(read_table(write("id,gene_length,a,b\ng,9,1,2\n"), transpose=True).index) == [
            "a",
            "b",
        ]
    assert len(read_table(write("id,Start,End\ng,1,2\n"), transpose=True)) == 2
    paths = [write(f"g1\t{n}\ng2\t0\n__no_feature\t99\n", f"s{n}.counts") for n in (1, 2)]
    with pytest.warns(ValueWarning, match="'__no_feature': they count"):
        assert read_table(paths).to_dict("list") == {"g1": [1, 2], "g2": [0, 0]}


def test_humann_gives_its_totals_and_is_rounded_on_request(write):
    path = write(
        "# Pathway\ta\tb\nP1\t3.4\t9\nP1|g__A.s__A_a\t1.4\t4\nP1|unclassified\t2\t5\nP2\t0.4\t1.6\n"
    )
    with pytest.warns(ValueWarning, match="totals"), pytest.raises(ValueError, match="round=True"):
        read_table(path)
    with pytest.warns(ValueWarning, match="totals|Rounded 3 values, 1 of them to zero"):
        assert read_table(path, round=True).to_dict("list") == {"P1": [3, 9], "P2": [0, 2]}
    with pytest.raises(ValueError, match="percentages"):
        read_table(write("id,a,b\nx,20.5,79.5\ny,1.5,98.5\n"), round=True)


def zipped(name):
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as archive:
        archive.writestr(name, "text")
    return raw.getvalue()


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (pickle.dumps({"a": 1}), "pickle"),
        (b"SQLite format 3\x00" + bytes(200), "SQLite"),
        (b"%PDF-1.7\n", "PDF"),
        (b"%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 1 5\n", "Matrix Market"),
        (b"@r1\n" + b"ACGT" * 9 + b"\n+\n" + b"I" * 36, "FASTQ"),
        (zipped("content.xml"), "OpenDocument"),
        (zipped("counts.csv"), "zip archive"),
        (np.arange(500).tobytes(), "binary file"),
        (np.arange(500, dtype=">i4").tobytes(), "binary file"),
        (np.random.default_rng(0).bytes(900), "binary file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_file_is_named_for_what_it_is(write, content, kind):
    with pytest.raises(ValueError, match=f"it is .*{kind}"):
        read_table(write(content))


def test_a_stray_or_short_file_among_the_samples(write):
    a, b = write("g1\t1\ng2\t2\n", "pond_in.txt"), write("g1\t3\n", "pond_out.txt")
    assert read_table([a, b])["g2"].to_dict() == {"pond_in": 2, "pond_out": 0}
    with pytest.raises(ValueError, match=r"meta\.tsv shares no name"):
        read_table([a, b, write("sample\tage\npond_in\t4\n", "meta.tsv")])
    with pytest.raises(ValueError, match="lacks 'g2'"):
        read_table(
            [write("g1\t1\ng2\t2\n__ambiguous\t0\n", "a"), write("g1\t1\n__ambiguous\t0\n", "b")]
        )
    assert list(read_table(write("FEA1,FEA2\n1,2\n"))) == ["FEA1", "FEA2"]
