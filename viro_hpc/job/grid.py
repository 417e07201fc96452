"""Where the sites of each geometry lie, and which of them a ball or a shape covers."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from decimal import Decimal, localcontext
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.job import masks
from viro_hpc.job.protocol import Shape
from viro_hpc.job.settings import Settings

# A length that is a whole number of spacings may divide to just under it, as 0.3 / 0.1 does.
SLACK = 1 + 1e-9


ROUND = ("radial", "spherical")
Window = tuple[slice, ...]


@dataclass(frozen=True)
class Grid:
    """Sites in rows and columns, and in space in layers. A line or a radius is one row."""

    geometry: str
    dx: float
    reach: int  # whole spacings from the centre to the wall

    @cached_property
    def shape(self) -> tuple[int, ...]:
        if self.geometry in ROUND:
            return 1, self.reach
        return ((1, 1) + (2 * self.reach + 1,) * self.axes)[-max(2, self.axes) :]

    @property
    def stored_shape(self) -> tuple[int, ...]:
        """The shape in files, which has no axis that the geometry lacks."""
        return self.shape[len(self.shape) - self.axes :]

    @cached_property
    def sites(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def axes(self) -> int:
        """Along how many axes things move."""
        return {"space": 3, "plane": 2, "well-mixed": 0}.get(self.geometry, 1)

    @property
    def coupling(self) -> float:
        """The most (1/mm^2) that a site's faces let out, for each unit of diffusion."""
        return (3 if self.geometry == "spherical" else 2 * self.axes) * (1 / (self.dx * self.dx))

    @cached_property
    def site_size(self) -> float:
        """The size (mm^d) of a lattice site. A well-mixed site is 1 mm^2."""
        return math.prod([self.dx] * self.axes, start=1.0)

    @cached_property
    def x(self) -> NDArray[np.float64]:
        """Position (mm) of each column."""
        columns = self.shape[-1]
        first = 0.5 if self.geometry in ROUND else -(columns // 2)
        return (np.arange(columns) + first) * self.dx

    @cached_property
    def sizes(self) -> NDArray[np.float64]:
        """The size (mm^d) of a site in each column."""
        if self.geometry == "radial":
            return 2 * math.pi * self.x * self.dx
        if self.geometry == "spherical":
            return 4 * math.pi * (self.x * self.x + self.dx * self.dx / 12) * self.dx
        return np.full(self.x.size, self.site_size)

    def coordinates(self) -> dict[str, NDArray[np.float64]]:
        """The dimensions of a stored field."""
        names = "r" if self.geometry in ROUND else "zyx"[3 - self.axes :]
        return {name: np.round(self.x, 12) for name in names}

    def offsets(self, centre: Sequence[float] = ()) -> list[NDArray[np.float64]]:
        """x, y and z (mm) of the sites from a centre, as arrays that broadcast to the shape."""
        places = [self.x, self.x[:, None], self.x[:, None, None]][: max(1, self.axes)]
        places += [np.zeros((1, 1))] * (3 - len(places))
        return [place - at for place, at in zip(places, [*centre, 0, 0, 0], strict=False)]

    def positions(self, names: Collection[str]) -> dict[str, NDArray[np.float64]]:
        """Those of x, y, z and r that are named. Rounding puts 3 * 0.1 at 0.3."""
        x, y, z = self.offsets()
        found = {"x": x, "y": y, "z": z}
        if "r" in names:
            found["r"] = np.sqrt(x * x + y * y + z * z)
        return {name: np.round(found[name], 12) for name in found if name in names}

    def near(self, distance: float) -> tuple["Grid", Window]:
        """In space, the smaller grid that reaches past a distance (mm), and its place in this."""
        spare = self.reach - int(min(distance / self.dx, self.reach)) - 2
        if self.geometry != "space" or spare <= 0:
            return self, ()
        return Grid(self.geometry, self.dx, self.reach - spare), (slice(spare, -spare),) * 3

    def ball(self, radius: float, centre: Sequence[float] = ()) -> NDArray[Any]:
        """The sites within `radius` of the centre, or the share of each spherical shell."""
        if self.geometry == "spherical":
            inner = np.arange(self.reach, dtype=float)[None]
            cut = np.clip(radius / self.dx, inner, inner + 1)
            share = (cut * cut * cut - inner * inner * inner) / (3 * inner * (inner + 1) + 1)
            return np.round(share, 12)
        x, y, z = self.offsets(centre)
        return (x * x + y * y + z * z <= radius * radius * SLACK) & (radius > 0)

    def covered(self, shape: Shape) -> NDArray[Any]:
        """The sites inside a shape."""
        if shape.is_round:
            return self.ball(shape.half_widths[0], shape.centre)
        cos, sin = _turn(shape.angle)
        x, y, z = self.offsets(shape.centre)
        own = [x * cos + y * sin, y * cos - x * sin, z]
        if shape.mask:
            return masks.covers(shape.mask, *map(np.divide, own, shape.voxel))
        scaled = map(np.divide, own, shape.half_widths)
        return np.broadcast_to(sum(each * each for each in scaled) <= SLACK, self.shape)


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
