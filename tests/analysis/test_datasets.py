import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import viro_analysis as analysis
from viro_analysis import results as reading
from viro_hpc.api import load


def ensemble_of(uninfected, infected=None, dims=("seed", "time"), **coords):
    uninfected = np.array(uninfected, float)
    infected = 0 * uninfected if infected is None else np.array(infected, float)
    data = {"uninfected": uninfected, "infected": infected, "virus": infected}
    coords.setdefault("time", np.arange(uninfected.shape[-1], dtype=float))
    attrs = {"engine": "abm" if "seed" in dims else "pde"}
    return xr.Dataset({name: (dims, values) for name, values in data.items()}, coords, attrs)


SMALL = ensemble_of(
    [[5, 0, 0], [5, 2, 0], [5, 7, 9], [np.nan] * 3], [[0, 3, 0], [0, 1, 1], [0, 0, 2], [np.nan] * 3]
)


def test_control_counts_finished_runs_only():
    control = analysis.control_probabilities(SMALL, confidence=0.9)
    np.testing.assert_allclose([control.tcp, control.icp], [[0, 1 / 3, 2 / 3], [1, 1 / 3, 1 / 3]])
    for hits in range(3):
        exact = stats.binomtest(hits, 3).proportion_ci(0.9)
        assert (control.tcp_low[hits], control.tcp_high[hits]) == pytest.approx(exact)
    assert control.runs == 3 and control.icp_high[0] == 1
    nothing = analysis.control_probabilities(SMALL.isel(seed=[3]))
    assert nothing.drop_vars("runs").to_dataarray().isnull().all()


def test_violin_outcomes_and_bands():
    violin, outcomes = analysis.violin(SMALL), analysis.outcomes(SMALL)
    np.testing.assert_equal(violin.final.values, [0, 1, 11, np.nan])
    assert (violin.quantiles.sel(quantile=0.5), violin.extinct_fraction) == (1, 2 / 3)
    assert outcomes.to_dataarray().values.tolist() == [4, 2, 2 / 3]
    band = analysis.ensemble(SMALL, band=0.5).uninfected.sel(time=1)
    np.testing.assert_allclose(band, [3, np.std([0, 2, 7], ddof=1), 1, 4.5])


def test_the_poissonian_icp_counts_from_the_first_peak():
    run = ensemble_of([9, 3, 1, 4, 9], [0, 0.01, 8, 2, 5], dims=("time",))
    assert analysis.peak_control(run).to_dataarray().values.tolist() == [np.exp(-1), np.exp(-2)]


@pytest.mark.parametrize("shape", [(7, 3, 5), (2, 11, 5)])
def test_working_in_blocks_changes_nothing(monkeypatch, shape):
    counts = np.random.default_rng(1).poisson(1, (2, *shape))
    results = ensemble_of(*counts, dims=("alpha", "seed", "time"), alpha=np.arange(shape[0]))
    names = "control_probabilities", "peak_control", "ensemble", "outcomes", "late_extremes"
    whole = [getattr(analysis, name)(results) for name in names]
    monkeypatch.setattr(reading, "_BLOCK_VALUES", 12)
    for name, expected in zip(names, whole, strict=True):
        xr.testing.assert_allclose(getattr(analysis, name)(results), expected)


def test_period_and_amplitude_of_a_known_wave():
    time = np.arange(0, 2000.0, 3)
    waves = [500 + 40 * np.sin(2 * np.pi * time / 137), 500 + time / 100]
    results = ensemble_of(waves, dims=("alpha", "time"), time=time)
    found = analysis.oscillation(results)
    np.testing.assert_allclose([found.period, found.amplitude], [[137, np.nan], [40, 0]], rtol=2e-3)
    extremes = analysis.late_extremes(results).isel(alpha=0)
    assert (extremes.minimum, extremes.maximum) == pytest.approx((460, 540), rel=1e-4)


def test_profiles_and_the_speed_of_a_known_front():
    x = xr.DataArray(np.linspace(-5, 5, 101), dims="x")
    frame = xr.DataArray(np.arange(0.0, 101, 10), dims="frame")
    radius = np.hypot(x.rename(x="y"), x)
    u = special.expit((1 + 0.03 * frame - radius) / 0.3)
    results = xr.Dataset({"u": u, "i": u, "v": u}, {"x": x, "y": x.values, "frame": frame})
    profile = analysis.radial_profile(results)
    assert abs(profile.u - special.expit((1 + 0.03 * frame - profile.r) / 0.3)).max() < 0.02
    assert analysis.front_position(results, threshold=0.5)[-1] == pytest.approx(4, abs=0.02)
    assert analysis.front_speed(results) == pytest.approx(0.03, rel=0.01)
    xr.testing.assert_equal(analysis.section(results, y=1.02).u, results.u.isel(y=60))


