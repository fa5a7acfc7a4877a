"""Power: against theory, against fits of simulated tables, and from the command line."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import cohort
from scipy import stats
from statsmodels.stats.multitest import multipletests

import pln_cl
from pln_cl import PLN
from pln_cl._cli import main
from pln_cl._estimation.grouping import Grouping
from pln_cl._inference.planning import power as simulation
from pln_cl._inference.planning.new_study import NewStudy, Pilot
from pln_cl._results.composition import shift
from pln_cl._results.species.species_tests import own_fits
from pln_cl.exceptions import SmallSampleWarning

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def fitted(counts, right="1", options=None, **data):
    model = PLN.from_formula(
        f"counts ~ {right}", {"counts": counts, **data}, block_size=1, **(options or {})
    )
    return model.fit(n_threads=1)


def t_power(effect, n, alpha=0.05):
    critical, centre = stats.t.isf(alpha / 2, 2 * n - 2), effect * np.sqrt(n / 2)
    return stats.ncf.sf(critical**2, 1, 2 * n - 2, centre**2)


@pytest.fixture(scope="module")
def pilot():
    rng = np.random.default_rng(0)
    latent = np.linspace(-1, 6, 20) + rng.normal(0, 0.8, (20, 20))
    return fitted(rng.poisson(np.exp(latent)), options={"exposure": 1})


@pytest.mark.parametrize("fold_change", [2, 0.5, 1])
def test_large_counts_have_the_power_of_the_t_test(fold_change):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(12 + rng.normal(size=(12, 6)) * np.linspace(0.3, 1.2, 6)))
    table = fitted(counts).power(fold_change, [3, 10], adjust=None)
    effects = np.log(fold_change) / np.log(counts).std(axis=0, ddof=1) + 1e-9
    # 400 draws have a standard error of at most 0.025.
    np.testing.assert_allclose(table, np.transpose([t_power(effects, n) for n in table]), atol=0.06)


def test_groups_have_the_power_of_the_t_test_on_their_means():
    rng, cage = np.random.default_rng(0), np.arange(36) // 3
    latent = 12 + rng.normal(0, 0.6, (12, 4))[cage] + rng.normal(0, 0.3, (36, 4))
    counts = rng.poisson(np.exp(latent))
    table = fitted(counts, "1 + (1 | cage)", cage=cage).power(2, 6, adjust=None)
    spread = np.log(counts).reshape(12, 3, 4).mean(axis=1).std(axis=0, ddof=1)
    np.testing.assert_allclose(table[6], t_power(np.log(2) / spread, 6), atol=0.06)
    assert table.attrs["unit"] == "cage"


@pytest.mark.parametrize("compositional", [False, True])
def test_it_agrees_with_simulating_and_fitting(compositional):
    rng, p, n, n_changed = np.random.default_rng(0), 40, 8, 8
    options = {"compositional": True} if compositional else {"exposure": 1}

    def draw(mu, sd, change):
        rates = np.exp(mu + sd * rng.normal(size=change.shape) + change)
        if compositional:
            rates *= 1000 / rates.sum(axis=1, keepdims=True)
        return rng.poisson(rates)

    mu, sd = np.linspace(0, 4, p), rng.uniform(0.4, 0.9, p)
    predicted = fitted(draw(mu, sd, np.zeros((400, p))), options=options).power(3, n, share=0.2)
    x, found = np.arange(2 * n) % 2, []
    for _ in range(100):
        changed = rng.permutation(p) < n_changed
        counts = draw(mu, sd, np.log(3) * np.outer(x, changed))
        tests = fitted(counts, "x", options, x=x).species_tests()
        found.append((tests["pvalue_adj"] < 0.05).to_numpy()[changed].mean())
    assert 0.2 < np.mean(found) < 0.8
    assert predicted[n].mean() == pytest.approx(np.mean(found), abs=0.06)


@pytest.mark.parametrize("adjust", simulation.ADJUSTMENTS[1:])
def test_the_threshold_is_where_the_adjusted_pvalue_crosses_alpha(adjust):
    for others in np.random.default_rng(0).random((3, 12)) ** 6:
        limit = simulation.threshold(others, 0.05, adjust)
        below, above = (multipletests([limit * k, *others], 0.05, adjust)[1] for k in (0.99, 1.01))
        assert below[0] < 0.05 < above[0]


@pytest.mark.parametrize("cov_type", ["model", "robust"])
def test_the_simulated_test_is_that_of_species_tests(cov_type, monkeypatch):
    rng, x = np.random.default_rng(0), np.arange(30) % 2
    latent = 3 + rng.normal(0, 0.4, (30, 30)) + np.outer(x, 3 * (np.arange(30) < 4))
    counts = rng.poisson(np.exp(latent))
    res, unwidened = (
        fitted(counts, "x", {"compositional": True}, x=x).get_robustcov_results(cov_type)
        for _ in range(2)
    )
    fit, prepared = res._fit, res._fit.spec.prepared
    plan = simulation.Plan(2, 0.1, 0.05, None, 0, fit.cov_type.clusters)
    cov, known = fit.spec.shift_cov[fit.spec.libraries], (prepared.reduced, own_fits(fit))
    assert cov.any()
    found = simulation.group_pvalues(prepared.whole, known, cov, plan, fit.options)
    found, real = found[prepared.coordinates.rank], res.species_tests()["pvalue"].to_numpy()
    np.testing.assert_allclose(found[4:], real[4:], 1e-4)
    # The first four hold most of the reads. A plan tests their shares, and needs no widening.
    assert (found[:4] < real[:4] * (1 + 1e-4)).all()
    monkeypatch.setattr(shift, "_squeezing", lambda spec: np.ones(len(spec.species)))
    np.testing.assert_allclose(found, unwidened.species_tests()["pvalue"], 1e-4)
    assert res.power(3, 6).mean().item() > 0.5


def test_a_change_moves_only_the_total_of_its_own_library():
    counts = np.array([[60.0], [20], [20], [50], [50]])
    units, libraries = Grouping(np.zeros(1, int)), np.array([0, 0, 0, 1, 1])
    pilot = Pilot(np.log(counts), None, None, None, units, counts, libraries)
    changed, log_rate = np.arange(5) == 0, np.log(np.tile(counts, (2, 1)))
    shares = simulation._changed_shares(pilot, np.zeros(1, int), changed, log_rate)
    np.testing.assert_allclose(
        shares.reshape(2, 5), [[0.6] * 3 + [0, 0], [0.6, 0.8, 0.8, 0.5, 0.5]]
    )


@pytest.mark.parametrize(
    ("right", "unit", "n_levels"),
    [
        ("week + (1 + week | mouse)", "mouse", [6]),
        ("treated + (1 | mouse) + (1 | cage)", "cage", [12, 6]),
        ("(1 | cage) + (1 | run)", "cage", [6, 5]),
        ("temporal(day | mouse)", "mouse", [24]),
        ("(1 | cage) + temporal(week)", "cage", [6, 4]),
    ],
)
def test_random_terms_are_kept(monkeypatch, right, unit, n_levels):
    studies, draw = [], NewStudy.draw
    monkeypatch.setattr(NewStudy, "draw", lambda *x: studies.append(draw(*x)) or studies[-1])
    monkeypatch.setattr(simulation, "_MOST_COPIES", 4)
    res = PLN.from_formula(f"y1:y2 ~ {right}", cohort(), block_size=1).fit(n_threads=1)
    table = res.power(200, 3, adjust=None)
    assert table.attrs["unit"] == unit
    assert f"two groups of 3 levels of {unit}" in res.power_sentence(table)
    assert [term.n_levels for term in studies[0].random] == n_levels
    assert studies[0].random.ranges == res._fit.spec.random.ranges
    assert (table[3] > 0.8).all()


@pytest.mark.parametrize("right", ["spatial(east, north)", "(1 | cage) + spatial(east, north)"])
def test_a_field_that_would_have_to_grow_is_refused(right):
    with pytest.raises(ValueError, match="cannot add samples to spatial"):
        PLN.from_formula(f"y1 ~ {right}", cohort()).fit().power(2, 5)


def test_clusters_are_refused():
    res = PLN.from_formula("y1 ~ week", cohort()).fit(cov_type="cluster", groups="cage")
    with pytest.raises(ValueError, match=r"\(1 \| cage\)"):
        res.power(2, 5)


def test_missing_counts_and_absence_from_a_group_cost_power():
    rng, x = np.random.default_rng(0), np.arange(40) % 2
    counts = np.tile(rng.poisson(np.exp(rng.normal(5, 0.7, 20))).repeat(2), (4, 1)).T.astype(float)
    counts[x == 1, 1], counts[x == 1, 2], counts[1:, 3] = np.nan, 0, 0
    whole, missing, separated, once = fitted(counts, "x", x=x).power(2, 16, adjust=None)[16]
    effect = np.log(2) / np.log(counts[:, 0]).std(ddof=2)
    assert whole == pytest.approx(t_power(effect, 16), abs=0.06)
    assert [missing, separated] == pytest.approx([t_power(effect, 8)] * 2, abs=0.1)
    assert once < 0.2


def test_a_fall_is_harder_to_find_in_a_rare_species(pilot):
    rise, fall = (pilot.power(fold, 10, adjust=None)[10][:5].mean() for fold in (3, 1 / 3))
    assert rise > fall + 0.1


def test_the_seed_decides_whatever_the_threads_and_the_other_sizes(pilot):
    table = pilot.power(2, [4, 6], seed=1)
    again = pilot.model.fit(n_threads=2).power(2, np.int64(6), seed=1)
    pd.testing.assert_frame_equal(table[[6]], again)
    assert not again.equals(pilot.power(2, 6, seed=2))


def test_a_tiny_pilot_is_warned_of():
    with pytest.warns(SmallSampleWarning, match="3 degrees of freedom"):
        fitted(np.array([[3, 9], [8, 20], [1, 7], [5, 30]])).power(2, 2)


@pytest.mark.parametrize(
    ("given", "error", "text"),
    [
        ({"fold_change": -1}, ValueError, "not logged"),
        ({"fold_change": np.nan}, ValueError, "not logged"),
        ({"fold_change": [2, 3]}, TypeError, "one number"),
        ({"n": 1}, ValueError, "n must be between 2"),
        ({"n": [5, 2.5]}, TypeError, "whole number"),
        ({"n": []}, ValueError, "n is empty"),
        ({"share": 10}, ValueError, "between 0 and 1"),
        ({"alpha": 5}, ValueError, "alpha"),
        ({"adjust": "hommel"}, ValueError, "adjust must be one of"),
        ({"seed": -1}, ValueError, "seed"),
    ],
)
def test_wrong_arguments(pilot, given, error, text):
    with pytest.raises(error, match=text):
        pilot.power(**{"fold_change": 2, "n": 5} | given)


def test_the_summary_the_sentence_and_the_figure(pilot):
    table = pilot.power(1 / 8, [60, 3, 30])
    means = pilot.power_summary(table)
    assert means.columns.tolist() == [3, 30, 60]
    np.testing.assert_allclose(means.loc["all"].iloc[0], table[means.columns].mean())
    assert sum(means.index.get_level_values("species")) == 2 * len(table)
    sentence = pilot.power_sentence(table)
    assert f"groups of 30 samples give a mean power of {table[30].mean():.0%}" in sentence
    assert "8-fold decrease" in sentence
    assert "groups of 3 samples" in pilot.power_sentence(table[[3]])
    lines = pilot.plot_power(table).axes[0].lines
    np.testing.assert_allclose([line.get_ydata() for line in lines[:-1]], means)
    with pytest.raises(ValueError, match="lost the settings"):
        pilot.plot_power(pd.DataFrame(table.to_dict()))
    with pytest.raises(ValueError, match="another fit"):
        pilot.power_summary(table.rename(index="other {}".format))


def test_the_command(pilot, tmp_path, capsys):
    pln_cl.Report(tmp_path).write(pilot)
    before = {path: path.read_bytes() for path in tmp_path.glob("[!.]*")}
    command = ["power", str(tmp_path / "fit.pln"), "--fold-change", "1/3", "--n", "4,8"]
    command += ["--share", "20%", "--alpha", "0.1", "--adjust", "none", "--seed", "3"]
    assert main(command) == 0
    assert not (tmp_path / "power.csv").exists()
    table = pilot.power(1 / 3, [4, 8], share=0.2, alpha=0.1, adjust=None, seed=3)
    assert pilot.power_sentence(table) in " ".join(capsys.readouterr().out.split())

    command += ["--out", str(tmp_path)]
    assert main(command) == main(command) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "power.csv", index_col=0), table.round(3))
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")
    assert all(path.read_bytes() == old for path, old in before.items())

    (tmp_path / "power.csv").write_text("mine")
    assert main(command) == 1
    assert "would replace 'power.csv'" in capsys.readouterr().err
    assert (tmp_path / "power.csv").read_text() == "mine"


@pytest.mark.parametrize("option", [["--n", "1"], ["--n", "5;10"], ["--fold-change", "1/0"]])
def test_the_command_refuses_wrong_options(option, capsys):
    with pytest.raises(SystemExit):
        main(["power", "fit.pln", *option])
    assert "such as" in capsys.readouterr().err


def test_what_a_pilot_cannot_tell_is_said():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 24)
    data = pd.DataFrame(rng.poisson(rng.lognormal(3, 0.5, (24, 30)))).add_prefix("t")
    data = data.assign(t0=50 * (x == 1), x=x)
    data.loc[::2, "t1":"t20"] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pilot = PLN.from_formula("t0:t29 ~ x", data, block_size=1).fit()
    with pytest.warns(SmallSampleWarning) as caught:
        table = pilot.power(1, [2, 20], adjust=None)
    assert re.search(r"'t0' is NaN.*n = 2 is too high", " ".join(str(w.message) for w in caught))
    assert table.loc["t0"].isna().all()
    assert table.loc["t1":"t20", 2].mean() < 0.08
    assert "effects of x allowed for" in pilot.power_sentence(table)
    with pytest.raises(ValueError, match="from 0 to 1"):
        pilot.power_sentence(table * 100)
