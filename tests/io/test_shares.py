"""Counts from shares and totals."""

import numpy as np
import pandas as pd
import pytest

import pln_cl
from pln_cl import read_table
from pln_cl.exceptions import ReadingWarning, SharesWarning

pytestmark = pytest.mark.filterwarnings("ignore::pln_cl.exceptions.SharesWarning")
TAXA = [f"t{j}" for j in range(8)]


def study(n=20):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(4, 2, (n, 8)))) * (rng.random((n, 8)) < 0.8)
    data = pd.DataFrame(counts, [f"s{i}" for i in range(n)], TAXA)
    return data, data.sum(axis=1)


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("before", ["pH", "male", "cover", "reads"])
def test_shares_become_the_counts_and_covariates_stay(tmp_path, scale, before):
    counts, reads = study()
    rng = np.random.default_rng(1)
    about = {"pH": rng.uniform(4, 8, 20), "male": np.arange(20) % 2, "reads": reads}
    about = pd.DataFrame(about).assign(cover=rng.random(20) * 60).round(2)
    about = about[[*about.columns.drop(before), before]]
    about.join(counts.div(reads, axis=0) * scale).to_csv(tmp_path / "t.csv", float_format="%.7g")
    with pytest.warns(SharesWarning, match="to 't7'"):
        found = read_table(tmp_path / "t.csv", totals="reads")
    assert found[TAXA].equals(counts)
    np.testing.assert_allclose(found[about.columns], about)
    assert read_table(tmp_path / "t.csv", totals=reads[::-1])[TAXA].equals(counts)


def test_an_assumed_total_reaches_the_summary_the_methods_and_the_saved_fit(tmp_path):
    counts, reads = study()
    (counts.div(reads, axis=0) * 1e6).T.to_csv(tmp_path / "t.csv")
    with pytest.raises(ValueError, match="totals="):
        pln_cl.PLN(read_table(tmp_path / "t.csv", transpose=True))
    with pytest.warns(SharesWarning, match="below half a read"):
        table = read_table(tmp_path / "t.csv", transpose=True, totals=500)
    np.testing.assert_allclose(table.sum(axis=1), 500, atol=4)
    pln_cl.PLN.from_formula("table ~ 1", block_size=1).fit().save(tmp_path / "fit.pln")
    summary = pln_cl.Report(tmp_path / "out").write(pln_cl.load(tmp_path / "fit.pln"))
    for text in (str(summary), (tmp_path / "out" / "report.html").read_text(encoding="utf-8")):
        assert "an assumed total of 500 reads" in " ".join(text.split())


def test_a_covariate_that_passed_for_a_share_is_named(tmp_path):
    counts, reads = study()
    shares = counts.div(2 * reads, axis=0) * 100
    pd.concat([np.log(reads).rename("pH"), shares], axis=1).to_csv(tmp_path / "t.csv")
    with pytest.warns(ReadingWarning, match="totals also made counts of 'pH'"):
        pln_cl.PLN.from_formula("t0:t7 ~ pH", read_table(tmp_path / "t.csv", totals=1000))


PROFILE = {
    "k__B": [100, 90.00001],
    "k__B|g__X": [66.66667, 90],
    "k__B|g__X|s__X_a": [33.33333, 0],
    "k__B|g__X|s__X_b": [33.33333, 90],
    "k__B|g__Y": [33.33333, 0],
    "k__B|g__Y|s__Y_a": [33.33333, 0],
    "UNCLASSIFIED": [0, 10],
}


