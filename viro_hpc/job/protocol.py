"""Injections, parameter changes and tumour shapes: the entries of a treatment protocol."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from viro_hpc.job.values import Amount, Count, Name, Number, Positive, Record, Word, number, plain


def _point(value: Any) -> tuple[float, float]:
    value = plain(value)
    parts = value if isinstance(value, list) else [value]
    if len(parts) not in (1, 2):
        raise ValueError("must be [x, y], or one number on a line")
    return number(parts[0]), number(parts[1]) if len(parts) == 2 else 0.0


Point = Annotated[tuple[float, float], BeforeValidator(_point)]


class Injection(Record):
    """Virus added evenly over a disc, once or `count` times, `every` hours apart."""

    name: Name | None = None
    time: Amount = 0.0
    centre: Point = (0.0, 0.0)
    radius: Positive = 0.5
    dose: Amount | None = None
    density: Amount | None = None
    every: Positive | None = None
    count: Count = 1

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.dose is None) == (self.density is None):
            raise ValueError("needs either dose (virions in all) or density, and not both")
        if self.count > 1 and self.every is None:
            raise ValueError("has a count but no interval. Add every = HOURS")
        if self.every is not None and "count" not in self.model_fields_set:
            raise ValueError("repeats but does not say how often. Add count = N")
        return self

    def times(self) -> list[float]:
        """When (h) each dose is given."""
        return [self.time + repeat * (self.every or 0) for repeat in range(self.count)]


class Change(Record):
    """New values of parameters from a set time on. Settings validates the values."""

    name: Name | None = None
    time: Amount
    values: dict[str, float]


class Mask(Record):
    """A picture of a tumour: rows from the top, one bit a pixel, deflated and in base64."""

    rows: Count
    columns: Count
    bits: str


class Shape(Record):
    """A part of the initial tumour. `angle` turns it anticlockwise, in degrees."""

    name: Name | None = None
    kind: Annotated[Literal["disc", "ellipse", "mask"], Word]
    centre: Point = (0.0, 0.0)
    angle: Number = 0.0
    radius: Positive | None = None
    radius_x: Positive | None = None
    radius_y: Positive | None = None
    pixel_size: Positive | None = None
    mask: Mask | None = Field(None, repr=False)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        for kind, keys in SHAPE_KEYS.items():
            for key in keys:
                shown = "file" if key == "mask" else key
                if kind == self.kind and getattr(self, key) is None:
                    raise ValueError(f"of kind {kind} needs {shown}")
                if kind != self.kind and getattr(self, key) is not None:
                    raise ValueError(f"of kind {self.kind} takes no {shown}. Remove it")
        return self


SHAPE_KEYS = {
    "disc": ("radius",),
    "ellipse": ("radius_x", "radius_y"),
    "mask": ("pixel_size", "mask"),
}
PROTOCOL = ("injection", "change", "shape")

_PLACE = {"x": "mm", "y": "mm"}
# The numbers of an entry that can be set or swept, and their units.
NUMBERS = {
    "injection": _PLACE
    | {"time": "h", "radius": "mm", "dose": "virions", "density": "virions/mm^d"}
    | {"every": "h", "count": "1"},
    "change": {"time": "h"},
    "shape": _PLACE
    | {"angle": "degree", "radius": "mm", "radius_x": "mm", "radius_y": "mm", "pixel_size": "mm"},
}
