"""Blocks: the runs whose totals share a chunk of a result file."""

import math

import numpy as np
from numpy.typing import NDArray

from viro_hpc.job.plan import Experiment

# Shorter series share a chunk: one each would make the file larger and slower to read.
_LONG_SERIES = 128
_SHARED_CHUNK = 16_384
_FEW_SEEDS = 16


class Blocks:
    """`shape` is that of all runs that an experiment may have, and `chunk` that of one block.

    Runs and blocks are numbered with the last dimension fastest. A block's runs are in a row.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.shape = experiment.shape + (experiment.seeds.size,) * experiment.stochastic
        records = experiment.times.size
        room = 1 if records >= _LONG_SERIES else _SHARED_CHUNK // records
        if experiment.adaptive:  # most seeds may stay unused
            room = min(room, max(experiment.first_seeds, _FEW_SEEDS), experiment.seeds.size)
        chunk, self._period = [], 1
        for size in reversed(self.shape):
            # Blocks start afresh at each end of the one dimension that they cut.
            self._period *= size if room else 1
            chunk.append(max(1, min(size, room)))
            room //= size
        self.chunk = tuple(reversed(chunk))
        self.size = math.prod(self.chunk)
        self._each_period = math.ceil(self._period / self.size)
        self.count = math.prod(self.shape) // self._period * self._each_period

    def of_run(self, run: int) -> int:
        period, place = divmod(run, self._period)
        return period * self._each_period + place // self.size

    def runs_of(self, block: int) -> range:
        period, place = divmod(block, self._each_period)
        first = period * self._period + place * self.size
        return range(first, min(first + self.size, (period + 1) * self._period))

    def place_of(self, run: int) -> tuple[int, ...]:
        """A run's indices in the result file."""
        places = []
        for size in reversed(self.shape):
            run, place = divmod(run, size)
            places.append(place)
        return tuple(reversed(places))

    def holding(self, runs: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """For each block, whether it holds any of the marked runs."""
        starts = np.arange(0, self._period, self.size)
        return np.logical_or.reduceat(runs.reshape(-1, self._period), starts, axis=1).ravel()
