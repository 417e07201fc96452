import contextlib
import json
import os
import random
import signal
import subprocess
import time

import h5py
import pytest

import viro_hpc
from tests.commands import assert_same_results, family, finish, in_process, load, stored, wait_for
from tests.conftest import need
from tests.kills import MOMENTS, kill_and_resume
from viro_hpc.driver import worker
from viro_hpc.storage.working import records


def running(viro, job, folder, *options, **how):
    """A job with a finished run and a checkpoint on disk."""
    words = "run", job, "-o", folder, "--no-report", "--checkpoint-every", 0.02, *options
    process = viro.start(*words, **how)
    assert wait_for(lambda: stored(folder, "*runs*") and stored(folder, "*state-b*"), process)
    return process


def resume(viro, job, folder, unbroken, ranks=2):
    printed = viro("run", job, "-o", folder, "--no-report", "-n", ranks)
    assert_same_results(folder, unbroken)
    assert not (folder / "checkpoints").exists()
    return printed


@pytest.mark.parametrize(
    ("either", "name", "ranks"),
    [
        ("per-rank", "SIGTERM", 2),
        ("per-rank", "SIGHUP", 2),
        pytest.param("mpio", "SIGINT", 3, marks=pytest.mark.cluster),
    ],
    indirect=["either"],
)
def test_a_signal_checkpoints_and_exits_75(either, job, unbroken, tmp_path, name, ranks):
    process = running(either, job, tmp_path, "-n", ranks)
    process.send_signal(signal.Signals[name])
    assert f"Stopped by {name}" in finish(process, 75)
    assert not list(tmp_path.glob("*.nc"))
    assert "Resuming" in resume(either, job, tmp_path, unbroken, ranks % 3 + 1)


def test_a_signal_to_any_one_rank_stops_them_all(either, job, unbroken, tmp_path):
    process = running(either, job, tmp_path, launcher=either.ranks(2))
    os.kill(family(process.pid)[-1], signal.SIGUSR1)
    finish(process, 75)
    resume(either, job, tmp_path, unbroken)


def test_the_shortest_wall_time_still_gets_a_job_done(viro, job, unbroken, tmp_path):
    words = "run", job, "-o", tmp_path, "--no-report", "--walltime", "0.01s", "-n", 2
    assert "wall time" in viro(*words, status=75)
    stops = []
    while reason := viro_hpc.run(job, tmp_path, ranks=1, walltime=0.01).stopped_by:
        stops.append(reason)
        assert len(stops) < 1000
    assert set(stops) <= {"the wall time"}
    assert_same_results(tmp_path, unbroken)


@pytest.mark.long
def test_kills_at_any_moment_change_nothing(either, job, unbroken, tmp_path):
    assert len(kill_and_resume([either], job, tmp_path, MOMENTS, random.Random(1))) >= 3
    assert_same_results(tmp_path, unbroken)


@pytest.mark.cluster
@pytest.mark.parametrize("order", [1, -1])
def test_the_other_storage_mode_resumes(viro, cluster, job, unbroken, tmp_path, order):
    first, second = (viro, cluster)[::order]
    process = running(first, job, tmp_path, "-n", 2)
    assert len(list(tmp_path.glob("checkpoints/*.h5"))) == (3 if first is cluster else 6)
    process.terminate()
    finish(process, 75)
    assert "Resuming" in resume(second, job, tmp_path, unbroken, ranks=3)


@pytest.mark.parametrize("victim", [-1, 0], ids=["a rank", "the parent"])
def test_a_death_ends_the_job_resumably(either, job, unbroken, tmp_path, victim):
    process = running(either, job, tmp_path, "-n", 2)
    os.kill(family(process.pid)[victim], signal.SIGKILL)
    finish(process, 75 if victim else -signal.SIGKILL)
    resume(either, job, tmp_path, unbroken)


