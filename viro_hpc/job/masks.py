"""Tumour masks: read from PNG or NumPy files, and packed so that a job can carry them."""

import base64
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import InputError
from viro_hpc.job import limits
from viro_hpc.job.protocol import Mask

_CURE = "Crop the mask or lower its resolution."


def read(path: Path) -> NDArray[Any]:
    """The pixels of a PNG or .npy file; the tumour is what is not zero."""
    try:
        with path.open("rb") as file:
            is_array = file.read(6) == b"\x93NUMPY"
        return np.load(path, mmap_mode="r", allow_pickle=False) if is_array else _read_png(path)
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        reason = getattr(error, "strerror", None) or "it is not a whole PNG or .npy file"
        raise InputError(f"cannot read the mask {path}: {reason}.") from None


def _read_png(path: Path) -> NDArray[np.bool_]:
    from PIL import Image

    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            image = Image.open(path, formats=["PNG"])
        except Image.DecompressionBombError:
            raise InputError(f"{path} is past the limit on pixels. {_CURE}") from None
    with image:
        limits.require(image.width * image.height, limits.PIXELS, "pixels", _CURE)
        if image.has_transparency_data:
            opaque = np.asarray(image.convert("RGBA").getchannel("A")) > 127
            if not opaque.all():
                return opaque
        grey = np.asarray(image if image.mode.startswith("I") else image.convert("L"))
    return grey > grey.max() / 2


def pack(pixels: Any, invert: bool = False) -> Mask:
    """The mask of an array's non-zero elements, or with `invert` of its zeros."""
    try:
        array = np.asarray(pixels)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError("a mask must be a two-dimensional array of numbers.")
    limits.require(array.size, limits.PIXELS, "pixels", _CURE)
    if not np.isfinite(array).all():
        raise InputError("the mask holds NaN or infinity. Write 0 where there is no tumour.")
    tumour = (array != 0) != invert
    if not tumour.any():
        raise InputError("the mask holds no tumour. Light pixels are tumour, unless invert = true.")
    bits = base64.b64encode(zlib.compress(np.packbits(tumour).tobytes())).decode()
    return Mask(rows=array.shape[0], columns=array.shape[1], bits=bits)


def looks_inverted(mask: Mask) -> bool:
    """Whether the tumour lines the picture's edge, as a background does."""
    pixels = unpack(mask)
    edge = np.concatenate([pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]])
    return bool(edge.mean() > 0.9 and not pixels.all())


def unpack(mask: Mask) -> NDArray[np.bool_]:
    """The pixels of a mask, rows from the top."""
    size = mask.rows * mask.columns
    limits.require(size, limits.PIXELS, "pixels", _CURE)
    try:
        packed = zlib.decompressobj().decompress(base64.b64decode(mask.bits), size // 8 + 1)
        bits = np.unpackbits(np.frombuffer(packed, np.uint8))[:size]
        return bits.reshape(mask.rows, mask.columns).view(bool)
    except (ValueError, zlib.error):
        raise InputError("the stored mask is damaged. Give the shape's file again.") from None
