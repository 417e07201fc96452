"""The best protocol: a wide look, CMA-ES from its best point, and a verdict on fresh seeds."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from viro_hpc.errors import InputError
from viro_hpc.job.grid import SLACK
from viro_hpc.job.numerics import Kernels
from viro_hpc.job.optimise import Optimise, adds_to_the_dose, total_dose
from viro_hpc.job.plan import Job
from viro_hpc.job.settings import Settings
from viro_hpc.model import intervals, outcomes
from viro_hpc.model.declaration import DIMENSIONS, in_dimension
from viro_hpc.model.sizes import size_of
from viro_hpc.search import outputs
from viro_hpc.search.cube import Evolution, free_of, population_of, spread_over, value_in
from viro_hpc.search.launch import Plan
from viro_hpc.search.runner import Numbers, Runner
from viro_hpc.storage.results.schema import unit_of

_FINALISTS, _REPEATS = 4, 3
_SEARCH_SEEDS, _FRESH_SEEDS = 10**9, 2 * 10**9
_SAME = 0.005  # continuum totals are no more accurate than this
Values = dict[str, float]


class Answer(NamedTuple):
    best: Values
    tried: list[tuple[Values, float]]
    fresh: Any  # by protocol (the start, the best), patient and seed
    at_wall: list[int]  # how many of each protocol's fresh runs met a wall


class Optimising:
    runner: Runner

    def __init__(self, job: Job) -> None:
        self.job, self.goal = job, Optimise.model_validate(job.searches["optimise"])
        (self.experiment,) = (each for each in job.experiments if each.name == self.goal.experiment)
        self.free = [free_of(key, key, each) for key, each in self.goal.parameters.items()]
        self._sign, self._next_seed = 1 if self.goal.minimise else -1, _SEARCH_SEEDS

    def kernels(self) -> list[Kernels]:
        return self.experiment.survey.kernels

    def _outcome(self, totals: Numbers, settings: Settings) -> Numbers:
        """The outcome, and what shows the way where it is flat: the same sense, but smooth."""
        times, burden, report = self.experiment.times, totals[:, 0] + totals[:, 1], self.job.report
        fewest = math.log1p(totals[:, 0].min())
        if self.goal.outcome == "extinction_probability":
            return np.array(
                [outcomes.chance_of_extinction(totals[:, 0], settings.engine == "abm"), -fewest]
            )
        if self.goal.outcome == "time_to_progression":
            values, level = burden, burden[0] * report.get("progression", outcomes.PROGRESSION)
            if "progression_size" in report:
                level, packing = report["progression_size"], report.get("packing")
                if size := report.get("size"):
                    dimension = 3 if packing else DIMENSIONS[settings.geometry]
                    values = size_of(
                        burden / (packing or settings.parameters["K"]), dimension, size
                    )
            return np.array(
                [outcomes.first_passage(values, times, level)[0], -math.log1p(burden[-1])]
            )
        own = {"final_burden": burden[-1], "minimum_burden": burden.min()}
        return np.array(
            [own.get(self.goal.outcome, outcomes.mean_over_time(burden, times)), burden.mean()]
        )

    def do_run(
        self, values: Values, patient: int, seed: int, wall: bool = False
    ) -> list[float] | None:
        given = self.experiment.identity(patient) | values
        measure = self.runner.with_wall_time if wall else self.runner.measure
        found = measure(self.experiment, given, seed, self.experiment.times, self._outcome)
        return None if found is None else found.tolist()

    def _is_affordable(self, values: Values) -> bool:
        if not self.goal.total_dose:
            return True
        try:
            settings = self.experiment.settings_with(self.experiment.identity(0) | values)
        except InputError:
            return True  # its run will say what is wrong
        return total_dose(settings) <= self.goal.total_dose * SLACK

    def _values(self, place: list[float]) -> Values:
        """A protocol. If it spends too much, its doses go towards their lower bounds."""
        values = {
            each.key: float(f"{each.value(at):.7g}")
            for each, at in zip(self.free, place, strict=True)
        }

        def lowered(share: float, keys: list[str]) -> Values:
            low = {each.key: each.low for each in self.free}
            new = {key: low[key] + share * (values[key] - low[key]) for key in keys}
            return values | {
                k: float(round(v) if k.endswith(".count") else v) for k, v in new.items()
            }

        doses = list(filter(adds_to_the_dose, values))
        for keys in ([key for key in doses if not key.endswith(".count")], doses):
            if self._is_affordable(values):
                break
            enough, too_much = 0.0, 1.0
            for _ in range(24):
                middle = (enough + too_much) / 2
                enough, too_much = (
                    (middle, too_much)
                    if self._is_affordable(lowered(middle, keys))
                    else (enough, middle)
                )
            values = lowered(enough, keys)
        return values

    def _runs(self, protocols: list[Values], seeds: range, wall: bool = False) -> Plan:
        """By protocol, patient and seed. Protocols share seeds, and patients do not."""
        patients, stochastic = self.experiment.points, self.experiment.stochastic
        own = self.goal.seed * 10**6
        runs = [
            (n, own + seed + n * 10**10 if stochastic else 0)
            for n in range(patients)
            for seed in seeds
        ]
        tasks = [["do_run", values, *run, *[True] * wall] for values in protocols for run in runs]
        known = [each or [np.nan] * (2 + wall) for each in (yield "run", tasks)]
        return np.reshape(known, (len(protocols), patients, len(seeds), -1))

    def _scores(self, protocols: list[Values], tried: list[Any], repeats: int = 1) -> Plan:
        """Each round has new seeds, so that the search cannot learn any."""
        count = self.experiment.first_seeds * (repeats if self.experiment.stochastic else 1)
        self._next_seed += count
        means = (
            yield from self._runs(protocols, range(self._next_seed - count, self._next_seed))
        ).mean(axis=(1, 2))
        tried += zip(protocols, means[:, 0].tolist(), strict=True)
        pairs = zip(protocols, self._sign * means, strict=True)
        return [
            tuple(e) if np.isfinite(e).all() and self._is_affordable(v) else (math.inf, 0)
            for v, e in pairs
        ]

    @property
    def _generations(self) -> int:
        left = self.goal.points - 1 - (1 + self.goal.points // 3)
        return left // population_of(len(self.free))

    @property
    def tasks(self) -> int:
        tried = 1 + self.goal.points // 3 + self._generations * population_of(len(self.free))
        if not self.experiment.stochastic:
            return self.experiment.points * (tried + _FINALISTS + 1 + 2)
        searching = (tried + _REPEATS * (_FINALISTS + 1)) * self.experiment.first_seeds
        return self.experiment.points * (searching + 2 * self.goal.fresh_seeds)

    def plan(self) -> Plan:
        goal, first, tried = self.goal, self.experiment.first, list[Any]()
        own = [each.share(value_in(first, each.key)) for each in self.free]
        places = [own, *spread_over(len(own), goal.points // 3, goal.seed).tolist()]
        protocols = list(map(self._values, places))
        scores = yield from self._scores(protocols, tried)
        if min(scores)[0] == math.inf:
            return None
        width = min(0.25, 0.7 * len(places) ** (-1 / max(2, len(own))))
        evolution = Evolution(places[scores.index(min(scores))], width, goal.seed)
        for _ in range(self._generations):
            protocols += (asked := list(map(self._values, evolution.ask())))
            scores += yield from self._scores(asked, tried)
            evolution.tell(scores[-len(asked) :])
        order = sorted(range(len(scores)), key=scores.__getitem__)
        finalists = [*(protocols[n] for n in order[:_FINALISTS]), self._values(evolution.centre)]
        last = yield from self._scores(finalists, [], repeats=_REPEATS)
        best = finalists[last.index(min(last))]
        count = goal.fresh_seeds if self.experiment.stochastic else 1
        seeds = range(_FRESH_SEEDS, _FRESH_SEEDS + 2 * count)
        before = yield from self._runs([{}], seeds[:count], wall=True)
        after = yield from self._runs([best], seeds[count:], wall=True)
        fresh = np.concatenate([before, after])
        return Answer(best, tried, fresh[..., 0], np.isfinite(fresh[..., 2]).sum((1, 2)).tolist())

    def _are_draws(self) -> bool:
        patients = map(self.experiment.identity, range(self.experiment.points))
        return intervals.are_draws(each.get("sample") for each in patients)

    def _verdict(self, fresh: Numbers) -> dict[str, Any]:
        """Patients are the units if there is a cohort, and else the seeds."""
        cohort, shares = fresh.shape[1] > 1, self.goal.outcome == "extinction_probability"
        start, best = fresh.mean(axis=2) if cohort else fresh[:, 0]
        estimates = [
            (intervals.share_of if shares else intervals.mean_of)(each) for each in (start, best)
        ]
        gain = intervals.difference(best, start, paired=cohort, shares=shares)
        if cohort and self._are_draws():
            *estimates, gain = map(intervals.range_of, (start, best, best - start))
        clear = (gain.high < 0) if self.goal.minimise else (gain.low > 0)
        if start.size == 1:  # one run of the continuum has no sampling error
            estimates, gain = (
                [intervals.Estimate(e[0], e[0], e[0]) for e in (start, best)],
                intervals.Estimate(*[best[0] - start[0]] * 3),
            )
            clear = True
        better = clear and -self._sign * gain.value > _SAME * abs(estimates[0].value) * (
            not self.experiment.stochastic
        )
        unit = {"units": outcomes.OUTCOMES[self.goal.outcome]}
        found: dict[str, Any] = {"better": bool(better)}
        for part, suffix in enumerate(("", "_low", "_high")):
            found[f"outcome{suffix}"] = "protocol", [each[part] for each in estimates], unit
            found[f"difference{suffix}"] = (), gain[part], unit
        return found

    def write(self, answer: Answer, folder: Path, tally: dict[str, Any]) -> dict[str, Path]:
        experiment, free, goal = self.experiment, self.free, self.goal
        unit = {"units": outcomes.OUTCOMES[goal.outcome]}
        columns = {
            "best": [answer.best[each.key] for each in free],
            "start": np.array([value_in(experiment.first, each.key) for each in free], float),
            "lower_bound": [each.low for each in free],
            "upper_bound": [each.high for each in free],
            "scale": ["log" if each.logarithmic else "linear" for each in free],
            "unit": [
                in_dimension(unit_of(each.key, experiment), experiment.first.geometry)
                for each in free
            ],
        }
        data = {name: ("parameter", each) for name, each in columns.items()} | {
            "tried": (
                ("trial", "parameter"),
                [[values[e.key] for e in free] for values, _ in answer.tried],
            ),
            "tried_outcome": ("trial", [outcome for _, outcome in answer.tried], unit),
            "fresh": (("protocol", "patient", "run"), answer.fresh, unit),
            "runs_at_wall": ("protocol", answer.at_wall),
        }
        coordinates = {"parameter": [each.key for each in free], "protocol": ["start", "best"]}
        attributes = {"outcome": goal.outcome, "sense": "minimise" if goal.minimise else "maximise"}
        attributes |= {"experiment": experiment.name, "engine": experiment.first.engine}
        attributes |= {"over_budget": "" if self._is_affordable({}) else "start"}
        attributes |= {"cohort": "draws" if self._are_draws() else "patients"}
        dataset = xr.Dataset(data | self._verdict(answer.fresh), coordinates, attributes)
        outputs.write_job(
            self.job,
            {experiment.name: answer.best},
            folder / "best.toml",
            "The best protocol that the search found.",
        )
        return {"optimum": outputs.write_dataset(dataset, self.job, tally, folder / "optimum.nc")}
