import os
import re
import shlex
import signal
import subprocess
from pathlib import Path

import pytest

from tests.commands import assert_same_results, finish, stored, wait_for
from tests.driver.batch import ask, ended, leader_of
from viro_hpc.cli.slurm import limit_seconds

TINY = "extinction", "--set", "seeds=1", "--set", "t_end=2", "--no-report"


@pytest.mark.cluster
def test_a_signalled_job_requeues_itself_and_finishes(viro, submit, job, unbroken, tmp_path):
    folder = tmp_path / 'it\'s "100%" $(touch x) é %j'
    words = job, "-o", folder, "-n", 2, "--time", 10, "-p", "test", "--checkpoint-every", 0.02
    number = submit(
        viro, *words, "--setup", "echo set up", "--sbatch=--comment='a b'", "--no-report"
    )
    wait_for(lambda: stored(folder, "*state*"))
    ask("scancel", "--signal=USR1", number)
    shown, log = ended(number), (folder / "slurm.log").read_text()
    assert "JobState=COMPLETED" in shown and "Restarts=1" in shown and "Comment=a b" in shown, log
    assert "Stopped by SIGUSR1" in log and "Resuming" in log and log.count("set up") == 2
    assert_same_results(folder, unbroken)


@pytest.mark.cluster
def test_a_killed_job_requeues_itself_and_finishes(viro, submit, job, unbroken, tmp_path):
    """MPICH's shared memory is named for the job, and a requeued job keeps its number."""
    words = job, "-o", tmp_path, "-n", 2, "-N", 1, "--checkpoint-every", 0.02, "--no-report"
    number = submit(viro, *words)

    def shared_memory(launch):
        wait_for(lambda: stored(tmp_path, f"000{launch}*state*"))
        maps = Path(f"/proc/{leader_of(tmp_path)}/maps").read_text()
        return set(re.findall(r"/dev/shm/mpich\S+", maps))

    first = shared_memory(launch=1)
    os.kill(leader_of(tmp_path), signal.SIGKILL)
    assert first and not any(Path(name).exists() for name in first)
    assert not first & shared_memory(launch=2)
    shown, log = ended(number), (tmp_path / "slurm.log").read_text()
    assert "JobState=COMPLETED" in shown and "Restarts=1" in shown, log
    assert_same_results(tmp_path, unbroken)


@pytest.mark.cluster
def test_plain_srun_is_refused_with_the_cure(either, slurm, tmp_path):
    printed = either("run", *TINY, "-o", tmp_path / "out", launcher=("srun", "-n", 2), status=2)
    assert re.search("rank 0 of 1.*srun --mpi=pmi[2x]", printed) and not (tmp_path / "out").exists()


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("either", "inside"),
    [("per-rank", "srun -n 1 --mpi=pmi2"), ("mpio", ""), ("mpio", "srun -n 1 --mpi=pmix")],
    indirect=["either"],
)
def test_one_process_in_a_larger_allocation_is_legitimate(either, slurm, tmp_path, inside):
    printed = either(
        "run", *TINY, "-o", tmp_path, "-n", 2, launcher=("salloc", "-n", 3, *inside.split())
    )
    assert "on 2 ranks" in printed


@pytest.mark.cluster
def test_an_interactive_shell_is_one_process_and_can_launch_more(viro, slurm, tmp_path):
    run = shlex.join([viro.python, "-m", "viro_hpc", "run", *TINY, "-o"])
    inside = f'[ "$SLURM_PROCID" = 0 ] || exit 0; {run} alone -n 3 >log; '
    inside += f"srun --overlap --mpi=pmi2 -n 2 {run} launched >>log"
    shell = shlex.join(["srun", "-n", "2", "--pty", "bash", "-c", inside])
    subprocess.run(["script", "-qec", shell, "/dev/null"], cwd=tmp_path, check=True, timeout=300)
    assert re.findall(r"on (\d) rank", (tmp_path / "log").read_text()) == ["3", "2"]


@pytest.mark.cluster
def test_a_dead_rank_under_srun_does_not_hang_the_others(viro, slurm, job, tmp_path):
    launcher = "srun", "--mpi=pmi2", "-n", 2, "-N", 1
    process = viro.start("run", job, "-o", tmp_path, "--checkpoint-every", 0.02, launcher=launcher)
    assert wait_for(lambda: stored(tmp_path, "*state*"), process)
    os.kill(leader_of(tmp_path), signal.SIGKILL)
    assert "Rank 0 has died" in finish(process, None) and process.returncode > 2


@pytest.mark.cluster
def test_a_rank_that_dies_before_they_meet_does_not_hang_the_others(viro, slurm):
    program = """if True:
        import os
        from viro_hpc.driver import mpi
        mpi.MEETING_SECONDS = 1
        if os.environ["SLURM_PROCID"] == "0":
            mpi.join(2, mpi.Stop())"""
    command = ["srun", "--mpi=pmi2", "-n", "2", viro.python, "-c", program]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=100)
    assert done.returncode == 128 + signal.SIGALRM, done.stderr


@pytest.mark.cluster
def test_doctor_names_the_parts(cluster, slurm, tmp_path):
    printed = cluster("doctor", tmp_path)
    assert all(part in printed for part in ("Open MPI", "(mpio)", "cache folder: /", "--mpi=pmix"))
    assert "Fix" not in printed and f"{tmp_path} works" in printed


def test_doctor_says_what_to_fix(viro):
    assert "Fix: Install the mpich extra" in viro("doctor", env={"MPI4PY_LIBMPI": "absent"})


def test_a_dry_run_prints_the_script_and_writes_nothing(viro, tmp_path):
    words = "extinction", "-o", tmp_path / "out", "-n", 8, "-N", 2, "-t", "1-0", "-A", "lab"
    script = viro("submit", *words, "--dry-run")
    for line in ("--ntasks=8", "--nodes=2", "--account=lab", "--signal=USR1@120", "--requeue"):
        assert f"#SBATCH {line}\n" in script
    assert "srun --mpi=pmi2" in script and not (tmp_path / "out").exists()
    assert "control character" in viro("submit", *words, "-p", "a\nrm x", "--dry-run", status=2)


def test_time_limits_are_read_as_slurm_reads_them():
    limits = {"5": 300, "5:30": 360, "1:02:00": 3720, "1-2": 93_600, "1-0:30": 88_200}
    assert {text: limit_seconds(text) for text in limits} == limits


@pytest.mark.cluster
@pytest.mark.parametrize(
    ("search", "smaller", "written"),
    [
        ("fit", "fit.starts=2 fit.draws=4", "draws.csv"),
        ("optimise", "optimise.points=12 optimise.fresh_seeds=2 seeds=1 t_end=2", "best.toml"),
    ],
)
def test_a_submitted_search_runs_as_one(viro, submit, tmp_path, search, smaller, written):
    words = [word for each in smaller.split() for word in ("--set", each)]
    number = submit(viro, search, "-o", tmp_path, "-n", 2, *words, "--no-report")
    assert "JobState=COMPLETED" in ended(number), (tmp_path / "slurm.log").read_text()
    assert "on 2 ranks" in (tmp_path / "slurm.log").read_text() and (tmp_path / written).exists()
