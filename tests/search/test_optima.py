import json

import numpy as np
import pytest
import xarray as xr

import viro_analysis as va
import viro_hpc
from tests.commands import in_process, load, write_job
from viro_hpc import api

MIXED = {
    "engine": "pde",
    "geometry": "well-mixed",
    "V_0": 0,
    "u_0": 0.05,
    "alpha": 60,
    "t_end": 200,
}
TIME = {"injection.time": {"from": 0, "to": 190}}


def job_of(settings, free, **options):
    goal = {"minimise": "final_burden"} if "maximise" not in options else {}
    return {"experiment": {"arm": settings}, "optimise": goal | {"parameters": free} | options}


def optimum(job, folder, ranks=1):
    return load(viro_hpc.optimise(job, folder, ranks=ranks).results["optimum"])


def test_it_finds_the_centre_of_a_disc_that_the_start_misses(tmp_path):
    settings = {"L": 3, "V_0": 0, "t_end": 40, "alpha": 3500, "seeds": 2, "K": 2000}
    settings |= {"shape": [{"centre": [1.2, -0.8], "radius": 0.7}]}
    settings |= {"injection": [{"centre": [-2, 2], "dose": 2e6, "radius": 0.4}]}
    free = {f"injection.{axis}": {"from": -2.5, "to": 2.5} for axis in "xy"}
    printed = in_process(
        "optimise",
        write_job(tmp_path, job_of(settings, free)),
        "-o",
        out := tmp_path / "out",
        "-n",
        1,
    )
    found = load(out / "optimum.nc")
    assert list(found.best) == pytest.approx([1.2, -0.8], abs=0.15) and found.difference_high < 0
    assert not found.runs_at_wall.any()
    assert "is better than the starting one" in printed and (out / "report.html").exists()
    (dose,) = api.load(out / "best.toml", {}).experiments[0].first.injection
    assert dose.centre == pytest.approx(found.best.values)


@pytest.mark.long
def test_it_matches_a_fine_sweep_with_a_tenth_of_the_runs(tmp_path):
    settings = MIXED | {"injection": [{"name": name, "dose": 2e5} for name in "ab"]}
    free = {f"injection.{name}.time": {"from": 0, "to": 190} for name in "ab"}
    sweep = {key: np.linspace(0, 190, 39) for key in free}
    viro_hpc.run({"experiment": {"arm": settings}, "sweep": sweep}, tmp_path / "sweep", ranks=1)
    swept = va.outcomes(va.open_results(tmp_path / "sweep", "arm")).final_burden
    found = optimum(job_of(settings, free), tmp_path / "one")
    assert found.runs <= swept.size / 10 and found["outcome"][1] <= swept.min() * 1.002
    xr.testing.assert_equal(found, optimum(job_of(settings, free), tmp_path / "two", ranks=2))


@pytest.mark.long
def test_searches_of_pure_noise_seldom_claim_a_gain(tmp_path):
    settings = MIXED | {"engine": "abm", "K": 400, "t_end": 20, "dt": 0.5}
    settings |= {"change": [{"time": 5, "q": 0.1}]}  # which does nothing, as no cell is infected
    free = {"change.time": {"from": 0, "to": 19}}
    found = [
        optimum(job_of(settings, free, points=12, fresh_seeds=10, seed=n), tmp_path / str(n))
        for n in range(20)
    ]
    assert sum(bool(each.better) for each in found) <= 2
    assert np.mean([each.tried_outcome.min() - each["outcome"][1] for each in found]) < 0


def test_a_cohort_shares_one_protocol_within_a_total_dose(tmp_path):
    settings = MIXED | {
        "injection": [{"name": "a", "dose": 1e4}, {"name": "b", "dose": 1e4, "time": 100}]
    }
    free = {f"injection.{name}.dose": {"from": 0, "to": 1e6} for name in "ab"}
    job = job_of(settings, free, maximise="time_to_progression", total_dose=4e5, points=40)
    job["sample"] = {"method": "latin-hypercube", "count": 5, "p": {"from": 0.015, "to": 0.025}}
    found = optimum(job, tmp_path)
    assert found.tried.sum("parameter").max() <= 4e5 * (1 + 1e-6) and found.patient.size == 5
    assert found.best[0] > 3e5 and found.better
    shown = {"report": {"time": "days", "progression": 2}}
    assert optimum(job | shown, tmp_path).equals(found)
    with pytest.raises(viro_hpc.InputError, match=r"its \[report\] differs"):
        optimum(job | {"report": {"progression": 3}}, tmp_path)


@pytest.mark.parametrize(
    ("free", "options", "message"),
    [
        ({"injection.dose": {"from": 2e6, "to": 3e6}}, {"total_dose": 1e6}, "nothing is feasible"),
        ({"injection.time": {"from": 300, "to": 400}}, {}, "wholly after t_end"),
        ({"injection.x": {"from": 0, "to": 1}}, {}, "has no x"),
        ({"injection.second.time": TIME["injection.time"]}, {}, "second"),
        (TIME, {"minimise": "final_burdn"}, "Did you mean final_burden"),
        ({}, {}, "frees nothing"),
    ],
)
def test_a_bad_search_is_refused_before_any_run(tmp_path, free, options, message):
    with pytest.raises(viro_hpc.InputError, match=message):
        optimum(job_of(MIXED | {"injection": [{"dose": 1e5}]}, free, **options), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_stopped_search_shows_its_whole_progress_and_resumes_on_other_ranks(tmp_path):
    settings = MIXED | {"engine": "abm", "K": 2000, "t_end": 100, "seeds": 2, "dt": 0.02}
    settings |= {"injection": [{"dose": 2e4}]}
    free = {"injection.time": {"from": 0, "to": 90}}
    job = write_job(tmp_path, job_of(settings, free, points=60, fresh_seeds=30))
    whole, cut = optimum(job, tmp_path / "whole"), tmp_path / "cut"
    assert f" {whole.runs} runs" in in_process("check", job)
    assert viro_hpc.optimise(job, cut, ranks=1, walltime=0).stopped_by
    status = json.loads(in_process("status", cut, "--json"))
    assert status["waiting"] > 0 and status["done"] + status["waiting"] == whole.runs
    xr.testing.assert_equal(whole, optimum(job, cut, ranks=2))


def test_a_flat_outcome_and_a_tumour_at_the_wall_are_named(tmp_path):
    settings = {
        "engine": "pde",
        "V_0": 0,
        "R_u": 0.9,
        "L": 1,
        "t_end": 20,
        "injection": [{"dose": 1e3}],
    }
    free = {"injection.time": {"from": 0, "to": 19}}
    job = write_job(tmp_path, job_of(settings, free, maximise="time_to_progression", points=12))
    printed = in_process("optimise", job, "-o", tmp_path / "out", "-n", 1, "--no-report")
    assert "not shown to be better" in printed and "had the same time to progression" in printed
    assert "reaches the wall in 2 of the 2 runs" in printed
