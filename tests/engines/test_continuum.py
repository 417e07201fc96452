import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import viro_analysis as analysis
import viro_hpc
from viro_hpc import InputError, RunError

EXTINCTION = {"alpha": 3500, "q_v": 0.0833, "R_v": 2.6, "t_end": 200}
TOTALS = ["uninfected", "infected", "virus"]


def solve(**given):
    return viro_hpc.simulate(engine="pde", **given)


@pytest.mark.parametrize(
    ("movement", "expected"),
    [("undirected", [579, 13_081, 166_260]), ("pressure", [1155, 18_216, 86_660])],
)
def test_totals_match_an_independent_solution(movement, expected):
    totals = solve(alpha=3500, movement=movement).uninfected.sel(time=[100, 300, 1500])
    np.testing.assert_allclose(totals, expected, rtol=0.001)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, (0.809, 0.596)),
        ({"dx": 0.02}, (0.851, 0.722)),
        ({"dx": 0.005, "L": 5}, (0.852, 0.749)),
        ({"alpha": 2500}, (0.185, 0.008)),
        ({"alpha": 5000}, (0.983, 0.979)),
    ],
)
def test_poissonian_tcp_matches_an_independent_solution(given, expected):
    runs = (solve(**EXTINCTION | given, movement=kind) for kind in ("undirected", "pressure"))
    np.testing.assert_allclose(
        [analysis.peak_control(run).tcp for run in runs], expected, atol=0.002
    )


@pytest.mark.parametrize("virus", ["explicit", "quasi-steady"])
def test_well_mixed_is_the_ode(virus):
    def slope(time, state):
        u, i, v = state
        infection = 7e-8 * u * (v if virus == "explicit" else 2500 * 0.0417 / 0.167 * i)
        growth = 0.0187 * u * (1 - (u + i) / 1e4)
        return [growth - infection, infection - 0.0417 * i, 2500 * 0.0417 * i - 0.167 * v]

    run = solve(geometry="well-mixed", virus=virus, alpha=2500, totals_every=2.5)
    start = [9000, 0, 2670**2] if virus == "explicit" else [9000, 1000, 0]
    exact = solve_ivp(slope, (0, 1500), start, "DOP853", run.time, rtol=1e-11, atol=1e-14).y
    np.testing.assert_allclose([run.uninfected, run.infected], exact[:2], rtol=0.002)


@given(
    st.fixed_dictionaries(
        {
            "movement": st.sampled_from(["undirected", "pressure"]),
            "virus": st.sampled_from(["explicit", "quasi-steady"]),
            "geometry": st.sampled_from(["radial", "line", "well-mixed"]),
            "alpha": st.floats(100, 10_000),
            "q_v": st.floats(0.05, 5),
            "q": st.floats(0.008, 0.2),
            "D_v": st.sampled_from([1e-5, 1e-3, 1e-2, 0.05]),
            "R_v": st.sampled_from([0.5, 2.6]),
        }
    )
)
def test_the_automatic_step_is_within_half_a_percent_of_the_limit(given):
    automatic = solve(t_end=600, fields_every=100, **given)
    fine = solve(t_end=600, dt=0.02, **given)
    assert (automatic[["u", "i", "v"]].to_dataarray() >= 0).all()
    np.testing.assert_allclose(automatic[TOTALS].to_dataarray(), fine[TOTALS].to_dataarray(), 0.005)


@pytest.mark.parametrize("geometry", ["radial", "line", "plane"])
@pytest.mark.parametrize("movement", ["undirected", "pressure"])
@pytest.mark.parametrize("L", [0.8, 2.4])
def test_walls_let_nothing_out(geometry, movement, L):
    given = {"p": 0, "q": 0, "q_v": 0, "beta": 0, "D_U": 0.05, "D_P": 0.05, "R_u": 0.6, "R_i": 0.3}
    run = solve(geometry=geometry, movement=movement, L=L, t_end=400, **given)
    totals = run[TOTALS].to_dataarray()
    np.testing.assert_allclose(totals / totals.isel(time=0), 1, rtol=1e-11)
    assert 0 < run.wall_contact_time < 400


