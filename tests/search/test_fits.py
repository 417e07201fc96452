import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import viro_analysis as va
import viro_hpc
from tests.commands import finish, in_process, load, wait_for, write_job
from tests.simulated import MIXED, TRUTH, around, curves, fit_job, fitted, holds, write_table
from viro_hpc import api
from viro_hpc.search.runner import Runner
from viro_hpc.search.starts import Starts

UNTREATED = {"PBS": {}}


@pytest.fixture(scope="module")
def truth():
    return curves(MIXED | TRUTH)


@pytest.fixture
def table(tmp_path, truth):
    return write_table(tmp_path / "data.csv", truth, 1)


@pytest.mark.long
def test_intervals_hold_the_truth_about_as_often_as_they_say(tmp_path, truth):
    held = []
    for seed in range(25):
        table = write_table(tmp_path / "data.csv", {"PBS": truth["PBS"]}, seed)
        job = fit_job(table, MIXED, around(TRUTH, ["p", "u_0"]), UNTREATED)
        held.append(holds(fit := fitted(job, tmp_path / str(seed)), TRUTH))
        assert (fit.high / fit.low < 2).all()
    assert np.sum(held) >= 43  # of 50; fewer has a chance of 0.3%


def test_a_linear_problem_gets_students_interval(tmp_path):
    """With no growth, the burden is u_0 K, so its logarithm is a mean."""
    from scipy import stats

    values = [90, 120, 104, 81, 133, 99]
    (path := tmp_path / "data.csv").write_text(
        "hours,cells\n" + "".join(f"{n},{e}\n" for n, e in enumerate(values))
    )
    free = {"u_0": {"from": 0.01, "to": 0.9, "scale": "log"}}
    fit = fitted(fit_job(path, MIXED | {"K": 1000, "p": 0}, free, UNTREATED), tmp_path / "out")
    logs = np.log(np.divide(values, 1000))
    wanted = np.exp([logs.mean(), *stats.ttest_1samp(logs, 0).confidence_interval()])
    assert [fit.best.item(), fit.low.item(), fit.high.item()] == pytest.approx(wanted, rel=5e-3)
    assert fit.aic == pytest.approx(
        4 - 2 * stats.lognorm.logpdf(values, logs.std(), scale=1000 * wanted[0]).sum(), abs=0.01
    )


def test_alpha_and_beta_of_a_steady_virus_are_not_identified_apart(tmp_path):
    settings, arms = MIXED | TRUTH | {"virus": "quasi-steady"}, {"virus": {"i_0": 0.001}}
    table = write_table(tmp_path / "data.csv", curves(settings, arms), 1, noise=0.03)
    fit = fitted(
        fit_job(table, settings, around(TRUTH, ["alpha", "beta", "p"]), arms), tmp_path / "out"
    )
    assert list(fit.verdict.values) == [
        *(f"not identified apart from {n}" for n in ("beta", "alpha")),
        "bounded",
    ]
    assert list(fit.high[:2]) == [np.inf] * 2 and fit.best[:2].prod() == pytest.approx(4, rel=0.15)


def test_a_bound_an_idle_parameter_and_invalid_points_are_reported(tmp_path, table):
    free = {
        "p": {"from": 0.001, "to": 0.01},
        "D_U": {"from": 1e-5, "to": 1e-3},
        "u_0": {"from": 0.001, "to": 0.9, "scale": "log"},
    }
    rules = {"rules": {"lysis": {"rate": "q * (1 - 2 * (u_0 > 0.1))"}}}
    fit = fitted(fit_job(table, MIXED | TRUTH | {"rules": rules}, free), tmp_path / "out")
    assert list(fit.verdict.values) == ["on its upper bound", "not bounded by the data", "bounded"]
    assert list(fit.high[:2]) == [np.inf] * 2 and fit.failed_runs and "lysis" in fit.first_failure


