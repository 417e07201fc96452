"""The agents against results that are known in closed form."""

import math

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from viro_hpc import InputError, RunError, simulate

STILL = {"p": 0, "q": 0, "D_U": 0, "D_P": 0, "V_0": 0}


def counts(field, axes=2):
    return np.rint(field.values * 0.1**axes).astype(np.int64)


def test_default_start_is_the_papers():
    start = simulate(t_end=0, fields_at=[0]).isel(frame=0, time=0)
    assert start.u.shape == (201, 201)
    assert ((start.u > 0).sum(), start.uninfected, (start.v > 0).sum()) == (2121, 190_890, 81)


@pytest.mark.parametrize(
    ("K", "dt"), [(1e4, 0.02), (1e4, 0.7), (1e4, 2), (1e7, 0.02), (1e13, 0.02)]
)
def test_lysis_alone_gives_binomial_survivors(K, dt):
    given = STILL | {"q": 0.0417, "u_0": 0, "i_0": 1, "R_i": 9, "D_v": 0, "K": K, "dt": dt}
    end = simulate(t_end=14, fields_at=[14], **given).isel(frame=0)
    left = counts(end.i)[np.hypot(*np.meshgrid(end.x, end.y)) < 8.9]
    n, survival = K / 100, (1 - 0.0417 * dt) ** round(14 / dt)
    variance = n * survival * (1 - survival)
    error = math.sqrt(variance / left.size)
    assert abs(left.mean() - n * survival) < 4 * error
    assert left.var() == pytest.approx(variance, rel=4 * math.sqrt(2 / left.size))
    assert abs(left.mean() - n * (1 - 1.01 * 0.0417 * dt) ** round(14 / dt)) > 4 * error


@pytest.mark.parametrize(("geometry", "K"), [("plane", 1e5), ("plane", 1e8), ("line", 1e4)])
def test_a_random_walk_spreads_by_two_d_t(geometry, K):
    given = STILL | {"D_U": 2e-3, "R_u": 0.1, "u_0": 1, "K": K, "geometry": geometry, "L": 5}
    gains, cells = [], 0
    for seed in range(20):
        run = simulate(seed, t_end=50, fields_at=[0, 50], **given)
        second = (run.u * run.x**2).sum(run.u.dims[1:]) / run.u.sum(run.u.dims[1:])
        gains.append(float(second[1] - second[0]))
        cells += float(run.uninfected[0])
    assert np.mean(gains) == pytest.approx(2 * 2e-3 * 50, rel=4.5 * math.sqrt(2 / cells))


@given(
    st.sampled_from(["undirected", "pressure"]),
    st.sampled_from(["plane", "line"]),
    st.sampled_from([0.1, 0.7, 0.8, 1.5, 1.6]),
    st.sampled_from([300, 1e4, 1e6, 1e11]),
    st.integers(0, 2**63 - 1),
)
def test_movement_conserves_cells_between_walls(movement, geometry, L, K, seed):
    given = STILL | {"D_U": 0.02, "D_P": 0.02, "R_u": 0.7, "R_i": 0.2, "i_0": 0.5, "L": L, "K": K}
    run = simulate(seed, movement=movement, geometry=geometry, t_end=5, fields_at=[5], **given)
    for total, field in ((run.uninfected, run.u), (run.infected, run.i)):
        assert (total == total[0]).all() and (field >= 0).all()
        assert counts(field, field.ndim - 1).sum() == total[0]


@pytest.mark.parametrize(("q_v", "tolerance"), [(0.167, 2e-6), (0, 1e-12)])
def test_virus_balances_at_every_step(q_v, tolerance):
    run = simulate(p=0, L=0.8, q_v=q_v, t_end=10, totals_every=0.02)
    lysed = -(run.uninfected + run.infected).diff("time").values
    expected = [float(run.virus[0])]
    for cells in lysed:
        expected.append(expected[-1] * (1 - 0.02 * q_v) + 580 * cells)
    assert lysed.sum() > 1000
    np.testing.assert_allclose(run.virus, expected, rtol=tolerance)


