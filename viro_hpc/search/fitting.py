"""A fit: from several starts to the best point, and then its profiles, draws and curves."""

import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.job.fit import Fit
from viro_hpc.job.numerics import Kernels, kernels_for
from viro_hpc.job.plan import Job
from viro_hpc.search.cases import Case, between_sites, cases_of, measured
from viro_hpc.search.cube import Evolution, spread_over, value_in
from viro_hpc.search.descent import Descent, Point
from viro_hpc.search.emulator import Emulator, points_needed
from viro_hpc.search.launch import Plan
from viro_hpc.search.likelihood import Likelihood
from viro_hpc.search.runner import Numbers, Runner

_BETTER = 0.05  # a profile that finds a deviance lower by this much has found a new best point
_LATTICES = {"radial": "plane", "spherical": "space"}


class Spread(NamedTuple):
    """A best point and its uncertainty. A point is its deviance and its place."""

    best: list[Any]
    paths: list[list[Any]]  # of each profile: below, then above, for each axis
    ends: list[float | None]
    draws: list[list[Any]]


class Answer(NamedTuple):
    spread: Spread
    place: list[float]  # the best, with lengths in whole sites
    fitted: list[float]
    curves: list[Any]  # for that place and then each draw: by case and time
    agents: list[Any]  # by seed and case: at the measured times, then along the curve
    starts: list[float]  # the deviance that each reached
    finer: list[float] | None = None  # `fitted`, with dx halved
    wall_time: float = math.nan  # when a fitted tumour first meets a wall


def _listed(point: Point) -> list[Any]:
    return [point.deviance, point.place.tolist()]


