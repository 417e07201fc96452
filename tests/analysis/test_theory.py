"""Expected values were computed independently of this package; the cycles agree with AUTO-07p."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import viro_analysis as analysis
from tests.models import LATENT
from viro_analysis.figures import style
from viro_analysis.figures.diagrams import draw_branches
from viro_hpc import settings, simulate


def close(expected):
    return pytest.approx(expected, rel=1e-5)


def slope(time, logs, alpha=3500, q_v=0.167, p=0.0187):
    u, i, v = np.exp(logs)
    return [
        p * (1 - (u + i) / 1e4) - 7e-8 * v,
        7e-8 * u * v / i - 0.0417,
        alpha * 0.0417 * i / v - q_v,
    ]


def test_equilibrium():
    state = analysis.equilibria(settings()).sel(branch="coexistence")
    assert [state.u, state.i, state.v] == close([4113.300, 916.745, 132768.8]) and state.stable
    assert analysis.beta_tilde(settings()) == close(7e-4 * 580 * 0.0417 / 0.167)
    assert analysis.equilibria(settings(beta_tilde=0.417)).u[-1] == close(1000)


def test_special_points_and_cycles_along_alpha():
    diagram = analysis.bifurcation(settings(), "alpha", [0, 100, 1000, 2500, 3500])
    special = [*diagram.transcritical, *diagram.hopf, *diagram.hopf_period]
    assert special == pytest.approx([238.571, 1859.341, 270.95], rel=2e-5)
    assert diagram.stable.values[1:4].tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    cycles = diagram[["u_min", "u_max", "period"]].to_dataarray().values.T
    assert np.isnan(cycles[:3]).all()
    np.testing.assert_allclose(
        cycles[3:], [[43.394, 4538.68, 420.451], [0.76504, 6304.86, 669.913]], 2e-5
    )


def test_cycles_beside_the_hopf_point_grow_as_a_square_root():
    hopf = float(analysis.bifurcation(settings(), "alpha", [1000, 1900]).hopf[0])
    diagram = analysis.bifurcation(settings(), "alpha", [hopf + 0.01, hopf + 0.04])
    widths = (diagram.u_max - diagram.u_min).values
    assert widths[1] / widths[0] == pytest.approx(2, rel=1e-3)
    assert diagram.period[0] == pytest.approx(270.95, rel=1e-4)


@pytest.mark.parametrize("given", [{"alpha": 8000}, {"alpha": 30_000, "q_v": 0.5, "p": 0.1}])
def test_deep_cycles_match_a_long_integration(given):
    cycle = analysis.bifurcation(settings(**given), "alpha", [given["alpha"]]).isel(alpha=0)
    rate = lambda time, logs: slope(time, logs, **given)  # noqa: E731
    turning = [lambda time, logs: rate(time, logs)[0]]
    path = solve_ivp(
        rate,
        (0, 40 * float(cycle.period)),
        [5, 5, 10],
        "LSODA",
        events=turning,
        rtol=1e-11,
        atol=1e-11,
    )
    assert cycle.u_min < 1e-3
    np.testing.assert_allclose(
        [cycle.u_min, cycle.u_max], sorted(np.exp(path.y_events[0][-2:, 0])), 1e-4
    )


def test_the_hopf_curve_has_imaginary_eigenvalues():
    curve = analysis.hopf_curve(settings(), "q_v", (0.01, 2), "alpha", [2000, 3500]).squeeze()
    assert curve.q_v[1] == close(0.252141)
    given = {"alpha": 2000, "q_v": float(curve.q_v[0])}
    at = np.log(
        analysis.equilibria(settings(**given))[["u", "i", "v"]].to_dataarray().values[:, -1]
    )
    columns = [
        np.subtract(slope(0, at + h, **given), slope(0, at - h, **given)) for h in 1e-6 * np.eye(3)
    ]
    leading = max(np.linalg.eigvals(np.array(columns) / 2e-6), key=lambda value: value.real)
    assert abs(leading.real) < 1e-8 and 2 * math.pi / abs(leading.imag) == close(
        float(curve.period[0])
    )


def test_two_equations_never_oscillate():
    diagram = analysis.bifurcation(settings(virus="quasi-steady"), "alpha", [500, 1e5])
    assert diagram.hopf.size == 0 and diagram.stable.sel(branch="coexistence").all()


@pytest.mark.parametrize(
    ("alpha", "q_v", "D_v", "speed", "density"),
    [
        (580, 0.167, 1e-2, 0.0242543, 0.430792),
        (580, 0.167, 1e-5, 0.00479037, 0.742403),
        (3500, 1, 1e-2, 0.0169435, 0.462853),
        (3500, 1, 1e-5, 0.00618857, 0.613298),
    ],
)
def test_infection_waves(alpha, q_v, D_v, speed, density):
    own = settings(alpha=alpha, q_v=q_v, D_v=D_v)
    assert [analysis.infection_speed(own), analysis.front_density(own) / 1e4] == close(
        [speed, density]
    )


def test_closed_forms_and_missing_waves():
    steady = settings(virus="quasi-steady", beta_tilde=0.1)
    assert analysis.front_density(steady) == close(1e4 * (0.0417 + 0.0187) / 0.1)
    pressed = settings(movement="pressure")
    assert analysis.tumour_speed(pressed, 2500) == close(math.sqrt(1.5e-3 * 0.0187 / 8))
    for speed in (
        analysis.infection_speed(settings(alpha=200)),
        analysis.infection_speed(settings(), 4000),
    ):
        assert math.isnan(speed)


def test_a_latent_stage_has_its_own_equilibrium_and_hopf_point():
    own = settings(rules=LATENT)
    state = analysis.equilibria(own).sel(branch="coexistence")
    # Each infected cell still gives alpha virions, so u is the paper's. The rest is shared anew.
    i = 0.0187 * (1e4 - 4113.3) / (0.0187 * 1.417 + 7e-4 * 580 * 0.0417 / 0.167)
    assert [state.u, state.i, state.latent] == close([4113.3, i, 0.417 * i])
    hopf = analysis.hopf_curve(own, "alpha", (500, 2000), "k", [0.1, 1e5]).alpha[:, 0]
    assert hopf[0] < 1400 and hopf[1] == close(1859.341)


def test_a_declared_cycle_is_the_one_that_the_continuum_settles_on():
    given = {"rules": "immune", "alpha": 3000, "geometry": "well-mixed", "S_0": 0.1}
    cycle = analysis.bifurcation(settings(**given), "alpha", [3000]).isel(alpha=0)
    run = simulate(engine="pde", t_end=20_000, totals_every=0.25, **given).sel(
        time=slice(18e3, None)
    )
    for name, total in (("u", run.uninfected), ("e", run.e_total), ("phi", run.phi_total)):
        extremes = [cycle[f"{name}_min"], cycle[f"{name}_max"]]
        assert extremes == pytest.approx([total.values.min(), total.values.max()], rel=1e-3)
    assert analysis.oscillation(run, after=0).period == pytest.approx(float(cycle.period), rel=1e-3)


def test_every_equilibrium_of_a_bistable_model_is_found():
    allee = {
        "parameters": {"A": 0.2},
        "rules": {"growth": {"rate": "p * (1 - u / K) * (u / K - A)"}},
    }
    found = analysis.equilibria(settings(rules=allee, alpha=100))
    assert dict(zip(found.branch.values, found.u.fillna(-1).values, strict=True)) == close(
        {"empty": 0, "infection-free": 1e4, "infection-free 2": 2000, "coexistence": -1}
    )
    assert found.stable.values.tolist() == [True, True, False, False]


def test_the_style_of_a_branch_changes_at_the_special_points():
    diagram = analysis.bifurcation(settings(), "alpha", [0, 2000])
    _, ((axes,),) = style.panels(1, 1)
    draw_branches(axes, diagram)
    stable = [line.get_xydata() for line in axes.lines if line.get_label().startswith("stable")]
    spans = [each[np.isfinite(each[:, 1]), 0][[0, -1]] for each in stable]
    np.testing.assert_allclose(spans, [[0, 238.571], [238.571, 1859.341]], rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "rules", "reason"),
    [
        (analysis.infection_speed, LATENT, "paper's rules"),
        (analysis.tumour_speed, "immune", "paper's rules"),
        (analysis.beta_tilde, "drug", "paper's rules"),
        (analysis.equilibria, {"rules": {"lysis": {"rate": "q * (t > 5)"}}}, "depend on t"),
        (
            analysis.equilibria,
            {"fields": {"f": {"initial": 1}}, "rules": {"lysis": {"rate": "q * f"}}},
            "nothing changes f",
        ),
    ],
)
def test_theory_that_does_not_apply_says_so(function, rules, reason):
    with pytest.raises(ValueError, match=reason):
        function(settings(rules=rules))
