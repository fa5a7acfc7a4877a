"""From a study's files to the model that is fitted, and what is left out on the way."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from patsy import EvalEnvironment
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl._cli import arguments, main
from pln_cl._cli.preparing import prepare
from pln_cl._cli.reading import read_files
from pln_cl._methods import FORMER_NAMES, METHODS
from pln_cl._model import results_of
from pln_cl._report.naming import relabelled

SPECIES = list("abcde")


@pytest.fixture(autouse=True)
def files(tmp_path, data, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.rename_axis("site", inplace=True)
    data[SPECIES].to_csv("counts.csv")
    data.iloc[::-1, :4].to_csv("sites.csv")


def command(table, formula, options):
    return ["fit", str(table), "--formula", formula, "--out", "out", *options]


def model_of(table, formula="counts ~ depth", *options):
    """Return the model that the command would fit, and its warnings."""
    if "--covariates" not in options and formula == "counts ~ depth":
        options = ("--covariates", "sites.csv", *options)
    parsed = arguments.make_parser().parse_args(command(table, formula, map(str, options)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ValueWarning)
        found = prepare(read_files(parsed), parsed)
        scope = EvalEnvironment([found.scope])
        model = pln_cl.PLN.from_formula(
            found.formula,
            found.data,
            exposure=found.exposure,
            eval_env=scope,
            min_prevalence=parsed.min_prevalence,
        )
    return model, " ".join(dict.fromkeys(str(warning.message) for warning in caught))


def assert_clean(model, data):
    np.testing.assert_array_equal(model.endog, data[SPECIES])
    np.testing.assert_allclose(model.exog[:, 1], data.depth)


def with_row_numbers(table, name, start):
    table = table.rename_axis(name).reset_index()
    return table.set_axis(table.index + start)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("numbered", ["counts", "sites", "both"])
@pytest.mark.parametrize("names", ["words", "numbers"])
def test_row_numbers_are_not_joined_on(data, numbered, start, names):
    data = data if names == "words" else data.set_axis(np.arange(90) + 3)
    for name, table, key in (
        ("counts", data[SPECIES], "site"),
        ("sites", data.iloc[::-1, :4], "plot"),
    ):
        plain = table.rename_axis(key)
        (with_row_numbers(table, key, start) if numbered in (name, "both") else plain).to_csv(
            f"{name}.csv"
        )
    model, said = model_of("counts.csv")
    assert_clean(model, data)
    assert ("'site'" in said, "'plot'" in said) == (numbered != "sites", numbered != "counts")


def test_a_control_and_a_taxon_without_reads_are_left_out(data):
    counts = data[SPECIES].assign(never=0)
    counts.loc["blank"] = 1
    counts.to_csv("counts.csv")
    model, said = model_of("counts.csv")
    assert_clean(model, data)
    assert "Left out 1 of 91 sites, which have no row in sites.csv: 'blank'" in said
    assert "Left out 1 of 6 species, which are never seen at the 90 sites" in said


def test_a_species_seen_only_where_a_covariate_is_missing(data):
    data.assign(depth=data.depth[1:], f=np.arange(90) == 0).astype({"f": int}).to_csv("all.csv")
    model, said = model_of("all.csv", "a:f ~ depth")
    assert_clean(model, data[1:])
    assert "Dropped 1 of 90 rows" in said
    assert "never seen at the 89 sites that are used: 'f'" in said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sites: sites[:30], "only 30 of 90 names are in both"),
        (lambda sites: sites.rename(index={"s7": "S07"}), "has 'S07' for 's7'"),
    ],
)
def test_names_that_do_not_match_are_an_error(data, change, message):
    change(data.iloc[:, :4]).to_csv("sites.csv")
    with pytest.raises(ValueError, match=message):
        model_of("counts.csv")


def test_blanks_are_zeros_among_the_counts_alone(data):
    table = data.assign(age=np.arange(90) % 7 + 1).astype(object).mask(lambda t: t == 0, "")
    table.loc["s0", "age"] = ""
    table.to_csv("all.csv")
    assert model_of("all.csv", "a:e ~ depth")[1].count("--blank zero") == 1
    assert model_of("all.csv", "a:e ~ depth", "--blank", "missing")[1] == ""
    model, said = model_of("all.csv", "a:e ~ depth + age", "--blank", "zero")
    assert_clean(model, data[1:])
    assert "missing value in 'age'" in said


def test_visits_get_their_sites_covariates(data):
    visits = data[SPECIES].assign(site=np.repeat(data.index[:30], 3), visit=[1, 2, 3] * 30)
    visits.melt(["site", "visit"]).query("value > 0").sort_values("variable").to_csv("long.csv")
    model, said = model_of("long.csv", "counts ~ depth", "--long", "site,visit,variable,value")
    found = pd.DataFrame(model.endog, model.data.row_labels)
    seen = visits[visits[SPECIES].any(axis=1)]
    names = seen.site + "_" + seen.visit.astype(str)
    np.testing.assert_array_equal(found.loc[names], seen[SPECIES])
    np.testing.assert_allclose(model.exog[:, 1], data.depth[found.index.str[:-2]])
    assert "60 sites have covariates but no counts" in said


@pytest.mark.parametrize("method", ["total", "gmpr"])
def test_size_factors_come_before_ranks_and_filters(data, method):
    counts = data[SPECIES].assign(a=data.a + 1, f=np.arange(90) // 85 * 500)
    counts.to_csv("counts.csv")
    lineages = ["f__F;g__G", "f__F;g__G", "f__F;g__H", "f__F", "f__F;g__", "f__E;g__Rare"]
    pd.Series(lineages, counts.columns, name="Taxon").to_csv("taxonomy.csv")
    model, said = model_of(
        *("counts.csv", "counts ~ depth", "--taxonomy", "taxonomy.csv", "--rank", "genus"),
        *("--min-prevalence", 0.1, "--min-depth", 20, "--size-factors", method),
    )
    deep = counts.sum(axis=1) >= 20
    expected = pd.concat([counts.a + counts.b, counts.c, counts.d + counts.e], axis=1)
    assert model.species.tolist() == ["G", "H", "unclassified F"]
    np.testing.assert_array_equal(model.endog, expected[deep])
    np.testing.assert_allclose(model.exposure[:, 0], pln_cl.size_factors(counts, method)[deep])
    assert f"Left out {(~deep).sum()} of 90 sites, which have fewer than 20 reads" in said
    assert "Left out 1 of 4 species, which are at fewer than 10%" in said


def test_counts_on_the_right_side_is_the_whole_table(data):
    counts = data[SPECIES].assign(a=data.a + 1, f=np.arange(90) // 85 * 500)
    counts.to_csv("counts.csv")
    formula, options = "counts ~ offset(log(counts.sum(axis=1)))", ["--min-prevalence", "10%"]
    model, _ = model_of("counts.csv", formula, "--covariates", "sites.csv", *options)
    assert model.species.tolist() == SPECIES
    np.testing.assert_allclose(model.offset[:, 0], np.log(counts.sum(axis=1)))


def test_percentages_in_a_plain_table(data):
    counts = data[SPECIES] + 1
    (100 * counts.div(counts.sum(axis=1), axis=0)).round(2).to_csv("counts.csv")
    with pytest.raises(ValueError, match="holds percentages"):
        model_of("counts.csv")


@pytest.mark.parametrize("option", ["--min-prevalence=10", "--min-depth=0.5", "--blank=0"])
def test_an_option_out_of_range(option, capsys):
    with pytest.raises(SystemExit):
        main(command("counts.csv", "a ~ 1", [option]))
    assert option.split("=")[0] in capsys.readouterr().err.splitlines()[-1]


def test_help_needs_nothing_heavy():
    script = (
        "import contextlib, sys, pln_cl; from pln_cl._cli import main\n"
        "for words in (['--help'], ['--version'], ['fit', '--tpyo']):\n"
        "    with contextlib.suppress(SystemExit): main(words)\n"
        "assert set(pln_cl.__all__) <= set(dir(pln_cl)) and not hasattr(pln_cl, 'nothing')\n"
        "print({'numpy', 'statsmodels'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.endswith("set()\n")
    assert (*METHODS, *FORMER_NAMES) == arguments.METHODS
    assert all(hasattr(pln_cl, name) for name in pln_cl.__all__)


def test_figures_under_a_notebooks_backend():
    # The command is replaced by one figure, as importing the rest would take seconds.
    script = (
        "import sys, types; from pln_cl._cli import main\n"
        "def run(arguments): from matplotlib import pyplot; pyplot.figure().savefig('a.png')\n"
        "sys.modules['pln_cl._cli.commands'] = types.SimpleNamespace(run=run); main(['demo'])"
    )
    environment = os.environ | {"MPLBACKEND": "module://absent_inline"}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore")
def test_the_report_counts_what_is_left_out_and_names_the_taxa(data, capsys):
    code = "4b5e" * 8
    data[["a", "b"]].set_axis([code, "x"], axis=1).assign(never=0).to_csv("counts.csv")
    Path("taxonomy.tsv").write_text(f"{code}\tg__Vibrio; s__<i>\nx\tg__Bacillus;\nnever\tg__X;\n")
    options = ["--covariates", "sites.csv", "--taxonomy", "taxonomy.tsv"]
    assert main(command("counts.csv", "counts ~ depth", options)) == 0
    out, err = capsys.readouterr()
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "Left out 1 of 3 species" in err
    assert "Left out 1 of 3 species" in report
    assert "Vibrio &lt;i&gt; (4b5e4b5e)" in report
    assert "Bacillus (x)" in out
    named = pd.read_csv("out/species.csv", index_col="species").taxon
    assert named.to_dict() == {code: "Vibrio <i>", "x": "Bacillus"}
    assert pd.read_csv("out/correlations.csv").taxon_2.tolist() == ["Bacillus"]
    assert pln_cl.load("out/fit.pln").model.species.tolist() == [code, "x"]


@pytest.mark.parametrize(
    ("table", "formula", "options"),
    [
        ("r_counts.csv", "counts", "--covariates r_sites.csv"),
        ("blank_absences.csv", "sp_a:sp_d", "--blank zero"),
        ("counts.csv", "counts", "--covariates sites_q2.tsv"),
        ("nested_ranks.tsv", "counts", "--covariates sites.csv --rank species"),
        ("with_control.csv", "counts", "--covariates sites.csv"),
        ("long.csv", "counts", "--covariates sites.csv --long site,species,count"),
        ("far_cell.xlsx", "sp_a:sp_d", ""),
    ],
)
def test_one_survey_in_awkward_files(external, monkeypatch, table, formula, options):
    monkeypatch.chdir(external(f"../faults/{table}").parent)
    model, _ = model_of(table, f"{formula} ~ depth ", *options.split())
    np.testing.assert_array_equal(model.endog, pd.read_csv("counts.csv", index_col=0))
    np.testing.assert_array_equal(model.exog[:, 1], pd.read_csv("sites.csv").depth)


@pytest.mark.parametrize(
    ("table", "term", "options", "library", "n_sites"),
    [
        (
            "qiime2/table.qza",
            "Q('body-site')",
            "--covariates sample-metadata.tsv --taxonomy taxonomy.qza --rank phylum",
            "biom",
            34,
        ),
        (
            "biom/Aggregated_humanization2.biom",
            "Treatment",
            "--covariates Mapping_file_ADHD_aggregated.csv --rank phylum",
            "biom",
            27,
        ),
        ("biom/rich_sparse_otu_table_hdf5.biom", "BODY_SITE", "--rank phylum", "biom", 6),
        (
            "biom_tsv/otu_table_raw.txt",
            "Group",
            "--covariates sample_info.csv --rank domain",
            "os",
            200,
        ),
        (
            "mothur/mothur_example.shared",
            "drug",
            "--covariates mothur_example.design --taxonomy mothur_example.cons.taxonomy "
            "--rank class",
            "os",
            100,
        ),
        ("h5ad/smillie_data.h5ad", "Health", "--rank Major_l1", "anndata", 133),
    ],
)
def test_real_studies_lose_no_read(external, monkeypatch, table, term, options, library, n_sites):
    pytest.importorskip(library)
    path = external(f"../formats/{table}")
    monkeypatch.chdir(path.parent)
    model, said = model_of(path, f"counts ~ {term}", *options.split())
    assert (model.nobs, said) == (n_sites, "")
    np.testing.assert_array_equal(model.endog.sum(axis=1), pln_cl.read_table(path).sum(axis=1))


def test_the_leading_species_of_a_long_summary_have_their_names():
    counts = np.random.default_rng(0).poisson(5, (20, 101))
    fit = pln_cl.PLN(counts, np.column_stack([np.ones(20), np.arange(20)]), block_size=1).fit()
    first = fit.species_tests().loc["x1", "pvalue"].idxmin()
    assert f"\nGenus ({first})" in str(results_of(relabelled(fit._fit, {first: "Genus"})).summary())


def test_excluded_reads_count_in_no_depth(data):
    Path("taxa.tsv").write_text(
        "id\ttaxonomy\n" + "".join(f"{x}\tA;B;C;D;E;F;G{x > 'a'};{x}s\n" for x in SPECIES)
    )
    options = "--taxonomy", "taxa.tsv", "--size-factors", "total", "--exclude", "GFalse"
    model, said = model_of("counts.csv", "counts ~ depth", *options)
    kept = data[SPECIES[1:]][lambda table: table.sum(axis=1) > 0]
    np.testing.assert_array_equal(model.endog, kept)
    assert np.ptp(model._spec.dataset.log_offset[:, 0] - np.log(kept.sum(axis=1))) < 1e-9
    assert "Left out 1 of 5 species, which belong to 'GFalse'" in said
    with pytest.raises(ValueError, match="--ranks"):
        model_of("counts.csv", "counts ~ depth", *options[:2], "--rank", "genus")
    ranks = "--ranks", "a,b,c,d,e,family,genus,species", "--rank", "genus"
    model, _ = model_of("counts.csv", "counts ~ depth", *options[:2], *ranks)
    assert list(model.species) == ["GFalse", "GTrue"]


def test_depths_from_a_part_of_one_file_get_a_warning(data):
    data.to_csv("all.csv")
    assert "formula's 2 species" in model_of("all.csv", "a:b ~ depth", "--size-factors", "total")[1]
    assert "formula's" not in model_of("all.csv", "a:e ~ depth", "--size-factors", "total")[1]


def test_prevalence_is_among_the_counted_sites(data):
    data[SPECIES].assign(a=[3] * 6 + [np.nan] * (len(data) - 6)).to_csv("gaps.csv", na_rep="NA")
    assert "a" in model_of("gaps.csv", "counts ~ depth", "--min-prevalence", "0.5")[0].species


def test_only_the_species_are_rounded(data):
    data.assign(a=data.a + 0.2, depth=data.depth.abs()).to_csv("all.csv")
    model, said = model_of("all.csv", "a:e ~ depth", "--round")
    assert_clean(model, data.assign(depth=data.depth.abs()))
    assert f"Rounded {len(data)} values" in said


def test_samples_named_by_their_files_are_joined(data):
    data[SPECIES].rename(index="bam/{}.sorted.bam".format).to_csv("files.csv")
    assert_clean(model_of("files.csv")[0], data)


@pytest.mark.parametrize(
    ("table", "formula", "shape", "total"),
    [  # the totals are R's
        ("r_objects/zackular2014.rda", "DiseaseState", (88, 2078), 4594626),
        ("r_objects/Tengeler2020.rda", "patient_status", (27, 151), 485932),
    ],
)
def test_published_r_objects(table, formula, shape, total):
    path = Path(os.environ.get("PLN_CL_DATA", "absent")).parent / "formats" / table
    if not path.exists():
        pytest.skip("PLN_CL_DATA has no folder of formats beside it")
    assert pln_cl.read_table(path).shape == shape
    assert model_of(path, f"counts ~ {formula}", "--rank", "genus")[0].endog.sum() == total
