"""SIGKILL a job at random moments, resume it on other rank counts, and compare the results.

python -m tests.kills --kills 200 [--python PYTHON]...
"""

import argparse
import collections
import itertools
import random
import shutil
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
        time.sleep(rng.uniform(0, 0.8))


def kill_and_resume(environments, job, folder, moments, rng):
    """Kill the job once at each moment, then let it finish. Gives the moments that hit it."""
    hit = []
    for moment in [*moments, None]:
        viro, ranks = rng.choice(environments), rng.randint(1, 3)
        # With no pause between checkpoints, a rank spends most of its time writing them.
        interval = 0 if moment == "writing" else 0.03
        words = "run", job, "-o", folder, "--no-report", "--checkpoint-every", interval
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
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--python", action="append", help="an environment to use; repeatable")
    arguments = parser.parse_args()
    environments = [Environment(python) for python in arguments.python or [sys.executable]]
    hits = collections.Counter()
    with tempfile.TemporaryDirectory() as name:
        top, rng = Path(name), random.Random(1)
        job = write_job(top, MIXED)
        environments[0]("run", job, "-o", top / "unbroken", "-n", 1, "--no-report")
        for jobs in itertools.count(1):
            moments = [*rng.choices(MOMENTS[:3], (1, 2, 2), k=3), "assembling"]
            moments = moments[: arguments.kills - hits.total()]
            hits.update(kill_and_resume(environments, job, top / "killed", moments, rng))
            assert_same_results(top / "killed", top / "unbroken")
            shutil.rmtree(top / "killed")
            if hits.total() >= arguments.kills:
                print(f"{hits.total()} kills in {jobs} jobs, all identical: {dict(hits)}")
                return


if __name__ == "__main__":
    main()
