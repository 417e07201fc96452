"""The bytes of a finished run and of a checkpoint.

Arrays are compressed by the rank that computed them, exactly as HDF5's shuffle and deflate filters
would. Assembling a result file is then a matter of copying them.
"""

import io
import itertools
import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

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


class Checkpoint(NamedTuple):
    """A run in progress."""

    arrays: Mapping[str, NDArray[Any]]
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


def _split(payload: bytes) -> list[bytes]:
    (count,) = struct.unpack_from("<Q", payload)
    sizes = struct.unpack_from(f"<{count}Q", payload, 8)
    ends = itertools.accumulate(sizes, initial=8 * (count + 1))
    return [payload[start:end] for start, end in itertools.pairwise(ends)]


def pack_finished(run: Finished) -> bytes:
    return _join([_TIMES.pack(run.extinction_time, run.wall_time), *run.totals, *run.frames])


def unpack_finished(payload: bytes, densities: int) -> Finished:
    times, *chunks = _split(payload)
    extinction_time, wall_time = _TIMES.unpack(times)
    return Finished(extinction_time, wall_time, chunks[:densities], chunks[densities:])


def pack_checkpoint(checkpoint: Checkpoint) -> bytes:
    archive = io.BytesIO()
    np.savez(archive, **checkpoint.arrays)  # type: ignore[arg-type]
    return _join([archive.getvalue(), *checkpoint.frames])


def unpack_checkpoint(payload: bytes) -> Checkpoint:
    archive, *frames = _split(payload)
    with np.load(io.BytesIO(archive), allow_pickle=False) as arrays:
        return Checkpoint(dict(arrays), frames)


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


def most_checkpoint_bytes(sizes: Sizes) -> int:
    """A bound on a checkpoint's payload. An engine keeps few numbers beside its densities."""
    state = (
        sizes.densities * (8 * sizes.sites + 1024)
        + 8 * sizes.sites
        + 600 * round(sizes.sites ** (1 / 3))
    )
    return most_finished_bytes(sizes) + state + 8192
