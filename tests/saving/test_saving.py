"""Saved files, and pickles."""

import json
import pickle
import zipfile
from pathlib import Path
from typing import get_type_hints, is_typeddict

import numpy as np
import pandas as pd
import pytest
from helpers import cohort
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._io import archive
from pln_cl._saving import schema

FIXTURES = Path(__file__).parents[1] / "saved"


def assert_same(one, other, new):
    for get in (
        lambda r: r.coef_table(),
        lambda r: r.corr_table(),
        lambda r: r.conf_int(),
        lambda r: r.cov_params(),
        lambda r: r.wald_test_terms().table,
        lambda r: r.predict(new),
        lambda r: r.get_prediction().summary_frame(),
        lambda r: r.resid_quantile,
        lambda r: r.ess,
    ):
        pd.testing.assert_frame_equal(get(one), get(other), rtol=1e-12)
    assert str(one.summary()) == str(other.summary())


@pytest.fixture
def reload(tmp_path):
    def through_file(results):
        results.save(tmp_path / "fit.pln")
        return pln_cl.load(tmp_path / "fit.pln")

    return through_file


@pytest.fixture(scope="module")
def saved(fitted, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.pln"
    fitted.save(path)
    return path


def test_round_trips(fitted, separated, data, reload):
    clustered = fitted.get_robustcov_results("cluster", groups=np.arange(90) // 2)
    for results in (fitted, separated, clustered):
        assert_same(results, reload(results), data[:4])
        assert_same(results, pickle.loads(pickle.dumps(results)), data[:4])


@pytest.mark.parametrize("method", ["vem", "isem-plain"])
def test_other_methods(data, reload, method):
    results = PLN(data[["c", "e"]].to_numpy()).fit(method=method, disp=False)
    assert_same(results, reload(reload(results)), np.ones((2, 1)))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(90) * 2, name="id"),
        pd.date_range("2020-01-01", periods=90, tz="UTC"),
        pd.MultiIndex.from_product([["x", "y"], range(45)]),
        pd.CategoricalIndex(list("uvw") * 30),
    ],
    ids=lambda index: type(index).__name__,
)
def test_labels_and_designs_survive(data, reload, index):
    knots = [9.5, 10.5]
    data = data.set_axis(index).assign(soil=pd.Categorical(data.soil, ["sand", "clay", "loam"]))
    data["band"], data["wet"] = pd.cut(data.effort, 2), data.noise > 0
    results = PLN.from_formula(
        "a:b ~ bs(depth, knots=knots) + soil + band + wet + np.log(effort)", data
    ).fit()
    del knots
    loaded = reload(results)
    pd.testing.assert_frame_equal(loaded.fittedvalues, results.fittedvalues, check_freq=False)
    pd.testing.assert_frame_equal(loaded.predict(data[:2]), results.predict(data[:2]))


def test_a_function_of_the_users_is_found_again_for_new_data(data, reload):
    calls = []

    def spy(x):
        calls.append(1)
        return x

    results = PLN.from_formula("a:b ~ spy(depth) + soil", data).fit()
    loaded = reload(results)
    calls.clear()
    loaded.summary(), loaded.predict(), loaded.wald_test_terms(), loaded.t_test_pairwise("soil")
    loaded.species_contrasts("depth"), loaded.plot_species("soil")
    assert not calls
    pd.testing.assert_frame_equal(loaded.predict(data), results.fittedvalues)
    spy = np.sqrt  # noqa: F811
    with pytest.raises(ValueError, match="no longer gives the design"):
        reload(results).predict(data)
    del spy
    with pytest.raises(ValueError, match=r"'spy'.*define it"):
        pickle.loads(pickle.dumps(results)).predict(data)


