"""SIGKILL a job at random moments, resume it on other rank counts, and compare the results.

python -m tests.kills --kills 1000 [--python PYTHON]...
"""

import argparse
import collections
import functools
import itertools
import random
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.commands import (
    MIXED,
    Environment,
    assert_same_results,
    finish,
    kill_all,
    wait_for,
    write_job,
)

MOMENTS = ("starting", "computing", "writing", "assembling")
_DECLARED = """
[experiment.immune]
rules = "immune"
L = 2.5
"""


def _wait_for_moment(moment, process, folder, rng):
    def files():
        return set((folder / "checkpoints").glob("*state-b.h5"))

    before, drafts = files(), set(folder.glob(".*.nc.*.draft"))
    if moment == "starting":
        time.sleep(rng.uniform(0.2, 1.2))
    elif moment == "assembling":
        wait_for(lambda: set(folder.glob(".*.nc.*.draft")) - drafts, process, pause=0.001)
        time.sleep(rng.uniform(0, 0.08))
    elif wait_for(lambda: files() - before, process):
        time.sleep(rng.uniform(0, 0.35))


@functools.cache
def _storage_of(viro):
    asked = [viro.python, "-c", "import h5py; print(h5py.get_config().mpi)"]
    return "mpio" if b"True" in subprocess.check_output(asked) else "per-rank"


def kill_and_resume(environments, job, folder, moments, rng):
    """Kill the job once at each moment, then let it finish. Gives the moments that hit it."""
    hit = []
    for moment in [*moments, None]:
        viro, ranks = rng.choice(environments), rng.choice([1, 1, 2, 2, 3])
        # With no pause between checkpoints, a rank spends most of its time writing them.
        interval = 0 if moment == "writing" else 0.03
        words = "run", job, "-o", folder, "--no-report", "--checkpoint-every", interval
        words += "--storage", _storage_of(viro)
        process = viro.start(*words, launcher=viro.ranks(ranks))
        if moment:
            _wait_for_moment(moment, process, folder, rng)
            if process.poll() is None:
                kill_all(process)
                hit.append(moment)
        finish(process, None if moment else 0)
    return hit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--python", action="append", help="an environment to use; repeatable")
    arguments = parser.parse_args()
    environments = [Environment(python) for python in arguments.python or [sys.executable]]
    hits = collections.Counter()
    with tempfile.TemporaryDirectory() as name:
        top, rng = Path(name), random.Random(arguments.seed)
        job = write_job(top, MIXED + _DECLARED)
        environments[0]("run", job, "-o", top / "unbroken", "-n", 1, "--no-report")
        for jobs in itertools.count(1):
            moments = [*rng.choices(MOMENTS[:3], (1, 2, 2), k=7), "assembling"]
            moments = moments[: arguments.kills - hits.total()]
            hits.update(kill_and_resume(environments, job, top / "killed", moments, rng))
            assert_same_results(top / "killed", top / "unbroken")
            shutil.rmtree(top / "killed")
            print(f"{hits.total()} kills in {jobs} jobs, all identical: {dict(hits)}", flush=True)
            if hits.total() >= arguments.kills:
                return


if __name__ == "__main__":
    main()
