"""Efficiency at rank counts that no small machine has: a model, and a launch that checks it.

The model plays a job through the real queue, with rank 0's measured costs on a simulated clock.
"""

import contextlib
import heapq
import io
import itertools
import json
import pickle
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import viro_hpc
from benchmarks.timing import VIRO, Row, command, seconds
from viro_hpc.api import load
from viro_hpc.driver import mpi
from viro_hpc.driver.ensemble import Ensemble
from viro_hpc.driver.options import Options
from viro_hpc.driver.queue import Queue
from viro_hpc.driver.recording import run_alone
from viro_hpc.driver.stop import Stop
from viro_hpc.driver.team import Team
from viro_hpc.storage.folder import Folder
from viro_hpc.storage.inventory import Inventory
from viro_hpc.storage.working import finished, records
from viro_hpc.storage.working.writer import Room, Writer

_RUNS, _SAMPLE = 1_000_000, 5000
_EXTINCTION = {"alpha": 3500, "q_v": 0.0833, "R_v": 2.6}
_SPAN = {"from": 3400, "to": 3600}
_MILLIONS = {
    "seeds": {"seeds": _RUNS},
    "points, 1,000 by 1,000": {
        "alpha": _SPAN | {"count": 1000},
        "p": np.linspace(0.018, 0.019, 1000),
    },
    "points along one axis": {"alpha": np.linspace(3400, 3600, _RUNS)},
}
_WAKING = 1e-3  # a rank's nap, or the slice that rank 0 is in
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


class Costs(NamedTuple):
    """Seconds of rank 0."""

    message: float  # one in and one out, with no run in them
    batch: float
    run: float


def _queue(job, ranks):
    return Queue(Inventory(Folder(Path("absent")), job), [0], ranks)


def _reports(batch, lengths):
    pairs = zip(batch, lengths, strict=False)
    return [(0, task[1], "0001-shared-runs0.h5", 10**9, each, True, None) for task, each in pairs]


def _dispatch_costs(folder):
    mpiexec, environment = mpi.local_command(mpi.find_mpiexec(), mpi.find_library(), 2)
    command(*mpiexec, "-c", _MESSAGES, folder / "message", env=environment)

    def per_batch(length):
        queue, spent, batches = _queue(load({}, {"seeds": 20 * _SAMPLE}), 10), 0.0, 0
        wire = pickle.dumps([])
        while queue.waiting:
            start = time.perf_counter()
            for report in pickle.loads(wire):
                queue.settle(report)
            pickle.dumps(batch := queue.take())
            spent, batches = spent + time.perf_counter() - start, batches + 1
            wire = pickle.dumps(_reports(batch, itertools.repeat(length)))
        return spent / batches, 20 * _SAMPLE / batches

    (one, _), (many, size) = per_batch(1.0), per_batch(0.005)
    run = (many - one) / (size - 1)
    return Costs(float((folder / "message").read_text()), one - run, run)


def _computing(job, ranks, lengths, costs):
    """From the first request to the last rank's leaving."""
    queue, free, idle = _queue(job, ranks), 0.0, False
    requests = [(0.0, rank, []) for rank in range(ranks > 1000, ranks)]
    while requests:
        arrival, rank, reports = heapq.heappop(requests)
        for report in reports:
            queue.settle(report)
        batch = [] if idle else queue.take()
        idle = not batch
        free = max(free, arrival) + costs.message + costs.batch
        free += costs.run * (len(reports) + len(batch)) / 2
        if batch:
            reports = _reports(batch, lengths)
            waited = _WAKING + (free - arrival) / 4  # naps grow with the wait
            heapq.heappush(requests, (free + waited + sum(r[4] for r in reports), rank, reports))
    return free + ranks * costs.message


def _preparing(folder, given, ranks):
    """A job, and the seconds for which all ranks wait before its first run."""
    document = load({}, _EXTINCTION | {"t_end": 1500}).document()
    own = document["experiment"]["results"]
    for key, value in given.items():
        value = value.tolist() if hasattr(value, "tolist") else value
        (own if key == "seeds" else own.setdefault("sweep", {}))[key] = value
        if key != "seeds":
            del own[key]
    (path := folder / "job.json").write_text(json.dumps(document))

    def spread(part, join):
        """One rank's share, and then the joins on the way up a tree."""
        found = pickle.loads(pickle.dumps(part))(0, ranks)
        while found.keys.size < _RUNS:
            found = join(found, pickle.loads(pickle.dumps(found)))
        return found._replace(seconds=found.seconds[:_RUNS], keys=found.keys[:_RUNS])

    start = time.perf_counter()
    job = pickle.loads(pickle.dumps(load(path, {}, spread)))
    launch = Ensemble(job, Options(Path(tempfile.mkdtemp(dir=folder)), stage="runs"))
    launch.team, launch.stop, launch.threads = Team(), Stop(), 1
    launch.prepare()
    return job, time.perf_counter() - start


