"""Writing files so that neither a kill nor a full disk leaves half of one."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}.draft")


def publish(path: Path, durable: bool = True) -> None:
    """Put a file's draft in its place, in one step."""
    if durable:
        sync(draft_of(path))
    draft_of(path).replace(path)
    if durable:
        with contextlib.suppress(OSError):  # not every file system can sync a folder
            sync(path.parent)


@contextlib.contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """A draft that is published if the block succeeds."""
    try:
        yield draft_of(path)
        publish(path, durable)
    finally:
        draft_of(path).unlink(missing_ok=True)


class GuardedFile(io.FileIO):
    """A file for h5py that keeps its write errors until `check` is called.

    HDF5 cannot close a file after a failed write, and may crash when it tries. Going through a
    Python file also avoids HDF5's own locking, which fails on NFS and Lustre, and its buffers.
    """

    def __init__(self, path: Path, mode: str = "w+") -> None:
        super().__init__(path, mode)
        self._error: OSError | None = None

    def write(self, data: Any) -> int:
        view, written = memoryview(data).cast("B"), 0
        try:
            while written < len(view) and not self._error:
                written += super().write(view[written:])
        except OSError as error:
            self._error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        """Raise the first error that a write met."""
        if self._error:
            raise OSError(self._error.errno, self._error.strerror, os.fspath(str(self.name)))


@contextlib.contextmanager
def reading(path: Path) -> Iterator[h5py.File]:
    """An HDF5 file, opened with no lock."""
    with path.open("rb") as file, h5py.File(file, "r") as opened:
        yield opened
