"""One warning for random terms that do not fit, with one formula that does."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import gaussian, table, visits, with_gaps
from statsmodels.stats.multitest import multipletests

from pln_cl import PLN
from pln_cl.exceptions import RandomTermsWarning


def fit(right, data):
    return PLN.from_formula(f"counts ~ {right}", data, block_size=1, exposure=1).fit()


def advice(results, term=None):
    """Return the rejections, and the right side of each formula that is advised."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rejected = (results.species_tests(term)["pvalue"] < 0.05).mean()
    texts = "\n".join(str(x.message) for x in caught if x.category is RandomTermsWarning)
    return rejected, re.findall("Write: counts ~ (.*)", texts)


def with_counts(rng, samples, effects):
    counts = rng.poisson(np.exp(2 + effects + rng.normal(0, 0.4, effects.shape)))
    return {**samples, "counts": with_gaps(rng, counts)}


def subjects(means, slopes, p=120):
    """Return 8 cases, whose means and slopes vary so many times as much as 28 controls'."""
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(144), 4)
    own = rng.normal(0, 0.4, (2, 36, p)) * np.array([1, bool(slopes)])[:, None, None]
    own[:, :8] *= np.array([means, slopes])[:, None, None]
    samples = {"id": subject, "year": 1984 + visit, "g": np.where(subject < 8, "case", "well")}
    samples["z"] = rng.normal(size=144)
    return with_counts(rng, samples, own[0, subject] + own[1, subject] * (visit[:, None] - 1.5))


@pytest.mark.parametrize(
    ("data", "right", "term", "expected"),
    [
        (subjects(3, 0), "g + z + (1 | id)", "g", "(0 + g || id)"),
        (subjects(3, 0), "g + temporal(year | id)", "g", "| id) + (0 + g || id)"),
        (subjects(1, 3), "g * year + (1 + year | id)", "g:year", "(0 + g + g:center(year) || id)"),
    ],
)
def test_unequal_spread_between_subjects(data, right, term, expected):
    before, (formula,) = advice(fit(right, data), term)
    assert formula.endswith(expected)
    after, again = advice(fit(formula, data), term)
    assert not again
    assert after < 0.1 < before
    assert not advice(fit(right, subjects(1, ":" in term, 30)), term)[1]


def test_groups_with_unequal_spread_cannot_be_shuffled_either():
    with pytest.warns(RandomTermsWarning, match=r"\(0 \+ g \|\| id\)"):
        fit("g + (1 | id)", subjects(3, 0)).permutation_test("g")
    assert fit("g + (0 + g || id)", subjects(3, 0)).permutation_test("g").pvalue > 0.05


def test_subjects_that_were_seen_at_other_times_are_no_fault_of_an_arm():
    rng, (subject, visit) = np.random.default_rng(0), np.divmod(np.arange(144), 4)
    is_late = subject < 6  # three in each arm
    slopes = rng.normal(0, 0.3, (36, 120)) * np.where(np.arange(36) < 6, 2, 1)[:, None]
    samples = {"id": subject, "year": visit + 4 * is_late, "g": np.where(subject % 2, "a", "b")}
    data = with_counts(rng, samples, slopes[subject] * (visit[:, None] - 1.5))
    rejected, formulas = advice(fit("g * year + (1 + year | id)", data), "g:year")
    assert rejected < 0.1
    assert not formulas


def test_a_correlation_between_levels_that_no_group_shares_is_refused():
    with pytest.raises(ValueError, match=r"write \(0 \+ g \|\| id\)"):
        fit("g + (0+g | id)", subjects(1, 0, 2))


def series(width, is_shared):
    rng, pond = np.random.default_rng(0), np.arange(120) // 30
    places = np.tile(rng.uniform(0, 100, (30, width)), (4, 1))
    corr = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 25) + 1e-8 * np.eye(120)
    apart = corr * (pond[:, None] == pond)
    samples = {
        "x": places[:, 0],
        "y": places[:, -1],
        "pond": pond,
        "temp": gaussian(rng, apart, 1)[0],
    }
    return with_counts(rng, samples, 0.7 * gaussian(rng, corr if is_shared else apart, 24).T)