@pytest.mark.parametrize(("movement", "order"), [("undirected", 2), ("pressure", 1)])
def test_order_of_convergence_in_dx(movement, order):
    given = {"movement": movement, "L": 5, "t_end": 200, "R_v": 0.6}
    totals = [float(solve(dx=dx, **given).uninfected[-1]) for dx in (0.02, 0.01, 0.005)]
    gaps = np.diff(totals)
    assert np.log2(gaps[0] / gaps[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize("virus", ["explicit", "quasi-steady"])
@pytest.mark.parametrize("movement", ["undirected", "pressure"])
def test_the_plane_approaches_the_radial_solution(movement, virus):
    given = {"movement": movement, "virus": virus, "L": 2.4, "R_u": 1.2, "R_v": 0.8, "t_end": 100}

    def gap(dx):
        plane, radial = (solve(geometry=kind, dx=dx, **given) for kind in ("plane", "radial"))
        return float(abs(plane.uninfected / radial.uninfected - 1).max())

    assert gap(0.025) < min(0.01, gap(0.1) / 4)


@pytest.mark.parametrize("virus", ["explicit", "quasi-steady"])
@pytest.mark.parametrize("movement", ["undirected", "pressure"])
@pytest.mark.parametrize("geometry", ["line", "plane", "well-mixed"])
def test_agents_approach_the_continuum_as_k_grows(geometry, movement, virus):
    given = {"geometry": geometry, "movement": movement, "virus": virus, "L": 1.5, "R_u": 1}

    def gap(K):
        own = given | {"K": K, "V_0": 30 * K, "t_end": 60, "fields_at": [60]}
        mean, limit = sum(viro_hpc.simulate(seed, **own).u for seed in (1, 2)) / 2, solve(**own).u
        return float(abs(mean - limit).sum() / limit.sum())

    assert gap(1e7) < min(0.005, gap(1e3) / 4)


def test_u3_approaches_u2_for_a_fast_slowly_diffusing_virus():
    given = {"geometry": "line", "V_0": 0, "i_0": 0.1, "t_end": 500, "fields_at": [500]}
    limit = solve(virus="quasi-steady", **given).u

    def gap(speed):
        u = solve(alpha=580 * speed, q_v=0.167 * speed, D_v=1e-5, **given).u
        return float(abs(u - limit).sum() / limit.sum())

    assert gap(1000) < 0.002 and gap(1000) < gap(100) / 5 < gap(10) / 25


@pytest.mark.parametrize(
    ("given", "field", "speed"),
    [
        ({"V_0": 0, "D_v": 0, "L": 30}, "u", 2 * (1.88e-4 * 0.0187) ** 0.5),
        ({"V_0": 0, "D_v": 0, "L": 30, "movement": "pressure"}, "u", (1.5e-3 * 0.0187 / 2) ** 0.5),
        ({"u_0": 1, "R_u": 160, "L": 160}, "i", 0.0242543),
    ],
)
def test_measured_front_speeds_approach_the_theory(given, field, speed):
    def error(dx, end):
        run = solve(geometry="line", dx=dx, t_end=end, fields_every=end / 10, **given)
        return abs(float(analysis.front_speed(run, field, threshold=10)) / speed - 1)

    assert error(0.05 if field == "i" else 0.01, 6000) < min(0.02, error(0.2, 600) / 2)


def test_an_unstable_step_is_refused_or_fails_with_a_cure():
    with pytest.raises(InputError, match=r"unstable. Use dt = 2 "):
        solve(dt=4)
    with pytest.raises(RunError, match=r"at 2 h .* Use dt = 0\.01 "):
        solve(dt=1, injection={"time": 2, "density": 3e9})
