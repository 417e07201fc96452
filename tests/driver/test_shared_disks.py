import json
import os
import subprocess
import threading
import time

import pytest

from tests.commands import load
from tests.storage.test_formats import FIXTURES
from viro_hpc import InputError
from viro_hpc.storage import lock

TINY = "extinction", "--set", "seeds=1", "--set", "t_end=2", "--no-report"


@pytest.mark.cluster
def test_a_folder_in_which_mpi_io_aborts_gets_files_for_each_rank(cluster, faulty_disk, tmp_path):
    printed = cluster("run", *TINY, "-o", tmp_path, launcher=cluster.ranks(2), env=faulty_disk)
    assert "storage: per-rank, as a parallel write in this folder failed" in printed
    assert (load(tmp_path / "agents.nc").status == "done").all()
    assert not (tmp_path / ".viro-probe").exists()
    printed = cluster("doctor", tmp_path / "to" / "come", env=faulty_disk)
    assert f"A parallel write in {tmp_path} failed" in printed and "no locks" in printed


@pytest.mark.system
def test_results_open_where_there_are_no_locks(viro, faulty_disk):
    path = FIXTURES / "format-1/finished/agents.nc"
    program = f"import viro_analysis as a; print(a.open_results({str(path)!r}).u.load().ndim)"
    env = {**os.environ, **faulty_disk, "HDF5_USE_FILE_LOCKING": "TRUE"}
    assert subprocess.check_output([viro.python, "-c", program], env=env) == b"5\n"


@pytest.fixture
def lockless(tmp_path, monkeypatch):
    """The lock of a job on another node, on a disk with no locks."""
    monkeypatch.setattr(lock, "_try_lock", lambda *given: None)
    for name in ("_STALE_SECONDS", "_GLANCE_SECONDS", "_DYING_SECONDS"):
        monkeypatch.setattr(lock, name, 1.0)
    monkeypatch.setattr(lock, "_TOUCH_SECONDS", 0.05)
    (path := tmp_path / "lock").write_text(json.dumps({"host": "elsewhere", "pid": 1}))
    return path


@pytest.mark.parametrize("offset", [-25, 3600])
def test_a_lock_counts_while_it_is_touched_whatever_the_clocks_say(lockless, offset):
    def touch():
        while not ended.wait(0.02):
            os.utime(lockless, (0, time.time() + offset))

    ended = threading.Event()
    (holder := threading.Thread(target=touch)).start()
    try:
        assert lock.is_held(lockless)
        with pytest.raises(InputError, match="in use by process 1 on"), lock.holding(lockless):
            pass
    finally:
        ended.set()
        holder.join()
    with lock.holding(lockless):
        assert lock.is_held(lockless)
    assert not lock.is_held(lockless)


def test_a_holder_that_was_taken_for_dead_is_told_and_leaves_the_new_lock(lockless):
    lost = threading.Event()
    with lock.holding(lockless, lost.set):
        lockless.write_text(json.dumps({"host": "elsewhere", "pid": 2, "token": "new"}))
        assert lost.wait(60)
    assert lock.owner_of(lockless)["token"] == "new"