def dosed(chances, doses, rng, trials, runs=30):
    survives = rng.random((trials, len(doses), runs, 1)) >= np.reshape(chances, (-1, 1, 1))
    return ensemble_of(survives, dims=("trial", "alpha", "seed", "time"), alpha=doses)


@pytest.mark.long
def test_dose_intervals_reach_their_coverage():
    doses, trials = np.geomspace(500, 8000, 9), 600
    results = dosed(
        special.expit(3 * np.log(doses / 2000)), doses, np.random.default_rng(1), trials
    )
    fit, truth = analysis.dose_response(results, "alpha"), [2000, 2000 * 9 ** (1 / 3)]
    assert fit.bracketed.mean() > 0.99
    np.testing.assert_allclose(fit.value.median("trial"), truth, rtol=0.02)
    covered = ((fit.low <= truth) & (fit.high >= truth)).sum("trial")
    low, high = stats.binom.interval(0.999, trials, 0.95)
    assert ((low <= covered) & (covered <= high)).all()


def test_a_level_that_the_data_do_not_bracket_has_no_value():
    rng, doses = np.random.default_rng(1), [0.0, 1, 2, 3]
    fit = analysis.dose_response(dosed([0.7, 0.6, 0.3, 0.1], doses, rng, 1, 500), "alpha").squeeze()
    assert fit.bracketed.values.tolist() == [True, False] and np.isnan(fit.value[1])
    assert not analysis.dose_response(dosed([0] * 4, doses, rng, 1), "alpha").bracketed.any()
    step = analysis.dose_response(dosed([0, 0, 1, 1], doses, rng, 1), "alpha").squeeze()
    assert 1 <= step.low[0] < step.value[0] < step.high[0] <= 2


def sampled(method, count, span):
    sample = {"method": method, "count": count} | {key: span for key in ("alpha", "q_v", "V_0")}
    job = load({"sample": sample, "model": {"engine": "pde"}}, {})
    axis = job.experiments[0].axes[0]
    coords = {key: ("sample", values) for key, values in axis.columns.items()}
    return xr.Dataset(coords=coords, attrs={"sample_design": json.dumps(axis.design)})


def test_sobol_indices_of_the_ishigami_function():
    results = sampled("sobol-indices", 2048, {"from": 0, "to": 2 * np.pi})
    a, b, c = (results[key] - np.pi for key in ("alpha", "q_v", "V_0"))
    of = xr.Dataset({"f": np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a), "flat": 0 * a})
    indices = analysis.sensitivity(results, of)
    for name, known in (
        ("first_order", [0.3139, 0.4424, 0]),
        ("total_order", [0.5576, 0.4424, 0.2437]),
    ):
        found = indices.sel(outcome="f")
        np.testing.assert_allclose(found[name], known, atol=0.02)
        assert ((found[f"{name}_low"] < known) & (found[f"{name}_high"] > known)).all()
    assert indices.total_order.sel(outcome="flat").isnull().all()


def test_morris_effects_of_a_linear_function():
    results = sampled("morris", 20, {"from": 0, "to": 1})
    found = analysis.sensitivity(results, xr.Dataset({"f": 4 * results.alpha - 2 * results.q_v}))
    np.testing.assert_allclose(
        found[["mu", "mu_star"]].to_dataarray().squeeze(), [[4, -2, 0], [4, 2, 0]]
    )


def test_the_analysis_needs_neither_the_simulator_nor_mpi_nor_numba():
    script = (
        "import pkgutil, sys, viro_analysis as a\n"
        "for m in pkgutil.walk_packages(a.__path__, 'viro_analysis.'): __import__(m.name)\n"
        "[getattr(a, name) for name in a.__all__]\n"
        "own = {'.'.join(name.split('.')[:2]) for name in sys.modules if 'viro_hpc.' in name}\n"
        "own -= {'viro_hpc.model', 'viro_hpc.errors'}\n"
        "print(own | {'numba', 'mpi4py.MPI'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
