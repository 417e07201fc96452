"""The size of a tumour, from the room that its cells take."""

import math
from typing import Any

SIZES = {"radius": "mm", "diameter": "mm", "area": "mm^2", "volume": "mm^3"}
_UNIT_BALL = {1: 2.0, 2: math.pi, 3: 4 / 3 * math.pi}


def size_of(room: Any, dimension: int, measure: str) -> Any:
    """`room` is in mm^d. A segment or a disc stands for the ball whose section it is."""
    radius = (room / _UNIT_BALL[dimension]) ** (1 / dimension)
    power = {"area": 2, "volume": 3}.get(measure, 1)
    return radius if measure == "radius" else _UNIT_BALL[power] * radius**power
