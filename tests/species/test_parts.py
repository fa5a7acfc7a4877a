"""Presence, and abundance where present, against independent fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import pln_cl
from pln_cl import PLN
from pln_cl._estimation.cell import Cell
from pln_cl._kernel import available_builds
from pln_cl._results.species import species_tests
from pln_cl._results.species.hypotheses import hypotheses

pytestmark = pytest.mark.filterwarnings("ignore::pln_cl.exceptions.PLNWarning")
REFERENCE = Path(__file__).parents[1] / "reference"
PARTS = ["presence", "abundance"]
NUMBERS = ["coef", "lower", "upper", "pvalue"]
N = 120


@pytest.fixture
def data():
    rng, site = np.random.default_rng(0), np.arange(N)
    data = pd.DataFrame({"x": site % 2, "z": rng.normal(size=N), "pen": site // 6})
    data["soil"] = np.array(list("abc"))[site % 3]
    data["reads"] = np.exp(rng.normal(0, 0.5, N // 2))[site // 2]  # alike in both groups
    for name in "abc":
        found = rng.random(N) < special.expit(data["x"] + 0.5 * data["z"])
        rate = data["reads"] * np.exp(2 - data["x"] + 0.4 * data["z"] + rng.normal(0, 0.8, N))
        data[name] = found * rng.poisson(rate)
    return data


def fit(formula, data, **options):
    return PLN.from_formula(formula, data, exposure="reads", block_size=1).fit(**options)


def log_cell(cell, y, eta):
    if cell is Cell.PRESENCE:
        return y * eta - np.logaddexp(0, eta)
    rate = np.exp(eta.clip(-600, 600))
    return (y + 1) * eta - rate - special.gammaln(y + 2) - np.log(-np.expm1(-rate))


def log_integral(cell, y, mu, variance, n_nodes=20001):
    z = np.linspace(-12, 12, n_nodes)
    logs = log_cell(cell, y[:, None], mu[:, None] + z * np.sqrt(variance)) + stats.norm.logpdf(z)
    return special.logsumexp(logs, axis=1) + np.log(z[1] - z[0])


@pytest.mark.parametrize("build", available_builds(), ids=lambda build: build.__name__)
@pytest.mark.parametrize("variance", [0.02, 0.3, 2, 15, 90])
@pytest.mark.parametrize("cell", [Cell.PRESENCE, Cell.ABUNDANCE])
def test_a_cell_agrees_with_a_fine_grid(build, variance, cell):
    values = [0, 0.01, 0.6, 1] if cell is Cell.PRESENCE else [0.0, 1, 4, 30]
    y, mu = (x.ravel() for x in np.meshgrid(values, [-3.0, 0, 1.5, 3]))
    found = build.count_derivatives(y[None], mu[None], np.array([variance], float), cell)[:, 0]
    h, k = 1e-2, 1e-2 * variance
    at = {
        (a, b): log_integral(cell, y, mu + a * h, variance + b * k)
        for a in (-1, 0, 1)
        for b in (-1, 0, 1)
    }
    saturated = stats.poisson.logpmf(y, y) if cell is Cell.ABUNDANCE else 0
    np.testing.assert_allclose(found[0] + saturated, at[0, 0], atol=1e-4)
    differences = [
        (at[1, 0] - at[-1, 0]) / (2 * h),
        (at[0, 1] - at[0, -1]) / (2 * k),
        (2 * at[0, 0] - at[1, 0] - at[-1, 0]) / h**2,
        (at[1, -1] + at[-1, 1] - at[1, 1] - at[-1, -1]) / (4 * h * k),
        (2 * at[0, 0] - at[0, 1] - at[0, -1]) / k**2,
    ]
    np.testing.assert_allclose(found[1:], differences, rtol=5e-3, atol=1e-3)


def test_presence_is_a_logistic_regression_with_the_depth(data):
    row = fit("a + b ~ x + z", data).species_tests("x", part="presence").iloc[0]
    exog = np.column_stack([np.ones(N), data["z"], np.log(data["reads"]), data["x"]])
    leverage = np.diag(exog @ np.linalg.pinv(exog))
    y = ((data["a"] > 0) + leverage / 2) / (1 + leverage)
    full = sm.GLM(y, exog, sm.families.Binomial()).fit()

    def ratio(coef):
        fixed = sm.GLM(y, exog[:, :3], sm.families.Binomial(), offset=coef * exog[:, 3]).fit()
        return fixed.deviance - full.deviance

    assert row["coef"] == pytest.approx(full.params.iloc[3], abs=1e-5)
    assert row["pvalue"] == pytest.approx(stats.chi2.sf(ratio(0), 1), rel=1e-3)
    assert [ratio(row["lower"]), ratio(row["upper"])] == pytest.approx([3.841] * 2, abs=0.01)
    assert row["n_present"] == (data["a"] > 0).sum()


def test_abundance_maximises_the_truncated_likelihood(data):
    row = fit("a + b ~ x + z", data).species_tests("x", part="abundance").iloc[0]
    data = data[data["a"] > 0]
    y, depth = data["a"].to_numpy() - 1.0, np.log(data["reads"].to_numpy())
    exog = np.column_stack([np.ones(len(y)), data["z"], depth, data["x"]])

    def best(exog):
        def loss(params):
            mu = depth + exog @ params[1:]
            return -log_integral(Cell.ABUNDANCE, y, mu, np.exp(params[0]), 601).sum()

        return optimize.minimize(loss, np.r_[0, 2, np.zeros(exog.shape[1] - 1)])

    full, null = best(exog), best(exog[:, :3])
    assert row["coef"] == pytest.approx(full.x[-1], abs=1e-3)
    assert row["statistic"] == pytest.approx(2 * (null.fun - full.fun), abs=1e-3)


@pytest.mark.parametrize("part", PARTS)
def test_a_random_intercept_agrees_with_lme4_and_glmmtmb(part):
    data, theirs = (pd.read_csv(REFERENCE / f"parts{x}.csv") for x in ("", "_glmmtmb"))
    res = PLN.from_formula("a + b ~ x + z + (1 | subject)", data).fit()
    ours, theirs = res.species_tests("x", part=part), theirs[theirs["part"] == part]
    se = theirs["se"].to_numpy()
    assert (np.abs(ours["coef"].to_numpy() - theirs["coef"]) < 0.2 * se).all()
    widths = (ours["upper"] - ours["lower"]).to_numpy() / (2 * 1.96 * se)
    assert ((widths > 0.95) & (widths < 1.2)).all()  # ours allow for having only 40 subjects


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize(
    ("random", "options"),
    [
        ("", {}),
        ("", {"cov_type": "robust"}),
        ("", {"cov_type": "cluster", "groups": "pen"}),
        ("+ (1 | pen)", {}),
    ],
)
def test_a_missing_count_equals_a_dropped_row(data, part, random, options):
    counted, formula = np.arange(N) % 7 > 0, f"a + b ~ x + z {random}"
    tables = data.assign(a=data["a"].where(counted)), data[counted]
    gaps, dropped = (fit(formula, x, **options).species_tests("x", part=part) for x in tables)
    assert gaps[NUMBERS].notna().all(axis=None)
    np.testing.assert_allclose(gaps[NUMBERS].iloc[0], dropped[NUMBERS].iloc[0], rtol=0.01)


def test_species_that_cannot_give_a_part_have_a_note(data):
    x, site = data["x"], np.arange(N)
    data = data.assign(
        reads=1.0,
        everywhere=data["a"] + 1,
        one_group=(data["a"] + 1) * x,
        rare=5 * (site < 2),
        nearly=(data["a"] + 1) * (site > 0),
        ones=np.where(x, data["a"], data["a"] > 0),
    )
    res = fit("a + everywhere + one_group + rare + nearly + ones ~ x", data)
    presence, abundance = (res.species_tests(part=part).loc["x"] for part in PARTS)
    few = "too few presences"
    assert presence["note"].tolist() == ["", "always present", "", few, "too few absences", ""]
    assert abundance["note"].tolist() == ["", "", few, few, "", "counts too small"]
    assert presence.loc["one_group", "coef"] == pytest.approx(2 * np.log(60.5 / 0.5), abs=1e-4)
    for table in (presence, abundance):
        tested = table["note"] == ""
        assert table.loc[~tested, [*NUMBERS, "pvalue_adj", "shrunk"]].isna().all(axis=None)
        assert np.isfinite(table.loc[tested, NUMBERS]).all(axis=None)
        expected = stats.false_discovery_control(table["pvalue"][tested])
        np.testing.assert_allclose(table["pvalue_adj"][tested], expected)


@pytest.mark.parametrize("part", PARTS)
def test_a_table_with_nothing_to_test(data, part):
    data[["a", "b"]] = np.eye(N, 2) * 4
    table = fit("a + b ~ x", data).species_tests(part=part)
    assert (table["note"] == "too few presences").all()


@pytest.mark.parametrize("part", PARTS)
def test_contrasts_do_not_depend_on_the_coding(data, part):
    data["reads"] *= 1 + 2 * (data["soil"] == "b")
    one, other = (
        fit(f"a + b ~ {soil} * x", rows).species_contrasts("soil", by="x", reference="a", part=part)
        for soil, rows in [("soil", data), ("C(soil, Sum)", data[::-1])]
    )
    assert one["pvalue"].notna().all()
    np.testing.assert_allclose(one[NUMBERS], other[NUMBERS], atol=2e-3)
    assert (fit("a + b ~ soil", data).species_tests(part=part)["df"] == 2).all()


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("spread", [0, 0.2])
def test_a_shallow_group_is_no_effect(part, spread):
    """The depth also goes with the biology here, so its slope does not carry between groups."""
    rng, x = np.random.default_rng(0), np.arange(80) % 2
    biology = rng.normal(size=80)
    reads = np.exp(spread * biology) * np.where(x, 0.2, 1)
    latent = 0.5 + np.outer(biology, rng.normal(size=300)) + rng.normal(0, 2, (80, 300))
    counts = rng.poisson(reads[:, None] * np.exp(latent))
    res = fit("counts ~ x", {"counts": counts, "x": x, "reads": reads})
    table = res.species_tests(part=part).dropna(subset="pvalue")
    assert len(table) > 250
    assert (table["pvalue"] < 0.05).mean() < 0.09  # three standard errors above 5%
    assert abs(table["coef"].mean()) < 0.15


def test_the_shift_moves_abundance_and_not_presence(tmp_path):
    rng, x = np.random.default_rng(0), np.arange(60) % 2
    rates = np.exp(4 + rng.normal(0, 0.4, (60, 60))) * (rng.random((60, 60)) < 0.85)
    rates[:, 0] = 500 * (1 + 15 * x)  # a bloom, in the first library
    counts = pd.DataFrame(rng.poisson(rates)).add_prefix("t")
    libraries = np.repeat(["16S", "ITS"], 30)
    data = {"counts": counts, "x": x}
    res = PLN.from_formula("counts ~ x", data, compositional=True, libraries=libraries).fit()
    whole, presence, abundance = (res.species_tests(part=part) for part in (None, *PARTS))
    assert list(whole) == list(presence) == list(abundance)
    assert (whole.dtypes == abundance.dtypes).all()
    np.testing.assert_array_equal(presence["coef"], presence["coef_share"])
    shifts = (table["coef_share"] - table["coef"] for table in (whole, abundance))
    np.testing.assert_allclose(*shifts, atol=1e-9)
    res.save(tmp_path / "fit.pln")
    loaded = pln_cl.load(tmp_path / "fit.pln").species_tests(part="abundance")
    pd.testing.assert_frame_equal(loaded, abundance, atol=1e-6)


@pytest.mark.parametrize("part", [None, *PARTS])
def test_some_species_have_the_same_rows(data, part):
    data["reads"] *= 1 + data["x"]
    record = fit("a + b + c ~ x + z", data)._fit
    (x,) = hypotheses(record.spec, "x")
    some = species_tests.tests_of(record, x, 0.05, None, part, species=[2, 0])
    every = species_tests.tests_of(record, x, 0.05, None, part)
    pd.testing.assert_frame_equal(some[NUMBERS], every[NUMBERS].iloc[[2, 0]])


def test_an_unknown_part_is_refused(data):
    with pytest.raises(ValueError, match="part must be one of"):
        fit("a + b ~ x", data).species_tests(part="prevalence")