def test_the_virus_cut_off_keeps_its_bound():
    run = simulate(R_u=0, t_end=40, fields_at=[0, 40])
    virus = run.v[0].values
    for _ in range(2000):
        rim = np.pad(virus, 1, mode="edge")
        around = rim[2:, 1:-1] + rim[:-2, 1:-1] + rim[1:-1, 2:] + rim[1:-1, :-2]
        virus = virus + 0.02 * (around - 4 * virus) - 0.02 * 0.167 * virus
    assert (run.v[1] == 0).any()
    np.testing.assert_allclose(run.v[1], virus, rtol=1e-5, atol=1e-13 * 1e4 / 7e-4 / (0.02 * 0.167))


def test_one_cell_is_infected_after_a_geometric_wait():
    given = STILL | {"geometry": "well-mixed", "K": 1, "u_0": 1, "V_0": 30, "q_v": 0, "dt": 1}
    waits = np.array(
        [
            simulate(s, t_end=2000, totals_every=2000, **given).tumour_extinction_time
            for s in range(1500)
        ]
    )
    law = stats.geom(30 * 7e-4)
    assert abs(waits.mean() - law.mean()) < 4 * law.std() / math.sqrt(waits.size)
    assert waits.min() == 1


def test_extinction_time_is_exact_to_the_step():
    run = simulate(3, R_u=0.2, L=1, alpha=3500, V_0=5e7, t_end=30, totals_every=0.02)
    assert run.tumour_extinction_time == run.time[run.uninfected == 0][0]
    assert simulate(R_u=0, t_end=1).tumour_extinction_time == 0
    assert np.isnan(simulate(t_end=1).tumour_extinction_time)


def test_a_run_with_nothing_left_ends_without_taking_its_steps():
    given = {"R_u": 0.2, "L": 1, "alpha": 3500, "V_0": 5e7, "totals_every": 1e6}
    run = simulate(3, t_end=1e9, fields_at=[1e9], **given)  # 5e10 steps would take days
    assert (
        not run[["uninfected", "infected", "virus"]].isel(time=slice(1, None)).to_dataarray().any()
    )
    assert not run.v.any()


def test_probabilities_past_one_are_refused_with_a_step_that_works():
    with pytest.raises(InputError, match=r"sum to 1\.4, past 1. Use dt = 0\.01 "):
        simulate(V_0=1e9, dt=0.02)
    assert simulate(V_0=1e9, t_end=1).infected[-1] > 0
    with pytest.raises(InputError, match=r"virus step unstable. Use dt = 0\.002 "):
        simulate(D_v=1, dt=0.02)


def test_probabilities_that_pass_one_later_fail_the_run():
    with pytest.raises(RunError, match=r"at 2 h .* past 1. Use dt = 0\.002 "):
        simulate(t_end=5, dt=0.02, injection={"time": 2, "density": 3e9})


@pytest.mark.filterwarnings("ignore:overflow")
def test_virus_past_the_range_of_numbers_fails_the_run():
    given = {"dx": 1e-5, "L": 1e-4, "K": 1e12, "D_U": 0, "D_v": 0, "t_end": 1}
    with pytest.raises(RunError, match="past the range of numbers"):
        simulate(injection={"time": 0.5, "dose": 1e30, "radius": 1e-5}, **given)


@pytest.mark.parametrize("engine", ["abm", "pde"])
def test_output_times_and_the_end_do_not_change_the_numbers(engine):
    given = {"engine": engine, "alpha": 3500, "L": 4, "injection": {"time": 7.3, "dose": 1e6}}
    plain = simulate(t_end=60, totals_every=20, fields_at=[60], **given)
    busy = simulate(t_end=71.3, totals_every=0.25, fields_at=[0.37, 7.3, 33.333, 60], **given)
    xr.testing.assert_equal(plain, busy.sel(time=plain.time, frame=plain.frame))
