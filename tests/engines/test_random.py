import math

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from viro_hpc.engines import elementary, random
from viro_hpc.engines.abm import original
from viro_hpc.engines.lanes import F64, lanes
from viro_hpc.engines.staging import loop, staged

LEVEL = 1e-4  # each test fails a correct sampler with this probability, on its fixed seed


def sampler(draw):
    """A function that gives rows of sixteen numbers, from a generator and two sets of lanes."""

    @staged()
    def fill(state, given, out):
        for row in loop(0, out.shape[0]):
            out[row].store(0, lanes(draw(state, given[0].load(0), given[1].load(0)), F64))

    kernel = numba.njit(lambda state, given, out: fill(state, given, out))

    def sample(state, rows, first=0.0, second=0.0):
        kernel(
            state,
            np.array([[first], [second]]).reshape(2, -1) * np.ones(16),
            out := np.empty((rows, 16)),
        )
        return out

    return sample


uniforms = sampler(lambda state, *_: random.uniforms(state))
exponentials = sampler(lambda state, *_: random.exponentials(state))
in_lanes = sampler(random.binomials)
poissons = sampler(lambda state, mean, _: random.poissons(state, mean))


def seeded(seed):
    return random.seeded(seed)[0]


@numba.njit
def one_by_one(state, rows, n, p):
    return np.array([original.binomial(state, n, p) for _ in range(16 * rows)])


def test_each_lane_is_numpys_sfc64():
    state = seeded(7)
    start, drawn = state[:64].reshape(4, 16).copy(), uniforms(state, 50)
    for lane in range(16):
        reference = np.random.SFC64()
        reference.state = reference.state | {"state": {"state": start[:, lane].copy()}}
        assert (drawn[:, lane] == (reference.random_raw(50) >> 12) / 2.0**52).all()


def test_exponentials_are_logarithms_of_the_uniforms():
    uniform, drawn = (draw(seeded(3), 20_000) for draw in (uniforms, exponentials))
    np.testing.assert_allclose(drawn, -np.log1p(-uniform), rtol=2e-15)


def test_first_draws_of_neighbouring_seeds_and_lanes_are_unrelated():
    first = np.array([uniforms(seeded(seed), 1)[0] for seed in range(4000)])
    assert stats.kstest(first.ravel(), "uniform").pvalue > LEVEL
    correlations = np.corrcoef(np.hstack([first[1:], first[:-1]]).T) - np.eye(32)
    assert np.abs(correlations).max() < 5 / math.sqrt(4000)


def fit(sample, law):
    edges = np.unique(law.ppf(np.linspace(0.001, 0.999, 40)))
    edges = edges[edges < law.support()[1]]
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * sample.size
    seen = np.bincount(np.searchsorted(edges, sample.ravel()), minlength=expected.size)
    return stats.chisquare(seen, expected).pvalue


LAWS = [(1, 0.3), (20, 0.49), (21, 0.5), (100, 0.002), (50, 0.97), (10**4, 0.0011), (300, 0.3)]
LAWS += [(250, 0.45), (10**12, 1e-3)]


@pytest.mark.parametrize("draw", [one_by_one, in_lanes])
@pytest.mark.parametrize(("n", "p"), LAWS)
def test_binomials_follow_their_law_and_not_a_near_one(draw, n, p):
    sample = draw(seeded(n), 25_000, n, p)
    assert fit(sample, stats.binom(n, p)) > LEVEL
    assert fit(sample, stats.binom(n, p + 0.02 * math.sqrt(p * (1 - p) / n))) < LEVEL


def test_each_lane_keeps_its_own_law_whatever_the_others_are():
    laws = (LAWS * 2)[:16]
    sample = in_lanes(seeded(5), 100_000, *np.transpose(laws))
    assert min(fit(own, stats.binom(*law)) for own, law in zip(sample.T, laws, strict=True)) > LEVEL
    assert np.abs(np.corrcoef(sample.T) - np.eye(16)).max() < 5 / math.sqrt(100_000)


@pytest.mark.parametrize("mean", [0.01, 3, 60, 500, 1e7])
def test_poisson_numbers_follow_their_law_and_not_a_near_one(mean):
    sample = poissons(seeded(2), 25_000, mean)
    assert fit(sample, stats.poisson(mean)) > LEVEL
    assert fit(sample, stats.poisson(mean + 0.02 * math.sqrt(mean))) < LEVEL


@pytest.mark.parametrize("draw", [one_by_one, in_lanes])
def test_certain_and_impossible_trials(draw):
    cases = (9, 0.0), (9, 1.0), (0, 0.5)
    assert [set(draw(seeded(1), 2, n, p).ravel()) for n, p in cases] == [{0}, {9}, {0}]


@given(st.floats(1e-300, 1e300), st.floats(-0.99, 10), st.floats(-690, 690))
def test_elementary_functions_match_the_systems(positive, small, power):
    assert elementary.log(positive) == pytest.approx(math.log(positive), rel=1e-15, abs=1e-300)
    assert elementary.log1p(small) == pytest.approx(math.log1p(small), rel=1e-15, abs=1e-300)
    assert elementary.exp(power) == pytest.approx(math.exp(power), rel=1e-15)
