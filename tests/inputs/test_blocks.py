"""Covering designs, blocks given by hand, and the size limits."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pln_cl import PLN, covering_design
from pln_cl._estimation.covering import cover_pairs

MOST = {10: (17, 6, 3), 30: (153, 52, 28), 50: (425, 145, 76)}


def assert_covers(blocks, p, k):
    assert blocks.shape[1] == min(k, p)
    assert all(len(set(block)) == len(block) for block in blocks.tolist())
    pairs = {pair for block in blocks.tolist() for pair in combinations(sorted(block), 2)}
    assert pairs == set(combinations(range(p), 2))


@pytest.mark.parametrize(
    ("p", "k", "most"), [(p, k, c) for p in MOST for k, c in zip((3, 5, 7), MOST[p], strict=True)]
)
def test_designs_are_small(p, k, most):
    assert len(covering_design(p, k)) <= most
    assert_covers(covering_design(p, k), p, k)


@given(st.integers(1, 70), st.integers(2, 12))
def test_every_pair_is_covered(p, k):
    assert_covers(covering_design(p, k), p, k)


def test_a_large_design_is_near_the_lower_bound():
    blocks = covering_design(500, 5)
    assert_covers(blocks, 500, 5)
    assert len(blocks) < 1.06 * 500 * 499 / 20


def test_designs_are_deterministic_and_the_callers_own():
    first = covering_design(23, 4)
    covering_design(23, 4)[:] = 0
    np.testing.assert_array_equal(covering_design(23, 4), first)
    cover_pairs.cache_clear()
    np.testing.assert_array_equal(covering_design(23, 4), first)


def test_blocks_by_name_or_position(data, fitted):
    assert (
        PLN.from_formula("a:e ~ 1", data, blocks=fitted.model.blocks).blocks == fitted.model.blocks
    )
    assert PLN.from_formula("a:c ~ 1", data, blocks=[[1, 0], [0, 1, 2]]).blocks == [
        ("a", "b"),
        ("a", "b", "c"),
    ]
    assert PLN.from_formula("a:c ~ 1", data, block_size=9).blocks == [("a", "b", "c")]


def test_scaling_all_weights_changes_no_estimate(data):
    one, ten = (
        PLN.from_formula("a:c ~ depth", data, block_size=2, block_weights=[w] * 3).fit()
        for w in (1, 10)
    )
    np.testing.assert_allclose(one.params, ten.params, atol=1e-4)
    np.testing.assert_allclose(one.bse, ten.bse, rtol=1e-3)
    assert ten.llf == pytest.approx(10 * one.llf)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": [["a", "b"], ["b", "c"]]}, r"miss the pairs \('a', 'c'\)"),
        ({"blocks": [["a", "b", "cc"]]}, "'cc'.*Did you mean 'c'"),
        ({"blocks": [[0, 1, 2, -1]]}, "-1"),
        ({"blocks": [["a", "b", "c", "a"]]}, "repeats"),
        ({"blocks": ["a", "b"]}, "list of blocks"),
        ({"blocks": [[0, 1, 2]], "block_size": 2}, "not both"),
        ({"block_size": 0}, "at least 1"),
        ({"block_size": "big"}, "'full'"),
        ({"block_size": 2, "block_weights": [1, 1]}, "3 blocks"),
        ({"block_size": 2, "block_weights": [1, 0, 1]}, r"block_weights\[1\]"),
    ],
)
def test_bad_blocks(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PLN.from_formula("a:c ~ depth", data, **options)


def test_too_large_a_table_is_refused_with_its_cost(monkeypatch):
    with pytest.raises(ValueError, match=r"20,000 species.*hours.*GB.*fewer species"):
        PLN(np.ones((10, 20_000)), block_size=5)
    with pytest.raises(ValueError, match="smaller block_size"):
        PLN(np.ones((10, 200)), block_size="full")
    monkeypatch.setattr("pln_cl._utils.memory.free_memory", lambda: 6e8)
    with pytest.raises(ValueError, match=r"0\.6 GB is free"):
        PLN(np.full((100, 600), 2))
