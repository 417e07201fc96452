"""The bytes of a finished run.

Arrays are compressed by the rank that computed them, exactly as HDF5's shuffle and deflate filters
would. Assembling a result file is then a matter of copying them.
"""

import itertools
import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

DEFLATE_LEVEL = 1
_TIMES = struct.Struct("<2d")


class Finished(NamedTuple):
    """A run's results. Chunks come in the order of the model's densities."""

    extinction_time: float
    wall_time: float
    totals: list[bytes]
    frames: list[bytes]


def compress(values: NDArray[np.float64]) -> bytes:
    planes = np.ascontiguousarray(values, "<f8").reshape(-1).view(np.uint8).reshape(-1, 8).T
    return zlib.compress(planes.tobytes(), DEFLATE_LEVEL)


def decompress(chunk: bytes) -> NDArray[np.float64]:
    planes = np.frombuffer(zlib.decompress(chunk), np.uint8).reshape(8, -1)
    return np.frombuffer(planes.T.tobytes(), "<f8")


def _join(parts: Sequence[bytes]) -> bytes:
    sizes = struct.pack(f"<{len(parts) + 1}Q", len(parts), *map(len, parts))
    return b"".join([sizes, *parts])


def split(payload: bytes) -> list[bytes]:
    (count,) = struct.unpack_from("<Q", payload)
    sizes = struct.unpack_from(f"<{count}Q", payload, 8)
    ends = itertools.accumulate(sizes, initial=8 * (count + 1))
    return [payload[start:end] for start, end in itertools.pairwise(ends)]


def pack_finished(run: Finished) -> bytes:
    return _join([_TIMES.pack(run.extinction_time, run.wall_time), *run.totals, *run.frames])


def unpack_finished(payload: bytes, densities: int) -> Finished:
    times, *chunks = split(payload)
    extinction_time, wall_time = _TIMES.unpack(times)
    return Finished(extinction_time, wall_time, chunks[:densities], chunks[densities:])


class Sizes(NamedTuple):
    """How many of each a run has."""

    records: int
    frames: int
    sites: int
    densities: int


def most_finished_bytes(sizes: Sizes) -> int:
    """A bound on a finished run's payload: deflate adds under 0.1% and 13 bytes to a chunk."""
    each = int(8.01 * (sizes.records + sizes.frames * sizes.sites)) + 32 * (sizes.frames + 1)
    return sizes.densities * each + 64