@pytest.mark.parametrize("damage", ["truncate", "flip"])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(either, tmp_path, damage):
    (job := tmp_path / "job.toml").write_text("[parameters]\nalpha = 3500\n")
    folder = tmp_path / "out"
    words = "run", job, "--no-report", "-o", folder, "--checkpoint-every", 0.02
    viro_hpc.run(job, tmp_path / "unbroken", ranks=1)
    process = either.start(*words, launcher=either.ranks(1))
    assert wait_for(lambda: len(stored(folder)) == 2, process)
    os.kill(family(process.pid)[-1], signal.SIGTERM)
    finish(process, 75)
    path, *_ = max(stored(folder), key=lambda each: each[2].sequence)
    with h5py.File(path) as file:
        offset = file["domain0/v"].id.get_offset() + 5000
    with path.open("r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.truncate() if damage == "truncate" else file.write(bytes([byte ^ 1]))
    printed = resume(either, job, folder, tmp_path / "unbroken", ranks=1)
    assert "1 from checkpoints" in printed and f"damaged records in {path.name}" in printed


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=40m", "none", disk]
    need(os.geteuid() == 0 and not subprocess.run(mount).returncode, "root, to mount a small disk")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def fill(disk):
    with (disk / "filler").open("ab", buffering=0) as file, contextlib.suppress(OSError):
        while True:
            file.write(bytes(1 << 20))


@pytest.mark.system
def test_a_full_disk_ends_the_job_resumably(either, job, unbroken, small_disk):
    folder = small_disk / "out"
    process = running(either, job, folder, "-n", 2)
    fill(small_disk)
    done = sum(header.kind == records.DONE for *_, header in stored(folder))
    assert "No space left" in finish(process, 75)
    assert "too little disk space" in either("run", job, "-o", folder, status=2)
    (small_disk / "filler").unlink()
    assert json.loads(either("status", folder, "--json"))["done"] >= done > 0
    resume(either, job, folder, unbroken)


@pytest.mark.system
def test_a_disk_too_small_for_the_result_file_keeps_the_runs(either, small_disk):
    (small_disk / "filler").write_bytes(bytes(29 << 20))
    words = "run", "extinction", "-o", small_disk / "out", "--no-report", "-n", 2
    settings = ["seeds=3", "fields_every=1", "t_end=20", "L=6"]
    words += tuple(word for pair in settings for word in ("--set", pair))
    printed = either(*words, status=75)
    assert "8 done, 0 failed, 0 waiting" in printed and "No space left" in printed
    (small_disk / "filler").unlink()
    assert "0 runs to do" in either(*words)


@pytest.mark.system
def test_too_little_disk_is_told_before_the_work(viro, small_disk):
    printed = viro("run", "extinction", "-o", small_disk, "--set", "seeds=50000", status=2)
    assert "too little disk space" in printed


def test_a_folder_in_use_can_be_read_but_not_run(viro, job, unbroken, tmp_path):
    process = running(viro, job, tmp_path, "-n", 1)
    process.send_signal(signal.SIGSTOP)
    try:
        assert f"in use by process {process.pid}" in viro("run", job, "-o", tmp_path, status=2)
        status = json.loads(in_process("status", tmp_path, "--json"))
        assert status["state"] == "running" and status["waiting"] > 0 and status["seconds_left"] > 0
        assert "The analysis rests on" in in_process("analyse", tmp_path)
    finally:
        process.send_signal(signal.SIGCONT)
    partial = load(tmp_path / "partial" / "precise.nc")
    assert (partial.status == "waiting").all() and partial.uninfected.isnull().all()
    finish(process, 0)
    assert_same_results(tmp_path, unbroken)
    assert viro("status", tmp_path).startswith("Finished") and not (tmp_path / "partial").exists()


@pytest.mark.parametrize("name", ["SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGINT", "SIGTERM"])
def test_in_python_a_signal_checkpoints_and_then_takes_its_course(tmp_path, monkeypatch, name):
    def signalled(work, sites, threads):
        work(5)
        signal.raise_signal(signal.Signals[name])
        yield 0.0

    def handler(*given):
        raise LookupError

    monkeypatch.setattr(worker, "pauses", signalled)
    own = signal.default_int_handler if name == "SIGINT" else handler
    before = signal.signal(signal.Signals[name], own)
    try:
        with pytest.raises(KeyboardInterrupt if name == "SIGINT" else LookupError):
            viro_hpc.run({}, tmp_path, ranks=1)
    finally:
        signal.signal(signal.Signals[name], before)
    assert viro_hpc.open_checkpoints(tmp_path)[0].time == 0.1


def test_a_suspended_job_goes_on_when_it_wakes(viro, job, unbroken, tmp_path):
    impatient = "from viro_hpc.driver import dispatch; dispatch.SILENCE_SECONDS = 4"
    process = running(viro, job, tmp_path, launcher=viro.ranks(2), before=impatient)
    for number, pause in ((signal.SIGSTOP, 5), (signal.SIGCONT, 0)):
        for pid in family(process.pid):
            os.kill(pid, number)
        time.sleep(pause)
    finish(process, 0)
    assert_same_results(tmp_path, unbroken)


def test_checkpoints_can_be_read_while_they_are_written(either, tmp_path):
    (job := tmp_path / "job.toml").write_text("[initial]\nV_0 = 0\n[parameters]\np = 0\n")
    words = "run", job, "-o", tmp_path, "--checkpoint-every", 0, "--set", "t_end=1e5"
    process = either.start(*words, launcher=either.ranks(1))
    try:
        assert wait_for(lambda: stored(tmp_path, "*state-b*"), process)
        states = [viro_hpc.open_checkpoints(tmp_path)[0] for _ in range(30)]
    finally:
        os.kill(family(process.pid)[-1], signal.SIGTERM)
    finish(process, 75)
    assert {round(float(state.u.sum()) / 100) for state in states} == {190_890}
