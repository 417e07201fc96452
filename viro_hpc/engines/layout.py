"""A grid as one flat array whose rows start on cache lines, surrounded by empty sites."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from viro_hpc.engines.lanes import WIDTH
from viro_hpc.job.grid import Grid

_CACHE_LINE = 64


class Layout:
    """`across` and `up` lead to a site's neighbours; along an absent axis, to the site itself."""

    def __init__(self, grid: Grid) -> None:
        self.rows, self.columns = grid.shape
        self.stride = (self.columns // WIDTH + 1) * WIDTH
        self.across = 1 if grid.axes else 0
        self.up = self.stride if grid.axes == 2 else 0
        self.first = self.stride + WIDTH
        self.size = 2 * self.first + self.rows * self.stride

    def zeros(self, dtype: DTypeLike, *leading: int) -> NDArray[Any]:
        """An empty field, or several."""
        size = math.prod(leading) * self.size * np.dtype(dtype).itemsize
        memory = np.zeros(size + _CACHE_LINE, np.uint8)
        skip = -memory.ctypes.data % _CACHE_LINE
        return memory[skip : skip + size].view(dtype).reshape(*leading, self.size)

    def sites(self, field: NDArray[Any]) -> NDArray[Any]:
        """A view of the real sites, by row and column."""
        rows = field[..., self.first : self.first + self.rows * self.stride]
        return rows.reshape(*field.shape[:-1], self.rows, self.stride)[..., : self.columns]
