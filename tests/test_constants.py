"""Each tuned constant buys something. studies/constants.py measures how much."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import table

from pln_cl import PLN
from pln_cl._inference.pairs import graph
from pln_cl._inference.species.shrinkage import shrunk

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.ModelWarning", "ignore:Separation"
)


def alone(counts, x, groups=None, **options):
    model = PLN(counts[:, counts.any(axis=0)], sm.add_constant(x), groups=groups, block_size=1)
    return model.fit(**options)


def rejected(fit):
    return (fit.species_tests("x1")["pvalue"] < 0.05).mean()


def edges(corr, information=400.0):
    pytest.importorskip("sklearn")
    p, pairs = len(corr), np.triu_indices(len(corr), 1)
    information = np.broadcast_to(information, corr.shape)[pairs]
    penalty = graph.default_penalty(information, p)
    return np.triu(graph.partial_correlations(corr[pairs], information, p, penalty), 1) != 0


def test_the_regression_drops_the_edges_that_make_up_for_shrinkage():
    """These correlations are exact, and the lasso alone joins the hub's neighbours."""
    loadings = np.r_[1, np.full(3, 0.9)]
    hub = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    assert np.argwhere(edges(hub)).tolist() == [[0, 1], [0, 2], [0, 3]]


@pytest.mark.parametrize(("corr", "is_edge"), [(0.158, False), (0.175, True)])
def test_a_lone_edge_needs_half_as_much_again_as_the_penalty(corr, is_edge):
    """The penalty is 2.13 standard errors here, or 0.106."""
    matrix = np.eye(30)
    matrix[0, 1] = matrix[1, 0] = corr
    assert edges(matrix).any() == is_edge


def test_chance_gives_few_edges_among_many_species():
    corr = np.corrcoef(np.random.default_rng(0).normal(size=(200, 400)))
    # Of 19,900 pairs, 0.3 should reach the 4.35 standard errors that an edge needs.
    assert edges(corr).sum() <= 3


def test_a_noisy_pair_is_filled_in_from_the_graph():
    """With one round, the ends of this chain look too little alike, and its edges too strong."""
    chain, information = 0.7 ** abs(np.subtract(*np.indices((3, 3)))), np.full(3, 400.0)
    information[1] = 4
    pytest.importorskip("sklearn")
    noisy, sure = (
        graph.partial_correlations(chain[np.triu_indices(3, 1)], x, 3, 0.1)
        for x in (information, np.full(3, 400.0))
    )
    np.testing.assert_allclose(noisy, sure, atol=0.04)


def test_robust_tests_discount_a_plausible_change_of_spread_and_no_more():
    rng, x = np.random.default_rng(0), np.repeat([1.0, 0], [20, 40])[:, None]
    wider = rng.poisson(np.exp(rng.normal(rng.uniform(-2, 1, 3000), np.where(x, 1.5, 0.7))))
    assert rejected(alone(wider, x, cov_type="robust")) < 0.12
    x = np.repeat([1.0, 0], [6, 24])[:, None]
    rare = rng.poisson(np.exp(rng.normal(3 * x - 3, 1, (30, 2000))))
    assert rejected(alone(rare, x, cov_type="robust")) > 0.75


def test_groups_that_do_not_differ_keep_the_level():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(10), 4)
    counts = rng.poisson(np.exp(rng.normal(5, 0.7, (40, 1500))))
    assert 0.03 < rejected(alone(counts, groups % 2, groups)) < 0.065


def test_a_term_that_is_nearly_between_groups_is_capped_too():
    groups = np.repeat(np.arange(8), 6)
    counts = np.random.default_rng(0).poisson(3, (48, 8)) * np.eye(8)[groups]
    x = groups + 2.0 * (np.arange(48) == 20)
    assert rejected(alone(counts, x, groups)) == 0


def test_weak_evidence_of_an_absence_is_not_shrunk_to_a_huge_effect():
    found = shrunk(np.array([np.inf]), np.array([1.0]), np.array([np.inf]), np.array([0.001]))
    assert 1 < found[0] < 5


def test_one_species_does_not_set_its_own_prior():
    """Alone, an estimate of one standard error would choose the narrowest width, and vanish."""
    found = shrunk(np.array([1.0]), np.array([-0.96]), np.array([2.96]), np.array([0.317]))
    assert 0.15 < found[0] < 0.6


def test_a_separated_species_share_is_near_the_truth():
    """The term has 2.25 of a variance of 3.25."""
    rng, x = np.random.default_rng(0), np.repeat([0.0, 1], 15)
    counts = rng.poisson(np.exp(rng.normal(-3 * x[:, None], 1, (30, 300))))
    shares = alone(counts[:, ~counts[x == 1].any(axis=0)], x).variance_partition()
    assert shares["x1"].mean() == pytest.approx(2.25 / 3.25, abs=0.1)


def test_covariates_within_groups_cost_a_permutation_of_groups_nothing():
    rng, groups = np.random.default_rng(0), np.repeat(np.arange(8), 5)
    x = np.column_stack([groups % 2, rng.normal(size=(40, 7))])
    counts = rng.poisson(np.exp(rng.normal(2 + 2 * x[:, :1], 0.3, (40, 5))))
    assert alone(counts, x, groups).permutation_test("x1").pvalue < 0.05


def test_the_sandwich_is_not_inverted_for_many_constraints():
    counts, exog = table(60, 15)
    tests = alone(counts, exog[:, 1], cov_type="sandwich").wald_test_terms().table
    assert tests.loc["x1", "test"] == "sum of Wald"
