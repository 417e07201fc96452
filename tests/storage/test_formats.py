"""What a release stored must open whole in every later one. Never regenerate these fixtures."""

import shutil
from pathlib import Path

import pytest

import viro_analysis
import viro_hpc
from tests.commands import assert_same_results
from viro_hpc.storage.version import FORMAT_VERSION

FIXTURES = Path(__file__).parent.parent / "fixtures"
VERSIONS = [FIXTURES / f"format-{version}" for version in range(1, FORMAT_VERSION + 1)]
ONE_CORE = {"ranks": 1, "threads": 1}  # threads would stall while other tests hold the cores
pytestmark = pytest.mark.parametrize("fixture", VERSIONS, ids=lambda path: path.name)


def test_stored_results_open_and_are_reproduced_bit_for_bit(fixture, tmp_path):
    with viro_analysis.open_results(fixture / "finished", "agents") as results:
        assert viro_analysis.violin(results).runs.values.tolist() == [2, 2]
    viro_hpc.run(fixture / "finished" / "agents.nc", tmp_path, **ONE_CORE)
    assert_same_results(tmp_path, fixture / "finished")


@pytest.mark.parametrize("mode", ["per-rank", "mpio"])
def test_stored_checkpoints_resume(fixture, mode, tmp_path, capsys):
    shutil.unpack_archive(fixture / f"stopped-{mode}.tar.gz", tmp_path)
    viro_hpc.run(fixture / "job.toml", tmp_path, **ONE_CORE)
    assert "2 from checkpoints" in capsys.readouterr().out
    assert_same_results(tmp_path, fixture / "finished")


def test_stored_results_can_be_extended(fixture, tmp_path, capsys):
    shutil.copytree(fixture / "finished", tmp_path, dirs_exist_ok=True)
    viro_hpc.run(fixture / "job.toml", tmp_path, seeds=3, **ONE_CORE)
    assert "2 runs to do" in capsys.readouterr().out
