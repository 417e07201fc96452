import json
import pickle
import shutil
import subprocess

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import viro_analysis
import viro_hpc
from tests.commands import assert_same_results, in_process, load
from tests.conftest import need
from tests.storage.test_formats import FIXTURES
from viro_hpc import InputError

SMALL = {"L": 1, "R_u": 0.6, "t_end": 6}


def run(folder, job=None, **given):
    return viro_hpc.run(job or {}, folder, ranks=1, **SMALL | given)


@settings(max_examples=25)
@given(
    model=st.sampled_from(
        [
            ("abm", "plane"),
            ("abm", "line"),
            ("abm", "well-mixed"),
            ("pde", "radial"),
            ("pde", "plane"),
        ]
    ),
    alphas=st.lists(st.sampled_from([5, 580, 3500.5]), unique=True, max_size=3),
    seeds=st.lists(st.integers(0, 2**63 - 1), min_size=1, max_size=3, unique=True),
    every=st.sampled_from([0.04, 0.7, 10]),
    frames=st.lists(st.sampled_from([0, 2.5, 6]), unique=True),
)
def test_a_result_file_holds_what_simulate_gives(
    tmp_path_factory, model, alphas, seeds, every, frames
):
    given = dict(
        zip(("engine", "geometry"), model, strict=True), totals_every=every, fields_at=frames
    )
    job = {"sweep": {"alpha": alphas}} if alphas else {}
    outcome = run(tmp_path_factory.mktemp("round"), job, seeds=seeds, field_seeds="all", **given)
    results = load(outcome.results["results"])
    for alpha in alphas or [580]:
        for seed in seeds:
            where = {"alpha": alpha, "seed": seed, "field_seed": seed}
            one = results.sel({key: where[key] for key in where if key in results.dims}, drop=True)
            alone = viro_hpc.simulate(seed, alpha=alpha, **SMALL, **given)
            xr.testing.assert_equal(one, alone.drop_vars("seed", errors="ignore"))


def test_short_series_that_share_chunks_land_in_their_places(tmp_path):
    sizes = list(range(100, 400, 10))
    given = {"geometry": "well-mixed", "u_0": 1, "V_0": 0, "t_end": 100, "seeds": 7}
    results = load(run(tmp_path, {"sweep": {"K": sizes, "q": [1, 2]}}, **given).results["results"])
    assert results.uninfected.encoding["chunksizes"] == (11, 2, 7, 101)
    assert (results.uninfected == results.K).all()


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rich")
    np.save(folder / "mask.npy", np.eye(4))
    job = {
        "title": "Ünïcode <b>",
        "shape": {"file": str(folder / "mask.npy"), "pixel_size": 0.3},
        "sweep": {
            "virus": ["explicit", "quasi-steady"],
            "kinetics": {"alpha": [1, 2], "q_v": [3, 4]},
        },
        "sample": {"count": 2, "p": {"from": 0.01, "to": 0.02}},
    }
    run(folder / "out", job, seeds=3, fields_at=[0, 6], field_seeds=2)
    (folder / "mask.npy").unlink()
    return folder / "out"


def test_dimensions_units_and_attributes(rich):
    results = xr.load_dataset(rich / "results.nc")
    swept = ("virus_model", "kinetics", "sample")
    assert results.uninfected.dims == (*swept, "seed", "time")
    assert results.u.dims == (*swept, "field_seed", "frame", "y", "x")
    assert results.q_v.dims == ("kinetics",) and "p" in results.coords
    assert (results.status == "done").all() and results.u.units == "cells/mm^2"
    assert all("long_name" in results[name].attrs for name in results.variables)
    assert results.format_version == 2 and "numba" in json.loads(results.versions)
    assert not (rich / "checkpoints").exists()


def test_a_result_file_alone_runs_its_job_again(rich, tmp_path):
    viro_hpc.run(shutil.copy(rich / "results.nc", tmp_path), tmp_path / "again", ranks=1)
    assert_same_results(tmp_path / "again", rich)


@pytest.mark.system
def test_ncdump_reads_it(rich):
    ncdump = need(shutil.which("ncdump"), "ncdump")
    shown = subprocess.run(
        [ncdump, "-v", "status", rich / "results.nc"], capture_output=True, text=True
    )
    assert shown.returncode == 0 and '"done"' in shown.stdout and "phony" not in shown.stdout


@pytest.mark.parametrize("engine", ["abm", "pde"])
def test_more_seeds_and_values_compute_only_what_is_new(tmp_path, capsys, engine):
    given = {"engine": engine, "fields_at": [6], "field_seeds": 3}
    run(tmp_path / "grown", {"sweep": {"alpha": [2, 4]}}, seeds=2, **given)
    for name in ("grown", "fresh"):
        run(tmp_path / name, {"sweep": {"alpha": [4, 3, 2]}}, seeds=4, **given)
    assert f": {8 if engine == 'abm' else 1} run" in capsys.readouterr().out.split("Finished")[1]
    assert_same_results(tmp_path / "grown", tmp_path / "fresh")
    before = (tmp_path / "grown" / "results.nc").stat().st_ino
    run(tmp_path / "grown", {"sweep": {"alpha": [4, 3, 2]}}, seeds=4, **given)
    assert (tmp_path / "grown" / "results.nc").stat().st_ino == before


