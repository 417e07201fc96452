"""The loop that advances one run and records it."""

from collections.abc import Callable, Iterator

import numpy as np

from viro_hpc.engines.simulation import Simulation, load_kernels, state_shapes
from viro_hpc.job.plan import Experiment
from viro_hpc.storage.working.checkpoints import Arrays, frames_in, with_frames
from viro_hpc.storage.working.finished import Finished, Sizes, compress, most_finished_bytes
from viro_hpc.storage.working.sparse import Shapes


class Recording:
    """A simulation with its records so far. Frames are kept compressed."""

    def __init__(
        self, experiment: Experiment, point: int, seed: int, fields: bool, threads: int
    ) -> None:
        settings = experiment.settings(point)
        self._simulation = Simulation(settings, seed + experiment.seed_offset(point), threads)
        self._seed = seed
        self._names, self.threads = settings.model.densities, self._simulation.threads
        self._frame_times = experiment.frames if fields else experiment.frames[:0]
        self._times = experiment.times
        self._totals = np.zeros((self._times.size, len(self._names)))
        self._recorded = 0
        self._frames: list[bytes] = []

    @property
    def time(self) -> float:
        return self._simulation.engine.time

    def work(self, most_steps: int) -> bool:
        """Go on by at most so many steps, and say whether the run is over."""
        simulation, count = self._simulation, len(self._names)
        frame, times = self._frame_times[len(self._frames) // count :][:1], self._times
        times = times[self._recorded : times.searchsorted(frame[0]) if frame.size else None]
        if times.size:
            totals = simulation.advance(times, most_steps)
            self._totals[self._recorded : self._recorded + len(totals)] = totals
            self._recorded += len(totals)
        elif len(simulation.advance(frame, most_steps)):
            chunks = {name: compress(density) for name, density in simulation.densities()}
            self._frames += [chunks[name] for name in self._names]
        if simulation.over:
            self._recorded = len(self._totals)
            if missing := count * self._frame_times.size - len(self._frames):
                self._frames += [compress(next(simulation.densities())[1])] * missing
        return self._recorded == len(self._totals)

    def finished(self) -> Finished:
        extinction_time, wall_time = self._simulation.engine.milestones()
        totals = [compress(series) for series in self._totals.T]
        return Finished(extinction_time, wall_time, totals, self._frames)

    def checkpoint(self) -> Arrays:
        own = {"run/seed": np.array(self._seed), "run/time": np.array(self.time)}
        own["run/totals"] = self._totals[: self._recorded]
        return self._simulation.state() | own | with_frames(self._frames)

    def restore(self, checkpoint: Arrays) -> None:
        self._simulation.restore(checkpoint)
        self._recorded = len(checkpoint["run/totals"])
        self._totals[: self._recorded] = checkpoint["run/totals"]
        self._frames = frames_in(checkpoint)


def checkpoint_shapes(experiment: Experiment) -> Iterator[Shapes]:
    """The largest that each form of an experiment's checkpoints can have."""
    count, frames = (
        len(experiment.model.densities),
        experiment.frames.size * bool(experiment.field_seeds),
    )
    for (kernels, *_), grid in experiment.survey.grids.items():
        yield state_shapes(kernels, grid) | {
            "run/seed": ("<i8", ()),
            "run/time": ("<f8", ()),
            "run/totals": ("<f8", (experiment.times.size, count)),
            "run/frames": ("|u1", (most_finished_bytes(Sizes(0, frames, grid.sites, count)),)),
            "run/frame_sizes": ("<i8", (frames * count,)),
        }


def run_alone(
    experiment: Experiment, announce: Callable[[str], None], threads: int = 1
) -> Finished:
    """The first run of an experiment, with no checkpoints."""
    for kernels in experiment.survey.kernels:
        load_kernels(kernels, announce)
    seed, fields = int(experiment.seeds[0]), experiment.field_seeds > 0
    run = Recording(experiment, 0, seed, fields, threads)
    most_steps = max(64, 100_000_000 // (experiment.survey.most_sites + 200))  # then Ctrl-C acts
    while not run.work(most_steps):
        pass
    return run.finished()
