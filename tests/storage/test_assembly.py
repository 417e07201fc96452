"""Result files that are assembled while the job runs."""

import errno
import math
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import viro_hpc
from tests.commands import assert_same_results, load
from tests.conftest import need
from viro_hpc import api
from viro_hpc.driver import assembly
from viro_hpc.storage.results.blocks import Blocks
from viro_hpc.storage.results.draft import Draft

LINE = {"geometry": "line", "L": 1, "R_u": 0.6, "t_end": 6, "fields_at": [6]}
FAILING = {"injection": {"time": 2, "density": 1}, "injection.density": [1, 3e9, 2, 3], "dt": 0.02}
PRECISE = {"geometry": "well-mixed", "K": 30, "t_end": 60, "V_0": [0, 2e4, 1e5], "seeds": 5}
PRECISE |= {"tcp_precision": 0.15, "fields_at": [6], "field_seeds": "all"}
LENGTHS = pytest.mark.parametrize("every", [0.02, 1], ids=["a chunk a run", "shared chunks"])


def run(folder, job=None, **given):
    return viro_hpc.run(job or {}, folder, ranks=1, **given)


@pytest.fixture
def early(monkeypatch):
    """Call it to assemble with no delay. It gives the runs that each file leaves for the end."""

    def begin():
        monkeypatch.setattr(assembly, "_WORTH_OPENING", 1)
        monkeypatch.setattr(assembly, "_LAG_SECONDS", 0)
        finish, left = Draft.finish, []

        def counted(draft, check_stop):
            left.append(0)
            finish(draft, lambda: left.append(left.pop() + draft.blocks.size))

        monkeypatch.setattr(Draft, "finish", counted)
        return left

    return begin


@LENGTHS
def test_assembling_during_the_job_gives_the_same_file(tmp_path, early, every):
    given = LINE | FAILING | {"seeds": 40, "totals_every": every}
    run(tmp_path / "late", **given)
    left = early()
    run(tmp_path / "early", **given)
    assert left == [0] and not list((tmp_path / "early").glob(".*.draft"))
    assert_same_results(tmp_path / "early", tmp_path / "late")


def test_many_experiments_take_turns(tmp_path, early):
    job = {"experiment": {f"e{number}": {"alpha": 100 * number} for number in range(6)}}
    given = LINE | {"seeds": 2, "R_u": [0.2, 0.9, 0.5], "totals_every": 0.02}
    run(tmp_path / "late", job, **given)
    left = early()
    run(tmp_path / "early", job, **given)
    assert left == [0] * 6
    assert_same_results(tmp_path / "early", tmp_path / "late")


def test_the_runs_of_earlier_launches_do_not_wait_for_the_end(tmp_path, early):
    given = LINE | {"totals_every": 0.02}
    run(tmp_path / "whole", seeds=20, **given)
    run(tmp_path / "grown", seeds=15, **given)
    left = early()
    run(tmp_path / "grown", seeds=20, **given)
    assert left == [0]
    assert_same_results(tmp_path / "grown", tmp_path / "whole")


@LENGTHS
def test_seeds_added_for_precision_do_not_wait_for_the_end(tmp_path, early, every):
    left = early()
    run(tmp_path / "precise", totals_every=every, **PRECISE)
    results = load(tmp_path / "precise" / "results.nc")
    used = (results.status == "done").sum("seed")
    assert left == [0] and used.min() < used.max() == results.seed.size < 1000
    fixed = {key: value for key, value in PRECISE.items() if key != "tcp_precision"}
    run(tmp_path / "fixed", totals_every=every, **fixed | {"seeds": results.seed.size})
    expected, done = load(tmp_path / "fixed" / "results.nc"), results.status == "done"
    for name in ("uninfected", "virus", "tumour_extinction_time"):
        xr.testing.assert_equal(results[name], expected[name].where(done))
    xr.testing.assert_equal(results.u, expected.u.where(done.rename(seed="field_seed")))


@pytest.mark.system
def test_ncdump_reads_a_file_whose_unused_seeds_were_cut_off(tmp_path):
    run(tmp_path, **PRECISE)
    command = [need(shutil.which("ncdump"), "ncdump"), tmp_path / "results.nc"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    seeds = load(tmp_path / "results.nc").seed.size
    assert f"\tseed = {seeds} ;" in shown and f"field_seed = {seeds} ;" in shown


def test_a_draft_that_met_a_full_disk_starts_again(tmp_path, early, monkeypatch):
    given = LINE | {"seeds": 20, "totals_every": 0.02}
    run(tmp_path / "late", **given)
    write, calls = Draft.write, []

    def write_on_a_disk_that_is_full_once(draft, block):
        calls.append(block)
        if len(calls) == 10:
            guard = draft._opened().guard
            guard._error = OSError(errno.ENOSPC, "No space left on device")
        write(draft, block)

    monkeypatch.setattr(Draft, "write", write_on_a_disk_that_is_full_once)
    left = early()
    run(tmp_path / "early", **given)
    assert left[0] >= 10
    assert_same_results(tmp_path / "early", tmp_path / "late")


@given(
    sizes=st.lists(st.integers(1, 9), min_size=3, max_size=3),
    records=st.sampled_from([2, 100, 127, 128]),
    engine=st.sampled_from(["abm", "pde"]),
    precision=st.sampled_from([{}, {"tcp_precision": 0.1, "max_seeds": 60}]),
)
def test_blocks_are_the_chunks_of_the_file(sizes, records, engine, precision):
    given = {"alpha": range(1, sizes[0] + 1), "q": np.arange(sizes[1]) / 99, "seeds": 5 * sizes[2]}
    given |= {"engine": engine, "t_end": records - 1} | precision
    blocks = Blocks(api.load({}, given).experiments[0])
    grid = [math.ceil(size / step) for size, step in zip(blocks.shape, blocks.chunk, strict=True)]
    assert blocks.count == math.prod(grid)
    for number, place in enumerate(np.ndindex(blocks.shape)):
        block = np.ravel_multi_index(np.floor_divide(place, blocks.chunk), grid)
        assert blocks.place_of(number) == place and blocks.of_run(number) == block
        row = np.ravel_multi_index(np.mod(place, blocks.chunk), blocks.chunk)
        assert blocks.runs_of(block)[row] == number
    marked = np.arange(math.prod(blocks.shape)) == number // 2
    assert np.flatnonzero(blocks.holding(marked)).tolist() == [blocks.of_run(number // 2)]
