"""Tumour masks, packed so that a job can carry them."""

import base64
import functools
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import InputError
from viro_hpc.job.protocol import Mask
from viro_hpc.reading.images import require_few


def pack(tumour: NDArray[np.bool_]) -> Mask:
    bits = base64.b64encode(zlib.compress(np.packbits(tumour).tobytes())).decode()
    *layers, rows, columns = tumour.shape
    return Mask(rows=rows, columns=columns, bits=bits, layers=layers[0] if layers else None)


@functools.lru_cache(maxsize=2)
def bytes_of(mask: Mask) -> NDArray[np.uint8]:
    """Eight pixels to a byte."""
    require_few(shape := (mask.layers or 1, mask.rows, mask.columns))
    size = -(-shape[0] * shape[1] * shape[2] // 8)
    try:
        packed = zlib.decompressobj().decompress(base64.b64decode(mask.bits), size)
    except (ValueError, zlib.error):
        packed = b""
    if len(packed) < size:
        raise InputError("the stored mask is damaged. Give the shape's file again.")
    return np.frombuffer(packed, np.uint8)


def covers(mask: Mask, x: Any, y: Any, z: Any) -> NDArray[np.bool_]:
    """Whether places are tumour. They are in pixels from the mask's centre."""
    index, inside = np.zeros((), np.int64), np.ones((), bool)
    for count, offset in ((mask.layers, z), (mask.rows, -y), (mask.columns, x)):
        if count:
            place = np.floor(count / 2 + offset + 1e-9)
            inside = inside & (place >= 0) & (place < count)
            index = index * count + place.clip(0, count - 1).astype(np.int64)
    return inside & (bytes_of(mask)[index >> 3] << (index & 7).astype(np.uint8) >= 128)
