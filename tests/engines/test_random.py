import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from viro_hpc.engines import elementary, random
from viro_hpc.engines.lanes import store

LEVEL = 1e-4  # each test fails a correct sampler with this probability, on its fixed seed


@numba.njit
def lanes_of(state, count, exponential):
    out = np.empty(16 * count)
    for row in range(count):
        store(out, 16 * row, random.exponentials(state) if exponential else random.uniforms(state))
    return out.reshape(count, 16)


@numba.njit
def binomials(state, n, p, count):
    return np.array([random.binomial(state, n, p) for _ in range(count)])


def test_each_lane_is_numpys_sfc64():
    state = random.seeded(7)
    start, drawn = state[:64].reshape(4, 16).copy(), lanes_of(state, 50, False)
    for lane in range(16):
        reference = np.random.SFC64()
        reference.state = reference.state | {"state": {"state": start[:, lane].copy()}}
        assert (drawn[:, lane] == (reference.random_raw(50) >> 12) / 2.0**52).all()


def test_exponentials_are_logarithms_of_the_uniforms():
    uniform, drawn = (lanes_of(random.seeded(3), 20_000, kind) for kind in (False, True))
    np.testing.assert_allclose(drawn, -np.log1p(-uniform), rtol=2e-15)


def test_first_draws_of_neighbouring_seeds_and_lanes_are_unrelated():
    first = np.array([lanes_of(random.seeded(seed), 1, False)[0] for seed in range(4000)])
    assert stats.kstest(first.ravel(), "uniform").pvalue > LEVEL
    correlations = np.corrcoef(np.hstack([first[1:], first[:-1]]).T) - np.eye(32)
    assert np.abs(correlations).max() < 5 / math.sqrt(4000)


def fit(sample, n, p):
    edges = np.unique(stats.binom.ppf(np.linspace(0.001, 0.999, 40), n, p))
    edges = edges[edges < n]
    expected = np.diff(stats.binom.cdf(edges, n, p), prepend=0, append=1) * sample.size
    seen = np.bincount(np.searchsorted(edges, sample), minlength=expected.size)
    return stats.chisquare(seen, expected).pvalue


@pytest.mark.parametrize(
    ("n", "p"),
    [(1, 0.3), (20, 0.49), (21, 0.5), (100, 0.002), (50, 0.97), (10**4, 0.0011), (10**12, 1e-3)],
)
def test_binomials_follow_their_law_and_not_a_near_one(n, p):
    sample = binomials(random.seeded(n), n, p, 400_000)
    assert fit(sample, n, p) > LEVEL
    assert fit(sample, n, p + 0.02 * math.sqrt(p * (1 - p) / n)) < LEVEL


def test_certain_and_impossible_trials():
    state = random.seeded(1)
    assert [binomials(state, n, p, 1)[0] for n, p in ((9, 0.0), (9, 1.0), (0, 0.5))] == [0, 9, 0]


@given(st.floats(1e-300, 1e300), st.floats(-0.99, 10), st.floats(-690, 690))
def test_elementary_functions_match_the_systems(positive, small, power):
    assert elementary.log(positive) == pytest.approx(math.log(positive), rel=1e-15, abs=1e-300)
    assert elementary.log1p(small) == pytest.approx(math.log1p(small), rel=1e-15, abs=1e-300)
    assert elementary.exp(power) == pytest.approx(math.exp(power), rel=1e-15)
