import pytest

import viro_hpc
from tests.commands import assert_same_results, stored, wait_for, write_job
from tests.driver.batch import ask, ended, power

JOB = {"parameters": {"alpha": 3500}, "run": {"seeds": 6}}


@pytest.mark.cluster
@pytest.mark.long
def test_a_job_outlasts_its_time_limit_a_preemption_and_a_loss_of_power(
    either, submit, tmp_path, request
):
    mode, out = request.node.callspec.params["either"], tmp_path / "out"
    ward, node = {"per-rank": ("ward1", "n4"), "mpio": ("ward2", "n6")}[mode]
    words = "-o", out, "-N", 2, "-n", 3, "-p", ward, "--checkpoint-every", 0.05, "--no-report"
    late = '[ -n "${SLURM_RESTART_COUNT:-}" ] || sleep 42'  # its minute is then nearly over
    number = submit(either, write_job(tmp_path, JOB), *words, "--time", 1, "--setup", late)
    viro_hpc.run(JOB, tmp_path / "unbroken", ranks=1)

    def computing(turn):
        log = out / "slurm.log"
        wait_for(lambda: log.exists() and f"turn {turn} " in log.read_text(), pause=0.1)
        before = set(out.glob("checkpoints/*"))
        wait_for(lambda: {path for path, *_ in stored(out, "*state-b*")} - before, pause=0.05)

    computing(turn=2)
    ask("scontrol", "update", f"job={number}", "TimeLimit=10")
    ask("srun", "-p", "urgent", "-w", node, "--exclusive", "true")
    computing(turn=3)
    power("cut", node)
    power("boot", node)
    shown, log = ended(number), (out / "slurm.log").read_text()
    assert "JobState=COMPLETED" in shown and "turn 4 " in log, log
    assert log.count(f"storage: {mode}") >= 3 and "DUE TO PREEMPTION" in log, log
    assert_same_results(out, tmp_path / "unbroken")