def test_a_tighter_precision_adds_seeds(tmp_path):
    given = {
        "geometry": "well-mixed",
        "K": 5,
        "V_0": 1e3,
        "t_end": 40,
        "seeds": 10,
        "q_v": [0.1, 40],
    }
    run(tmp_path / "grown", tcp_precision=0.2, **given)
    for name in ("grown", "fresh"):
        run(tmp_path / name, tcp_precision=0.1, **given)
    assert_same_results(tmp_path / "grown", tmp_path / "fresh")
    results = load(tmp_path / "fresh" / "results.nc")
    final = viro_analysis.control_probabilities(results).isel(time=-1)
    assert (final.tcp_high - final.tcp_low <= 0.2).all() and final.runs[0] > final.runs[1]
    assert results.status[1, -1] == "unused" and results.uninfected[1, -1].isnull().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"q": 0.5}, "q was 0.0417 and is now 0.5"),
        ({"t_end": 7}, "t_end was 6 and is now 7"),
        ({"seeds": 1}, "seeds no longer include 2"),
        ({"alpha": [1]}, "such as alpha = 2"),
        ({"p": [1, 2]}, "p is now swept"),
        ({"injection": {"dose": 1}}, "injection"),
    ],
)
def test_any_other_change_is_refused_and_loses_nothing(tmp_path, change, message):
    first = {"alpha": [1, 2], "seeds": 2}
    before = run(tmp_path, **first).results["results"].read_bytes()
    with pytest.raises(InputError, match=message):
        run(tmp_path, **first | change)
    assert (tmp_path / "results.nc").read_bytes() == before


def test_a_strangers_file_is_not_overwritten(tmp_path):
    (tmp_path / "results.nc").write_text("mine")
    with pytest.raises(InputError, match="not a viro-hpc result"):
        run(tmp_path)
    assert (tmp_path / "results.nc").read_text() == "mine"


def test_a_result_from_a_later_release_is_refused(tmp_path):
    with h5py.File(run(tmp_path).results["results"], "r+") as file:
        file.attrs["format_version"] = 99
    for attempt in (run, viro_analysis.open_results):
        with pytest.raises(ValueError, match=r"format version 99, newer.*Upgrade"):
            attempt(tmp_path)


def test_a_failed_run_reads_as_nan_and_keeps_its_reason(tmp_path):
    given = {"injection": {"time": 2, "density": 1}, "injection.density": [1, 3e9], "seeds": 2}
    given["dt"] = 0.02
    for _ in range(2):
        outcome = run(tmp_path, fields_at=[0], **given)
        assert (outcome.done, outcome.failed, outcome.exit_status) == (2, 2, 1)
    good, bad = (load(tmp_path / "results.nc").isel({"injection.density": k}) for k in (0, 1))
    assert (
        good.uninfected.notnull().all() and bad.uninfected.isnull().all() and bad.u.isnull().all()
    )
    assert (bad.status == "failed").all() and "Use dt = 0.002" in bad.failure_reason.values[0]


def test_a_dataset_gives_its_own_numbers_or_an_error_after_its_job_has_grown(tmp_path):
    run(tmp_path, alpha=[500, 900])
    kept, closed = viro_analysis.open_results(tmp_path), viro_analysis.open_results(tmp_path)
    closed.close()
    expected, pickled = kept.virus.sel(alpha=500).values, pickle.dumps(kept)
    run(tmp_path, alpha=[100, 500, 900])
    assert (kept.virus.sel(alpha=500) == expected).all()
    kept.close()
    for stale in (closed, pickle.loads(pickled)):
        with pytest.raises(OSError, match="has changed since this dataset was opened"):
            stale.virus.sel(alpha=500).load()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("old", [False, True], ids=["now", "format 1"])
def test_opened_results_transpose_and_save_like_any_dataset(rich, tmp_path, old):
    path = FIXTURES / "format-1/finished/agents.nc" if old else rich / "results.nc"
    results = viro_analysis.open_results(path)
    for each in (results, results.transpose(), results.isel(seed=0, time=[1, 0])):
        each.to_netcdf(tmp_path / "again.nc")
        xr.testing.assert_equal(viro_analysis.open_results(tmp_path / "again.nc"), each)


@pytest.mark.parametrize("table", ["report", "optimise", "fit"])
def test_a_finished_job_reopens_although_its_tables_name_other_experiments(tmp_path, table):
    (tmp_path / "mice.csv").write_text("group,time (h),cells\na,1,90\na,2,95\nb,1,80\nb,2,85\n")
    free = {"parameters": {"p": {"from": 0.01, "to": 0.03}}}
    tables = {
        "report": {"control": "b"},
        "optimise": {"experiment": "b", "minimise": "final_burden"} | free,
        "fit": {"data": str(tmp_path / "mice.csv")} | free,
    }
    job, out = {"experiment": {"a": {}, "b": {"q": 0.1}}, table: tables[table]}, tmp_path / "out"
    assert run(out, job).done == 2 and run(out, job, seeds=2).done == 4
    assert json.loads(in_process("status", out, "--json"))["state"] == "finished"
    assert viro_hpc.open_checkpoints(out) == []
