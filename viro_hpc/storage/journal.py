"""A rank's writer of finished runs and checkpoints.

A launch makes three HDF5 files, either shared by all ranks or one set for each: finished runs, and
two for checkpoints that are used in turn. Their metadata is complete before any work starts, so
later writes only fill in bytes. They need no other rank, and a kill cannot harm earlier records.
"""

import errno
import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from viro_hpc.storage import records
from viro_hpc.storage.files import GuardedFile
from viro_hpc.storage.records import Header, Location
from viro_hpc.storage.version import FORMAT_VERSION

_SYNC_SECONDS = 5.0


class Room(NamedTuple):
    """What all ranks must agree on. Room that is never written takes no disk space."""

    launch: int
    all_runs: int  # bytes for every run that the launch may finish
    checkpoint: int  # bytes for one checkpoint


class Slot(NamedTuple):
    """The part of a shared file that is set aside for one run."""

    offset: int
    size: int


def has_mpio() -> bool:
    """Whether h5py was built for MPI."""
    return bool(h5py.get_config().mpi)


def _lay_out(file: h5py.File, size: int) -> None:
    file.attrs["format_version"] = FORMAT_VERSION
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    space = h5py.h5s.create_simple((max(size, 1),))
    h5py.h5d.create(file.id, b"records", h5py.h5t.STD_U8LE, space, properties).close()


class _Segment:
    """One file. With a communicator, making and closing it are collective."""

    def __init__(self, path: Path, size: int, comm: Any = None) -> None:
        self.path, self.size = path, size
        self._guard = GuardedFile(path) if comm is None else None
        target, how = (path, {"driver": "mpio", "comm": comm}) if comm else (self._guard, {})
        with h5py.File(target, "w", **how) as file:
            _lay_out(file, size)
        if self._guard:
            self._guard.check()
        self._file = h5py.File(target, "r+", **how)
        self._dataset = self._file["records"]
        self._start = self._dataset.id.get_offset()
        # HDF5's own flush is collective. This descriptor lets one rank sync alone.
        self._descriptor = os.open(path, os.O_RDWR)

    def write(self, offset: int, record: bytes) -> Location:
        if not self._guard:
            self._reserve(self._start + offset, len(record))
        self._dataset[offset : offset + len(record)] = np.frombuffer(record, np.uint8)
        if self._guard:
            self._guard.check()
        return Location(self.path.name, self._start + offset)

    def _reserve(self, start: int, size: int) -> None:
        """Meet a full disk here, as MPI-IO may not report one."""
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(self._descriptor, start, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise OSError(error.errno, error.strerror, str(self.path)) from None

    def sync(self) -> None:
        os.fsync(self._descriptor)

    def close(self) -> None:
        os.close(self._descriptor)
        self._file.close()
        if self._guard:
            self._guard.close()


class Journal:
    """`comm` is the MPI communicator for shared files, and None for files of this rank's own."""

    def __init__(self, folder: Path, room: Room, rank: int, ranks: int, comm: Any) -> None:
        self._room, self._shared = room, comm is not None
        self._stem = folder / f"{room.launch:04d}-{'shared' if comm else f'rank{rank}'}"
        self._state_offset = rank * room.checkpoint * self._shared
        sharers = ranks if comm else 1
        # A rank that does far more than its share of the runs goes on in a further file.
        self._capacity = room.all_runs if comm else min(room.all_runs, 8 * room.all_runs // ranks)
        self._runs = _Segment(self._path("runs0"), self._capacity, comm)
        self._states = [
            _Segment(self._path(f"state-{turn}"), sharers * room.checkpoint, comm) for turn in "ab"
        ]
        self._used = self._further = self._checkpoints = 0
        self._synced = time.monotonic()

    def _path(self, part: str) -> Path:
        return self._stem.with_name(f"{self._stem.name}-{part}.h5")

    def _own_slot(self, size: int) -> Slot:
        if self._used + size > self._runs.size:
            self._further += 1
            further = _Segment(self._path(f"runs{self._further}"), max(size, self._capacity))
            self.sync()
            self._runs.close()
            self._runs, self._used = further, 0
        self._used += size
        return Slot(self._used - size, size)

    def finish(self, header: Header, payload: bytes, slot: Slot) -> Location:
        """Store a run that is done or has failed."""
        if not self._shared:
            slot = self._own_slot(records.HEADER_BYTES + len(payload))
        location = self._runs.write(slot.offset, records.encode(header, payload, slot.size))
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self.sync()
        return location

    def checkpoint(self, header: Header, payload: bytes) -> None:
        """Store a run in progress, over this rank's last checkpoint but one."""
        self.sync()  # what is overwritten may be the last other trace of a finished run
        header = header._replace(sequence=self._room.launch << 32 | self._checkpoints)
        state = self._states[self._checkpoints % 2]
        state.write(self._state_offset, records.encode(header, payload, self._room.checkpoint))
        state.sync()
        self._checkpoints += 1

    def sync(self) -> None:
        self._runs.sync()
        self._synced = time.monotonic()

    def close(self) -> None:
        for segment in (self._runs, *self._states):
            segment.close()