class Fitting:
    """Methods whose names start with `do_` are tasks."""

    runner: Runner
    tasks = None

    def __init__(self, job: Job) -> None:
        self.job, self.fit = job, Fit.model_validate(job.searches["fit"])
        self.cases, self.free = cases_of(job, self.fit)
        self.likelihood = Likelihood(self.fit, len(self.free))
        self.stochastic = self.cases[0].experiment.stochastic
        self._reduce = functools.partial(measured, self.fit)

    def kernels(self) -> list[Kernels]:
        return list(dict.fromkeys(kernels_for(case.experiment.first) for case in self.cases))

    def values_at(self, case: Case, place: Any) -> dict[str, Any]:
        return {key: self.free[axis].value(place[axis]) for key, axis in case.axes.items()}

    def _smooth(self, case: Case, place: Any, times: Numbers) -> Numbers | None:
        total = np.zeros(times.size)
        for weight, values in between_sites(case, self.values_at(case, place)):
            if (
                found := self.runner.measure(case.experiment, values, 0, times, self._reduce)
            ) is None:
                return None
            total += weight * found
        return np.maximum(total, 0)

    def _by_measurement(self, of_cases: Iterable[Numbers | None]) -> Numbers | None:
        """From each case's values at its times. It stops at the first case that has none."""
        predicted = np.empty(len(self.fit.points.time))
        for case, found in zip(self.cases, of_cases, strict=True):
            if found is None:
                return None
            predicted[case.rows] = found[case.at]
        return predicted

    def predict(self, place: Any) -> Numbers | None:
        """The continuum's value for each measurement."""
        return self._by_measurement(self._smooth(case, place, case.times) for case in self.cases)

    def _descent(self, emulator: Any) -> Descent:
        return Descent(Emulator(*emulator).predict if emulator else self.predict, self.likelihood)

    def do_judge(self, place: list[float]) -> float:
        return self.likelihood.judge(self.predict(place))

    def do_descend(self, place: list[float], fixed: list[int], emulator: Any) -> list[Any]:
        return _listed(self._descent(emulator).downhill(np.array(place), fixed))

    def do_profile(self, best: list[Any], axis: int, sign: int, emulator: Any) -> list[Any]:
        path, end = self._descent(emulator).profile(Point(best[0], np.array(best[1])), axis, sign)
        return [list(map(_listed, path)), end]

    def do_draw(self, best: list[Any], number: int, emulator: Any) -> list[Any]:
        generator = np.random.default_rng([self.fit.seed, number])
        return _listed(
            self._descent(emulator).redrawn(Point(best[0], np.array(best[1])), generator)
        )

    def do_curves(self, place: list[float]) -> list[Any] | None:
        curves = [self._smooth(case, place, case.curve_times) for case in self.cases]
        return None if any(each is None for each in curves) else np.array(curves).tolist()

    def do_predict(self, place: list[float]) -> list[float] | None:
        return None if (found := self.predict(place)) is None else found.tolist()

    def _finer(self, case: Case, place: Any) -> Numbers | None:
        if (first := case.experiment.first).geometry == "well-mixed":
            return None
        values = self.values_at(case, place) | {"dx": first.dx / 2, "dt": None}
        return self.runner.measure(case.experiment, values, 0, case.times, self._reduce)

    def do_refine(self, place: list[float]) -> list[float] | None:
        """`do_predict` with dx halved, if there is a grid."""
        found = self._by_measurement(self._finer(case, place) for case in self.cases)
        return None if found is None else found.tolist()

    def do_wall_time(self, place: list[float], number: int) -> float:
        case = self.cases[number]
        values, seed = self.values_at(case, place), int(case.experiment.seeds[0])
        found = self.runner.with_wall_time(case.experiment, values, seed, case.times, self._reduce)
        return math.nan if found is None else float(found[-1])

    def do_agents(
        self, place: list[float], number: int, seed: int, curve: bool
    ) -> list[float] | None:
        """One run of a case: at its measured times, and then along its curve if that is asked."""
        case = self.cases[number]
        values, first = self.values_at(case, place), case.experiment.first
        if not self.stochastic:
            values |= {
                "engine": "abm",
                "geometry": _LATTICES.get(first.geometry, first.geometry),
                "dt": None,
            }
        wanted = np.concatenate([case.times, case.curve_times[: None if curve else 0]])
        times, at = np.unique(wanted, return_inverse=True)
        found = self.runner.measure(case.experiment, values, seed, times, self._reduce)
        return None if found is None else found[at].tolist()

    def _starts(self) -> list[list[float]]:
        """The job's own values, and points all over the cube."""
        own = [0.5] * len(self.free)
        for case in self.cases:
            for key, axis in case.axes.items():
                own[axis] = self.free[axis].share(value_in(case.experiment.first, key))
        count = max(4 * self.fit.starts, 8 * len(own) + 8)
        return [own, *spread_over(len(own), count, self.fit.seed).tolist()]

    def _spread(self, best: list[Any], emulator: Any, draws: int) -> Plan:
        for attempt in range(4):
            sides = [
                ["do_profile", best, axis, sign, emulator]
                for axis in range(len(self.free))
                for sign in (-1, 1)
            ]
            paths, ends = zip(*(yield "profile", sides), strict=True)
            lowest = min((point for path in paths for point in path), default=best)
            if lowest[0] > best[0] - _BETTER or attempt == 3:
                break
            (best,) = yield "start", [["do_descend", lowest[1], [], emulator]]
        drawn = yield "draw", [["do_draw", best, number, emulator] for number in range(draws)]
        # A refit that stalled far from the data is no draw.
        limit = best[0] + self.likelihood.threshold(0.9999) + 3 * len(self.free)
        return Spread(best, list(paths), list(ends), [each for each in drawn if each[0] < limit])

    def _in_whole_sites(self, place: list[float]) -> Plan:
        whole = {}
        for case in self.cases:
            for key in filter(case.is_stepped, case.axes):
                free, dx = self.free[axis := case.axes[key]], case.experiment.first.dx
                sites = np.clip(
                    round(free.value(place[axis]) / dx),
                    math.ceil(free.low / dx - 1e-9),
                    math.floor(free.high / dx + 1e-9),
                )
                whole[axis] = free.share(min(max(round(sites * dx, 12), free.low), free.high))
        if whole:
            start = [whole.get(axis, each) for axis, each in enumerate(place)]
            ((deviance, found),) = yield "start", [["do_descend", start, list(whole), None]]
            return found if deviance < math.inf else place
        return place

    def _of_continuum(self) -> Plan:
        places = self._starts()
        scores = yield "trial point", [["do_judge", each] for each in places]
        order = [0, *(1 + np.argsort(scores[1:], kind="stable")).tolist()]
        if not (chosen := [places[n] for n in order if scores[n] < math.inf][: self.fit.starts]):
            return None
        reached = yield "start", [["do_descend", each, [], None] for each in chosen]
        spread = yield from self._spread(min(reached), None, self.fit.draws)
        place = yield from self._in_whole_sites(spread.best[1])
        shown = [place, *(each[1] for each in spread.draws[:200])]
        tasks = [["do_refine", place], ["do_predict", place], *(["do_curves", e] for e in shown)]
        finer, fitted, *curves = yield "curve", tasks
        (agents,) = yield from self._runs([place], [range(1, self.fit.agents + 1)], curve=True)
        return Answer(spread, place, fitted, curves, agents, [each[0] for each in reached], finer)

    def _runs(self, places: list[Any], seeds: list[Any], curve: bool = False) -> Plan:
        """Runs of agents by place, seed and case."""
        numbers = range(len(self.cases))
        pairs = zip(places, seeds, strict=True)
        found = iter(
            (
                yield (
                    "run",
                    [
                        ["do_agents", place, n, seed, curve]
                        for place, own in pairs
                        for seed in own
                        for n in numbers
                    ],
                )
            )
        )
        return [[[next(found) for _ in numbers] for _ in own] for own in seeds]

    def mean_of(self, runs: list[Any]) -> Numbers | None:
        """For each measurement, over the seeds."""
        by_case = zip(*runs, strict=True)
        return self._by_measurement(None if None in own else np.mean(own, 0) for own in by_case)

    def _scores(self, places: list[Any], seeds: list[Any]) -> Plan:
        means = map(self.mean_of, (yield from self._runs(places, seeds)))
        return list(map(self.likelihood.judge, means))

    def _emulated(self, box: Emulator, first_seed: int, draws: int) -> Plan:
        """The spread within a box. Each point has its own seeds, so their noise averages out."""
        size, count = len(self.free), self.cases[0].experiment.first_seeds
        inner = spread_over(size, points_needed(size), self.fit.seed + first_seed)
        seeds = [
            range(first_seed + n * count, first_seed + (n + 1) * count) for n in range(len(inner))
        ]
        means = list(map(self.mean_of, (yield from self._runs(box.outer(inner).tolist(), seeds))))
        if sum(each is not None for each in means) < len(inner) / 2:
            return None
        emulator = box.trained(inner, means, min(self.fit.points.value) / 10)
        reached = yield "start", [["do_descend", each, [], emulator] for each in inner[:8].tolist()]
        best, paths, ends, drawn = yield from self._spread(min(reached), emulator, draws)

        def outer(points: list[Any]) -> list[Any]:
            return [[deviance, box.outer(place).tolist()] for deviance, place in points]

        ends = [end and float(box.outer(end)[side // 2]) for side, end in enumerate(ends)]
        return Spread(outer([best])[0], list(map(outer, paths)), ends, outer(drawn))

    def _of_agents(self) -> Plan:
        seeds, places = self.cases[0].experiment.seeds.tolist(), self._starts()
        scores = yield from self._scores(places, [seeds] * len(places))
        if min(scores) == math.inf:
            return None
        evolution = Evolution(places[int(np.argmin(scores))], 0.15, self.fit.seed)
        for _ in range(6 + 4 * len(self.free)):
            asked = evolution.ask()
            evolution.tell((yield from self._scores(asked, [seeds] * len(asked))))
        centre = np.array(evolution.centre)
        spread: Any = None
        low, high = centre - 0.1, centre + 0.1
        for turn in (1, 2, 3):  # each box is drawn around the intervals that the last gave
            box = Emulator(low.clip(0, 0.99).tolist(), high.clip(0.01, 1).tolist())
            spread = (
                yield from self._emulated(
                    box, turn * 10**9, self.fit.draws * (turn == 3 or not spread)
                )
            ) or spread
            if spread is None:
                return None
            centre, width = np.array(spread.best[1]), np.subtract(box.high, box.low)
            reach = [
                3 * width[n // 2] if end is None else 2 * abs(end - centre[n // 2])
                for n, end in enumerate(spread.ends)
            ]
            low, high = (
                centre - np.maximum(reach[::2], 0.02),
                centre + np.maximum(reach[1::2], 0.02),
            )
        fresh = range(4 * 10**9, 4 * 10**9 + 4 * len(seeds))
        (agents,) = yield from self._runs([spread.best[1]], [fresh], curve=True)
        agents = [each for each in agents if None not in each]
        if not agents or (fitted := self.mean_of(agents)) is None:
            return None
        return Answer(spread, spread.best[1], fitted.tolist(), [], agents, [])

    def plan(self) -> Plan:
        answer = yield from (self._of_agents() if self.stochastic else self._of_continuum())
        if answer is None:
            return None
        tasks = [
            ["do_wall_time", answer.place, number]
            for number, case in enumerate(self.cases)
            if case.experiment.first.geometry != "well-mixed"
        ]
        times = [each for each in (yield "curve", tasks) if math.isfinite(each)]
        return answer._replace(wall_time=min(times, default=math.nan))

    def write(self, answer: Answer, folder: Path, tally: dict[str, Any]) -> dict[str, Path]:
        from viro_hpc.search.fit_files import write_fit

        return write_fit(self, answer, folder, tally)
