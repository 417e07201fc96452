"""Checksummed records, and the one reader of working files.

Records lie in a contiguous HDF5 dataset, and each says what it is. The reader finds them in the
file's bytes, so it also works on a file that is being written, is cut short, or has lost its HDF5
metadata.
"""

import errno
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from viro_hpc.storage.version import FORMAT_VERSION, require_known

DONE, FAILED, CHECKPOINT = 1, 2, 3

_MAGIC = b"\x89viro\r\n\x1a"
_FIELDS = struct.Struct("<8sH B??xxx QQQ QQI")
HEADER_BYTES = _FIELDS.size + 4
_SEARCH_BYTES = 1 << 16


class Header(NamedTuple):
    kind: int
    has_fields: bool
    extinct: bool
    point_key: int
    seed: int
    sequence: int  # of two checkpoints of a run, the later has the larger


class Location(NamedTuple):
    """Where a record starts: a file's name, and an offset in bytes from the file's start."""

    file: str
    offset: int


def encode(header: Header, payload: bytes, span: int) -> bytes:
    """A record. `span` is the room set aside for it, which a reader can skip."""
    if HEADER_BYTES + len(payload) > span:
        raise ValueError(f"a record of {len(payload)} bytes does not fit its {span} bytes")
    fields = _FIELDS.pack(_MAGIC, FORMAT_VERSION, *header, span, len(payload), zlib.crc32(payload))
    return b"".join([fields, zlib.crc32(fields).to_bytes(4, "little"), payload])


def _read_exactly(descriptor: int, size: int, offset: int) -> bytes:
    data = os.pread(descriptor, size, offset)
    while len(data) < size and (more := os.pread(descriptor, size - len(data), offset + len(data))):
        data += more
    return data


def read(descriptor: int, offset: int, path: Path) -> tuple[Header, bytes, int] | None:
    """The header, payload and span of the record at an offset; None if it is torn or damaged."""
    start = os.pread(descriptor, HEADER_BYTES, offset)
    fields, checksum = start[: _FIELDS.size], int.from_bytes(start[_FIELDS.size :], "little")
    if len(start) < HEADER_BYTES or start[:8] != _MAGIC or zlib.crc32(fields) != checksum:
        return None
    _, version, *header, span, length, checksum = _FIELDS.unpack(fields)
    require_known(version, path)
    payload = _read_exactly(descriptor, length, offset + HEADER_BYTES)
    if len(payload) < length or zlib.crc32(payload) != checksum:
        return None
    return Header(*header), payload, span


def read_at(folder: Path, location: Location) -> bytes | None:
    """The payload of one record, if it is still there and whole."""
    try:
        with (folder / location.file).open("rb") as file:
            found = read(file.fileno(), location.offset, folder / location.file)
    except FileNotFoundError:
        return None
    return found[1] if found else None


def _next_magic(descriptor: int, offset: int) -> int | None:
    while True:
        try:
            offset = os.lseek(descriptor, offset, os.SEEK_DATA)  # past room never written
        except OSError as error:
            if error.errno == errno.ENXIO:
                return None
        data = os.pread(descriptor, _SEARCH_BYTES + len(_MAGIC), offset)
        if (place := data.find(_MAGIC)) >= 0:
            return offset + place
        if len(data) <= _SEARCH_BYTES:
            return None
        offset += _SEARCH_BYTES


def scan(path: Path) -> Iterator[tuple[int, Header | None, bytes]]:
    """The offset, header and payload of each record of a file. A damaged one has no header."""
    with path.open("rb") as file:
        offset = _next_magic(file.fileno(), 0)
        while offset is not None:
            if found := read(file.fileno(), offset, path):
                yield offset, found[0], found[1]
                offset += found[2]
                continue
            if os.pread(file.fileno(), len(_MAGIC), offset) == _MAGIC:
                yield offset, None, b""
            offset = _next_magic(file.fileno(), offset + 1)