def test_format_1_still_opens(data):
    results = pln_cl.load(FIXTURES / "format1.pln")
    for name, table in {"coef": results.coef_table(), "corr": results.corr_table()}.items():
        expected = pd.read_csv(FIXTURES / f"format1_{name}.csv", index_col=[0, 1])
        pd.testing.assert_frame_equal(table, expected, rtol=1e-8)
    new = pd.DataFrame({"depth": [10.0], "soil": ["loam"], "effort": [2.0]})
    linear = np.array([1, 1, 0, 10]) @ results.coef + np.log(2)
    np.testing.assert_allclose(results.predict(new, which="linear").iloc[0], linear)
    assert "CL-BIC" in str(results.summary())
    np.testing.assert_allclose(np.sqrt(np.diag(results.cov_params())), results.bse, rtol=1e-6)


@pytest.mark.parametrize("name", ["format1_cluster", "format1_jackknife"])
def test_format_1_opens_for_other_methods_and_covariances(name):
    expected = pd.read_csv(FIXTURES / f"{name}_coef.csv", index_col=[0, 1])
    results = pln_cl.load(FIXTURES / f"{name}.pln")
    pd.testing.assert_frame_equal(results.coef_table(), expected, rtol=1e-8)
    assert results.cov_type in name


@pytest.mark.parametrize("name", ["format2_groups", "format2_alone"])
def test_format_2_still_opens(name):
    expected = pd.read_csv(FIXTURES / f"{name}_params.csv", index_col=0)
    results = pln_cl.load(FIXTURES / f"{name}.pln")
    assert results.params.index.tolist() == expected.index.tolist()
    found = np.column_stack([results.conf_int(), results.params, results.bse])
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert hasattr(results, "random_effects") == ("groups" in name)


def test_format_3_still_opens():
    expected = pd.read_csv(FIXTURES / "format3_terms_params.csv", index_col=0)
    results = pln_cl.load(FIXTURES / "format3_terms.pln")
    assert results.params.index.tolist() == expected.index.tolist()
    found = np.column_stack([results.conf_int(), results.params, results.bse])
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    new = cohort(seed=1)[:4]
    expected = pd.read_csv(FIXTURES / "format3_terms_predicted.csv", index_col=0)
    np.testing.assert_allclose(results.predict(new, random_effects=True), expected, rtol=1e-3)


def test_format_4_still_opens():
    expected = pd.read_csv(FIXTURES / "format4_shares_params.csv", index_col=0)
    with pytest.warns(ValueWarning, match="version 0.2.*Fit the model again"):
        results = pln_cl.load(FIXTURES / "format4_shares.pln")
    assert "WARNING: This fit's common shift" in str(results.summary())
    found = np.column_stack([results.conf_int(), results.params, results.bse])
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    expected = pd.read_csv(FIXTURES / "format4_shares_predicted.csv", index_col=0)
    np.testing.assert_allclose(results.predict(cohort(seed=1)[:4]), expected, rtol=1e-8)


def test_format_5_still_opens():
    expected = pd.read_csv(FIXTURES / "format5_libraries_params.csv", index_col=0)
    results = pln_cl.load(FIXTURES / "format5_libraries.pln")
    found = np.column_stack([results.conf_int(), results.params, results.bse])
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    assert results.common_shift.columns.tolist() == ["16S", "ITS"]
    assert results.common_shift.loc["g[T.b]", "16S"] < -0.3


def test_format_6_still_opens_with_its_grid():
    results = pln_cl.load(FIXTURES / "format6_curve.pln")
    expected = pd.read_csv(FIXTURES / "format6_curve_contrasts.csv")
    found = results.species_contrasts("soil", by="depth")
    np.testing.assert_allclose(found[["coef", "pvalue"]], expected[["coef", "pvalue"]], atol=1e-5)
    assert results._fit.spec.formula.info is None


def test_a_format_2_file_with_groups_gets_all_that_a_new_fit_has(tmp_path):
    results = pln_cl.load(FIXTURES / "format2_groups.pln")
    table, wald = results.species_tests(), results.coef_table().swaplevel()
    np.testing.assert_allclose(table["coef"], wald.loc[table.index, "coef"], atol=0.01)
    assert results.variance_components.shape[1] == 2
    assert results.simulate(0).shape == results.model.endog.shape
    results.save(tmp_path / "again.pln")
    pd.testing.assert_frame_equal(
        pln_cl.load(tmp_path / "again.pln").conf_int(), results.conf_int()
    )


