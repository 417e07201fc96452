"""The loop that advances one run and records it."""

import math
from collections.abc import Callable

import numpy as np

from viro_hpc.engines.simulation import Simulation, load_kernels
from viro_hpc.job.plan import Experiment
from viro_hpc.job.settings import Settings
from viro_hpc.storage.payloads import Checkpoint, Finished, compress


class Run:
    """A simulation with its records so far. Frames are kept compressed."""

    def __init__(self, experiment: Experiment, settings: Settings, seed: int, fields: bool) -> None:
        self._simulation = Simulation(settings, seed)
        self._times = [*experiment.times.tolist(), math.inf]
        self._frame_times = [*(experiment.frames.tolist() if fields else ()), math.inf]
        self._totals = np.zeros((experiment.times.size, 3))
        self._recorded = 0
        self._frames: list[bytes] = []

    def work(self, most_steps: int) -> bool | None:
        """Go on to the next record. True when the run is over, None if the steps ran out first."""
        simulation = self._simulation
        record, frame = self._times[self._recorded], self._frame_times[len(self._frames) // 3]
        if not simulation.advance(min(record, frame), most_steps):
            return None
        if frame <= record:
            self._frames += map(compress, simulation.engine.fields())
        if record <= frame:
            self._totals[self._recorded] = simulation.engine.totals()
            self._recorded += 1
        if simulation.over:
            self._recorded = len(self._totals)
            if missing := 3 * (len(self._frame_times) - 1) - len(self._frames):
                self._frames += [compress(simulation.engine.fields()[0])] * missing
        return self._recorded == len(self._totals)

    def finished(self) -> Finished:
        extinction_time, wall_time = self._simulation.engine.milestones()
        totals = [compress(series) for series in self._totals.T]
        return Finished(extinction_time, wall_time, totals, self._frames)

    def checkpoint(self) -> Checkpoint:
        arrays = self._simulation.state() | {"totals": self._totals[: self._recorded]}
        return Checkpoint(arrays, self._frames)

    def restore(self, checkpoint: Checkpoint) -> None:
        self._simulation.restore(checkpoint.arrays)
        self._recorded = len(checkpoint.arrays["totals"])
        self._totals[: self._recorded] = checkpoint.arrays["totals"]
        self._frames = checkpoint.frames


def run_alone(experiment: Experiment, announce: Callable[[str], None]) -> Finished:
    """The first run of an experiment, with no checkpoints."""
    for kernels in experiment.survey.kernels:
        load_kernels(kernels, announce)
    run = Run(experiment, experiment.first, int(experiment.seeds[0]), experiment.field_seeds > 0)
    most_steps = max(1, 10_000_000 // experiment.survey.most_sites)  # Ctrl-C acts between calls
    while not run.work(most_steps):
        pass
    return run.finished()