def test_animals_of_their_own_size_are_not_independent_points(tmp_path, truth):
    table = write_table(tmp_path / "data.csv", {"PBS": truth["PBS"]}, 2, 6, 0.05, between=0.4)
    own, pooled = (
        fitted(
            fit_job(table, MIXED | TRUTH, around(TRUTH, ["u_0"]), UNTREATED, animals=each),
            tmp_path / str(each),
        )
        for each in (True, False)
    )
    assert holds(own, TRUTH) and not holds(pooled, TRUTH)
    assert own.noise_sd == pytest.approx(0.05, rel=0.3) and own.aic < pooled.aic - 50


def test_values_below_a_limit_do_not_bias_the_fit(tmp_path, truth):
    table = write_table(tmp_path / "data.csv", {"PBS": truth["PBS"]}, 3, animals=3)
    job = fit_job(table, MIXED, around(TRUTH, ["p", "u_0"]), UNTREATED, limit=2e8)
    fit = fitted(job, tmp_path / "out")
    assert fit.below_limit.sum() == 9 and holds(fit, TRUTH).all()


def test_a_fit_leaves_a_job_draws_and_a_report(tmp_path, table, monkeypatch):
    monkeypatch.chdir(tmp_path)
    free = around(TRUTH, ["p", "beta"]) | {"u_0": around(TRUTH, ["u_0"])["u_0"] | {"by": "group"}}
    job = fit_job(table, MIXED | TRUTH | {"t_end": 432}, free, draws=12) | {"title": "<b>mice</b>"}
    printed = in_process("fit", write_job(tmp_path, job), "-o", out := tmp_path / "out", "-n", 1)
    assert "u_0 (virus) = " in printed and "AIC" in printed
    page, fit = (out / "report.html").read_text(), load(out / "fit.nc")
    assert page.count("<img") == 4 and "<b>mice" not in page
    viro_hpc.run(out / "fitted.toml", tmp_path / "best", ranks=1)
    best = va.size(va.open_results(tmp_path / "best", "virus"), "cells").sel(time=432)
    assert best == pytest.approx(float(fit.fitted[-1]), rel=1e-3)
    viro_hpc.run(
        out / "fitted.toml", tmp_path / "drawn", ranks=1, **{"sample.file": "out/draws.csv"}
    )
    drawn, draws = va.open_results(tmp_path / "drawn", "virus"), pd.read_csv(out / "draws.csv")
    assert (
        list(drawn.u_0) == pytest.approx(list(draws["experiment.virus.u_0"])) and len(draws) == 12
    )
    in_process("fit", out / "fit.nc", "-o", tmp_path / "again", "-n", 1, "--no-report")
    xr.testing.assert_equal(load(tmp_path / "again/fit.nc"), fit)
    assert "different search" in in_process("fit", "fit", "-o", out, "-n", 1, status=2)


@pytest.mark.parametrize("engine", ["abm", "pde"])
def test_agents_are_fitted_by_their_mean_or_check_the_continuum(tmp_path, engine):
    settings = MIXED | TRUTH | {"K": 2e4}
    table = write_table(tmp_path / "data.csv", curves(settings, UNTREATED), 1)
    settings |= {"engine": engine, "dt": 0.5, "seeds": 4}
    job = fit_job(
        table, settings, around(TRUTH, ["p"], 4), UNTREATED, agents=8 * (engine == "pde"), draws=5
    )
    printed = in_process("fit", write_job(tmp_path, job), "-o", tmp_path / "out", "-n", 1)
    fit = load(tmp_path / "out/fit.nc")
    assert holds(fit, TRUTH) and fit.high / fit.low < 1.3
    assert fit.agents_fitted.values == pytest.approx(fit.measured.values, rel=0.4)
    assert ("well within the noise" in printed) == (engine == "pde")