def test_a_format_1_file_gets_the_tests_by_species():
    results = pln_cl.load(FIXTURES / "format1.pln")
    assert archive.read(FIXTURES / "format1.pln", schema.VERSION)[1] == 1
    table = results.species_tests().dropna()
    wald = results.coef_table().swaplevel().loc[table.index]
    assert ((table["coef"] - wald["coef"]).abs() < wald["se"]).all()
    assert len(table) > 0


def test_a_file_holds_the_schemas_keys(saved):
    def check(contents, kind):
        assert contents.keys() == kind.__annotations__.keys()
        for key, part in get_type_hints(kind).items():
            if is_typeddict(part):
                check(contents[key], part)

    contents, version = archive.read(saved, schema.VERSION)
    assert version == schema.VERSION
    check(contents, schema.Contents)
    check(contents["formula"], schema.Formula)
    check(contents["terms"][0], schema.Term)


def test_an_older_file_passes_through_each_migration(saved, monkeypatch):
    steps = {
        schema.VERSION: lambda contents: contents | {"llf": 1.0},
        schema.VERSION + 1: lambda contents: contents | {"llf": contents["llf"] + 1},
    }
    monkeypatch.setattr(schema, "MIGRATIONS", steps)
    monkeypatch.setattr(schema, "VERSION", schema.VERSION + 2)
    assert pln_cl.load(saved).llf == 2


def test_a_failed_save_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    (tmp_path / "fit.pln").write_text("earlier")
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        fitted.save(tmp_path / "fit.pln")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@given(st.floats(0, 0.999), st.booleans())
def test_damage_is_reported_or_harmless(fitted, saved, place, truncate):
    raw = bytearray(saved.read_bytes())
    at = int(place * len(raw))
    raw[at] ^= 0xFF
    damaged = saved.with_name("damaged.pln")
    damaged.write_bytes(raw[:at] if truncate else raw)
    try:
        outcome = pln_cl.load(damaged).coef_table().equals(fitted.coef_table())
    except ValueError as error:
        outcome = "is damaged" in str(error)
    assert outcome


def test_foreign_and_newer_files(fitted, tmp_path):
    path = tmp_path / "other"
    path.write_bytes(pickle.dumps(fitted))
    with pytest.raises(ValueError, match="not a fit"):
        pln_cl.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("fit.json", json.dumps({"format": "pln_cl fit", "format_version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        pln_cl.load(path)


def test_format_7_still_opens_with_its_prior():
    results = pln_cl.load(FIXTURES / "format7_pooled.pln")
    expected = pd.read_csv(FIXTURES / "format7_pooled_tests.csv")
    found = results.species_tests()
    np.testing.assert_allclose(found[["coef", "pvalue"]], expected[["coef", "pvalue"]], atol=1e-4)
    assert "pooled variances" in " ".join(str(results.summary()).split())
    assert "pooled" not in str(pln_cl.load(FIXTURES / "format6_curve.pln").summary())


def test_format_8_keeps_its_empty_cells_and_where_its_counts_came_from():
    results = pln_cl.load(FIXTURES / "format8_nested.pln")
    expected = pd.read_csv(FIXTURES / "format8_nested_contrasts.csv")
    found = results.species_contrasts("treated:week")
    np.testing.assert_allclose(found[["coef", "pvalue"]], expected[["coef", "pvalue"]], rtol=1e-3)
    with pytest.raises(ValueError, match="cannot be estimated"):
        results.species_contrasts("treated")
    assert "an assumed total of 1,000 reads" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize("name", ["format8_exact_field", "format9_neighbours"])
def test_a_field_of_many_places_stays_as_it_was_fitted(name, tmp_path):
    pln_cl.load(FIXTURES / f"{name}.pln").save(tmp_path / "again.pln")
    results = pln_cl.load(tmp_path / "again.pln")
    expected = pd.read_csv(FIXTURES / f"{name}_tests.csv")
    assert ("Vecchia" in str(results.summary())) == ("neighbours" in name)
    columns = ["coef", "statistic"]
    np.testing.assert_allclose(results.species_tests()[columns], expected[columns], rtol=1e-3)