def _concluding(folder):
    """Seconds for each run of the job of one core that writes results and report."""
    times = []
    for count in (_SAMPLE // 5, _SAMPLE):
        job = load({}, _EXTINCTION | {"seeds": count})
        (store := Folder(folder / f"out{count}")).path.mkdir()
        store.adopt(job)
        writer, key = (
            Writer(store.work, Room(1, 40_000 * count, []), 0, 1, None),
            job.experiments[0].key_of(0),
        )
        some = (load({}, _EXTINCTION | {"seeds": [seed]}).experiments[0] for seed in range(1, 11))
        payloads = [finished.pack_finished(run_alone(each, print)) for each in some]
        for seed in range(1, count + 1):
            writer.finish(
                records.Header(records.DONE, False, False, key, seed, 0), payloads[seed % 10]
            )
        writer.close()
        (path := folder / "stored.json").write_text(json.dumps(job.document()))
        times.append(command(*VIRO, "run", path, "-o", store.path, "--stage", "results")[0])
    return (times[1] - times[0]) / (_SAMPLE - _SAMPLE // 5)


def _lengths(sample, count):
    return np.random.default_rng(1).choice(sample, count)


def _sleeping_rank(folder, count):
    """A real launch, in which a run only sleeps for as long as it would compute."""
    from viro_hpc.driver import entry, launch, worker

    lengths = np.load(folder / "lengths.npy")

    class Sleeper:
        threads, time = 1, 0.0

        def __init__(self, experiment, point, seed, fields, threads):
            self._until, self._nap = (
                time.monotonic() + lengths[seed - 1],
                0.002 if team.leads else 0.05,
            )

        def work(self, steps):
            time.sleep(min(self._nap, max(0, self._until - time.monotonic())))
            return time.monotonic() >= self._until

        def finished(self):
            return finished.Finished(1.0, 1.0, [bytes(2000)] * 3, [])

    def timed(self, brief):
        team.meet()
        took.append(seconds(lambda: work(self, brief)))

    team, took, work = entry.find_team(stop := Stop()), [], Ensemble.work
    worker.Recording, Ensemble.work, launch.Launch._load = Sleeper, timed, lambda *given: None
    options = Options(folder / "slept", stage="runs")
    entry.start(
        entry.Order({}, _EXTINCTION | {"seeds": count}, load, Ensemble, options), team, stop
    )
    if team.leads:
        (folder / "took").write_text(str(took[0]))


def _checked_by_a_launch(folder, sample, costs, ranks=64, count=6400):
    np.save(folder / "lengths.npy", lengths := _lengths(sample, count))
    mpiexec, environment = mpi.local_command(mpi.find_mpiexec(), mpi.find_library(), ranks)
    command(*mpiexec[:-1], "-m", __name__, folder, count, env=environment)
    real, job = float((folder / "took").read_text()), load({}, _EXTINCTION | {"seeds": count})
    modelled, ideal = _computing(job, ranks, iter(lengths), costs), lengths.sum() / ranks
    detail = f"the model gives {ideal / modelled:.3f}; {count:,} runs, in {real:.1f} s"
    return Row(f"real efficiency: {ranks} ranks whose runs sleep", ideal / real, "", detail)


def model(repeats):
    viro_hpc.simulate(t_end=0)
    sample = [seconds(lambda s=s: viro_hpc.simulate(s, **_EXTINCTION)) for s in range(1, 101)]
    lengths = _lengths(sample, _RUNS).tolist()
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder, rows = Path(name), []
        costs = Costs(
            *map(
                statistics.median,
                zip(*(_dispatch_costs(folder) for _ in range(repeats)), strict=True),
            )
        )
        concluding = _concluding(folder) * _RUNS
        detail = (
            f"and {1e6 * costs.run:.1f} for each run in it; a run takes {np.mean(sample):.2f} s"
        )
        rows.append(Row("rank 0 answers a request (µs)", 1e6 * sum(costs[:2]), "", detail))
        rows.append(Row("results and report of a million runs, on one core (s)", concluding))
        for (kind, given), ranks in [
            *((each, 10_000) for each in _MILLIONS.items()),
            (("seeds", _MILLIONS["seeds"]), 1000),
        ]:
            job, before = _preparing(folder, given, ranks)
            wall = before + _computing(job, ranks, iter(lengths), costs)
            within = sum(lengths) / (ranks * (wall + concluding))
            detail = f"{before:.1f} s to prepare, {wall:.1f} s in all; "
            detail += f"{within:.2f} if all ranks wait for the report"
            work = f"modelled efficiency: a million {kind} on {ranks:,} ranks"
            rows.append(Row(work, sum(lengths) / (ranks * wall + concluding), ">= 0.9", detail))
        rows.append(_checked_by_a_launch(folder, sample, costs))
    yield from rows


if __name__ == "__main__":
    _sleeping_rank(Path(sys.argv[1]), int(sys.argv[2]))
