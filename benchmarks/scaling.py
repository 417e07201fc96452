"""A model of efficiency at rank counts that no small machine has, from measured serial costs."""

import contextlib
import io
import pickle
import tempfile
from pathlib import Path

import numpy as np

import viro_hpc
from benchmarks.timing import VIRO, Row, command, medians, seconds
from viro_hpc.api import load
from viro_hpc.driver.assembly import _LAG_SECONDS
from viro_hpc.driver.queue import Queue, Report
from viro_hpc.driver.run import run_alone
from viro_hpc.storage import payloads, records
from viro_hpc.storage.files import draft_of, sync
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.journal import Journal
from viro_hpc.storage.ledger import Ledger
from viro_hpc.storage.records import Location
from viro_hpc.storage.results import Draft

_RUNS, _JOB_RUNS = 5000, 1_000_000
_REPLY_SECONDS = 0.002  # a rank waits about one slice of rank 0's work for each batch
_EXTINCTION = {"alpha": 3500, "q_v": 0.0833, "R_v": 2.6}
_MESSAGES = """
import sys, time
from mpi4py import MPI
from viro_hpc.driver.team import Team
team, start = Team(MPI.COMM_WORLD), time.perf_counter()
for _ in range(20000):
    team.send(1 - team.rank, ("more", team.rank, [], None))
    while not team.receive():
        pass
team.leads and open(sys.argv[1], "w").write(str((time.perf_counter() - start) / 20000))
"""


def _message_seconds(folder):
    from viro_hpc.driver.launcher import find_mpiexec

    command(find_mpiexec(), "-n", 2, VIRO[0], "-c", _MESSAGES, folder / "message")
    return float((folder / "message").read_text())


def _dispatch_seconds(folder, job):
    queue = Queue(Ledger(Folder(folder), job), [0], ranks=1000)

    def serve():
        while batch := pickle.loads(pickle.dumps(queue.take())):
            reports = [Report(task, Location("file", 0), 1.0, False, None) for task in batch]
            for report in pickle.loads(pickle.dumps(reports)):
                queue.settle(report)

    return seconds(serve) / _RUNS


def _assembly_seconds(folder, job, payload):
    """For each run, during the job and at its end. All runs hold one real run's totals."""
    store = Folder(Path(tempfile.mkdtemp(dir=folder)))
    store.adopt(job)
    queue = Queue(Ledger(store, job), [0], ranks=1)
    journal = Journal(store.work, queue.room(1), 0, 1, None)
    while batch := queue.take():
        for task in batch:
            header = records.Header(records.DONE, False, False, 0, task.place + 1, 0)
            queue.settle(Report(task, journal.finish(header, payload, task.slot), 1.0, False, None))
    journal.close()
    book = queue.ledger.books[0]
    draft = Draft(store.result("results"), queue.ledger, book)

    def early():
        for place in range(_RUNS):
            block = draft.blocks.of_run(place)
            if draft.is_settled(block):
                draft.write(block)
        sync(draft_of(store.result("results")))  # in a long job the system does this meanwhile

    return seconds(early) / _RUNS, seconds(draft.finish) / _RUNS


def _checking_seconds():
    sweep = {"alpha": {"from": 500, "to": 5000, "count": _RUNS}}
    return seconds(lambda: load({"sweep": sweep}, {}).experiments[0].point_keys) / _RUNS


def model(repeats):
    job = load({}, {"alpha": 3500, "seeds": _RUNS})
    payload = payloads.pack_finished(run_alone(job.experiments[0], print))
    mixes = {
        "Fig. 7": [seconds(lambda s=s: viro_hpc.simulate(s, alpha=3500)) for s in range(repeats)],
        "extinction": [seconds(lambda s=s: viro_hpc.simulate(s, **_EXTINCTION)) for s in range(40)],
    }
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        message, dispatch, assembly, ending, checking = medians(
            repeats,
            lambda: _message_seconds(folder),
            lambda: _dispatch_seconds(folder, job),
            lambda: _assembly_seconds(folder, job, payload)[0],
            lambda: _assembly_seconds(folder, job, payload)[1],
            _checking_seconds,
        )
    dispatch += message
    yield Row("rank 0 hands out and enters a run (us)", 1e6 * dispatch)
    yield Row("rank 0 assembles a run (us)", 1e6 * assembly, detail=f"{len(payload) / 1e3:.0f} kB")
    yield Row("and finishes the file, for each run (us)", 1e6 * ending)
    yield Row("rank 0 checks a sweep point before the start (us)", 1e6 * checking)
    for kind, times in mixes.items():
        mean = np.mean(times)
        for count in (100, 1000, 10_000):
            each = max((mean + _REPLY_SECONDS) / (count - 1), dispatch + assembly)
            backlog = _LAG_SECONDS / each * assembly
            wall = (each + ending) * _JOB_RUNS + max(times) + backlog
            work = f"modelled efficiency: a million {kind} runs on {count:,} ranks"
            yield Row(work, mean * _JOB_RUNS / count / wall, detail=f"mean run {mean:.2f} s")