@pytest.mark.filterwarnings("ignore:The taxa are nested")
@pytest.mark.parametrize("is_merged", [True, False])
@pytest.mark.parametrize("total", [50, 1e8])
def test_metaphlan_s_clades_count_each_read_once(tmp_path, is_merged, total):
    table = pd.DataFrame(PROFILE, ["A", "B"]).T.rename_axis("clade_name")
    if is_merged:
        table.to_csv(tmp_path / "merged.txt", sep="\t")
    for name, own in {} if is_merged else table.items():
        lines = "".join(f"{clade}\t2\t{share}\t\n" for clade, share in own[own > 0].items())
        header = "#mpa_v30\n#clade_name\tNCBI_tax_id\trelative_abundance\tadditional_species\n"
        (tmp_path / f"{name}.txt").write_text(header + lines)
    with pytest.raises(ValueError, match=r"percentages.*--totals"):
        read_table(tmp_path)
    found = pln_cl.sum_to_rank(read_table(tmp_path, totals=total), "genus")
    assert set(found) == {"X", "Y", "unassigned"}
    expected = np.array([[2 / 3, 1 / 3], [0.9, 0]]) * total
    np.testing.assert_allclose(found[["X", "Y"]], expected, rtol=1e-6, atol=1)


@pytest.mark.parametrize(
    ("change", "totals", "message"),
    [
        (lambda x: (x * 12345).round(), 1000, "counts"),
        (lambda x: x, "read", "is no column"),
        (lambda x: x, 0, "number of reads"),
        (lambda x: x, pd.Series({"s0": 1000}), "for 's1'"),
        (lambda x: x.mul(np.where(np.arange(20) == 3, 100, 1), axis=0), 1000, "'s3' add up to 100"),
        (
            lambda x: x.mul(np.where(np.arange(20) == 3, 1.03, 1), axis=0),
            1000,
            "'s3' add up to 1.03",
        ),
        (lambda x: np.log(x + 0.01), 1000, "totals is for shares"),
    ],
)
def test_mistakes(tmp_path, change, totals, message):
    counts, reads = study()
    change(counts.div(reads, axis=0)).to_csv(tmp_path / "t.csv")
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "t.csv", totals=totals)


@pytest.mark.parametrize("place", [0, 8])
@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_small_covariate_beside_percentages_is_no_taxon(tmp_path, place, is_filtered):
    rng = np.random.default_rng(0)
    shares = rng.lognormal(0, 0.3, (40, 8)) * [50, 30, 10, 5, 3, 0.3, 0.2, 0.1]
    totals = shares.sum(axis=1) + is_filtered * rng.exponential(1, 40) ** 2
    table = pd.DataFrame(100 * shares / totals[:, None], columns=TAXA).round(4)
    table.insert(place, "moist", rng.random(40).round(2))
    table.to_csv(tmp_path / "t.csv", index=False)
    found = read_table(tmp_path / "t.csv", totals=1e6)
    np.testing.assert_allclose(found, table * np.where(table.columns == "moist", 1, 1e4))


@pytest.mark.parametrize("digits", [0.1, 0.01])
def test_coarse_rounding_loses_no_taxon(tmp_path, digits):
    shares = np.random.default_rng(0).dirichlet(np.full(60, 2), 30) * 100
    table = pd.DataFrame((shares / digits).round() * digits).add_prefix("t")
    table.to_csv(tmp_path / "t.csv", index=False, float_format="%.2f")
    np.testing.assert_allclose(read_table(tmp_path / "t.csv", totals=1e4), 100 * table)


def test_two_significant_figures_lose_no_taxon(tmp_path):
    shares = np.random.default_rng(0).dirichlet([1, 60, 20, 10, 5, 2, 1, 1], 40)
    pd.DataFrame(shares, columns=TAXA).to_csv(tmp_path / "t.csv", index=False, float_format="%.2g")
    np.testing.assert_allclose(read_table(tmp_path / "t.csv", totals=1e6), 1e6 * shares, 0.05, 1)


def test_a_total_that_is_too_small_is_not_called_harmless(tmp_path):
    counts, reads = study()
    counts.div(reads, axis=0).to_csv(tmp_path / "t.csv")
    with pytest.warns(SharesWarning, match="That weakens the tests"):
        found = read_table(tmp_path / "t.csv", totals=20)
    pln_cl.Report(tmp_path).write(pln_cl.PLN.from_formula("t0:t1 ~ 1", found).fit())
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "weakens tests" in page
    assert "depend little" not in page
