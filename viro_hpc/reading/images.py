"""The pixels of a picture, a stack of pictures, a NIfTI volume or an array."""

import math
import re
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import InputError, require
from viro_hpc.reading import limits

_CURE = "Crop the mask or lower its resolution."
_FORMATS = ["PNG", "TIFF", "JPEG", "BMP", "GIF", "WEBP", "PPM"]
_MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "micron": 1e-3, "mm": 1.0, "cm": 10.0, "meter": 1e3}


class Picture(NamedTuple):
    """Arrays are by row from the top, and column. A stack starts with its layers, lowest first."""

    values: NDArray[Any]  # brightness, or the numbers themselves
    colours: NDArray[np.uint8] | None = None  # red, green and blue on a last axis
    opacity: NDArray[np.uint8] | None = None
    kind: str = "numbers"  # or "exact" or "lossy", for a picture
    voxel: tuple[float, ...] = ()  # mm along x, y and z, if the file says


def require_few(shape: Sequence[int]) -> None:
    require(math.prod(shape[-2:]), limits.PIXELS, "pixels", _CURE)
    require(math.prod(shape), limits.VOXELS, "voxels", _CURE)


def from_array(given: Any) -> Picture:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.empty(0)
    if array.ndim not in (2, 3) or array.dtype.kind not in "biuf" or not array.size:
        raise InputError("a mask must be an array of numbers, in two or three dimensions.")
    require_few(array.shape)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        raise InputError("the mask holds NaN or infinity. Write 0 where there is no tumour.")
    return Picture(array)


def read(path: Path) -> Picture:
    try:
        with path.open("rb") as file:
            is_array = file.read(6) == b"\x93NUMPY"
        if is_array:
            return from_array(np.load(path, mmap_mode="r", allow_pickle=False))
        is_volume = path.name.lower().endswith((".nii", ".nii.gz"))
        with warnings.catch_warnings(action="ignore"):
            return _read_nifti(path) if is_volume else _read_picture(path)
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError, TypeError, zlib.error) as error:
        formats = "PNG, TIFF, JPEG, BMP, GIF, WebP, NIfTI or .npy"
        reason = getattr(error, "strerror", None) or f"it is not a whole {formats} file"
        raise InputError(f"cannot read the mask {path}: {reason}.") from None


def _read_nifti(path: Path) -> Picture:
    """Turned so that x goes to the patient's right, y to the front and z up."""
    import nibabel

    try:
        image: Any = nibabel.load(path)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError):
        raise ValueError from None
    require_few([math.prod(image.shape[2:]), *image.shape[:2]])
    if len(image.shape) < 3 or math.prod(image.shape[3:]) > 1:
        raise InputError(f"{path.name} has the shape {image.shape}. Save one volume on its own.")
    unit = _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
    placed = image.header["sform_code"] or image.header["qform_code"]
    affine = image.affine if placed else np.diag([*image.header.get_zooms()[:3], 1])
    turn = nibabel.io_orientation(affine)
    values = nibabel.apply_orientation(np.asarray(image.dataobj).reshape(image.shape[:3]), turn)
    sizes = nibabel.affines.voxel_sizes(affine)[np.argsort(turn[:, 0])] * unit
    return from_array(values.T[:, ::-1])._replace(voxel=_rounded(sizes))


def _rounded(sizes: Any) -> tuple[float, ...]:
    """Files hold them in single precision."""
    return tuple(float(f"{size:.6g}") for size in sizes)


def _voxel_of(tags: Any) -> tuple[float, ...]:
    """The sizes that ImageJ or OME wrote into a TIFF file."""
    text = str(tags.get(270, ""))

    def unit(pattern: str, usual: str) -> float:
        word = (re.findall(pattern, text, re.MULTILINE) or [usual])[0]
        micro = re.search(r"\\u00B5|[\xb5\u03bc]|&#181;|^micro", word, re.IGNORECASE)
        return 1e-3 if micro else _MILLIMETRES.get(word, math.nan)

    if re.search(r'^channels=(?!1$)|SizeC="(?!1")', text, re.MULTILINE):
        raise InputError("the stack has several channels. Save the tumour's on its own.")
    sizes = [
        float(size) * unit(rf'PhysicalSize{axis}Unit="(.*?)"', "um")
        for axis, size in sorted(dict(re.findall(r'PhysicalSize([XYZ])="(.*?)"', text)).items())
    ]
    if text.startswith("ImageJ") and tags.get(282) and tags.get(283):
        spacing = float((re.findall(r"^spacing=(.*)", text, re.MULTILINE) or [1])[0])
        lengths = 1 / float(tags[282]), 1 / float(tags[283]), spacing
        sizes = [length * unit("^unit=(.*)", "") for length in lengths]
    return _rounded(sizes) if len(sizes) == 3 and all(size > 0 for size in sizes) else ()


def _layer(image: Any) -> list[Any]:
    if image.mode in ("1", "L", "F") or image.mode.startswith("I"):
        values, colours = np.asarray(image.convert("L") if image.mode == "1" else image), None
    else:
        values, colours = np.asarray(image.convert("L")), np.asarray(image.convert("RGB"))
    clear = image.has_transparency_data
    return [values, colours, np.asarray(image.convert("RGBA").getchannel("A")) if clear else None]


def _read_picture(path: Path) -> Picture:
    from PIL import Image, ImageOps, ImageSequence

    try:
        image: Any = Image.open(path, formats=_FORMATS)
    except Image.DecompressionBombError:
        raise InputError(f"{path} is past the limit on pixels. {_CURE}") from None
    with image:
        is_stack = image.format == "TIFF" and image.n_frames > 1
        require_few([image.n_frames if is_stack else 1, image.height, image.width])
        voxel = _voxel_of(image.tag_v2) if is_stack else ()
        lossy = image.format in ("JPEG", "MPO", "WEBP") or "jpeg" in str(
            image.info.get("compression")
        )
        if is_stack:
            layers = zip(*map(_layer, ImageSequence.Iterator(image)), strict=True)
            values, *others = (None if each[0] is None else np.stack(each) for each in layers)
        else:
            values, *others = _layer(ImageOps.exif_transpose(image))
    return Picture(
        from_array(values).values, others[0], others[1], "lossy" if lossy else "exact", voxel
    )
