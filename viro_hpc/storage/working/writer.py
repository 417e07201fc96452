"""A rank's writer of finished runs and checkpoints.

A launch makes three files, either shared by all ranks or one set for each: finished runs, and two
for checkpoints that are used in turn.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.storage.working import records
from viro_hpc.storage.working.checkpoints import Arrays, StateFile
from viro_hpc.storage.working.records import Header, Location
from viro_hpc.storage.working.sparse import Shapes, SparseFile

_SYNC_SECONDS = 5.0
_SHARES = 4  # a rank that stores more than so many times its share goes on in a file of its own


class Room(NamedTuple):
    """What all ranks must agree on."""

    launch: int
    all_runs: int  # bytes for every run that the launch may finish
    states: list[Shapes]


class Writer:
    """`comm` is the MPI communicator for shared files, and None for files of this rank's own."""

    def __init__(self, folder: Path, room: Room, rank: int, ranks: int, comm: Any) -> None:
        self._launch, self._own = room.launch, folder / f"{room.launch:04d}-rank{rank}"
        stem = folder / f"{room.launch:04d}-shared" if comm else self._own
        self._row = -(-min(room.all_runs, _SHARES * room.all_runs // ranks) // 4096) * 4096
        self._first = self._runs = SparseFile(Path(f"{stem}-runs0.h5"), self._row, {}, comm)
        self._states = [StateFile(Path(f"{stem}-state-{x}.h5"), room.states, comm) for x in "ab"]
        self._used = self._further = self._checkpoints = 0
        self._synced = time.monotonic()

    def _go_further(self, size: int) -> None:
        self._further += 1
        further = SparseFile(Path(f"{self._own}-runs{self._further}.h5"), max(size, self._row), {})
        self.sync()
        if self._runs is not self._first:
            self._runs.close()
        self._runs, self._used = further, 0

    def finish(self, header: Header, payload: bytes) -> Location:
        """Store a run that is done or has failed."""
        record = np.frombuffer(records.encode(header, payload), np.uint8)
        if self._used + record.size > self._runs.row:
            self._go_further(record.size)
        offset = self._runs.write("records", record, self._used)
        self._used += record.size
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self.sync()
        return Location(self._runs.path.name, offset)

    def checkpoint(self, header: Header, arrays: Arrays) -> None:
        """Store a run in flight, over this rank's last checkpoint but one."""
        self.sync()  # what is overwritten may be the last other trace of a finished run
        header = header._replace(sequence=self._launch << 32 | self._checkpoints)
        self._states[self._checkpoints % 2].write(header, arrays)
        self._checkpoints += 1

    def sync(self) -> None:
        self._runs.sync()
        self._synced = time.monotonic()

    def close(self) -> None:
        for file in dict.fromkeys([self._first, self._runs, *(each.file for each in self._states)]):
            file.close()
