"""Declared models against exact results, reference values and their own limits."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.integrate import solve_ivp

import viro_hpc
from tests.models import LATENT, REWRITTEN, WALKERS, random_model
from tests.twin import Twin
from viro_hpc import InputError, RunError, simulate

NO_TUMOUR = {"rules": WALKERS, "R_u": 0, "V_0": 0}
COMPANION = {"rules": "immune", "virus": "quasi-steady", "p": math.log(2) / 37, "q": 9.34e-3}
COMPANION |= {"beta_tilde": 0.102, "i_0": 0.1, "R_i": 1}
THERAPY = {"change": {"time": 200, "zeta": 5}}


@pytest.mark.parametrize("mean", [0.3, 20, 5000])
def test_immigration_and_death_give_a_poisson_count(mean):
    run = simulate(S=100 * mean, mu=1, L=8, t_end=3, fields_at=[3], **NO_TUMOUR)
    counts = np.rint(run.w.values.ravel() / 100)

    def fit(expected):
        edges = np.unique(stats.poisson.ppf(np.linspace(0.005, 0.995, 20), expected))
        shares = np.diff(stats.poisson.cdf(edges, expected), prepend=0, append=1)
        seen = np.bincount(np.searchsorted(edges, counts), minlength=shares.size)
        return stats.chisquare(seen, shares * counts.size).pvalue

    expected = mean * (1 - 0.98**150)
    assert fit(expected) > 1e-4 > fit(expected + 0.06 * math.sqrt(expected))
    assert run.w_total[-1] == counts.sum()


@pytest.mark.parametrize(("engine", "cells"), [("abm", 300), ("abm", 1e6), ("pde", 1e12)])
def test_a_chemotactic_walk_has_its_known_drift_and_spread(engine, cells):
    given = {"engine": engine, "geometry": "plane", "w_0": 100 * cells, "D_w": 2e-3, "chi": 0.02}
    seeds = range(60 if cells < 1e3 else 1)
    w = sum(simulate(s, L=4, t_end=50, fields_at=[50], **NO_TUMOUR | given).w[0] for s in seeds)
    x, y = (float((w * w[name]).sum() / w.sum()) for name in "xy")
    # Hops up the slope come at the rate (D + chi dx) / dx^2, and others at D / dx^2.
    variance, error = (2 * 2e-3 + 0.02 * 0.1) * 50, 4 / math.sqrt(cells * len(seeds)) + 1e-5
    assert [x, y] == pytest.approx([0.02 * 50, 0], abs=error * math.sqrt(variance))
    spread = float((w * (w.x - x) ** 2).sum() / w.sum())
    assert spread == pytest.approx(variance, rel=1.5 * error + 0.002 * (engine == "abm"))


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, [[106685, 20415, 28421], [136633, 17760, 24676], [518866, 61190, 53570]]),
        ({"dx": 0.02}, [[118543, 17939, 26609], [120981, 19551, 28262], [431125, 42023, 53009]]),
        (THERAPY, [[106685, 20415, 28421], [5616, 0.0079, 5098], [186759, 410.8, 8784]]),
        (
            THERAPY | {"dx": 0.02},
            [[118543, 17939, 26609], [6781, 0.0093, 4884], [205368, 228.3, 7041]],
        ),
    ],
)
def test_the_immune_continuum_matches_an_independent_solution(given, expected):
    run = simulate(engine="pde", **COMPANION | given).sel(time=[200, 500, 1500])
    totals = run[["uninfected", "infected", "e_total"]].to_dataarray().values.T
    np.testing.assert_allclose(totals, expected, rtol=0.01)


def test_immune_agents_approach_their_continuum_as_k_grows():
    def gap(K):
        scale = K / 1e4  # these keep every density the same share of K
        own = {"S_0": 5 * scale, "alpha_phi": 2.5e-4 / scale, "gamma_phi": 5e-6 / scale}
        own |= COMPANION | {"K": K, "alpha_e": 2e-3, "L": 1.5, "R_u": 1, "R_i": 0.5}
        agents, limit = (
            simulate(engine=engine, geometry="plane", t_end=60, fields_at=[60], **own)
            for engine in ("abm", "pde")
        )
        return max(float(abs(agents[n] - limit[n]).sum() / limit[n].sum()) for n in "uie")

    assert gap(1e8) < min(0.01, gap(1e6) / 4)


@pytest.mark.parametrize("geometry", ["line", "plane"])
def test_a_random_models_continuum_is_the_limit_of_the_twin(geometry):
    given = {"rules": random_model(1), "geometry": geometry, "L": 0.3, "R_u": 0.25, "K": 1e13}
    given |= {"R_i": 0.1, "i_0": 0.2, "V_0": 3e15, "R_v": 0.1, "t_end": 0.6, "fields_at": [0, 0.6]}
    run, settings = simulate(engine="pde", **given), viro_hpc.settings(dt=5e-4, **given)
    sizes = {name: 0.1 ** (run.u.ndim - 1) for name in "uiab"}
    start = {n: np.rint(run[n][0].values * size).astype(int) for n, size in sizes.items()}
    twin = Twin(settings, start | {n: run[n][0].values for n in "vfg"}, np.random.default_rng(1))
    for _ in range(1200):
        twin.step()
    for name, values in twin.state.items():
        limit = run[name][1].values * sizes.get(name, 1)
        assert abs(values - limit).max() < 2e-3 * limit.max()


def test_a_latent_stage_is_its_ode_and_counts_as_infected():
    def slope(time, state):
        u, latent, i, v = state
        growth, infection = 0.0187 * u * (1 - (u + latent + i) / 1e4), 7e-8 * u * v
        onset, lysis = 0.05 * latent, 0.0417 * i
        return [growth - infection, infection - onset, onset - lysis, 580 * lysis - 0.167 * v]

    run = simulate(rules=LATENT, k=0.05, engine="pde", geometry="well-mixed")
    start = [9000, 0, 0, 2670**2]
    u, latent, i, _ = solve_ivp(slope, (0, 1500), start, "DOP853", run.time, rtol=1e-11).y
    totals = [run.uninfected, run.infected, run.latent_total]
    np.testing.assert_allclose(totals, [u, latent + i, latent], rtol=0.002)


@pytest.mark.parametrize("geometry", ["radial", "plane"])
def test_rewritten_rules_give_the_papers_continuum(geometry):
    given = {"engine": "pde", "geometry": geometry, "alpha": 3500, "L": 5, "t_end": 400}
    xr.testing.assert_allclose(simulate(rules=REWRITTEN, **given), simulate(**given), rtol=0.002)


@pytest.mark.parametrize("engine", ["abm", "pde"])
def test_a_site_with_no_diffusion_is_a_wall(engine):
    given = {"rules": "stroma", "blocking": 1e30, "digestion": 0, "repair": 0, "beta": 0, "q_v": 0}
    given |= {"shape": {"radius": 0.1, "centre": 1}, "geometry": "line", "p": 0, "D_U": 0, "L": 2}
    v = simulate(engine=engine, t_end=2000, fields_at=[2000], **given).v[0]
    assert v.sel(x=slice(0.85, 2)).max() < 1e-20
    np.testing.assert_allclose(v.sel(x=slice(-2, 0.85)), 2.67e4 * 11 / 29, rtol=1e-5)


@pytest.mark.parametrize("engine", ["abm", "pde"])
def test_cells_and_fields_can_be_injected_here_or_everywhere(engine):
    doses = [
        {"of": "w", "dose": 1003, "time": 1},
        {"of": "slope", "density": 2, "everywhere": True},
    ]
    run = simulate(engine=engine, geometry="plane", L=1, t_end=2, injection=doses, **NO_TUMOUR)
    np.testing.assert_allclose(run.w_total, [0, 1003, 1003], rtol=1e-12)
    np.testing.assert_allclose(run.slope_total, (1 + 2) * 2.1**2, rtol=1e-12)


@pytest.mark.parametrize("engine", ["abm", "pde"])
@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"fault": -1e-3, "L": 0.2}, "at 2 h and x = 0, y = 0 mm, .* rule death is negative"),
        ({"fault": 1e-3, "D_w": 0.01}, "at 2 h and x = -0.[3-9], .* rule death is not finite"),
        ({"fault": 1000, "dt": 0.02}, r"at 2 h .* Use dt = .* the rule death"),
        ({"chi": -1}, "at 0 h .* w moves to a neighbouring site is negative"),
    ],
)
@pytest.mark.filterwarnings("ignore:A run will fail")
def test_a_bad_rate_fails_the_run_and_names_rule_place_and_time(engine, given, reason):
    with pytest.raises(RunError, match=reason):
        simulate(engine=engine, geometry="plane", w_0=1e5, late=2, **NO_TUMOUR | {"L": 0.9} | given)


def test_a_bad_rate_fails_only_its_own_run_of_a_sweep(tmp_path):
    given = NO_TUMOUR | {"L": 1, "w_0": 1e5, "t_end": 3}
    outcome = viro_hpc.run({}, tmp_path, ranks=1, mu=[0.1, -0.1, 1000], **given)
    assert (outcome.done, outcome.failed) == (1, 2)
    with pytest.raises(InputError, match=r"past 1\. Use dt = 0\.0005 .* the rule onset"):
        simulate(
            rules=LATENT | {"cells": {"latent": {"kind": "infected", "initial": "u"}}},
            k=1000,
            dt=0.02,
        )
