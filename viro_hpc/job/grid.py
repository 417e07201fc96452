"""Where the sites of each geometry lie, and which of them a disc or a shape covers."""

import math
from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from viro_hpc.job import masks
from viro_hpc.job.protocol import Shape
from viro_hpc.job.settings import Settings

# A length that is a whole number of spacings may divide to just under it, as 0.3 / 0.1 does.
SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Grid:
    """Sites in rows and columns. Only the plane has more than one row."""

    geometry: str
    dx: float
    reach: int  # whole spacings from the centre to the wall

    @property
    def shape(self) -> tuple[int, int]:
        across = 2 * self.reach + 1
        return {
            "plane": (across, across),
            "line": (1, across),
            "radial": (1, self.reach),
            "well-mixed": (1, 1),
        }[self.geometry]

    @property
    def sites(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> int:
        """Along how many axes things move."""
        return {"plane": 2, "well-mixed": 0}.get(self.geometry, 1)

    @property
    def site_size(self) -> float:
        """Area (mm^2) or length (mm) of a lattice site. A well-mixed site is 1 mm^2."""
        return math.prod([self.dx] * self.axes)

    @cached_property
    def x(self) -> NDArray[np.float64]:
        """Position (mm) of each column."""
        columns = self.shape[1]
        first = 0.5 if self.geometry == "radial" else -(columns // 2)
        return (np.arange(columns) + first) * self.dx

    @property
    def y(self) -> NDArray[np.float64]:
        return self.x if self.geometry == "plane" else np.zeros(1)

    @cached_property
    def sizes(self) -> NDArray[np.float64]:
        """Area (mm^2) or length (mm) of a site in each column."""
        if self.geometry == "radial":
            return 2 * math.pi * self.x * self.dx
        return np.full(self.x.size, self.site_size)

    def coordinates(self) -> dict[str, NDArray[np.float64]]:
        """The dimensions of a stored field."""
        names = {"plane": "yx", "line": "x", "radial": "r", "well-mixed": ""}[self.geometry]
        return {name: np.round(self.x, 12) for name in names}

    def disc(self, radius: float, centre: tuple[float, float] = (0, 0)) -> NDArray[np.bool_]:
        """The sites within `radius` of the centre. A radius of 0 covers none."""
        x, y = self.x - centre[0], self.y[:, None] - centre[1]
        return (x * x + y * y <= radius * radius * SLACK) & (radius > 0)

    def covered(self, shape: Shape) -> NDArray[np.bool_]:
        """The sites inside a shape."""
        if shape.radius is not None:
            return self.disc(shape.radius, shape.centre)
        cos, sin = _turn(shape.angle)
        x, y = self.x - shape.centre[0], self.y[:, None] - shape.centre[1]
        along, across = x * cos + y * sin, y * cos - x * sin
        if shape.radius_x and shape.radius_y:
            along, across = along / shape.radius_x, across / shape.radius_y
            return along * along + across * across <= SLACK
        assert shape.mask and shape.pixel_size
        pixels = masks.unpack(shape.mask)
        row = np.floor(shape.mask.rows / 2 - across / shape.pixel_size + 1e-9)
        column = np.floor(shape.mask.columns / 2 + along / shape.pixel_size + 1e-9)
        inside = (row >= 0) & (row < shape.mask.rows) & (column >= 0)
        inside &= column < shape.mask.columns
        inside[inside] = pixels[row[inside].astype(int), column[inside].astype(int)]
        return inside


def _turn(degrees: float) -> tuple[float, float]:
    """Cosine and sine by series, since the system's own differ in the last bit between CPUs."""
    with localcontext(prec=30):
        angle, term = Decimal(degrees % 360 * (math.pi / 180)), Decimal(1)
        sums = [Decimal(0)] * 4
        for power in range(60):
            sums[power % 4] += term
            term *= angle / (power + 1)
        return float(sums[0] - sums[2]), float(sums[1] - sums[3])


_grid = lru_cache(maxsize=16)(Grid)


def grid_of(settings: Settings) -> Grid:
    """The grid of a run."""
    return _grid(settings.geometry, settings.dx, int(settings.L / settings.dx * SLACK))
