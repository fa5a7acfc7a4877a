"""The default fit: reproducibility, stopping, and awkward tables."""

import numpy as np
import pandas as pd
import pytest
from helpers import table
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from pln_cl import PLN


def test_threads_change_no_bit():
    model = PLN(*table(150, 12))
    one, three = model.fit(n_threads=1), model.fit(n_threads=3)
    for name in ("params", "bse", "mcse", "llf", "effective_dim"):
        np.testing.assert_array_equal(getattr(one, name), getattr(three, name))


@settings(max_examples=8)
@given(st.permutations(range(8)), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_order_units_and_origin_change_no_statistic(order, log_scale, origin):
    counts, exog = table(40, 8)
    counts = pd.DataFrame(counts)
    moved = np.column_stack([(exog[:, 1] + origin) * 10**log_scale, exog[:, 0]])
    before = PLN(counts, exog).fit().coef_table(intercept=False)
    after = PLN(counts[order], moved).fit().coef_table(intercept=False)
    assert (before.stat - after.stat).abs().max(skipna=False) < 1e-4


def test_mcse_is_the_spread_over_seeds():
    model = PLN(*table(60, 8))
    fits = [model.fit(seed=seed, n_particles=64, tol=1e-4) for seed in range(12)]
    ratio = np.std([fit.params for fit in fits], axis=0, ddof=1) / fits[0].mcse
    assert 0.8 < np.median(ratio) < 1.25


def test_the_stopping_rule_ends_near_the_maximum():
    model = PLN(*table(50, 15, intercepts=(-2, 1)))
    usual, tight = model.fit(n_particles=64), model.fit(n_particles=64, tol=1e-6)
    assert ((usual.params - tight.params) / tight.bse).abs().max() < 0.01


@pytest.mark.parametrize("method", ["isem", "isem-plain", "vem"])
def test_an_unfinished_fit_says_so(method):
    with pytest.warns(ConvergenceWarning, match="Raise maxiter") as caught:
        results = PLN(*table(40, 4)).fit(method=method, maxiter=1)
    assert caught[0].filename == __file__
    assert not results.converged
    assert results.mle_retvals["iterations"] == 1
    assert "did not converge" in results.summary().as_text()


def test_start_params(fitted):
    warm = fitted.model.fit(fitted.params)
    assert warm.mle_retvals["iterations"] < fitted.mle_retvals["iterations"]
    far = np.r_[np.zeros(20), 3 * np.eye(5)[np.triu_indices(5)]]
    for results in (warm, fitted.model.fit(far)):
        assert ((results.params - fitted.params) / fitted.bse).abs().max() < 0.02


def awkward(kind):
    counts, exog = table(60, 8, seed=4)
    rng, central = np.random.default_rng(0), np.abs(exog[:, 1]).argmin()
    if kind.startswith("seen once"):
        counts[:, 0] = 0
        counts[central, 0] = 50 if "50" in kind else 1
    elif kind == "no overdispersion":
        counts[:, :3] = np.column_stack(
            [rng.poisson(5, 60), rng.binomial(10, 0.5, 60), np.full(60, 3)]
        )
    elif kind == "counts of 1e9":
        counts[:, :2] = np.column_stack(
            [rng.poisson(np.exp(19 + rng.normal(size=60))), rng.poisson(1e9, 60)]
        )
    elif kind == "identical species":
        counts[:, 1] = counts[:, 0]
    elif kind == "empty sites":
        counts[:6] = 0
    elif kind == "variances of 60":
        return table(80, 8, intercepts=(-3, 0), variance=60)
    elif kind == "more species than sites":
        return table(15, 35)
    return counts, exog


@pytest.mark.filterwarnings("ignore:Blocks of 8 species overfit")
@pytest.mark.parametrize("block_size", [3, 8])
@pytest.mark.parametrize(
    "kind",
    [
        "seen once",
        "seen once, 50 strong",
        "no overdispersion",
        "counts of 1e9",
        "identical species",
        "empty sites",
        "variances of 60",
        "more species than sites",
    ],
)
def test_awkward_tables_converge(kind, block_size):
    counts, exog = awkward(kind)
    results = PLN(counts, exog, block_size=block_size).fit(disp=False)
    assert results.converged
    assert results.nobs == len(counts)
    assert np.isfinite(results.conf_int()).all(axis=None)
    assert (results.conf_int().filter(like="var(", axis=0) > 0).all(axis=None)
    pairs = results.corr_table()
    assert (
        (pairs.lower > -1)
        & (pairs.lower < pairs.coef)
        & (pairs.coef < pairs.upper)
        & (pairs.upper < 1)
    ).all()
    assert ("rests on too few" in results.summary().as_text()) or not kind.startswith("seen once")
    if kind == "identical species":
        assert pairs.pvalue.iloc[0] < 1e-6


def test_cells_with_a_low_ess_get_more_particles():
    results = PLN(*awkward("variances of 60")).fit(n_particles=64)
    particles, ess = results._fit.solution.extras["n_particles"], results.ess.to_numpy()
    assert particles.min() == 64
    assert ess[particles > 64].mean() < ess[particles == 64].mean() - 0.1


def test_missing_counts_are_integrated_out():
    counts, exog = table(80, 2)
    gaps = counts.astype(float)
    gaps[:30, 1] = np.nan
    results = PLN(gaps, exog).fit()
    assert results.nobs == 80
    assert results.bse["y1:x1"] < 0.9 * PLN(counts[30:], exog[30:]).fit().bse["y1:x1"]
    assert "30 missing counts" in results.summary().as_text()


def test_species_never_counted_together_have_no_correlation():
    counts, exog = table(80, 3)
    counts = counts.astype(float)
    counts[:40, 0] = counts[40:, 1] = np.nan
    results = PLN(counts, exog, block_size=2).fit()
    assert results.corr_table().pvalue.isna().tolist() == [True, False, False]
    assert results.bse.isna().sum() == 1


def test_progress_goes_to_stderr(fitted, capsys):
    fitted.model.fit(disp=False)
    assert capsys.readouterr() == ("", "")
    fitted.model.fit(disp=True)
    out, err = capsys.readouterr()
    assert not out
    assert "PLN isem" in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metod": "vem"}, "metod"),
        ({"method": "em"}, "'isem', 'isem-plain', 'vem'"),
        ({"cov_type": "HC0"}, "'model', 'sandwich', 'cluster'"),
        ({"method": "vem", "cov_type": "model"}, "'variational'"),
        ({"cov_type": "cluster"}, "groups"),
        ({"groups": "soil"}, "cluster"),
        ({"cov_kwds": {"tables": 3}}, "tables"),
        ({"n_threads": 0}, "n_threads"),
        ({"n_particles": 2.5}, "n_particles"),
        ({"seed": -1}, "seed"),
        ({"tol": 0}, "tol"),
        ({"start_params": np.zeros(35)}, "positive definite"),
    ],
)
def test_bad_options(fitted, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fitted.model.fit(**options)


def test_a_wild_start_is_set_aside():
    model = PLN(*table(60, 4))
    expected = model.fit()
    start = expected.params.mask(expected.params.index.str.endswith(":const"), -30)
    with pytest.warns(Warning, match="too far from the counts of 'y1'"):
        pd.testing.assert_series_equal(model.fit(start).params, expected.params)
