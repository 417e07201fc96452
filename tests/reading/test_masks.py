"""One tumour, saved in the ways that people save masks."""

import re

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFilter

from viro_hpc import InputError
from viro_hpc.api import load
from viro_hpc.job.grid import grid_of

ROWS, COLUMNS = np.mgrid[:60, :80]
TUMOUR = np.hypot((ROWS - 25) / 14, (COLUMNS - 45) / 20) < 1
CORE = np.hypot(ROWS - 25, COLUMNS - 45) < 7
OUTLINE = TUMOUR & (np.hypot((ROWS - 25) / 12, (COLUMNS - 45) / 18) > 1)
SCAN = np.random.default_rng(1).integers(30, 220, TUMOUR.shape)
MARGIN = 255 * ((abs(ROWS - 30) < 25) & (abs(COLUMNS - 40) < 35))


def painted(ground, *layers):
    pixels = np.broadcast_to(ground, (*TUMOUR.shape, np.shape(ground)[-1])).astype(np.uint8)
    for where, colour in layers:
        pixels[where] = np.broadcast_to(colour, pixels.shape)[where]
    return Image.fromarray(pixels.squeeze())


def paletted():
    image = Image.fromarray((TUMOUR * 1 + CORE).astype(np.uint8)).convert("P")
    image.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0])
    return image


PLAIN, GREYS = painted([0], (TUMOUR, 255)), SCAN[..., None] * [1, 1, 1]
PICTURES = {
    **{f"plain.{suffix}": (PLAIN, {}, None) for suffix in ("png", "tif", "bmp", "gif", "jpg")},
    "smooth.png": (PLAIN.filter(ImageFilter.GaussianBlur(1)), {}, None),
    "pale.png": (painted([180], (TUMOUR, 250)), {}, None),
    "labels.png": (painted([0], (TUMOUR, 1), (CORE, 2)), {}, "levels 0, 1, 2.*labels ="),
    "greys.png": (painted([0], (TUMOUR, 85), (CORE, 255)), {}, "levels 0, 85, 255"),
    "chosen.png": (painted([0], (ROWS > 50, 3), (TUMOUR, 1)), {"labels": 1}, None),
    "dark labels.png": (painted([255], (TUMOUR, 200), (CORE, 0)), {"invert": True}, "but 255"),
    "palette.png": (paletted(), {}, None),
    "blue.png": (painted([0, 0, 0], (TUMOUR, [0, 0, 255])), {}, None),
    "red on white.png": (painted([255] * 3, (TUMOUR, [255, 0, 0])), {}, None),
    "red, inverted.png": (painted([255] * 3, (TUMOUR, [255, 0, 0])), {"invert": True}, None),
    "red.jpg": (painted([255] * 3, (TUMOUR, [255, 0, 0])), {}, None),
    "viridis.png": (painted([68, 1, 84], (TUMOUR, [253, 231, 37])), {}, None),
    "red core.png": (painted([0] * 3, (TUMOUR, 255), (CORE, [255, 0, 0])), {}, "several colours"),
    "overlay.png": (painted(GREYS, (TUMOUR, GREYS // 2 + [127, 0, 0])), {}, 'by = "colour"'),
    "outline.png": (painted(GREYS, (OUTLINE, [0, 255, 0])), {"by": "color", "fill": True}, None),
    "margin.png": (Image.merge("LA", [PLAIN, painted(MARGIN[..., None])]), {}, None),
    "veil.png": (painted([0] * 4, (TUMOUR, [255, 0, 0, 90])), {}, None),
    "cut out.png": (painted([0, 0], (TUMOUR, np.dstack([SCAN, 0 * SCAN + 255]))), {}, "opacity"),
    "scan.png": (painted((SCAN // 3 + 90 * TUMOUR)[..., None]), {"threshold": 90}, None),
}


def read(geometry="plane", **shape):
    job = load({}, {"shape": shape, "L": 4, "geometry": geometry})
    settings = job.experiments[0].first
    return grid_of(settings).covered(settings.shape[0]), " ".join(job.notes)


@pytest.mark.parametrize("name", PICTURES)
def test_a_picture_gives_its_tumour_and_says_where_it_chose(tmp_path, name):
    image, keys, note = PICTURES[name]
    image.save(tmp_path / name)
    (found, notes), wanted = (
        read(file=tmp_path / name, pixel_size=0.1, **keys),
        read(mask=TUMOUR, pixel_size=0.1)[0],
    )
    assert (found != wanted).sum() <= 0.015 * wanted.sum() * name.endswith(("jpg", "smooth.png"))
    assert re.search(note, notes) if note else not notes


@pytest.mark.parametrize(
    ("image", "note"),
    [(painted([0], (OUTLINE, 255)), "fill = true"), (painted(SCAN[..., None]), "set threshold")],
)
def test_what_may_be_no_mask_gets_a_warning(tmp_path, image, note):
    image.save(tmp_path / "mask.png")
    assert note in read(file=tmp_path / "mask.png", pixel_size=0.1)[1]


def test_a_label_that_is_absent_is_refused_with_those_that_there_are():
    with pytest.raises(InputError, match=r"no pixel is 3\. There are 0, 1, 2"):
        read(mask=TUMOUR * 1 + CORE, pixel_size=0.1, labels=[1, 3])


def save_volume(path, stack):
    """Voxels are 0.5, 0.25 and 1 mm long. Rows go from the top, and layers from below."""
    if path.suffix == ".npy":
        np.save(path, stack)
    elif path.name == "ome.tif":
        sizes = {"PhysicalSizeX": 500, "PhysicalSizeY": 250, "PhysicalSizeZ": 1000, "axes": "ZYX"}
        tifffile.imwrite(path, stack, ome=True, metadata=sizes)
    elif path.suffix == ".tif":
        sizes = {"spacing": 1000, "unit": "um", "axes": "ZYX"}
        tifffile.imwrite(path, stack, imagej=True, resolution=(1 / 500, 1 / 250), metadata=sizes)
    elif path.suffix == ".nii":
        nibabel.Nifti1Image(stack.T, np.diag([0.5, -0.25, 1, 1])).to_filename(path)
    else:  # other axes, and micrometres
        affine = np.array([[0, 0, 500, 0], [0, -250, 0, 0], [-1000, 0, 0, 0], [0, 0, 0, 1]])
        image = nibabel.Nifti1Image(stack[::-1], affine)
        image.header.set_xyzt_units("micron")
        image.to_filename(path)


@pytest.mark.parametrize("name", ["a.npy", "imagej.tif", "ome.tif", "a.nii", "turned.nii.gz"])
def test_a_volume_lies_where_its_voxel_sizes_put_it(tmp_path, name):
    stack = np.zeros((6, 8, 10), np.uint8)
    stack[5, :2, 7:9] = 1
    save_volume(tmp_path / name, stack)
    keys = {"voxel_size": [0.5, 0.25, 1]} if name == "a.npy" else {}
    found, notes = read("space", file=tmp_path / name, **keys)
    z, y, x = (np.nonzero(found)[axis] / 10 - 4 for axis in range(3))
    assert found.sum() == 10 * 5 * 10 and not notes
    assert [x.mean(), y.mean(), z.mean()] == pytest.approx([1.5, 0.75, 2.5], abs=0.051)
    assert read("space", file=tmp_path / name, crop=True, **keys)[0][40, 40, 40]
