import json
import shlex

import pytest

from tests.commands import load
from tests.driver.batch import ask, ended

pytestmark = pytest.mark.cluster
TINY = "extinction", "--set", "seeds=1", "--set", "t_end=2", "--no-report"


def at_each_run(folder, action):
    """The options under which every rank does something as it starts a run."""
    (folder / "sitecustomize.py").write_text(
        "import os, time\nfrom viro_hpc.job.plan import Experiment\n"
        "usual = Experiment.settings\n"
        "def settings(self, point):\n"
        f"    if 'point_keys' in vars(self): {action}\n"
        "    return usual(self, point)\n"
        "Experiment.settings = settings\n"
    )
    return "--setup", f"export PYTHONPATH={folder}"


def test_a_second_submission_does_not_change_a_queued_job(viro, submit, tmp_path):
    first, second = (
        submit(viro, *TINY, "-o", tmp_path, "-n", 2, "--set", f"alpha={alpha}", "--sbatch=--hold")
        for alpha in (700, 900)
    )
    ask("scontrol", "release", first)
    assert "JobState=COMPLETED" in ended(first)
    assert json.loads(load(tmp_path / "agents.nc").attrs["settings"])["alpha"] == 700
    ask("scontrol", "release", second)
    assert "ExitCode=2:0" in (shown := ended(second)) and "Restarts=0" in shown


def test_requeues_are_bounded(viro, submit, job, tmp_path):
    late = "SECONDS=10000"  # the script then finds that its time is up
    number = submit(viro, job, "-o", tmp_path, "--max-requeues", 1, "--setup", late)
    assert "ExitCode=75:0" in ended(number)
    assert "not finished after 1 requeues" in (tmp_path / "slurm.log").read_text()


@pytest.mark.parametrize(
    ("action", "status", "told"),
    [
        ("1 / 0", "1:0", "4 failed"),
        ("raise KeyError", "70:0", "made no progress"),
        ("os.abort()", "", "made no progress"),
        ("raise OSError(28, 'No space left')", "75:0", "made no progress"),
    ],
    ids=["failed runs", "an exception", "a crash", "a full disk"],
)
def test_a_turn_that_would_end_the_same_way_is_not_requeued(
    viro, submit, tmp_path, action, status, told
):
    shown = ended(submit(viro, *TINY, "-o", tmp_path, "-n", 2, *at_each_run(tmp_path, action)))
    log = (tmp_path / "slurm.log").read_text()
    assert "Restarts=0" in shown and f"ExitCode={status}" in shown and told in log, log


def test_a_kill_for_memory_is_named_with_its_cure(viro, submit, tmp_path):
    words = "--sbatch=--mem=1G", "--sbatch=--acctg-freq=task=1", "--setup", "SLURM_MEM_PER_NODE=50"
    waiting = at_each_run(tmp_path, "time.sleep(200)")
    shown = ended(submit(viro, *TINY, "-o", tmp_path, *words, *waiting))
    log = (tmp_path / "slurm.log").read_text()
    assert "Restarts=0" in shown and "ran out of memory" in log and "--mem-per-cpu" in log, log


def test_what_was_typed_beats_the_environment_and_an_enclosing_allocation(viro, submit, tmp_path):
    env = {"SBATCH_PARTITION": "absent", "SBATCH_TIMELIMIT": "1", "SBATCH_NO_REQUEUE": "1"}
    cache = "export VIRO_CACHE_DIR=" + shlex.quote(ask("printenv", "VIRO_CACHE_DIR"))
    words = "-N", 2, "-p", "test", "-t", 7, "--sbatch=--export=NONE", "--setup", cache
    inside = "srun", "-n", 1, "--mpi=pmi2"
    number = submit(
        viro, *TINY, "-o", tmp_path, *words, "--results-apart", env=env, launcher=inside
    )
    shown, log = ended(number), (tmp_path / "slurm.log").read_text()
    assert "TimeLimit=00:07:00" in shown and "Requeue=1" in shown and "NumCPUs=1 " in shown
    assert "4 runs to do on 4 ranks" in log and "on n[1-2]" in log, log
    assert "0 runs to do on 1 rank" in log and (tmp_path / "agents.nc").exists()


def test_the_warnings_of_sbatch_are_passed_on(viro, submit, tmp_path):
    submit(viro, *TINY, "-o", tmp_path, "-n", 1, "-N", 2, "--sbatch=--hold")
    assert "can't run 1 processes on 2 nodes" in submit.printed


def test_a_folder_on_a_nodes_own_disk_is_refused(viro, slurm):
    launcher = "srun", "--mpi=pmi2", "-N", 2, "-n", 2
    printed = viro("run", *TINY, "-o", "/tmp/own", launcher=launcher, status=2)
    assert "rank 1, on n2, cannot see the /tmp/own of rank 0" in printed
