"""Three dimensions: exact results, reference values, and threads."""

import math

import numpy as np
import pytest
import xarray as xr

import viro_analysis as analysis
from tests.models import random_model
from viro_hpc import InputError, simulate
from viro_hpc.api import load
from viro_hpc.engines.simulation import Simulation

STILL = {"geometry": "space", "p": 0, "q": 0, "D_U": 0, "V_0": 0}
SMALL = {"geometry": "space", "L": 1.2, "R_u": 0.6, "R_v": 0.3, "alpha": 3500, "t_end": 6}


@pytest.mark.parametrize(
    ("movement", "alpha", "expected"),
    [
        ("undirected", 580, [5.148624e7, 8.053316e7, 8.614979e8]),
        ("undirected", 3500, [3.584201e5, 8.989188e6, 1.707115e8]),
        ("pressure", 580, [6.386340e7, 1.082395e8, 1.014615e9]),
        ("pressure", 3500, [7.48173e5, 1.314441e7, 8.009475e7]),
    ],
)
def test_spherical_totals_match_an_independent_solution(movement, alpha, expected):
    run = simulate(engine="pde", geometry="spherical", movement=movement, alpha=alpha)
    totals = run.uninfected.sel(time=[0, 100, 300, 1500])
    np.testing.assert_allclose(totals, [6.625996e7, *expected], rtol=0.002)


def test_a_cut_shell_is_filled_by_its_share():
    start = simulate(engine="pde", geometry="spherical", R_u=0.437, t_end=0).uninfected
    assert start == pytest.approx(0.9e6 * 4 / 3 * math.pi * 0.437**3)


def test_the_continuum_in_space_approaches_the_spherical_solution():
    given = {"engine": "pde", "L": 1, "R_u": 0.6, "R_v": 0.4, "V_0": 3e8, "t_end": 40, "D_v": 2e-3}

    def gap(dx):
        space, sphere = (simulate(geometry=each, dx=dx, **given) for each in ("space", "spherical"))
        return float(abs(space.uninfected / sphere.uninfected - 1).max())

    assert gap(0.025) < min(0.01, gap(0.2) / 4)


def test_lysis_alone_gives_binomial_survivors():
    given = STILL | {"q": 0.05, "u_0": 0, "i_0": 1, "R_i": 9, "D_v": 0, "L": 1.5}
    left = np.rint(simulate(t_end=14, fields_at=[14], **given).i.values / 1000)
    survival = (1 - 0.05 * 0.02) ** 700
    variance = 1000 * survival * (1 - survival)
    assert left.mean() == pytest.approx(1000 * survival, abs=4 * math.sqrt(variance / left.size))
    assert left.var() == pytest.approx(variance, rel=4 * math.sqrt(2 / left.size))


@pytest.mark.parametrize("K", [1e7, 1e9])
def test_a_random_walk_spreads_by_two_d_t_along_each_axis(K):
    given = STILL | {"D_U": 2e-3, "R_u": 0.1, "u_0": 1, "K": K, "L": 2}
    run = simulate(t_end=25, fields_at=[0, 25], **given)
    for name in "xyz":
        second = (run.u * run[name] ** 2).sum(["x", "y", "z"]) / run.u.sum(["x", "y", "z"])
        error = 4.5 * math.sqrt(3 / float(run.uninfected[0]))
        assert second[1] - second[0] == pytest.approx(2 * 2e-3 * 25, rel=error)
    assert (run.uninfected == run.uninfected[0]).all()


def test_agents_approach_the_continuum_and_profiles_are_of_shells():
    given = SMALL | {"K": 1e9, "V_0": 3e11, "t_end": 20, "fields_at": [0, 20]}
    agents, limit = (simulate(engine=engine, **given) for engine in ("abm", "pde"))
    assert abs(agents.u - limit.u)[1].sum() < 0.01 * limit.u[1].sum()
    assert analysis.front_position(agents)[0] == pytest.approx(0.6, abs=0.1)
    assert (analysis.section(agents, z=0.5).u[0] > 0).sum() == 7


@pytest.mark.parametrize(
    "given",
    [{}, {"engine": "pde"}, {"rules": random_model(3), "K": 3e4, "V_0": 1e7, "L": 0.6, "t_end": 1}],
)
def test_threads_and_checkpoints_do_not_change_the_bits(given):
    given = SMALL | {"injection": {"time": 0.5, "dose": 1e5, "centre": [0, 0.2, 0.6]}} | given
    one, *others = (simulate(threads=n, fields_every=0.5, **given) for n in (1, 2, 5))
    for other in others:
        xr.testing.assert_equal(one, other)
    settings = load({}, given).experiments[0].first
    first, second = Simulation(settings, 1, 2), Simulation(settings, 1, 3)
    while not len(first.advance(np.array([0.75]), 7)):
        pass
    second.restore(first.state())
    while not len(totals := second.advance(np.array([settings.t_end]), 7)):
        pass
    assert totals[0].tolist() == [one[name][-1] for name in settings.model.totals]


def test_an_ellipsoid_has_its_volume_and_its_place():
    shape = {"radius_x": 1.5, "radius_y": 0.8, "radius_z": 0.5, "angle": 90, "centre": [0, 0, 1]}
    run = simulate(geometry="space", L=2, dx=0.05, t_end=0, fields_at=[0], shape=shape)
    inside = run.u[0] > 0
    assert inside.sum() * 0.05**3 == pytest.approx(4 / 3 * math.pi * 1.5 * 0.8 * 0.5, rel=0.01)
    assert inside.sel(x=0, y=1.4, z=1) and not inside.sel(x=1.4, y=0, z=1)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"geometry": "spherical"}, 'needs engine = "pde".*"space"'),
        ({"geometry": "space", "shape": {"radius_x": 1, "radius_y": 2}}, "flat.*radius_z"),
        ({"geometry": "space", "shape": {"mask": np.eye(3), "pixel_size": 1}}, "flat.*stack"),
        ({"shape": {"radius": 1, "radius_z": 2}}, 'ellipsoid. Use geometry = "space"'),
        ({"shape": {"mask": np.ones((2, 2, 2))}}, "needs voxel_size"),
        ({"injection": {"dose": 1, "centre": [0, 0, 1]}}, "has a z"),
        ({"geometry": "space", "draws": "original"}, "outside space"),
        ({"t_end": 0, "threads": 0}, "threads must be a whole number"),
    ],
)
def test_what_does_not_suit_the_dimension_is_refused(given, reason):
    with pytest.raises(InputError, match=reason):
        simulate(**given)
