"""A run's stored densities as VTK image files, with an index of their times for ParaView."""

import base64
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np
import xarray as xr

from viro_analysis.export import replacing
from viro_analysis.profiles import section

_BLOCK = 1 << 20  # bytes that are deflated together


def _encoded(values: xr.DataArray) -> str:
    """VTK's compressed form: a list of the blocks' sizes, and then the blocks."""
    data = np.ascontiguousarray(values, "<f8").reshape(-1).view(np.uint8)
    blocks = [zlib.compress(data[at : at + _BLOCK].data, 1) for at in range(0, data.size, _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, data.size % _BLOCK, *map(len, blocks)], "<u8")
    return (base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))).decode()


def _write(root: Element, path: Path) -> None:
    with replacing(path) as draft:
        ElementTree(root).write(draft, "utf-8", xml_declaration=True)


def _image(frame: xr.Dataset) -> Element:
    axes = [frame[name].values if name in frame.dims else np.zeros(1) for name in "xyz"]
    extent = " ".join(f"0 {axis.size - 1}" for axis in axes)
    origin = " ".join(f"{axis[0]:.12g}" for axis in axes)
    spacing = " ".join([f"{axes[0][1] - axes[0][0]:.12g}"] * 3)
    root = Element("VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    image = SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing)
    time = {"type": "Float64", "Name": "TimeValue", "NumberOfTuples": "1", "format": "ascii"}
    SubElement(SubElement(image, "FieldData"), "DataArray", time).text = repr(float(frame.frame))
    points = SubElement(SubElement(image, "Piece", Extent=extent), "PointData", Scalars="u")
    for name, values in frame.data_vars.items():
        array = SubElement(points, "DataArray", type="Float64", Name=str(name), format="binary")
        array.text = _encoded(values)
    return root


def write_series(run: xr.Dataset, folder: Path) -> Path:
    """Gives the index. A radius is written as a line through the centre."""
    run = section(run) if "r" in run.dims else run
    index = Element("VTKFile", type="Collection", version="1.0")
    frames = SubElement(index, "Collection")
    for place, time in enumerate(run.frame.values.tolist()):
        _write(_image(run.isel(frame=place)), folder / (name := f"frame-{place:04d}.vti"))
        SubElement(frames, "DataSet", timestep=repr(time), part="0", file=name)
    _write(index, folder / "run.pvd")
    return folder / "run.pvd"
