import shutil

import h5py
import numpy as np
import pytest
import xarray as xr

import viro_analysis
import viro_hpc
from tests.commands import assert_same_results
from tests.storage.test_formats import FIXTURES
from viro_analysis.results import model_of
from viro_hpc.driver import worker
from viro_hpc.driver.stop import Stop

SMALL = {"L": 1, "R_u": 0.6, "t_end": 30}
IMMUNE = {"rules": "immune", "virus": "quasi-steady", "change": {"time": 1, "alpha": 100}}


@pytest.fixture
def stopped(monkeypatch):
    """Run a job until its first run has passed 10 h."""

    def run(folder, **given):
        with monkeypatch.context() as patch:

            def pauses(work, sites, threads):
                while not work(3):
                    if work.__self__.time > 10:
                        patch.setattr(Stop, "reason", lambda self: "a test")
                    yield 0.0

            patch.setattr(worker, "pauses", pauses)
            assert viro_hpc.run({}, folder, ranks=1, **given).stopped_by

    return run


@pytest.mark.parametrize(
    "given",
    [{}, {"geometry": "well-mixed"}, {"geometry": "space"}, IMMUNE, {"engine": "pde"}],
    ids=["plane", "well-mixed", "space", "immune", "radial"],
)
def test_a_checkpoint_holds_the_densities_of_its_time(stopped, tmp_path, given):
    stopped(tmp_path, **SMALL, **given, q=[0.05], seeds=[7])
    (state,) = viro_hpc.open_checkpoints(tmp_path)
    frame = viro_hpc.simulate(7, **SMALL, **given, q=0.05, fields_at=[float(state.time)])
    assert 10 < state.time < 30 and state.q == 0.05 and state.get("seed", 7) == 7
    names = list(model_of(frame).densities)
    assert list(state) == names and state.u.attrs == frame.u.attrs
    xr.testing.assert_equal(
        *(each[names].squeeze().reset_coords(drop=True) for each in (state, frame))
    )
    with h5py.File(next(tmp_path.glob("checkpoints/*state-a.h5"))) as file:
        stored = file["domain0/u"]
        assert stored.dtype == ("f8" if "engine" in given else "i4")
        np.testing.assert_allclose(stored[0] / stored[0].sum(), state.u / state.u.sum())


def test_grids_of_several_sizes_share_a_dataset_and_resume(stopped, tmp_path):
    given = SMALL | {"L": [1, 0.9, 0.8, 0.3], "R_u": 0.2}
    viro_hpc.run({}, tmp_path / "whole", ranks=1, **given)
    viro_hpc.run({}, tmp_path / "cut", ranks=1, **given | {"L": [1, 0.3]})
    stopped(tmp_path / "cut", **given | {"L": [0.9, 1, 0.8, 0.3]})
    assert viro_hpc.open_checkpoints(tmp_path / "cut")[0].u.shape == (19, 19)
    viro_hpc.run({}, tmp_path / "cut", ranks=1, **given)
    assert_same_results(tmp_path / "cut", tmp_path / "whole")
    assert viro_hpc.open_checkpoints(tmp_path / "cut") == []


def test_a_failed_run_keeps_the_state_in_which_it_failed(tmp_path):
    viro_hpc.run({}, tmp_path, ranks=1, injection={"time": 2, "density": 3e9}, dt=0.02, **SMALL)
    (state,) = viro_hpc.open_checkpoints(tmp_path)
    assert state.time == 2 and state.v.max() > 3e9 and "Use dt" in state.failure_reason


def test_checkpoints_of_format_1_open_too(tmp_path):
    shutil.unpack_archive(FIXTURES / "format-1" / "stopped-mpio.tar.gz", tmp_path)
    state, _ = viro_hpc.open_checkpoints(tmp_path)
    given = viro_analysis.settings_of(state) | {"fields_at": [float(state.time)], "seeds": 1}
    frame = viro_hpc.simulate(int(state.get("seed", 1)), **given).isel(frame=0)
    assert (frame.u == state.u).all() and (frame.v == state.v).all()