def test_a_stopped_fit_resumes_on_other_ranks_with_the_same_answer(viro, tmp_path, table):
    job = fit_job(table, MIXED | TRUTH, around(TRUTH, ["p", "u_0", "beta"]), draws=60)
    words = "fit", write_job(tmp_path, job), "-o", (out := tmp_path / "out"), "--no-report"
    process = viro.start(*words, "-n", 1)
    assert wait_for((out / "search/rank0.log").exists, process)
    process.send_signal(signal.SIGTERM)
    assert "Stopped by SIGTERM" in finish(process, 75)
    with (out / "search/rank0.log").open("a") as log:
        log.write('0badf00d ["torn')
    assert "Resuming" in viro(*words, launcher=viro.ranks(3))
    xr.testing.assert_equal(load(out / "fit.nc"), fitted(job, tmp_path / "unbroken"))


def test_a_fit_that_rests_on_a_coarse_grid_says_so(tmp_path):
    settings = {"engine": "pde", "geometry": "spherical", "V_0": 0, "R_u": 0.2, "L": 1, "D_U": 1e-6}
    table = write_table(
        tmp_path / "data.csv", curves(settings | {"dx": 0.05}, UNTREATED), 1, noise=0.02
    )
    job = fit_job(table, settings | {"dx": 0.05}, {"p": {"from": 0.01, "to": 0.04}}, UNTREATED)
    printed = in_process(
        "fit", write_job(tmp_path, job), "-o", tmp_path / "out", "-n", 1, "--no-report"
    )
    assert "With dx halved the fitted curves move" in printed and "wall" not in printed


def test_a_fit_that_rests_on_the_walls_says_so(tmp_path):
    settings = {"engine": "pde", "V_0": 0, "R_u": 0.5, "L": 0.8}
    table = write_table(tmp_path / "data.csv", curves(settings, UNTREATED), 1, noise=0.02)
    job = fit_job(table, settings, {"p": {"from": 0.01, "to": 0.04}}, UNTREATED)
    printed = in_process(
        "fit", write_job(tmp_path, job), "-o", tmp_path / "out", "-n", 1, "--no-report"
    )
    fit = load(tmp_path / "out/fit.nc")
    run = viro_hpc.simulate(p=fit.best.item(), t_end=300, **settings)
    assert fit.wall_contact_time == pytest.approx(float(run.wall_contact_time), abs=1)
    assert "A fitted tumour reaches the wall at" in printed


@pytest.mark.parametrize("rules", ["virotherapy", "immune"])
@pytest.mark.parametrize("key", ["p", "u_0", "K"])
def test_a_start_that_is_used_again_gives_the_bits_of_a_fresh_one(rules, key):
    settings = {
        "engine": "pde",
        "L": 4,
        "rules": rules,
        "t_end": 60,
        "change": [{"time": 20, "q": 0.1}],
    }
    (experiment,) = api.load({}, settings | {"injection": [{"time": 9, "dose": 1e6}]}).experiments
    times, kept = np.array([0, 7.5, 30, 60]), Starts(1)
    usual = experiment.first.by_name()[key]
    for values in ({key: usual * factor} for factor in (0.5, 0.9, 0.7)):
        found = [
            Runner({}, mock.Mock(), lambda: False, starts).measure(
                experiment, values | more, 0, times, lambda totals, _: totals
            )
            for starts, more in ((kept, {}), (Starts(1), {"dx": 0.1}))
        ]
        assert found[0] is not None and np.array_equal(*found)


def test_a_stored_search_opens_and_resumes(tmp_path):
    stored = Path(__file__).parents[1] / "fixtures" / "format-2" / "search"
    shutil.copytree(stored, out := tmp_path / "out")
    assert "u_0 = " in in_process("analyse", out)
    assert "Resuming" in in_process("fit", stored / "fit.nc", "-o", out, "-n", 1, "--no-report")
    xr.testing.assert_allclose(load(out / "fit.nc"), load(stored / "fit.nc"), rtol=1e-3, atol=1e-3)
