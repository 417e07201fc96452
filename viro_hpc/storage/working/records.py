"""Checksummed records, and the one reader of working files.

Each rank appends records to its own row of a contiguous HDF5 dataset, and an index in the file's
user block says where the rows are. The reader works on the file's bytes, so it can read one that is
being written, is cut short, or has lost its HDF5 metadata.
"""

import errno
import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from viro_hpc.storage.version import FORMAT_VERSION, require_known

DONE, FAILED, CHECKPOINT, _INDEX = 1, 2, 3, 4
USER_BLOCK = 512

_MAGIC, _HDF5 = b"\x89viro\r\n\x1a", b"\x89HDF\r\n\x1a\n"
_FIELDS, _ROWS = struct.Struct("<8sH B??xxx QQQ QQI"), struct.Struct("<3Q")
HEADER_BYTES = _FIELDS.size + 4
_PAGE, _SEARCH_BYTES = 1 << 12, 1 << 16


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


class Record(NamedTuple):
    header: Header
    payload: bytes | None  # None if it is torn or damaged
    span: int  # bytes up to the next record
    version: int


def encode(header: Header, payload: bytes) -> bytes:
    sizes = HEADER_BYTES + len(payload), len(payload)
    fields = _FIELDS.pack(_MAGIC, FORMAT_VERSION, *header, *sizes, zlib.crc32(payload))
    return b"".join([fields, zlib.crc32(fields).to_bytes(4, "little"), payload])


def index_of(start: int, rows: int, length: int) -> bytes:
    """The record for the user block."""
    return encode(Header(_INDEX, False, False, 0, 0, 0), _ROWS.pack(start, rows, length))


def read_exactly(descriptor: int, size: int, offset: int) -> bytes:
    """Less only where the file ends."""
    data = os.pread(descriptor, size, offset)
    while len(data) < size and (more := os.pread(descriptor, size - len(data), offset + len(data))):
        data += more
    return data


def read(descriptor: int, offset: int, path: Path) -> Record | None:
    """The record at an offset; None if no whole header is there."""
    start = os.pread(descriptor, HEADER_BYTES, offset)
    fields, checksum = start[: _FIELDS.size], int.from_bytes(start[_FIELDS.size :], "little")
    if len(start) < HEADER_BYTES or start[:8] != _MAGIC or zlib.crc32(fields) != checksum:
        return None
    _, version, *header, span, length, checksum = _FIELDS.unpack(fields)
    require_known(version, path)
    payload = read_exactly(descriptor, length, offset + HEADER_BYTES)
    whole = len(payload) == length and zlib.crc32(payload) == checksum
    return Record(Header(*header), payload if whole else None, span, version)


def _next_in_row(descriptor: int, offset: int) -> int | None:
    """An empty page ends a row. Not every file system knows its holes, so none is asked."""
    while (data := os.pread(descriptor, _PAGE + len(_MAGIC), offset)).strip(b"\0"):
        if (place := data.find(_MAGIC)) >= 0:
            return offset + place
        offset += _PAGE
    return None


def _next_anywhere(descriptor: int, offset: int) -> int | None:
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


def _stretches(descriptor: int, path: Path) -> list[tuple[int, float]]:
    """The rows. A file of format 1, or with a damaged index, is one stretch without end."""
    if (index := read(descriptor, 0, path)) and index.header.kind == _INDEX and index.payload:
        start, rows, length = _ROWS.unpack(index.payload)
        return [(start + row * length, start + (row + 1) * length) for row in range(rows)]
    unused = os.pread(descriptor, USER_BLOCK + len(_HDF5), 0) == bytes(USER_BLOCK) + _HDF5
    return [] if unused else [(1, math.inf)]


def scan(path: Path) -> Iterator[tuple[int, Header | None, bytes]]:
    """The offset, header and payload of each record of a file. A damaged one has no header."""
    with path.open("rb", buffering=0) as file:
        descriptor = file.fileno()
        for start, end in _stretches(descriptor, path):
            search = _next_anywhere if end == math.inf else _next_in_row
            offset: int | None = start
            while offset is not None and offset < end:
                if found := read(descriptor, offset, path):
                    header = None if found.payload is None else found.header
                    yield offset, header, found.payload or b""
                    offset += found.span
                    continue
                if os.pread(descriptor, len(_MAGIC), offset) == _MAGIC:
                    yield offset, None, b""
                offset = search(descriptor, offset + 1)
