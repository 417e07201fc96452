"""Asking the test cluster about a job."""

import contextlib
import os
import subprocess
from pathlib import Path

from tests.commands import wait_for


def ask(*command):
    return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout.strip()


def ended(number):
    wait_for(lambda: not ask("squeue", "-h", "-j", number), pause=0.3)
    return ask("scontrol", "show", "job", number)


def leader_of(folder):
    """Rank 0 of the job in a test's folder, by its number outside its node."""
    for process in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            ours = os.fsencode(folder) in (process / "cmdline").read_bytes().split(b"\0")
            variables = (process / "environ").read_bytes().split(b"\0") if ours else []
            if b"SLURM_PROCID=0" in variables and any(b"SLURM_STEP_ID=" in e for e in variables):
                return int(process.name)
    raise LookupError(folder)


def power(action, node):
    script = Path(__file__).parents[2] / "slurm" / "test-cluster.sh"
    subprocess.run([script, action, Path(os.environ["SLURM_CONF"]).parent, node], check=True)