@pytest.mark.parametrize(
    ("width", "right", "added"),
    [
        (2, "temp + C(pond) + spatial(x, y)", "spatial(x, y | pond)"),
        (1, "temp + x + temporal(x) + (1 | pond)", "temporal(x | pond)"),
    ],
)
def test_a_pattern_of_each_series_own(width, right, added):
    (formula,) = advice(fit(right, series(width, False)))[1]
    assert formula == f"{right} + {added}"
    assert not advice(fit(formula, series(width, False)), "temp")[1]
    assert not advice(fit(right, series(width, True)))[1]


@pytest.mark.parametrize("error", [0, 0.5], ids=["the same places", "as a GPS gives them"])
def test_the_series_may_be_a_column_that_the_formula_lacks(error):
    data = series(2, False)
    data["x"] = data["x"] + np.random.default_rng(0).normal(0, error, 120)
    frame = pd.DataFrame(data.pop("counts")).add_prefix("t").assign(**data)
    results = PLN.from_formula("t0:t23 ~ temp + spatial(x, y)", frame, block_size=1).fit()
    with pytest.warns(RandomTermsWarning, match=r"spatial\(x, y \| pond\)$"):
        results.species_tests()


def test_every_test_is_given_the_same_formula():
    data, rng = subjects(1, 1, 30), np.random.default_rng(1)
    slopes = rng.normal(0, 0.5, (36, 30))[data["id"]] * data["z"][:, None]
    data["counts"] = rng.poisson(np.nan_to_num(data["counts"], nan=5) * np.exp(slopes))
    results = fit("year + z + (1 | id)", data)
    expected = ["year + z + (1 + center(year) + z | id)"]
    assert [advice(results, term)[1] for term in (None, "z", "year")] == [expected] * 3


def test_species_without_information_do_not_weigh_on_the_adjustment(data):
    data["g"], data["c"] = np.arange(90) % 2, data.c * (data.soil != "sand")
    found = PLN.from_formula("a:e ~ soil * depth", data).fit().species_contrasts("depth")
    tested = found[found["note"] != "no information"]
    assert len(tested) == 4
    np.testing.assert_allclose(
        tested["pvalue_adj"], multipletests(tested["pvalue"], method="fdr_bh")[1]
    )


def test_cluster_errors_depend_on_neither_the_seed_nor_the_rows_order():
    data = visits(18, 5, 12, intercept=0, within=0.4, between=0.4)
    one, other = (
        PLN.from_formula("y1:y12 ~ treated + x", rows).fit(
            cov_type="cluster", groups="plot", seed=seed
        )
        for seed, rows in enumerate([data, data.sample(frac=1, random_state=0)])
    )
    np.testing.assert_allclose(one.bse, other.bse, rtol=1e-3)


def test_a_covariance_s_cluster_error_is_that_of_the_logs_for_large_counts():
    counts, exog = table(80, 3, intercepts=(9, 10))
    groups, logs = np.arange(80) // 2, np.log(counts)
    left = logs - exog @ np.linalg.lstsq(exog, logs)[0]
    products = left[:, 0] * left[:, 1]
    expected = np.linalg.norm(np.bincount(groups, products - products.mean())) / 80
    found = PLN(counts, exog).fit(cov_type="cluster", groups=groups).bse["cov(y1,y2)"]
    assert expected < found < 1.06 * expected  # the correction for 40 clusters


def test_the_network_of_two_strong_gradients():
    pytest.importorskip("sklearn")
    rng = np.random.default_rng(0)
    logs = (
        1.5 + rng.normal(size=(500, 2)) @ rng.normal(size=(2, 60)) + rng.normal(0, 0.3, (500, 60))
    )
    results = PLN(rng.poisson(np.exp(logs)), exposure=1, block_size=1).fit()
    assert 30 < len(results.network().edges) < 300


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.PredictionWarning")
@pytest.mark.parametrize("which", ["mean", "presence", "linear"])
def test_a_species_that_is_predicted_absent_has_a_finite_upper_bound(separated, data, which):
    bounds = separated.get_prediction(data[:3], which=which).conf_int()
    assert bounds.notna().all(axis=None)
    lower, upper = bounds.loc["s2", "c"]
    assert lower == (-np.inf if which == "linear" else 0)
    # With none in 30 sites, the rule of three allows a mean of 0.1.
    assert 0.05 < (np.exp(upper) if which == "linear" else upper) < 3
