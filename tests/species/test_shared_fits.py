"""Hypotheses start from what the full fit knows, and end where fits from scratch do."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pln_cl import PLN
from pln_cl._estimation.prepared import without_separation
from pln_cl._estimation.species import fit_species
from pln_cl._results.species import species_tests
from pln_cl._results.species.hypotheses import Hypothesis
from pln_cl.exceptions import PLNWarning, SlowWarning

pytestmark = pytest.mark.filterwarnings("ignore", category=PLNWarning)


def sparse_fit(seed, right, **options):
    """Return a fit in which many species are absent from whole cells, and some counts missing."""
    rng = np.random.default_rng(seed)
    data = {"a": np.resize(list("pqr"), 36), "b": np.repeat(list("uvw"), 12)}
    data |= {"x": rng.normal(size=36), "id": np.arange(36) // 3}
    counts = rng.poisson(np.exp(rng.uniform(-2, 2, 12) + rng.normal(size=(36, 12)))).astype(float)
    counts[rng.random(counts.shape) < 0.05], counts[0] = np.nan, 1
    return PLN.from_formula(f"c ~ {right}", data | {"c": counts}, block_size=1).fit(**options)


def from_scratch(whole, null_design, options):
    full, null = (without_separation(replace(whole, design=x)) for x in (whole.design, null_design))
    large, small = (fit_species(x, options).loglike for x in (full, null))
    return null, np.maximum(2 * (large - small), 0)


@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from(["a * b", "a * b + x", "a + b"]), st.integers(1, 2))
def test_the_null_and_the_fits_without_a_site_are_those_from_scratch(seed, right, q):
    fit, rng = sparse_fit(seed, right)._fit, np.random.default_rng(seed)
    weights = np.eye(len(fit.spec.columns))[1 + rng.permutation(len(fit.spec.columns) - 1)[:q]]
    fits = species_tests.term_fits(fit, Hypothesis("", weights))
    null, ratio = from_scratch(fits.whole, fits.null.design, fits.options)
    np.testing.assert_array_equal(fits.null.seen, null.seen)
    np.testing.assert_allclose(fits.null.unidentified_coef, null.unidentified_coef, atol=1e-8)
    np.testing.assert_allclose(fits.ratio, ratio, atol=2e-3)

    sites = (fits.whole.seen * rng.random(fits.whole.seen.shape)).argmax(axis=1)
    out = np.arange(36) == sites[:, None]
    offset = np.where(out, -np.inf, fits.whole.offset)
    fewer = replace(fits.whole, counts=fits.whole.counts * ~out, offset=offset)
    ratio = from_scratch(fewer, fits.null.design, fits.options)[1]
    np.testing.assert_allclose(fits.ratios_without(np.arange(12), sites), ratio, atol=2e-3)


@pytest.mark.parametrize("right", ["a * b", "a * b + (1 | id)"])
def test_contrasts_side_by_side_are_those_in_turn(right, monkeypatch):
    monkeypatch.setattr(species_tests, "_FEWEST_CELLS", 0)
    one, two = (
        sparse_fit(0, right, n_threads=n).species_contrasts("a", by="b", compare="pairwise")
        for n in (1, 2)
    )
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    alone = sparse_fit(0, right).species_contrasts("a", by="b")
    pd.testing.assert_frame_equal(one.loc[alone.index], alone, check_exact=True)


def test_long_tests_are_announced_before_they_start(monkeypatch):
    results = sparse_fit(0, "a * b")
    monkeypatch.setattr(species_tests, "LONG_SECONDS", 0)
    monkeypatch.setattr(species_tests, "term_fits", lambda *_: pytest.fail("they have started"))
    with (
        pytest.warns(SlowWarning, match="6 tests of each species"),
        pytest.raises(pytest.fail.Exception),
    ):
        results.species_contrasts("a", by="b")


def test_a_null_with_two_peaks_ends_on_the_higher():
    """Either the cages' variance or the slopes' can take up a difference in the last week."""
    rng, (mouse, week) = np.random.default_rng(1), np.divmod(np.arange(144), 6)
    log_rate = 2 + rng.normal(0, 0.5, (12, 20))[mouse // 2] + rng.normal(0, 0.5, (144, 20))
    log_rate += rng.normal(0, 0.2, (24, 20))[mouse] * (week[:, None] - 2.5)
    log_rate[:, 0] += 0.5 * week * (mouse >= 12)
    data = {"mouse": mouse, "cage": mouse // 2, "week": week, "fat": 1 * (mouse >= 12)}
    data["c"] = rng.poisson(np.exp(log_rate))[:, :1]
    fit = PLN.from_formula("c ~ fat * week + (1 | cage) + (1 + week | mouse)", data).fit()._fit
    fits = species_tests.term_fits(fit, Hypothesis("", np.array([[0, 1, 0, 5.0]])))
    peaks = [
        fit_species(fits.null, fits.options, replace(fits.small.params, random=np.array([x])))
        for x in ([2, 0.1, 0, 0.1], [0.1, 0.1, 0, 1])
    ]
    low, high = sorted(peak.loglike.item() for peak in peaks)
    assert high - low > 1
    assert fits.small.loglike.item() == pytest.approx(high, abs=0.01)


@pytest.mark.filterwarnings("ignore::pln_cl.exceptions.PLNWarning")
@pytest.mark.parametrize(("seed", "species"), [(2, 75), (3, 4), (13, 79), (10, 62), (1, 46)])
def test_a_spline_that_plunges_through_the_zeros_has_the_ratios_of_separate_fits(seed, species):
    # Its tail hardly touches the presences, so separation is in doubt and the climb has plateaus.
    rng, spline = np.random.default_rng(seed), f"bs(x, df={5 + seed % 3})"
    x, optima = rng.uniform(0, 10, 30), rng.uniform(1, 9, 150)
    logs = rng.uniform(0, 3, 150) - ((x[:, None] - optima) / rng.uniform(0.5, 2, 150)) ** 2 / 2
    counts = rng.poisson(np.exp(logs + rng.normal(0, 0.8, logs.shape)))
    data = pd.DataFrame({"y": counts[:, species], "x": x, "z": rng.normal(size=30)})
    full, *nulls = (
        PLN.from_formula(f"y ~ {right}", data, block_size=1).fit()
        for right in (f"{spline} + z", "z", spline)
    )
    table = full.species_tests()
    expected = [2 * (full.llf - null.llf) for null in nulls]
    np.testing.assert_allclose(table["statistic"], expected, atol=0.1)
    assert table["df"].tolist() == [5 + seed % 3, 1]
