"""The sparse linear mixed model against dense matrices, for random structures of terms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.spatial.distance import cdist

from pln_cl import _kernel
from pln_cl._estimation.mixed import likelihood, newton
from pln_cl._estimation.mixed.fields import Field
from pln_cl._estimation.mixed.terms import RandomTerm, RandomTerms
from pln_cl._estimation.parameters import SpeciesParams

N, M = 36, 11
KINDS = ("coarse", "nested", "crossed", "slopes", "apart", "time", "space")


def term_of(kind, rng):
    """Return a term, and its levels' correlation between the sites."""
    sites, ones = np.arange(N), np.ones((N, 1))
    if kind in ("time", "space"):
        positions = rng.random((N, 2)).round(1) if kind == "space" else rng.random((N, 1))
        series = sites // 12 if kind == "time" else 0 * sites
        field, places = Field.of(positions, series)
        corr = np.exp(-cdist(positions, positions) / field.range) * (series[:, None] == series)
        return RandomTerm(places, ones, field=field), corr
    levels = {"coarse": sites // 12, "crossed": rng.permutation(N) % 5}.get(kind, sites // 4)
    design = np.c_[ones, rng.normal(size=(N, 2))] if kind in ("slopes", "apart") else ones
    return RandomTerm(levels, design, kind != "apart"), levels[:, None] == levels


def terms_of(kinds, rng):
    """Return the terms, and the sites' dense covariance for a unit of each component."""
    terms, correlations = zip(*(term_of(kind, rng) for kind in kinds), strict=True)
    random = RandomTerms(terms)
    units = [
        random.design @ unit @ random.design.T * correlations[term]
        for unit, term in zip(random.units_of_entries, random.entry_terms, strict=True)
    ]
    return random, np.array([np.eye(N), *units])


@pytest.mark.parametrize("build", _kernel.available_builds(), ids=lambda build: build.N_LANES)
@given(kinds=st.lists(st.sampled_from(KINDS), min_size=1, max_size=3), seed=st.integers(0, 99))
def test_huge_counts_are_a_linear_mixed_model(build, kinds, seed):
    rng = np.random.default_rng(seed)
    random, units = terms_of(kinds, rng)
    roots = random.matrices(rng.normal(0, 0.3, (M, random.size)))
    roots[0] = 0  # variances of zero still have scores
    design, seen = np.c_[np.ones(N), rng.normal(size=N)], rng.random((M, N)) > 0.1
    params = SpeciesParams(
        np.tile([16.0, 0], (M, 1)), np.full(M, 0.4), random.values(roots @ roots)
    )
    counts = np.rint(np.exp(16 + rng.normal(size=(M, N)))) * seen
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(likelihood, "Mixed", build.Mixed)
        mixed = likelihood.MixedLikelihood(random)
    offset, stand_ins = np.where(seen, 0, -np.inf), likelihood.no_stand_ins(counts)
    found = mixed.slopes(counts, offset, design, params, stand_ins)

    for j in (0, 1, M - 1):
        K, X = units[:, seen[j]][:, :, seen[j]], design[seen[j]]
        V, r = np.tensordot(params.components[j], K, 1), np.log(counts[j, seen[j]]) - 16
        P = np.linalg.inv(V)
        saturated = -np.log(counts[j, seen[j]] / (2 * np.pi)).sum() / 2
        expected = stats.multivariate_normal.logpdf(r, cov=V) + saturated
        assert found.loglike[j] == pytest.approx(expected, abs=1e-3)
        score = np.r_[X.T @ P @ r, (K @ P @ r @ P @ r - np.einsum("kab,ba->k", K, P)) / 2]
        np.testing.assert_allclose(found.score[j], score, rtol=1e-3, atol=1e-3)
        fisher = np.einsum("kab,lba->kl", P @ K, P @ K) / 2
        np.testing.assert_allclose(found.expected[j], fisher, atol=1e-3 * fisher.max())
        pulled = np.vstack([X.T, K @ P @ r])
        information = pulled @ P @ pulled.T
        information[2:, 2:] -= fisher
        np.testing.assert_allclose(found.information[j], information, atol=2e-3 * information.max())


def test_nested_terms_cost_in_proportion_to_the_sites():
    def work(n):
        sites, ones = np.random.default_rng(0).permutation(n), np.ones((n, 1))
        field, places = Field.of(sites[:, None] % 10 * 1.0, sites // 10)
        slopes = RandomTerm(sites // 10, np.c_[ones, sites % 10])
        terms = RandomTerm(places, ones, field=field), RandomTerm(sites // 40, ones), slopes
        return RandomTerms(terms).envelope.work

    assert work(4000) == 10 * work(400)


def climbing(kinds, build=None):
    """Return a function that makes climbers for huge counts with gaps, and all that it uses."""
    rng = np.random.default_rng(len(kinds[0]))
    (random, units), design = terms_of(kinds, rng), np.c_[np.ones(N), rng.normal(size=(N, 2))]
    components = np.r_[0.3, 0.4 * random.is_variance]
    root = np.linalg.cholesky(np.tensordot(components, units, 1))
    offset = np.where(rng.random((M, N)) > 0.1, 18.0, -np.inf)
    counts = np.rint(np.exp(offset + rng.normal(size=(M, N)) @ root.T))

    def climber(species):
        with pytest.MonkeyPatch.context() as patch:
            if build:
                patch.setattr(likelihood, "Mixed", build.Mixed)
                patch.setattr(newton, "MixedClimber", build.MixedClimber)
            return newton.MixedSpecies(counts[species], offset[species], design, random)

    start = np.tile(np.r_[0, 0, 0, components], (M, 1))
    return climber, start, counts, design, random, units


@pytest.mark.parametrize("build", _kernel.available_builds(), ids=lambda build: build.N_LANES)
@pytest.mark.parametrize("kinds", [["nested", "crossed"], ["slopes"], ["time"]], ids=" ".join)
def test_the_climber_finds_a_dense_optimisers_maximum_and_bounds(build, kinds):
    climber, start, counts, design, random, units = climbing(kinds, build)
    found = climber(slice(None)).maximise(start, 1e-3, 200)
    top = found[:, -3]
    bounds = climber(slice(None)).profile(found[:, :-3], np.c_[top - 2, top - 2], top)
    assert (found[:, -2] < 1e-3).all()

    def highest(j, slope=None):
        seen = counts[j] > 0
        y, X, K = np.log(counts[j, seen]) - 18, design[seen], units[:, seen][:, :, seen]
        y, X = (y, X) if slope is None else (y - slope * X[:, -1], X[:, :-1])

        def loss(x):
            root = random.matrices(x[None, 1:])
            V = np.tensordot(np.r_[x[0] ** 2 + 1e-7, random.values(root @ root)[0]], K, 1)
            P = np.linalg.inv(V)
            r = y - X @ np.linalg.solve(X.T @ P @ X, X.T @ P @ y)
            return (r @ P @ r + np.linalg.slogdet(V)[1] + np.log(counts[j, seen]).sum()) / 2

        return -optimize.minimize(loss, np.sqrt(start[0, 3:])).fun

    for j in (0, M - 1):  # the last waits for a lane
        assert top[j] == pytest.approx(highest(j), abs=1e-3)
        for bound in bounds[j]:
            assert highest(j, bound) == pytest.approx(top[j] - 2, abs=0.02)
    assert ((bounds[:, 0] < found[:, 2]) & (found[:, 2] < bounds[:, 1])).all()


def test_a_climb_does_not_depend_on_the_other_lanes():
    climber, start, *_ = climbing(["slopes"])
    start[3, :4] = 30  # its lane takes far longer
    together = climber(slice(None)).maximise(start, 1e-3, 200)
    for j in (0, 4, M - 1):
        alone = climber([j]).maximise(start[[j]], 1e-3, 200)
        np.testing.assert_allclose(alone[0], together[j], rtol=1e-5, atol=1e-7)


def test_a_long_climb_can_be_stopped(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(newton, "stop_if_abandoned", interrupt)
    climber, start, *_ = climbing(["slopes"])
    species = np.tile(np.arange(M), 3000)  # several seconds of work
    with pytest.raises(KeyboardInterrupt):
        climber(species).maximise(start[species], 1e-3, 200)
