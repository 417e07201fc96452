"""A search works on the unit cube. Each free number maps one axis of it to its bounds."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.job.keys import entries_named
from viro_hpc.job.settings import Settings
from viro_hpc.search.runner import Numbers


class Free(NamedTuple):
    name: str
    key: str
    low: float
    high: float
    logarithmic: bool

    def value(self, share: float) -> float:
        if self.logarithmic:
            value = self.low * (self.high / self.low) ** share
        else:
            value = self.low + share * (self.high - self.low)
        value = min(max(float(value), self.low), self.high)
        return round(value) if self.key.endswith(".count") else value

    def share(self, value: float | None) -> float:
        """The middle, for a value that is not within the bounds."""
        if value is None or not self.low <= value <= self.high:
            return 0.5
        scale: Callable[[float], float] = math.log if self.logarithmic else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))


def free_of(name: str, key: str, bounds: dict[str, Any]) -> Free:
    return Free(name, key, bounds["from"], bounds["to"], bounds.get("scale") == "log")


def value_in(settings: Settings, key: str) -> float | None:
    """What a job itself says of a key. Of several entries, the first."""
    if "." not in key:
        return settings.by_name()[key]  # type: ignore[no-any-return]
    kind, *_, last = key.split(".")
    entries = getattr(settings, kind)
    entry = entries[entries_named(entries, key)[0]]
    if last in ("x", "y", "z"):
        return float([*entry.centre, 0]["xyz".index(last)])
    return entry.values.get(last) if kind == "change" and last != "time" else getattr(entry, last)  # type: ignore[no-any-return]


def spread_over(dimensions: int, count: int, seed: int) -> Numbers:
    """Points that fill the cube evenly."""
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore"):
        return qmc.Sobol(dimensions, rng=seed).random(count)  # type: ignore[no-any-return]


def population_of(dimensions: int) -> int:
    """Hansen's usual size of a generation."""
    return 4 + int(3 * math.log(max(2, dimensions)))


class Evolution:
    """CMA-ES, which uses only the ranks of the points that it tries, and so bears noise."""

    def __init__(self, start: Sequence[float], width: float, seed: int) -> None:
        from cmaes import CMA

        self._size = len(start)
        mean = np.clip([*start, 0.5][: max(2, self._size)], 1e-6, 1 - 1e-6)  # it needs two axes
        self.population, cube = population_of(self._size), np.array([[0.0, 1.0]] * mean.size)
        self._method = CMA(mean, width, cube, seed=seed, population_size=self.population)

    @property
    def centre(self) -> list[float]:
        return np.clip(self._method.mean, 0, 1)[: self._size].tolist()  # type: ignore[no-any-return]

    def ask(self) -> list[list[float]]:
        self._asked = [self._method.ask() for _ in range(self.population)]
        return [each[: self._size].tolist() for each in self._asked]

    def tell(self, scores: Sequence[Any]) -> None:
        """Lower is better. Scores need only have an order."""
        order = sorted(range(len(scores)), key=scores.__getitem__)
        self._method.tell([(self._asked[place], rank) for rank, place in enumerate(order)])
