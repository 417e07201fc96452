"""Injections, parameter changes and tumour shapes: the entries of a treatment protocol."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from viro_hpc.reading.values import (
    Amount,
    Count,
    Name,
    Number,
    Positive,
    Record,
    number,
    plain,
    switch,
    text,
    tidy,
    word,
)


def _point(value: Any) -> tuple[float, ...]:
    value = plain(value)
    parts = value if isinstance(value, list) else [value]
    if len(parts) not in (1, 2, 3):
        raise ValueError("must be [x, y], [x, y, z] in space, or one number on a line")
    return (*map(number, parts), 0.0)[: max(2, len(parts))]


Point = Annotated[tuple[float, ...], BeforeValidator(_point)]
# Off is None, which a stored job leaves out.
_OnlyOn = Annotated[bool | None, BeforeValidator(lambda value: switch(value) or None)]


class Injection(Record):
    """A field or cells added evenly over a disc or ball, `count` times, `every` hours apart."""

    name: Name | None = None
    time: Amount = 0.0
    centre: Point = (0.0, 0.0)
    radius: Positive = 0.5
    dose: Amount | None = None
    density: Amount | None = None
    every: Positive | None = None
    count: Count = 1
    of: Annotated[str, BeforeValidator(text)] | None = None
    everywhere: _OnlyOn = None
    later: tuple[float, ...] | None = None  # hours after the first, if `time` was a list

    @property
    def doses(self) -> int:
        return self.count + len(self.later or ())

    @property
    def target(self) -> str:
        return self.of or "v"

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.dose is None) == (self.density is None):
            raise ValueError("needs either dose (the amount in all) or density, and not both")
        if self.later and (self.every or self.count > 1):
            raise ValueError("lists its times, so it takes no every or count. Remove them")
        if self.count > 1 and self.every is None:
            raise ValueError("has a count but no interval. Add every = HOURS")
        if self.every is not None and "count" not in self.model_fields_set:
            raise ValueError("repeats but does not say how often. Add count = N")
        if self.everywhere and (any(self.centre) or self.radius != 0.5):
            raise ValueError("goes everywhere, so it takes no centre or radius. Remove them")
        return self

    def times(self) -> list[float]:
        """When (h) each dose is given."""
        if self.later:
            return [self.time, *(tidy(self.time + each) for each in self.later)]
        return [self.time + repeat * (self.every or 0) for repeat in range(self.count)]


class Change(Record):
    """New values of parameters from a set time on. Settings validates the values."""

    name: Name | None = None
    time: Amount
    values: dict[str, float]


class Mask(Record):
    """A picture of a tumour: one bit a pixel, deflated and in base64.

    Rows go from the top. A stack also has layers, from the lowest z.
    """

    rows: Count
    columns: Count
    bits: str
    layers: Count | None = None


def _kind(value: Any) -> Any:
    others = {"ball": "disc", "sphere": "disc", "circle": "disc", "ellipsoid": "ellipse"}
    return others.get(word(value), word(value)) if isinstance(value, str) else value


def _voxel(value: Any) -> tuple[float, ...]:
    parts = plain(value) if isinstance(plain(value), list) else [value] * 3
    if len(parts) != 3 or min(sizes := tuple(map(number, parts))) <= 0:
        raise ValueError("must be the three lengths [x, y, z], or one for all, above 0")
    return sizes


class Shape(Record):
    """A part of the initial tumour. `angle` turns it anticlockwise about z, in degrees."""

    name: Name | None = None
    kind: Annotated[Literal["disc", "ellipse", "mask"], BeforeValidator(_kind)]
    centre: Point = (0.0, 0.0)
    angle: Number = 0.0
    radius: Positive | None = None
    radius_x: Positive | None = None
    radius_y: Positive | None = None
    radius_z: Positive | None = None
    pixel_size: Positive | None = None
    voxel_size: Annotated[tuple[float, ...], BeforeValidator(_voxel)] | None = None
    mask: Mask | None = Field(None, repr=False)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = {key for key, value in self if value is not None}
        given |= {"pixel_size"} if self.voxel_size and self.kind == "mask" else set()
        for kind, keys in SHAPE_KEYS.items():
            for key in keys:
                shown = "file" if key == "mask" else key
                if kind == self.kind and key not in given:
                    stack = key == "pixel_size" and self.is_solid
                    raise ValueError(
                        f"of kind {kind} needs {'voxel_size = [x, y, z] in mm' if stack else shown}"
                    )
                if kind != self.kind and key in given:
                    raise ValueError(f"of kind {self.kind} takes no {shown}. Remove it")
        if self.mask and self.radius_z:
            raise ValueError("of kind mask takes no radius_z. Remove it")
        if self.voxel_size and (self.pixel_size or not (self.mask and self.mask.layers)):
            raise ValueError("takes voxel_size only for a stack, and then no pixel_size")
        return self

    @property
    def is_solid(self) -> bool:
        """Whether it makes sense only in space."""
        return bool(self.radius_z or (self.mask and self.mask.layers))

    @property
    def is_round(self) -> bool:
        return self.radius is not None and self.radius_z in (None, self.radius)

    @property
    def voxel(self) -> tuple[float, ...]:
        """The lengths (mm) of a mask's element along x, y and z."""
        return self.voxel_size or (self.pixel_size or 0.0,) * 3

    @property
    def half_widths(self) -> tuple[float, ...]:
        """How far (mm) it reaches from its centre along its own x, y and, if it is solid, z."""
        if self.mask:
            counts = filter(None, (self.mask.columns, self.mask.rows, self.mask.layers))
            return tuple(count * size / 2 for count, size in zip(counts, self.voxel, strict=False))
        radii = self.radius or self.radius_x, self.radius or self.radius_y, self.radius_z
        return tuple(filter(None, radii))


SHAPE_KEYS = {
    "disc": ("radius",),
    "ellipse": ("radius_x", "radius_y"),
    "mask": ("pixel_size", "mask"),
}
PROTOCOL = ("injection", "change", "shape")

_PLACE = {"x": "mm", "y": "mm", "z": "mm"}
# The numbers of an entry that can be set or swept, and their units.
NUMBERS = {
    "injection": _PLACE
    | {"time": "h", "radius": "mm", "dose": "virions", "density": "virions/mm^d"}
    | {"every": "h", "count": "1"},
    "change": {"time": "h"},
    "shape": _PLACE
    | {"angle": "degree", "pixel_size": "mm"}
    | dict.fromkeys(("radius", "radius_x", "radius_y", "radius_z"), "mm"),
}
