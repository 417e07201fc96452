"""Full-size ensembles against values from an independent implementation of the paper's method."""

import numpy as np
import pytest
from scipy import stats

from viro_analysis.paper.measures import folding, infected_reach
from viro_hpc import simulate


@pytest.mark.long
@pytest.mark.parametrize(
    ("movement", "share", "quantiles"),
    [("undirected", 0.889, (33, 43, 74)), ("pressure", 0.741, (40, 55, 94))],
)
def test_extinction_agrees_within_sampling_error(movement, share, quantiles):
    given = {"alpha": 3500, "q_v": 0.0833, "R_v": 2.6, "t_end": 200, "L": 5, "movement": movement}
    times = np.array([simulate(seed, **given).tumour_extinction_time for seed in range(1, 201)])
    times = times[np.isfinite(times)]
    assert stats.binomtest(times.size, 200, share).pvalue > 0.001
    for level, hour in zip((0.05, 0.5, 0.95), quantiles, strict=True):  # rounded up to the hour
        low, high = stats.binom.interval(0.999, times.size, level)
        assert (times <= hour).sum() >= low and (times <= hour - 1).sum() <= high


@pytest.mark.parametrize(
    ("movement", "means", "spreads"),
    [
        ("undirected", (585, 12_500, 136_000), (41, 900, 9000)),
        ("pressure", (1162, 18_000, 101_000), (26, 800, 6000)),
    ],
)
def test_oscillating_totals_agree_within_sampling_error(movement, means, spreads):
    runs = [simulate(seed, alpha=3500, movement=movement) for seed in range(1, 5)]
    ours = np.array([run.uninfected.sel(time=[100, 300, 1500]) for run in runs])
    error = np.sqrt(np.square(spreads) / 8 + np.maximum(ours.var(axis=0), np.square(spreads)) / 4)
    assert (abs(ours.mean(axis=0) - means) < 4 * error).all()


def test_chance_confines_an_infection_that_the_continuum_spreads():
    given = {"geometry": "line", "movement": "pressure", "alpha": 3500, "q_v": 1, "D_v": 1e-5}
    given |= {"R_v": 2.6, "fields_at": [1500]}
    agents, limit = (infected_reach(simulate(engine=each, **given)) for each in ("abm", "pde"))
    assert agents < 0.5 and limit > 0.8


def test_chance_roughens_an_infection_front_that_the_continuum_keeps_round():
    given = {"movement": "pressure", "alpha": 3500, "q_v": 1, "D_v": 1e-5, "q": 8.33e-3}
    given |= {"R_v": 2.6, "fields_at": [1500], "geometry": "plane"}
    agents, limit = (folding(simulate(engine=each, **given)) for each in ("abm", "pde"))
    assert limit == 1 and agents > 1.5
