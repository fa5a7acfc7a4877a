"""Contrasts: against emmeans, against the refit that a user would do, and in every coding."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ValueWarning

import pln_cl
from pln_cl import PLN
from pln_cl._results.species.contrasts import contrasts, questions

pytestmark = pytest.mark.filterwarnings(
    "ignore:The latent spread", "ignore:The random terms", "ignore:.*cluster"
)
NUMBERS = ["coef", "lower", "upper", "statistic", "df", "pvalue", "shrunk"]


def trial(seed=0, n=108):
    """Return an unbalanced trial with missing counts, in which "rare" is absent from the gut."""
    rng, row = np.random.default_rng(seed), np.arange(n)
    data = pd.DataFrame({"body-site": np.array(["gut", "palm", "tongue"])[row % 7 % 3]})
    data = data.assign(day=np.array([0, 12, 82])[row % 3], z=rng.normal(5, 2, n), mouse=row // 3)
    data["site"], mouse = data["body-site"], rng.normal(0, 0.5, (n, 4))[row // 3]
    effect = np.outer((data["site"] == "tongue") * (1 + (data["day"] == 82)), [1, -1, 0, 0])
    counts = rng.poisson(np.exp(rng.normal(2 + effect + mouse, 0.6)))
    counts[data["site"] == "gut", 3] = 0
    return data.join(pd.DataFrame(with_gaps(rng, counts), columns=["up", "down", "flat", "rare"]))


def fit(right, data=None, **options):
    data = trial() if data is None else data
    return PLN.from_formula(f"up:rare ~ {right}", data, block_size=1).fit(**options)


def same(found, expected):
    found, expected = (table[NUMBERS].to_numpy(float) for table in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=2e-3)


def test_the_weights_against_emmeans():
    expected = pd.read_csv(Path(__file__).parents[1] / "reference" / "oaks_emmeans.csv").fillna("")
    oaks = pln_cl.datasets.load_oaks().assign(day=np.array([0, 12, 82])[np.arange(116) % 7 % 3])
    oaks = oaks.assign(x=oaks["distTOground"], z=np.log(oaks["fungal_reads"])).iloc[
        np.r_[:4, 14:116]
    ]
    for (formula, term, by), rows in expected.groupby(["formula", "term", "by"]):
        model = PLN.from_formula(f"f_OTU_1 ~ {formula}", oaks)
        grid, coef = model._spec.grid({}), np.linalg.lstsq(model.exog, np.log1p(model.endog))[0]
        again = grid.moved(model.exog, np.arange(106), {term: grid.variables[term].values})
        np.testing.assert_allclose(again, model.exog, atol=1e-8)
        others = [grid.variables[name] for name in by.split()[::-1]]
        found = contrasts(grid, [grid.variables[term]], others, ways={term: ["pairwise"]})
        estimates = [(contrast.weights @ coef).item() for contrast in found]
        np.testing.assert_allclose(estimates, rows["estimate"], rtol=1e-4, err_msg=formula)


@pytest.mark.filterwarnings("ignore:.*is part of an interaction")
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("", {}),
        ("", {"cov_type": "robust"}),
        ("", {"cov_type": "cluster", "groups": "mouse"}),
        ("+ (1 | mouse)", {}),
        ("+ (1 + z | mouse)", {}),
    ],
)
def test_a_contrast_equals_the_refit(random, options):
    found, site = fit(f"site * C(day) + z {random}", **options), 'C(site, Treatment("palm"))'
    for coding, by, label in (
        ("Treatment(82)", "day", "gut vs palm | day = 82"),
        ("Sum", None, "gut vs palm"),
    ):
        refit = fit(f"{site} * C(day, {coding}) + z {random}", **options)
        table = found.species_contrasts("site", by=by, reference="palm").loc[label]
        same(table, refit.species_tests(f"{site}[T.gut]"))
        assert table.loc["rare", "coef"] == -np.inf


def test_labels_directions_and_adjustment():
    found = fit('Q("body-site") * C(day) + z')
    table = found.species_contrasts("body-site", by="day", pairwise=True)
    assert table.index.names == ["contrast", "species"]
    assert list(table) == [*found.species_tests(), "presence_a", "presence_b", "mean_a", "mean_b"]
    pairs = ["palm vs gut", "tongue vs gut", "tongue vs palm"]
    assert list(table.index.unique(0)) == [f"{x} | day = {d}" for d in (0, 12, 82) for x in pairs]
    late = table.loc["tongue vs gut | day = 82"]
    assert late.loc["up", "lower"] < 2 < late.loc["up", "upper"]
    assert late.loc["down", "upper"] < 0 < late.loc["rare", "shrunk"] < np.inf
    holm = found.species_contrasts("body-site", adjust="bonferroni")
    np.testing.assert_allclose(holm["pvalue_adj"], (4 * holm["pvalue"]).clip(upper=1))
    assert list(found.species_contrasts("day", reference=82.0).index.unique(0)) == [
        "0 vs 82",
        "12 vs 82",
    ]


@settings(max_examples=8)
@given(
    st.sampled_from(["C(site, Sum)", "C(site, Helmert)", "C(site, Poly)", "0 + site"]),
    st.sampled_from(["C(day, Diff)", "C(day, Treatment(12))"]),
    st.sampled_from(["scale(z)", "I(3 * z - 40)", "I((z - z.mean()) / z.std())"]),
)
def test_no_result_depends_on_the_coding(site, day, z):
    plain, coded = fit("site * (C(day) + z)"), fit(f"{site} * ({day} + {z})")
    for term, by in (("site", None), ("site", "day"), ("z", "site")):
        same(coded.species_contrasts(term, by=by), plain.species_contrasts(term, by=by))


def test_slopes():
    found = fit("site + log(z + 5) + day")
    same(found.species_contrasts("day").loc["day"], found.species_tests("day"))
    same(found.species_contrasts("z").loc["log(z + 5)"], found.species_tests("log(z + 5)"))
    table = fit("site * day + site:z").species_contrasts("site", by=["day", "z"])
    assert len(table.index.unique(0)) == 2 * 3 * 3
    with pytest.warns(ValueWarning, match=r"curve.*species_tests\('z, I\(z \*\* 2\)'\)"):
        fit("z + I(z**2)").species_contrasts("z")
    data = trial()
    alone = PLN(data.loc[:, "up":], data[["z"]].assign(const=1), block_size=1).fit()
    same(alone.species_contrasts("z"), alone.species_tests())


def test_a_written_contrast(tmp_path):
    found = fit('Q("body-site") + z')
    expected = found.species_contrasts("body-site", pairwise=True).loc["tongue vs palm"]
    for name in ('Q("body-site")', "body-site"):
        same(found.species_tests(f"{name}[T.tongue] - {name}[T.palm]"), expected)
    halved = found.species_tests("(body-site[T.tongue] - body-site[T.palm]) / 2")
    np.testing.assert_allclose(2 * halved[["upper", "shrunk"]], expected[["upper", "shrunk"]], 1e-4)
    both = found.species_tests("body-site[T.palm], body-site[T.tongue], body-site")
    same(both, found.species_tests("body-site"))
    found.save(tmp_path / "fit.pln")
    loaded = pln_cl.load(tmp_path / "fit.pln").species_contrasts("body-site", reference="palm")
    same(loaded.loc["tongue vs palm"], expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.species_contrasts("sit"), "Did you mean 'site'"),
        (lambda r: r.species_contrasts("site*day"), "as 'a:b'"),
        (lambda r: r.species_contrasts("site", by="site"), "another variable"),
        (lambda r: r.species_contrasts("site", reference="toe"), "levels are 'gut', 'palm'"),
        (lambda r: r.species_contrasts("day", pairwise=True), r"write C\(day\)"),
        (lambda r: r.species_tests("site[T.palm] - site[T.gut]"), "columns, which are"),
        (lambda r: r.species_tests("z = 1"), "compared with zero"),
        (lambda r: r.species_tests("z - z"), "contrast|zero"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit("site * day + z"))


def test_by_a_variable_without_an_interaction_says_so():
    with pytest.warns(ValueWarning, match=r"same effect at each value of 'day'.*site \* day"):
        fit("site + C(day)").species_contrasts("site", by="day")


def test_the_cell_means_ask_whether_the_levels_differ():
    means, usual = fit("0 + site + z"), fit("site + z")
    same(means.species_tests(), usual.species_tests())
    assert means.permutation_test("site").pvalue == usual.permutation_test("site").pvalue
    tables = (each.wald_test_terms().table.loc["site", "statistic"] for each in (means, usual))
    assert next(tables) == pytest.approx(next(tables), rel=1e-3)
    two = trial().query("site != 'palm'")
    same(fit("0 + site", two).species_tests(), fit("site", two).species_tests())
    with pytest.warns(ValueWarning, match="no intercept.*with zero"):
        means.species_tests("site[gut]")
    best = pln_cl.select_terms("flat ~ 0 + site", trial()).best
    assert best.model.formula == "flat ~ 1"


def test_the_terms_of_one_variable():
    rng, x = np.random.default_rng(0), np.linspace(19, 21, 60)
    counts = rng.poisson(np.exp(rng.normal(2 + np.outer(x - 20, [1, 1, 0]), 0.4)))
    far, near = (
        PLN.from_formula("y ~ I(x**2) + x", {"y": counts, "x": at}, block_size=1).fit()
        for at in (x, x - 20)
    )
    with pytest.warns(ValueWarning, match=r"together: species_tests\('x, I\(x \*\* 2\)'\)"):
        far.species_tests()
    together = far.species_tests("x, I(x**2)")
    same(together, near.species_tests([["x", "I(x ** 2)"]]))
    assert (together["pvalue"] < 1e-6).tolist() == [True, True, False]
    pd.testing.assert_frame_equal(far.variance_partition(), near.variance_partition(), atol=1e-5)
    assert "x, x ** 2: 2 of 3 Species" in str(far.summary()).replace("x ** 2, x", "x, x ** 2")


def test_a_term_within_an_interaction_says_where_it_holds():
    with pytest.warns(ValueWarning, match=r"only where day = 0.*species_contrasts\('site'\)"):
        fit("site * C(day)").species_tests("site")
    with pytest.warns(ValueWarning, match="only where site = gut"):
        fit("site * z").permutation_test("z", 19)
    assert len(fit("site * (C(day, Sum) + center(z))").species_tests("site")) == 4  # and no warning


def test_small_faults():
    data = trial()
    found, crossed = fit("z + site", data), data["site"] + data["day"].astype(str)
    by_names, by_values = (
        found.permutation_test("z", strata=x) for x in (["site", "day"], crossed)
    )
    pd.testing.assert_series_equal(by_names.table["statistic"], by_values.table["statistic"])
    with pytest.warns(ValueWarning, match="ignore cov_type='sandwich'"):
        found.get_robustcov_results("sandwich").species_tests("z")
    text = str(found.t_test_pairwise("site"))
    assert "tongue-gut" in text
    assert "species_contrasts('site', pairwise=True)" in text
    twins = fit("z", data.assign(down=data["up"], flat=data["up"]))
    assert 0 < twins.wald_test_terms().table.loc["z", "pvalue"] < 1


def test_the_summary_tests_main_effects_as_the_contrasts_do():
    found = fit("site * C(day) * z", trial().query("site != 'palm'"))
    (average, *_), text = questions(found._fit.spec), str(found.summary())
    grid = found._fit.spec.grid({})
    expected = contrasts(grid, [grid.variables["site"]])[0].weights
    np.testing.assert_allclose(average.weights, expected)
    assert "site, tongue vs gut, averaged over day, at the mean z: " in text


def test_tests_that_read_as_something_else_say_so():
    with pytest.warns(ValueWarning, match="sum of these slopes.*'z, day'"):
        fit("z + day").species_tests("z + day")
    curved = fit("site * z + I(z**2)")
    with pytest.warns(ValueWarning, match="'z' is part of an interaction"):
        curved.species_tests("z, I(z**2)")
    assert "z, I(z ** 2), site:z" in [question.name for question in questions(curved._fit.spec)]


def test_covariates_that_take_no_part_change_nothing():
    data = trial().assign(single=lambda d: d["z"].astype("float32"))
    plain, ranked = fit("site + z", data), fit("site + I(z.rank())", data)
    assert ranked.species_contrasts("site")["pvalue"].notna().all()
    same(
        fit("site + scale(single)", data).species_contrasts("single"), plain.species_contrasts("z")
    )


def test_a_steep_slope_with_strong_evidence_is_hardly_shrunk():
    data = trial()
    data["up"] = np.random.default_rng(0).poisson(np.exp(np.minimum(3 * (data["z"] - 7), 20)))
    row = fit("z", data).species_contrasts("z").iloc[0]
    assert row["lower"] < row["shrunk"] < row["coef"]


def test_plot_species_words_follow_the_weights():
    assert "gut vs palm" in fit("site").plot_species("-site[T.palm]").axes[0].get_title()
    assert len(fit("0 + site:C(day)").plot_species("site:day").axes) == 8
