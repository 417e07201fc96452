"""A run in flight, as typed arrays with a checksummed table of contents.

A state file has a group for each form of domain. In it each cell and field is a dataset of its own
name, with a slot for each rank, and `run/` holds the rest. A rank's record lists where its arrays
lie, so the reader needs no HDF5 metadata.
"""

import io
import json
import math
import zlib
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.storage.working import records
from viro_hpc.storage.working.finished import split
from viro_hpc.storage.working.records import Header, Location
from viro_hpc.storage.working.sparse import Shapes, SparseFile

Arrays = Mapping[str, NDArray[Any]]
_CONTENTS_BYTES = 1 << 14


def shapes_of(arrays: Arrays) -> Shapes:
    return {name: (array.dtype.str, array.shape) for name, array in arrays.items()}


def _form(shapes: Shapes) -> Hashable:
    """Domains share a group if they are alike, and within a factor of two in size."""
    kinds = frozenset((name, kind, len(shape)) for name, (kind, shape) in shapes.items())
    return kinds, math.prod(shapes["u"][1]).bit_length()


def _merged(every: Iterable[Shapes]) -> dict[Hashable, Shapes]:
    forms: dict[Hashable, Shapes] = {}
    for shapes in every:
        known = forms.get(_form(shapes), shapes)
        forms[_form(shapes)] = {
            name: (kind, tuple(map(max, shape, shapes[name][1])))
            for name, (kind, shape) in known.items()
        }
    return forms


class StateFile:
    """One slot for each rank that shares it. `every` has the largest shapes that may come."""

    def __init__(self, path: Path, every: Iterable[Shapes], comm: Any = None) -> None:
        forms = _merged(every)
        self._groups = {form: f"domain{number}" for number, form in enumerate(forms)}
        self._shapes = {
            f"{self._groups[form]}/{name}": each
            for form, shapes in forms.items()
            for name, each in shapes.items()
        }
        self.file = SparseFile(path, _CONTENTS_BYTES, self._shapes, comm)

    def write(self, header: Header, arrays: Arrays) -> None:
        """The record goes last, and all is on the disk afterwards."""
        group, contents = self._groups[_form(shapes_of(arrays))], []
        for name, array in arrays.items():
            room = self._shapes[f"{group}/{name}"][1]
            stored = np.asarray(array, order="C")
            if array.shape[1:] != room[1:]:  # padded rows make one write of it
                stored = np.zeros((len(array), *room[1:]), array.dtype)
                stored[tuple(map(slice, array.shape))] = array
            offset = self.file.write(f"{group}/{name}", stored)
            entry = array.dtype.str, array.shape, stored.shape, offset, zlib.crc32(stored.data)
            contents.append([name, *entry])
        record = records.encode(header, json.dumps(contents).encode())
        self.file.write("records", np.frombuffer(record, np.uint8))
        self.file.sync()


def _arrays(descriptor: int, contents: bytes) -> Arrays | None:
    arrays = {}
    for name, kind, shape, stored, offset, checksum in json.loads(contents):
        size = math.prod(stored) * np.dtype(kind).itemsize
        data = records.read_exactly(descriptor, size, offset)
        if len(data) < size or zlib.crc32(data) != checksum:
            return None
        corner: Any = (*map(slice, shape), ...)
        arrays[name] = np.frombuffer(data, kind).reshape(stored)[corner]
    return arrays


def _from_format_1(payload: bytes) -> Arrays:
    """There a checkpoint is an .npz archive of the paper's model, and then the frames."""
    archive, *frames = split(payload)
    with np.load(io.BytesIO(archive), allow_pickle=False) as stored:
        old = dict(stored)
    own = old.pop("densities", [old.pop(n, None) for n in ("uninfected", "infected", "virus")])
    domain = {name: each for name, each in zip("uiv", own, strict=False) if each is not None}
    return domain | {f"run/{name}": each for name, each in old.items()} | with_frames(frames)


def with_frames(frames: list[bytes]) -> dict[str, NDArray[Any]]:
    """A run's compressed frames so far, as arrays."""
    sizes = np.array([*map(len, frames)], np.int64)
    return {"run/frames": np.frombuffer(b"".join(frames), np.uint8), "run/frame_sizes": sizes}


def frames_in(arrays: Arrays) -> list[bytes]:
    ends = np.cumsum(arrays["run/frame_sizes"])
    return [part.tobytes() for part in np.split(arrays["run/frames"], ends)[:-1]]


def read(folder: Path, location: Location, point_key: int, seed: int) -> Arrays | None:
    """A run's checkpoint, if it is still there and whole."""
    path = folder / location.file
    try:
        with path.open("rb", buffering=0) as file:
            found = records.read(file.fileno(), location.offset, path)
            if not (found and found.payload and found.header[3:5] == (point_key, seed)):
                return None
            if found.version == 1:
                return _from_format_1(found.payload)
            return _arrays(file.fileno(), found.payload)
    except FileNotFoundError:
        return None
