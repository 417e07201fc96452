"""Least squares on the unit cube: from a start, along a profile, and to data with fresh noise."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from viro_hpc.search.likelihood import Likelihood
from viro_hpc.search.runner import Numbers

EDGE = 2e-3  # a point this near to a bound is on it
_DIFFERENCE = 2e-5
_BAD = 1e8  # each residual of a point that cannot be run
_LONGEST_STEP = 0.15
_UNIFORM_SD = 12**-0.5


class Point(NamedTuple):
    deviance: float
    place: Numbers


class Descent:
    """`predict` gives the measurements at a place, or None if that cannot be run."""

    def __init__(
        self, predict: Callable[[Numbers], Numbers | None], likelihood: Likelihood
    ) -> None:
        self._predict, self._likelihood = predict, likelihood

    def _gaps(self, place: Numbers) -> Numbers | None:
        predicted = self._predict(place)
        return (
            None
            if predicted is None or not np.isfinite(predicted).all()
            else self._likelihood.gaps(predicted)
        )

    def at(self, place: Numbers) -> Point:
        return Point(self._likelihood.judge(self._predict(place)), place)

    def _slopes(
        self, residuals: Callable[[Numbers], Numbers], place: Numbers, axes: Sequence[int]
    ) -> Numbers:
        here = residuals(place)
        slopes = np.zeros((here.size, len(axes)))
        for column, axis in enumerate(axes):
            moved, step = place.copy(), math.copysign(_DIFFERENCE, 0.5 - place[axis])
            moved[axis] += step
            if (there := residuals(moved))[0] != _BAD:
                slopes[:, column] = (there - here) / step
        return slopes

    def _residuals(self, place: Numbers, added: Any = 0.0) -> Callable[[Numbers], Numbers]:
        """With the noise that suits a place."""
        gaps = self._gaps(place)
        assert gaps is not None
        noise, bad = self._likelihood.best_noise(gaps), np.full(gaps.size, _BAD)
        return lambda at: (
            bad
            if (own := self._gaps(at)) is None
            else self._likelihood.residuals(own + added, noise)
        )

    def _solve(
        self,
        residuals: Callable[[Numbers], Numbers],
        start: Numbers,
        axes: list[int],
        most: int,
        tolerance: float,
    ) -> Numbers:
        def whole(part: Numbers) -> Numbers:
            place = start.copy()
            place[axes] = part - 1  # the first steps are as long as the start is far from 0
            return place

        found = least_squares(
            lambda part: residuals(whole(part)),
            start[axes] + 1,
            lambda part: self._slopes(residuals, whole(part), axes),
            bounds=(1, 2),
            ftol=tolerance,
            xtol=1e-8,
            max_nfev=most,
        )
        return whole(found.x)

    def downhill(self, start: Numbers, fixed: Sequence[int] = (), most: int = 100) -> Point:
        """The parameters and the noise take turns."""
        best, axes = self.at(start), [each for each in range(start.size) if each not in fixed]
        for _ in range(6 if axes and best.deviance < math.inf else 0):
            found = self.at(self._solve(self._residuals(best.place), best.place, axes, most, 1e-5))
            gain, best = best.deviance - found.deviance, min(best, found, key=lambda each: each[0])
            if self._likelihood.is_plain or not gain > 0.01:
                break
        return best

    def profile(self, best: Point, axis: int, sign: int) -> tuple[list[Point], float | None]:
        """Points along one side of a profile, and where the interval ends, if the data end it."""
        limit, start = self._likelihood.threshold(), best.place[axis]
        slopes = self._slopes(self._residuals(best.place), best.place, range(best.place.size))
        spread = np.linalg.inv(slopes.T @ slopes + np.eye(best.place.size))[axis]
        path, room = {0.0: best}, (1 - start if sign > 0 else start)

        def height(distance: float) -> float:
            """0 at the best point, and 1 at the interval's end."""
            if distance not in path:
                near, *others = sorted(
                    (d for d in path if path[d].deviance < math.inf),
                    key=lambda d: (d > distance, abs(d - distance)),
                )
                trend = (
                    (path[near].place - path[others[0]].place) / (near - others[0])
                    if others
                    else sign * spread / spread[axis]
                )
                guesses = [
                    np.clip(path[near].place + each * (distance - near), 0, 1)
                    for each in (trend, 0)
                ]
                for guess in guesses:
                    guess[axis] = np.clip(start + sign * distance, 0, 1)
                path[distance] = self.downhill(
                    min(guesses, key=lambda each: self.at(each)[0]), [axis], 40
                )
            return math.sqrt(max(0, path[distance].deviance - best.deviance) / limit)

        inside, outside = (
            0.0,
            min(room, _LONGEST_STEP, max(1e-7, 0.55 * math.sqrt(limit * spread[axis]))),
        )
        while height(outside) < 1 and outside < room:
            growth = min(3, max(1.2, 1.1 / max(height(outside), 0.1)))
            inside, outside = outside, min(room, outside + _LONGEST_STEP, outside * growth)
        end = None
        for _ in range(7 if height(outside) >= 1 else 0):
            low, high = height(inside), min(height(outside), 3)
            end = inside + (outside - inside) * (1 - low) / (high - low)
            if min(1 - low, high - 1) < 0.02:
                break
            inside, outside = (end, outside) if height(end) < 1 else (inside, end)
        if end is not None:
            others = np.delete(path[outside].place, axis)
            # Runs that fail, or another parameter's bound after a flat stretch, prove nothing.
            hemmed = (np.minimum(others, 1 - others) < EDGE).any() and height(0.6 * end) < 0.25
            end = None if hemmed or height(outside) == math.inf else start + sign * end
        return [path[distance] for distance in sorted(path)[1:]], end

    def redrawn(self, best: Point, generator: np.random.Generator) -> Point:
        """A fit to the data with fresh noise. Where they are silent, it goes to a random place."""
        gaps = self._gaps(best.place)
        assert gaps is not None
        added = self._likelihood.fresh_noise(self._likelihood.best_noise(gaps), generator)
        anchor, residuals = generator.random(best.place.size), self._residuals(best.place, added)

        def anchored(place: Numbers) -> Numbers:
            return np.concatenate([residuals(place), (place - anchor) / _UNIFORM_SD])

        return self.at(self._solve(anchored, best.place, list(range(anchor.size)), 25, 3e-4))
