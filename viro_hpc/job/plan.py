"""A validated job: its experiments, and the settings of any run by its number."""

import hashlib
import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import brief
from viro_hpc.job import cost
from viro_hpc.job.entries import write_entry
from viro_hpc.job.grid import grid_of
from viro_hpc.job.keys import assign
from viro_hpc.job.numerics import with_room_for_doses
from viro_hpc.job.protocol import PROTOCOL
from viro_hpc.job.schedule import frame_times, record_times
from viro_hpc.job.settings import DECLARED, FOLLOWS_FROM, Settings
from viro_hpc.job.survey import Spread, Survey, survey_of
from viro_hpc.job.sweep import Axis
from viro_hpc.model.declaration import DEFAULT, Model
from viro_hpc.model.tables import default_model, stored_model
from viro_hpc.reading.values import plain

UNNAMED = "results"
_MODEL_KEYS = [key for key, declared in DECLARED.items() if declared["table"] == "model"]


@dataclass(frozen=True)
class Experiment:
    """The runs of one result file: every seed at every point of the axes' product."""

    name: str
    values: dict[str, Any]  # the settings that were given, validated
    axes: tuple[Axis, ...] = ()

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def model(self) -> Model:
        return stored_model(self.values.get("rules"))

    @property
    def swept(self) -> set[str]:
        return {key for axis in self.axes for key in axis.columns}

    def identity(self, point: int) -> dict[str, Any]:
        """The swept values of a point. Points are numbered with the last axis fastest."""
        row: dict[str, Any] = {}
        for axis in reversed(self.axes):
            point, place = divmod(point, axis.size)
            row = axis.identity(place) | row
        return row

    def describe(self, point: int) -> str:
        return ", ".join(f"{key} = {brief(value)}" for key, value in self.identity(point).items())

    def settings_with(self, swept: dict[str, Any]) -> Settings:
        values = dict(self.values)
        for key, value in swept.items():
            if key != "sample":
                assign(values, key, value)
        settings = Settings.model_validate(values).resolved()
        chosen = settings.engine == "abm" and values.get("dt") is None
        return (
            with_room_for_doses(settings)
            if chosen and (settings.injection or "V_0" in values)
            else settings
        )

    def settings(self, point: int) -> Settings:
        return self.settings_with(self.identity(point))

    @cached_property
    def first(self) -> Settings:
        """The first point's settings. All points share its engine, run and output settings."""
        return self.settings(0)

    def key_of(self, point: int) -> int:
        """A number that a point's stored runs carry. Part of the stored format."""
        text = json.dumps([self.name, sorted(self.identity(point).items())])
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")

    @cached_property
    def point_keys(self) -> NDArray[np.uint64]:
        return np.fromiter(map(self.key_of, range(self.points)), np.uint64)

    @property
    def stochastic(self) -> bool:
        return self.first.engine == "abm"

    @property
    def adaptive(self) -> bool:
        return self.stochastic and self.first.tcp_precision is not None

    @cached_property
    def seeds(self) -> NDArray[np.int64]:
        """Every seed that may be used. A continuum run has the one seed 0."""
        if not self.stochastic:
            return np.zeros(1, np.int64)
        seeds = self.first.max_seeds if self.adaptive else self.first.seeds
        return np.arange(1, seeds + 1) if isinstance(seeds, int) else np.array(seeds)

    @property
    def has_own_seeds(self) -> bool:
        """Whether the points of its sample, which is the last axis, share no random numbers."""
        return self.stochastic and any(axis.has_own_seeds for axis in self.axes[-1:])

    def seed_offset(self, point: int) -> int:
        return self.axes[-1].seed_offset(point % self.shape[-1]) if self.has_own_seeds else 0

    @property
    def first_seeds(self) -> int:
        """How many seeds every point gets."""
        seeds = self.first.seeds if self.stochastic else 1
        return seeds if isinstance(seeds, int) else len(seeds)

    @property
    def most_runs(self) -> int:
        return self.points * (self.first.max_seeds if self.adaptive else self.first_seeds)

    @cached_property
    def times(self) -> NDArray[np.float64]:
        return record_times(self.first)

    @cached_property
    def frames(self) -> NDArray[np.float64]:
        return frame_times(self.first)

    @cached_property
    def field_seeds(self) -> int:
        """How many of the seeds keep their fields."""
        wanted = self.first.field_seeds
        return min(self.seeds.size, self.seeds.size if wanted == "all" else wanted) * bool(
            self.frames.size
        )

    @cached_property
    def field_values(self) -> int:
        """Densities stored for a run that keeps its fields."""
        return len(self.model.densities) * self.frames.size * grid_of(self.first).sites

    @cached_property
    def survey(self) -> Survey:
        return survey_of(self)

    def check(self, spread: Spread | None = None) -> None:
        """Check every point, and keep what that showed."""
        found = survey_of(self, spread)
        vars(self).update(survey=found, point_keys=found.keys)

    def forecast(self) -> tuple[float, float]:
        """Core-seconds, and bytes of the result file. Added seeds are counted at a TCP of 0.2."""
        seeds = self.first_seeds
        if self.adaptive and self.first.tcp_precision:
            seeds = max(seeds, min(self.seeds.size, int(0.8 / self.first.tcp_precision**2)))
        densities = self.points * min(seeds, self.field_seeds) * self.field_values
        totals = self.points * seeds * (len(self.model.totals) * self.times.size + 2)
        return (
            float(self.survey.seconds.sum()) * seeds + cost.field_seconds(densities),
            cost.stored_bytes(self.first, totals, densities) + 40_000,
        )

    def constants(self) -> dict[str, Any]:
        """Every setting that all points share, defaults included."""
        shared, parameters, first = {}, self.model.parameters, self.first.by_name()
        causes = FOLLOWS_FROM | {
            key: {"geometry"} for key in parameters if parameters[key].by_geometry
        }
        for key in (*_MODEL_KEYS, *parameters, *DECLARED):
            follows = key not in self.values and self.swept & causes.get(key, set())
            if key not in self.swept and not follows and first[key] is not None:
                shared[key] = plain(first[key])
        if self.axes and self.stochastic and "dt" not in self.values and len(self.survey.steps) > 1:
            shared.pop("dt", None)
        shared["rules"] = DEFAULT if self.model == default_model() else self.model.document()
        for kind in PROTOCOL:
            if self.values.get(kind):
                shared[kind] = [write_entry(entry) for entry in self.values[kind]]
        return shared

    def document(self) -> dict[str, Any]:
        """The [experiment.NAME] table that gives these runs with no default and no other file."""
        given = self.constants()
        for axis in self.axes:
            if axis.design is None:
                given.setdefault("sweep", {})[axis.name] = axis.columns.get(axis.name, axis.columns)
            else:
                given["sample"] = {"design": axis.design, "points": axis.columns}
                given["sample"] |= {"labels": axis.labels} if axis.labels else {}
        return given


@dataclass(frozen=True)
class Job:
    """Experiments that share an output folder and one queue."""

    title: str
    experiments: tuple[Experiment, ...]
    notes: list[str] = field(default_factory=list, compare=False)
    report: dict[str, Any] = field(default_factory=dict)
    searches: dict[str, Any] = field(default_factory=dict)  # its [fit] or [optimise], resolved

    def document(self) -> dict[str, Any]:
        """The resolved job, in the form of a job file."""
        tables = {experiment.name: experiment.document() for experiment in self.experiments}
        return (
            {"title": self.title, "experiment": tables}
            | self.searches
            | ({"report": self.report} if self.report else {})
        )

    def cautions(self) -> list[str]:
        """What the user should know before trusting the results."""
        several = len(self.experiments) > 1
        # A search replaces these values, so what is said of them does not hold.
        free = [f"{key} = " for each in self.searches.values() for key in each["parameters"]]
        return self.notes + [
            (f"{experiment.name}: " if several else "") + caution
            for experiment in self.experiments
            for caution in experiment.survey.cautions.values()
            if not any(f" {each}" in f" {caution}" for each in free)
        ]
