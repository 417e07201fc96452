"""An HDF5 file in which every rank has its own slot of each dataset.

All metadata is complete before any work starts, so later writes only fill in bytes. They need no
other rank, and a kill cannot harm what is there. Room that is never written takes no disk space.
"""

import errno
import math
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from viro_hpc.storage.files import GuardedFile
from viro_hpc.storage.version import FORMAT_VERSION
from viro_hpc.storage.working import records

Shapes = dict[str, tuple[str, tuple[int, ...]]]  # the type and the shape of each array


def has_mpio() -> bool:
    """Whether h5py was built for MPI."""
    return bool(h5py.get_config().mpi)


def _lay_out(file: h5py.File, shapes: Shapes, slots: int) -> None:
    file.attrs["format_version"] = FORMAT_VERSION
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    for path, (kind, shape) in shapes.items():
        parent, _, name = path.rpartition("/")
        space = h5py.h5s.create_simple((slots, *(max(size, 1) for size in shape)))
        group, stored = file.require_group(parent or "/"), h5py.h5t.py_create(np.dtype(kind))
        h5py.h5d.create(group.id, name.encode(), stored, space, properties).close()


class SparseFile:
    """`row` is the bytes of records for each rank. With a communicator, the file is shared, and
    making and closing it are collective."""

    def __init__(self, path: Path, row: int, shapes: Shapes, comm: Any = None) -> None:
        self.path, self.row = path, max(row, 1)
        self._slot: int = comm.rank if comm else 0
        slots = comm.size if comm else 1
        self._guard = None if comm else GuardedFile(path)
        target, how = (path, {"driver": "mpio", "comm": comm}) if comm else (self._guard, {})
        with h5py.File(target, "w", userblock_size=records.USER_BLOCK, **how) as file:
            _lay_out(file, {"records": ("u1", (self.row,))} | shapes, slots)
        if self._guard:
            self._guard.check()
        self._file = h5py.File(target, "r+", **how)
        self._datasets = {name: self._file[name] for name in ("records", *shapes)}
        self._starts = {
            name: each.id.get_offset()
            + self._slot * math.prod(each.shape[1:]) * each.dtype.itemsize
            for name, each in self._datasets.items()
        }
        # HDF5's own flush is collective. This descriptor lets one rank sync alone.
        self._descriptor = os.open(path, os.O_RDWR)
        if self._slot == 0:
            os.pwrite(
                self._descriptor, records.index_of(self._starts["records"], slots, self.row), 0
            )
            if comm:
                self.sync()

    def write(self, name: str, array: NDArray[Any], first: int = 0) -> int:
        """Write from an index of the slot's first axis on. Gives the offset in the file."""
        offset = self._starts[name] + first * array.itemsize * math.prod(array.shape[1:])
        if array.size:
            if not self._guard:
                self._reserve(offset, array.nbytes)
            rows = (slice(first, first + len(array)),) if array.ndim else ()
            self._datasets[name][(self._slot, *rows)] = array
        if self._guard:
            self._guard.check()
        return int(offset)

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
