"""A grid as one flat array whose rows start on cache lines, surrounded by empty sites."""

import contextlib
import functools
import math
import mmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from viro_hpc.engines.lanes import WIDTH
from viro_hpc.job.grid import Grid

_CACHE_LINE = 64
_LARGE = 1 << 20  # bytes


class Frame(NamedTuple):
    """Where the sites lie. An offset along an absent axis is 0, and leads to the site itself."""

    first: Any
    layers: Any
    rows: Any
    columns: Any
    stride: Any  # from one row to the next
    plane: Any  # from one layer to the next; an empty row lies between them
    across: Any
    up: Any

    def offsets(self, ways: int) -> list[Any]:
        """To each neighbour: west, east, south, north, below and above."""
        return [sign * each for each in (self.across, self.up, self.plane) for sign in (-1, 1)][
            :ways
        ]


class Layout:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        layers, rows, columns = (1, *grid.shape)[-3:]
        stride = (columns // WIDTH + 1) * WIDTH
        plane = (rows + 1) * stride
        first = stride + WIDTH + plane * (grid.axes == 3)
        steps = int(grid.axes > 0), stride * (grid.axes > 1)
        self.frame = Frame(first, layers, rows, columns, stride, plane, *steps)
        self.size = 2 * first + layers * plane - stride

    def zeros(self, dtype: DTypeLike, *leading: int) -> NDArray[Any]:
        """An empty field, or several."""
        return zeros(dtype, *leading, self.size)

    def sites(self, field: NDArray[Any]) -> NDArray[Any]:
        """A view of the real sites, in the grid's shape."""
        frame, leading = self.frame, field.shape[:-1]
        layers = field[..., frame.first : frame.first + frame.layers * frame.plane]
        rows = layers.reshape(*leading, frame.layers, frame.rows + 1, frame.stride)
        sites = rows[..., : frame.rows, : frame.columns]
        return sites if self.grid.axes == 3 else sites[..., 0, :, :]


layout_of = functools.lru_cache(maxsize=8)(Layout)


def zeros(dtype: DTypeLike, *shape: int) -> NDArray[Any]:
    """An array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % _CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)


def room(dtype: DTypeLike, *shape: int) -> NDArray[Any]:
    """Room for the worst case, of which only what is written takes memory."""
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) < _LARGE:
        return np.empty(shape, dtype)
    try:  # NumPy would ask for huge pages, each of which a single write fills
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
    except OSError:
        raise MemoryError(f"no room for {size:,} bytes") from None
    if hasattr(mmap, "MADV_NOHUGEPAGE"):
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(memory, dtype).reshape(shape)


@functools.lru_cache(maxsize=2)
def places_on(layout: Layout, names: tuple[str, ...]) -> NDArray[np.float64]:
    """A field for each of x, y, z and r that is named."""
    places = layout.zeros(np.float64, len(names))
    for field, values in zip(places, layout.grid.positions(names).values(), strict=True):
        layout.sites(field)[:] = values
    return places
