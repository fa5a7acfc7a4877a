"""Lineages, and adding up by them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, exclude_taxa, read_table, read_taxonomy, sum_to_rank

RANKS = ["domain", "phylum", "class", "order", "family", "genus", "species"]
NESTED = (
    "clade\tp\tq\tr\n"
    "k__A\t10\t9\t4\n"
    "k__A|g__B\t7\t5\t1\n"
    "k__A|g__B|s__B_x\t4\t0\t1\n"
    "k__A|g__B|s__B_y\t1\t5\t0\n"
    "k__A|g__C\t3\t4\t3\n"
    "k__A|g__C|s__C_z\t3\t4\t3\n"
)


@pytest.mark.parametrize(
    "text",
    [
        "Feature ID\tTaxon\n01\tk__D; p__P; c__C; o__O; f__F; g__; s__\n",
        "id\ttaxonomy\n01\td__D;p__P;c__C;o__O;f__F;g__uncultured;s__gut_metagenome\n",
        "id\ttaxonomy\n01\tD_0__D;D_1__P;D_2__C;D_3__O;D_4__F;D_5__uncultured bacterium\n",
        'OTU\tSize\tTaxonomy\n01\t9\t"D(100);P(99);C(80);O(80);F(71);F_unclassified(71);"\n',
        "id\tlineage\n01\td__D|k__Kingdom|p__P|c__C|o__O|f__F\n",
        "id,lineage\n01,Root;D;P;C;O;F\n",
        "01\tk__D; p__P; c__C; o__O; f__F\n",
        ",Kingdom,Phylum,Class,Order,Family,Genus\n01,D,P,C,O,F,NA\n",
        "id,Rank1,Rank2,Rank3,Rank4,Rank5,Rank6\n01,k__D,p__P,c__C,o__O,f__F,\n",
    ],
)
def test_one_lineage_as_each_tool_writes_it(write, text):
    taxonomy = read_taxonomy(write(text))
    assert list(taxonomy) == RANKS
    assert taxonomy.loc["01"].fillna("").tolist() == [*"DPCOF", "", ""]


def test_a_file_without_lineages(write):
    with pytest.raises(ValueError, match="holds no lineages"):
        read_taxonomy(write("site,depth\nA,1\n"))


def test_unassigned_taxa_and_namesakes_stay_apart():
    taxonomy = pd.DataFrame(
        [["F", "G"], ["F", "G"], ["E", "G"], ["F", None], ["E", None], [None, None]],
        list("abcdef"),
        ["family", "genus"],
    )
    counts = pd.DataFrame([[1, 2, 4, 8, 16, 32, 64]], columns=list("abcdefg"))
    with pytest.warns(ValueWarning, match="lacks 1 of the species.*'g'"):
        sums = sum_to_rank(counts, "genus", taxonomy[::-1])
    assert sums.iloc[0].to_dict() == {
        "G (F)": 3,
        "G (E)": 4,
        "unclassified F": 8,
        "unclassified E": 16,
        "unassigned": 96,
    }
    with pytest.raises(ValueError, match="Did you mean 'genus'"):
        sum_to_rank(counts, "genis", taxonomy)
    with pytest.raises(ValueError, match="lacks 7 of the 7"):
        sum_to_rank(counts.add_prefix("otu"), "genus", taxonomy)


@given(
    st.lists(st.lists(st.sampled_from(["A", "B", None]), min_size=7, max_size=7), max_size=12),
    st.sampled_from(RANKS),
)
def test_no_read_is_lost_and_no_lineages_are_confused(lineages, rank):
    taxonomy = pd.DataFrame([["A"] * 7, *lineages], columns=RANKS).rename(index=str)
    counts = pd.DataFrame([2 ** np.arange(len(taxonomy))], columns=taxonomy.index)
    paths = taxonomy.loc[:, :rank].fillna("-").sum(axis=1)
    expected = counts.iloc[0].groupby(paths).sum()
    assert sorted(sum_to_rank(counts, rank, taxonomy).iloc[0]) == sorted(expected)


def test_nested_clades_count_each_read_once(write):
    with pytest.warns(ValueWarning, match="nested.*--rank"):
        counts = read_table(write(NESTED))
    with pytest.warns(ValueWarning, match="nested.*--rank"):
        PLN(counts.rename(columns=lambda name: name.replace("|", "; ")))
    assert sum_to_rank(counts, "genus").to_dict("list") == {"B": [7, 5, 1], "C": [3, 4, 3]}
    assert sum_to_rank(counts, "species", read_taxonomy(write(NESTED))).to_dict("list") == {
        "unclassified B": [2, 0, 0],
        "B_x": [4, 0, 1],
        "B_y": [1, 5, 0],
        "C_z": [3, 4, 3],
    }


def test_a_short_lineage_in_a_collapsed_table_is_no_parent():
    counts = pd.DataFrame({"k__A;p__B": [9, 1, 0], "k__A;p__B;c__C": [2, 5, 3]})
    assert PLN(counts).endog.sum() == 20
    assert sum_to_rank(counts, "phylum").B.tolist() == [11, 6, 3]


def test_metaphlan_is_percentages(write):
    text = (
        "#mpa_v30\nclade_name\tNCBI_tax_id\tp\tq\nk__A\t2\t100.0\t100.0\n"
        "k__A|p__B\t2|5\t62.5\t0\nk__A|p__C\t2|6\t37.5\t100.0\n"
    )
    with pytest.raises(ValueError, match="holds percentages"):
        read_table(write(text))


@pytest.mark.parametrize(
    "ranks",
    [
        "domain supergroup division class order family genus species",
        "phylum class order family genus species",
        "domain family genus",
        "genus species",
    ],
)
def test_unusual_ranks_are_not_guessed(write, ranks):
    ranks = ranks.split()

    def lineage(genus):
        names = {
            "domain": "Eukaryota",
            "family": "Gaceae",
            "genus": genus,
            "species": f"{genus} aqua",
        }
        return ";".join(names.get(rank, rank.upper()) for rank in ranks)

    path = write(f"id\ttaxonomy\na\t{lineage('Gym')}\nb\t{lineage('Gyro')}\n")
    counts = pd.DataFrame({"a": [1], "b": [2]})
    with pytest.warns(ValueWarning, match="ranks="):
        unnamed = read_taxonomy(path)
    with pytest.raises(ValueError, match="--ranks"):
        sum_to_rank(counts, "genus", unnamed)
    sums = sum_to_rank(counts, "genus", read_taxonomy(path, ranks=ranks))
    assert sums.iloc[0].to_dict() == {"Gym": 1, "Gyro": 2}
    with pytest.raises(ValueError, match="Name every level"):
        read_taxonomy(path, ranks=ranks[1:])


@pytest.mark.parametrize(
    "text",
    [
        "id\ttaxonomy\na\td__Eukaryota;k__Fungi;p__P\nb\td__Eukaryota;k__Metazoa;p__Q\n",
        "id\ttaxonomy\na\tk__Eukaryota|k__Fungi|p__P\nb\tk__Eukaryota|k__Metazoa|p__Q\n",
        "id,Domain,Kingdom,Phylum\na,Eukaryota,Fungi,P\nb,Eukaryota,Metazoa,Q\n",
    ],
)
def test_kingdoms_stay_apart(write, text):
    counts, taxonomy = pd.DataFrame({"a": [1], "b": [2]}), read_taxonomy(write(text))
    assert sum_to_rank(counts, "kingdom", taxonomy).iloc[0].to_dict() == {"Fungi": 1, "Metazoa": 2}
    assert sum_to_rank(counts, "domain", taxonomy).iloc[0].to_dict() == {"Eukaryota": 3}


@pytest.mark.parametrize(
    "genus", ["Fungi_gen_Incertae_sedis", "Fungi_sp", "Fungi_XX", "F_Unidentified"]
)
def test_a_filler_is_no_name(write, genus):
    taxonomy = read_taxonomy(
        write(f"id\ttaxonomy\na\tk__Fungi;g__{genus}\nb\tk__B;g__Clostridium_XX\n")
    )
    assert taxonomy["genus"].fillna("").tolist() == ["", "Clostridium_XX"]


def test_sintax_keeps_what_passed_its_cutoff(write):
    guess = "d:Bacteria(1.00),f:F(0.91),g:G, sensu lato(0.30)"
    taxonomy = read_taxonomy(
        write(f"z\t\t\t\na;size=9;\t{guess}\t+\td:Bacteria,f:F\nb\t{guess}\t+\t\n")
    )
    assert taxonomy.count(axis=1).to_dict() == {"z": 0, "a": 2, "b": 0}
    with pytest.warns(ValueWarning, match="sintax_cutoff"):
        assert read_taxonomy(write(f"a\t{guess}\t+\n")).loc["a", "genus"] == "G, sensu lato"


def test_a_taxon_with_missing_counts_is_named():
    counts = pd.DataFrame({"a": [1, 2], "b": [3, np.nan], "c": [5, 6], "d": np.nan})
    taxonomy = pd.DataFrame({"genus": list("GGHH")}, counts.columns)
    with pytest.warns(ValueWarning, match="'d' were never counted|'b' have missing") as caught:
        np.testing.assert_array_equal(sum_to_rank(counts, "genus", taxonomy), [[4, 5], [np.nan, 6]])
    assert len(caught) == 2


def test_exclude_taxa():
    counts = pd.DataFrame([[1, 2, 3, 4]], columns=list("abcd"))
    taxonomy = pd.DataFrame(
        {"order": ["Chloroplast", "Chloroplastales", None, "O"]}, counts.columns
    )
    with pytest.warns(ValueWarning, match="3 of 4 species.*80.0%"):
        kept = exclude_taxa(counts, ["o__chloroplast", "Unassigned", "d"], taxonomy)
    assert kept.to_dict("list") == {"b": [2]}
    with pytest.warns(ValueWarning, match="Did you mean 'Chloroplast'"):
        assert exclude_taxa(counts, "Cloroplast", taxonomy).equals(counts)
    with pytest.raises(ValueError, match="no lineages"):
        exclude_taxa(counts, "Chloroplast")
    nested = pd.DataFrame({"k__A": [10], "k__A|g__B": [7], "k__A|g__C": [2]})
    with pytest.warns(ValueWarning, match="70.0%"):
        assert exclude_taxa(nested, "B").iloc[0].sum() == 3


def test_a_domain_without_kingdoms_stands_for_its_own():
    names = ["d__Bacteria|p__A", "d__Archaea|p__B", "d__E|k__Fungi|p__C", "d__E|p__D"]
    sums = sum_to_rank(pd.DataFrame([[1, 2, 3, 4]], columns=names), "kingdom")
    assert list(sums) == ["Bacteria", "Archaea", "Fungi", "unclassified E"]


@pytest.mark.parametrize(
    "lineages",
    [
        ["k__Bacteria;g__Gen", "No_hit"],
        ["D_0__Bacteria;D_1__P;D_2__C;D_3__O;D_4__F;D_5__Gen;D_6__;D_7__;D_8__"],
        ["Bacteria;P;C;O;F;Gen;Gen aqua;K-12"],
    ],
)
def test_what_does_not_make_ranks_unusual(write, lineages):
    text = "id\ttaxonomy\n" + "".join(f"t{j}\t{x}\n" for j, x in enumerate(lineages))
    assert read_taxonomy(write(text)).loc["t0", "genus"] == "Gen"


def test_a_few_unusual_lineages_spoil_no_others(write):
    rows = [f"b{j}\tBacteria;P;C;O;F;G{j}" for j in range(3)] + ["e\tEukaryota;A;B;C;Syndiniales"]
    with pytest.warns(ValueWarning, match="1 lineages.*only their first name"):
        taxonomy = read_taxonomy(write("id\ttaxonomy\n" + "\n".join(rows)))
    assert taxonomy.count(axis=1).tolist() == [6, 6, 6, 1]
