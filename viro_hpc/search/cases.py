"""From a place in the cube to the runs that a fit needs: one for each group, or each animal."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from viro_hpc.errors import InputError, require
from viro_hpc.job import limits
from viro_hpc.job.bounds import has_key
from viro_hpc.job.fit import Fit
from viro_hpc.job.plan import UNNAMED, Experiment, Job
from viro_hpc.job.settings import Settings
from viro_hpc.model.declaration import DIMENSIONS
from viro_hpc.model.sizes import SIZES, size_of
from viro_hpc.search.cube import Free, free_of
from viro_hpc.search.runner import Numbers

_LENGTHS = ("R_u", "R_v", "R_i", "radius", "radius_x", "radius_y", "radius_z", "x", "y", "z")
_BRING_VIRUS = frozenset({"V_0", "R_v", "i_0", "R_i"})
_CURVE_POINTS = 61


class Case(NamedTuple):
    experiment: Experiment
    animal: str
    axes: dict[str, int]  # of the cube, by key
    rows: Any  # its measurements
    times: Numbers  # at which it was measured, each once
    at: Any  # for each row, its place among the times

    @property
    def curve_times(self) -> Numbers:
        return np.linspace(0, self.experiment.first.t_end, _CURVE_POINTS)

    def is_stepped(self, key: str) -> bool:
        """Whether the grid turns a length into whole sites."""
        geometry = self.experiment.first.geometry
        return key.split(".")[-1] in _LENGTHS and geometry not in ("spherical", "well-mixed")


def cases_of(job: Job, fit: Fit) -> tuple[list[Case], list[Free]]:
    points, cases, free = fit.points, [], dict[str, Free]()
    apart = any(each.get("by") == "animal" for each in fit.parameters.values())
    owners = [
        (group, animal * apart) for group, animal in zip(points.group, points.animal, strict=True)
    ]
    brief = {
        "t_end": max(points.time),
        "fields_at": (),
        "fields_every": None,
        "totals_every": max(1.0, max(points.time)),
    }
    for experiment in job.experiments:
        # Where there is no virus, its diffusion would only shorten the steps.
        idle = experiment.first.system.is_papers and "D_v" not in experiment.survey.used
        idle = idle and _BRING_VIRUS.isdisjoint(fit.parameters)
        own = Experiment(
            experiment.name, experiment.values | brief | ({"D_v": 0.0} if idle else {})
        )
        for owner in dict.fromkeys(each for each in owners if each[0] == experiment.name):
            axes = {}
            for key, bounds in fit.parameters.items():
                animal = ", ".join(owner[owner[0] == UNNAMED :])
                whose = {"group": owner[0], "animal": animal}.get(bounds.get("by", ""))
                if has_key(experiment, key):
                    name = f"{key} ({whose})" if whose else key
                    free.setdefault(name, free_of(name, key, bounds))
                    axes[key] = list(free).index(name)
            rows = np.array([row for row, each in enumerate(owners) if each == owner])
            times, at = np.unique(np.array(points.time)[rows], return_inverse=True)
            cases.append(Case(own, owner[1], axes, rows, times, at))
    require(len(free), limits.FREE_PARAMETERS, "free values", "Share some between the groups.")
    if (seen := points.below.count(False)) <= len(free):
        raise InputError(
            f"[fit] {seen} measurements cannot fix {len(free)} values and the noise. Free fewer."
        )
    return cases, list(free.values())


def measured(fit: Fit, totals: Numbers, settings: Settings) -> Numbers:
    """What the table holds, from a run's totals."""
    if fit.measures in settings.model.totals:
        return totals[:, settings.model.totals.index(fit.measures)]
    burden = totals[:, 0] + totals[:, 1]
    if fit.measures not in SIZES:
        return burden
    dimension = 3 if fit.packing else DIMENSIONS[settings.geometry]
    return np.asarray(
        size_of(burden / (fit.packing or settings.parameters["K"]), dimension, fit.measures)
    )


def between_sites(case: Case, values: dict[str, float]) -> list[tuple[float, dict[str, float]]]:
    """Weighted runs whose sum varies smoothly with lengths that the grid makes whole."""
    dx, lower, shares = case.experiment.first.dx, dict(values), {}
    for key in filter(case.is_stepped, values):
        sites = np.floor(values[key] / dx + 1e-9)
        sites = sites if key[-2:] in (".x", ".y", ".z") else max(1, sites)
        lower[key], share = round(sites * dx, 12), values[key] / dx - sites
        if share > 1e-8:
            shares[key] = share
    others = ((share, lower | {key: round(lower[key] + dx, 12)}) for key, share in shares.items())
    return list(itertools.chain([(1 - sum(shares.values()), lower)], others))
