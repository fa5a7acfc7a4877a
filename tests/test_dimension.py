"""The effective dimension, against what is known for Gaussian data and against noise."""

import numpy as np
import pytest
from helpers import table

from pln_cl import PLN, load, select_terms
from pln_cl._inference.covariance import godambe
from pln_cl.exceptions import CovarianceWarning


def large_counts(rng, n, p):
    """Return counts whose logs are Gaussian, for all purposes."""
    return rng.poisson(np.exp(8 + rng.normal(size=(n, p)) + rng.normal(0, 0.5, (n, 1))))


def test_with_large_counts_it_is_the_weighted_number_of_the_blocks_parameters():
    rng = np.random.default_rng(0)
    exog = np.column_stack([np.ones(1000), rng.normal(size=1000)])
    blocks, weights = [(0, 1, 2), (0, 1, 3), (2, 3)], [1, 0.5, 2]
    results = PLN(large_counts(rng, 1000, 4), exog, blocks=blocks, block_weights=weights).fit()
    assert results.effective_dim == pytest.approx(12 + 0.5 * 12 + 2 * 7, rel=0.05)


def test_with_few_sites_a_column_costs_what_noise_gains():
    """For Gaussian data each block's ratio is -n log of Wilks' lambda, which is a beta variable."""
    rng, n, d, k = np.random.default_rng(0), 30, 4, 5
    counts, exog = large_counts(rng, n, 9), np.c_[np.ones(n), rng.normal(size=(n, d - 1))]
    small, large = (PLN(counts, exog[:, :j], block_size=k).fit() for j in (d - 1, d))
    wilks = rng.beta((n - d - k + 1) / 2, k / 2, 100_000)
    gain = len(large.model.blocks) * -n * np.log(wilks).mean()
    assert gain < large.effective_dim - small.effective_dim < 1.25 * gain
    with pytest.warns(CovarianceWarning, match="unreliable"):
        papers = [fit.get_robustcov_results("sandwich").effective_dim for fit in (small, large)]
    assert papers[1] - papers[0] < 0.6 * gain


@pytest.mark.parametrize("n_columns", [2, 12])
def test_models_share_their_draws_and_the_errors_reuse_them(n_columns, monkeypatch):
    calls, simulate = [], godambe.simulate_sites

    def counted(problem, theta, n_kept, seed, n_threads):
        calls.append((n_kept, seed))
        return simulate(problem, theta, n_kept, seed, n_threads)

    monkeypatch.setattr(godambe, "simulate_sites", counted)
    rng = np.random.default_rng(0)
    counts, exog = large_counts(rng, 60, 30), np.c_[np.ones(60), rng.normal(size=(60, 11))]
    PLN(counts, exog[:, :1], exposure=1, block_size=5).fit().summary()
    assert len(calls) == 1
    other = PLN(counts, exog[:, :n_columns], exposure=1, block_size=5).fit(seed=n_columns % 3)
    assert other.effective_dim > 0
    assert calls[1:] == calls[:1]


def test_only_the_sandwich_changes_it():
    results = PLN(*table(60, 4), block_size=2).fit()
    robust = results.get_robustcov_results("robust")
    assert robust.effective_dim == results.effective_dim
    assert results.get_robustcov_results("model", n_tables=9).effective_dim == robust.effective_dim


def test_a_saved_value_is_kept_but_not_passed_on(tmp_path):
    results = PLN(*table(60, 4), block_size=2).fit()
    paper = results.get_robustcov_results("sandwich").effective_dim
    default = results.get_robustcov_results("model").effective_dim
    object.__setattr__(results._fit, "known_dim", 12.5)  # as if an earlier release had written it
    results.save(tmp_path / "fit.pln")
    loaded = load(tmp_path / "fit.pln")
    assert loaded.get_robustcov_results("sandwich").effective_dim == pytest.approx(paper)
    assert loaded.get_robustcov_results("model").effective_dim == pytest.approx(default)
    assert loaded.effective_dim == 12.5


def test_select_terms_takes_the_papers_estimator(data):
    found = select_terms("a:c ~ depth + noise", data, block_size=2, cov_type="sandwich")
    fit = PLN.from_formula(found.best.model.formula, data, block_size=2).fit(cov_type="sandwich")
    default = fit.get_robustcov_results("model").effective_dim
    assert abs(default - fit.effective_dim) > 0.5
    assert found.best.cov_type == "sandwich"
    assert found.table.effective_dim[0] == pytest.approx(fit.effective_dim, abs=0.05)
    assert found.best.get_robustcov_results("model").effective_dim == pytest.approx(
        default, abs=0.05
    )
    with pytest.raises(ValueError, match="does not support a random intercept"):
        select_terms("a:c ~ depth + (1 | soil)", data, cov_type="sandwich")


def test_with_few_sites_the_ratio_test_is_scaled_by_the_dimension():
    rng = np.random.default_rng(0)
    counts, exog = large_counts(rng, 30, 9), np.c_[np.ones(30), rng.normal(size=(30, 3))]
    small, large = (PLN(counts, exog[:, :j], block_size=5).fit() for j in (3, 4))
    statistic, _, df = large.compare_lr_test(small)
    cost = large.effective_dim - small.effective_dim
    assert statistic / df == pytest.approx(2 * (large.llf - small.llf) / cost)
