"""Opening a result file so that a dataset never shows another file's numbers.

xarray opens a path again whenever it needs to, and a job that grows replaces its result file.
Reading through Python also avoids HDF5's locks, which some cluster file systems lack.
"""

import atexit
import io
import os
import weakref
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore

Stamp = tuple[int, int]
_opened = weakref.WeakValueDictionary[int, h5netcdf.File]()


def _stamp(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns


class _Unchanged(io.RawIOBase):
    """A file that refuses to be read once it differs. A forked process can share it."""

    def __init__(self, path: Path, stamp: Stamp) -> None:
        self._file, self._stamp, self._place = path.open("rb", buffering=0), stamp, 0
        self._check()

    def _check(self) -> None:
        if _stamp(os.fstat(self._file.fileno())) != self._stamp:
            raise OSError(
                f"{self._file.name} has changed since this dataset was opened, as it does when its "
                "job grows. Open it again. To keep a dataset, call load() before closing it."
            )

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._stamp[0])[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        count = os.preadv(self._file.fileno(), [buffer], self._place)
        self._check()
        self._place += count
        return count

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()


def _netcdf(path: Path, stamp: Stamp, mode: str) -> h5netcdf.File:
    file = h5netcdf.File(_Unchanged(path, stamp), mode, decode_vlen_strings=True)
    _opened[id(file)] = file
    return file


@atexit.register
def _close_all() -> None:
    """HDF5 would close them after Python has ended, and crash in doing so."""
    for file in list(_opened.values()):
        file.close()


def open_lazily(path: Path) -> xr.Dataset:
    manager = CachingFileManager(_netcdf, path.resolve(), _stamp(path.stat()), mode="r")
    data = xr.open_dataset(H5NetCDFStore(manager, mode="r"), cache=False, decode_timedelta=False)
    data.encoding["source"] = str(path)
    return data
