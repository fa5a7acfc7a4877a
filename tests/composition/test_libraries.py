"""libraries=: taxa that were sequenced apart have their own depths, shifts and site levels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import study
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._cli import main

LABELS = ["16S"] * 30 + ["ITS"] * 20


def joined(seed=0, n=80):
    """Return bacteria, of which b0 blooms in group b, and fungi that are read deeper there."""
    rng, group = np.random.default_rng(seed), np.arange(n) % 2
    tables = {}
    for letter, p, depth in (("b", 30, 0), ("f", 20, 1.5)):
        logs = rng.normal(rng.normal(size=p), 0.6, (n, p))
        logs[:, 0] += (letter == "b") * (2 + 2 * group)
        shares = np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)
        depths = rng.lognormal(9 + depth * group, 0.7)[:, None]
        tables[letter] = pd.DataFrame(rng.poisson(shares * depths)).add_prefix(letter)
    data = pd.DataFrame({"g": np.array(["a", "b"])[group], "plot": np.arange(n) // 4})
    return data.assign(z=rng.normal(size=n)).join(list(tables.values()))


def fit(data, formula="b0:f19 ~ g + z", **options):
    return PLN.from_formula(formula, data, **{"compositional": True} | options).fit()


@pytest.mark.parametrize("right", ["g + z", "g + (1 | plot)"])
def test_each_library_is_as_if_it_were_fitted_alone(right, tmp_path):
    data = joined()
    data.loc[[3, 8], ["b4", "f2"]] = np.nan
    both = fit(data, f"b0:f19 ~ {right}", libraries=LABELS)
    both.save(tmp_path / "fit.pln")
    for label, left in (("16S", "b0:b29"), ("ITS", "f0:f19")):
        alone = fit(data, f"{left} ~ {right}")
        taxa, columns = alone.model.species, ["coef", "upper", "pvalue", "coef_share"]
        for found in (both, pln_cl.load(tmp_path / "fit.pln")):
            np.testing.assert_allclose(found.common_shift[label], alone.common_shift, atol=1e-3)
            tests = found.species_tests("g").loc["g"].loc[taxa, columns]
            np.testing.assert_allclose(tests, alone.species_tests("g")[columns], atol=2e-3)
            np.testing.assert_allclose(found.bse[alone.bse.index], alone.bse, rtol=0.01)
            np.testing.assert_allclose(found.predict(data)[taxa], alone.predict(data), rtol=0.01)
        pairs = both.pair_tests(taxa)["corr"]
        np.testing.assert_allclose(pairs, alone.pair_tests()["corr"], atol=0.01)
    assert both.common_shift.loc["g[T.b]", "16S"] < -0.3
    assert (both.pair_tests()["pvalue_adj"] < 0.05).sum() <= 1


def test_a_joint_fit_takes_each_librarys_levels_out():
    corr = fit(joined(n=200), libraries=LABELS, block_size=2).corr.to_numpy()
    for block in (corr[1:30, 1:30], corr[30:, 30:], corr[1:30, 30:]):
        assert abs(block[block < 1].mean()) < 0.02


def test_labels_by_name_in_any_order():
    data = joined()
    labels = pd.Series(LABELS, data.columns[3:])
    expected = fit(data, libraries=LABELS).coef
    for given in (labels[::-1], labels.to_dict() | {"other": "x"}, labels.astype("category")):
        pd.testing.assert_frame_equal(fit(data, libraries=given).coef, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"libraries": LABELS, "compositional": False}, "Set compositional=True"),
        ({"libraries": LABELS[1:]}, "49 labels for 50 taxa"),
        ({"libraries": {"b0": "16S"}}, "no label for 'b1'"),
        ({"libraries": [*LABELS[1:], "18S"]}, "'18S' has only one taxon"),
        ({"libraries": "kingdom"}, "one label for each taxon"),
    ],
)
def test_bad_labels(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(joined(), **options)


def test_warnings_of_joined_libraries():
    data = joined()
    counts = data.iloc[:, 3:]
    with pytest.warns(ValueWarning, match="'b0'.*against 'f0'.*libraries="):
        fit(data)
    with pytest.warns(ValueWarning, match="rise and fall as one.*compositional=True"):
        fit(data, exposure=counts.sum(axis=1), compositional=False, block_size=1)
    with pytest.warns(ValueWarning, match="rise and fall as one"):
        fit(
            data[[*data.columns[:3], *counts.sample(frac=1, axis=1, random_state=0)]].set_axis(
                data.columns, axis=1
            )
        )
    tables = {"g": data["g"], "one": counts.iloc[:, :15], "other": counts.iloc[:, 15:30]}
    for left in ("one + other", "cbind(one, other)", "pd.concat([one, other], axis=1)"):
        with pytest.warns(ValueWarning, match="joins 'one', 'other'"):
            fit(tables, f"{left} ~ g")
    with pytest.warns(ValueWarning, match="the exposure is the same for all"):
        fit(data, libraries=LABELS, exposure=counts.sum(axis=1))
    fit(data, "b0:b9 + b11:b29 ~ g")
    fit(data, libraries=["one"] * 50)


@pytest.mark.parametrize(
    "name", ["ibd", "cd_jacobs", "diabimmune", "gingival", "hmp_gingiva_cheek"]
)
def test_one_real_library_is_not_taken_for_two(external, name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        PLN(study(external(f"{name}.csv.gz"))[1], compositional=True).fit()


def test_the_joined_table_has_no_discovery(external):
    data = pd.read_csv(external("../faults/two_libraries.csv"))
    found = fit(data, "b0:f14 ~ g", libraries=[name[0] for name in data.columns[1:]])
    assert found.species_tests()["pvalue_adj"].min() > 0.05
    assert found.pair_tests()["pvalue_adj"].min() > 0.05


def test_the_command_line(tmp_path, capsys):
    data = joined()
    data.to_csv(tmp_path / "t.csv", index=False)
    kingdoms = ["k__Bacteria"] * 30 + ["k__Fungi"] * 20
    lineages = [f"{kingdom}; g__G{j // 2 % 15}" for j, kingdom in enumerate(kingdoms)]
    taxonomy = pd.DataFrame({"Feature ID": data.columns[3:], "Taxon": lineages})
    taxonomy.to_csv(tmp_path / "taxa.tsv", sep="\t", index=False)

    def run(*more):
        start = ["fit", str(tmp_path / "t.csv"), "--formula", "b0:f19 ~ g + z", "--compositional"]
        status = main([*start, "--out", str(tmp_path / "out"), *more])
        return capsys.readouterr().err if status else pd.read_csv(tmp_path / "out/species.csv")

    expected, taxa = fit(data, libraries=LABELS).species_tests(), str(tmp_path / "taxa.tsv")
    for sets in (["b0:b29,f0:f19"], ["b*,f*"], ["kingdom", "--taxonomy", taxa]):
        np.testing.assert_allclose(run("--libraries", *sets)["coef"], expected["coef"], atol=1e-5)
    genera = run("--libraries", "kingdom", "--taxonomy", taxa, "--rank", "genus")
    assert genera["species"].nunique() == 25
    assert "no library to 'f0'" in run("--libraries", "b*")
    assert "in both 'b*' and 'b1*'" in run("--libraries", "b*,b1*")
    assert "'x*' matches no taxon" in run("--libraries", "b*,x*")
