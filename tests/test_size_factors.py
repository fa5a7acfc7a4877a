import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import gmean

from pln_cl import size_factors

COUNTS = pd.DataFrame([[2, 0, 4, 0], [4, 3, 0, 0], [16, 9, 8, 0]], list("xyz"))


def test_by_hand():
    assert size_factors(COUNTS).to_dict() == {"x": 6, "y": 7, "z": 33}
    means = np.array([128, 27, 32]) ** (1 / 3)
    ratios = np.array(
        [gmean([2, 4] / means[[0, 2]]), gmean([4, 3] / means[:2]), np.median([16, 9, 8] / means)]
    )
    np.testing.assert_allclose(size_factors(COUNTS, "median_ratio"), ratios / gmean(ratios))
    pairwise = gmean(
        [[1, 1 / 2, (1 / 8 + 1 / 2) / 2], [2, 1, (1 / 4 + 1 / 3) / 2], [5, 3.5, 1]], axis=1
    )
    np.testing.assert_allclose(size_factors(COUNTS, "gmpr"), pairwise / gmean(pairwise))


@pytest.mark.parametrize("method", ["median_ratio", "gmpr"])
def test_depth_is_recovered_despite_zeros_and_a_bloom(method):
    rng = np.random.default_rng(0)
    depth = rng.lognormal(0, 0.7, 30)
    counts = rng.poisson(np.outer(depth, rng.lognormal(4, 0.5, 60))) * (rng.random((30, 60)) < 0.6)
    counts[:5, 0] = 10**6
    np.testing.assert_allclose(size_factors(counts, method), depth / gmean(depth), rtol=0.3)


def test_sites_that_have_no_depth():
    with pytest.raises(ValueError, match="'x' have no counts"):
        size_factors(COUNTS.mul([0, 1, 1], axis=0))
    with pytest.raises(ValueError, match="shares no species"):
        size_factors([[1, 0], [2, 0], [0, 3]], "gmpr")
    with pytest.raises(ValueError, match="missing"):
        size_factors([[1, np.nan], [2, 3]])


@pytest.mark.parametrize("method", ["total", "median_ratio", "gmpr"])
def test_a_sparse_table_is_never_filled_in(method):
    counts = np.random.default_rng(0).poisson(2, (6, 20))
    rows, columns = np.nonzero(counts)
    wide = sparse.coo_array((counts[rows, columns], (rows, 10**5 * columns)), (6, 2 * 10**6))
    tracemalloc.start()
    found, peak = size_factors(wide, method), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, size_factors(counts, method))
    assert peak < 8 * 6 * 2 * 10**6
