"""The pass over all points of an experiment, which checks each. Ranks can share it."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import InputError, require
from viro_hpc.job import checks, cost, limits
from viro_hpc.job.cautions import cautions_at_start, cautions_of, used_keys
from viro_hpc.job.grid import Grid, grid_of
from viro_hpc.job.numerics import Kernels, TooFast, kernels_for
from viro_hpc.job.settings import USUAL_STEP

if TYPE_CHECKING:
    from viro_hpc.job.plan import Experiment

# Given a function of a part's number and the count of parts, and one that joins two results in
# order, it gives the result of the whole.
Spread = Callable[[Callable[[int, int], Any], Callable[[Any, Any], Any]], Any]
_WORTH_SPREADING = 1000  # points


class Survey(NamedTuple):
    seconds: NDArray[np.float64]  # the forecast for one run at each point
    keys: NDArray[np.uint64]
    # The widest grid for each kernel, geometry and power of two of sites.
    grids: dict[tuple[Kernels, str, int], Grid]
    cautions: dict[str, str]
    doomed: tuple[int, str]  # how many points are too fast for dt, and the first
    used: set[str]  # the keys that affect some point
    steps: set[float | None]  # the values of dt

    @property
    def kernels(self) -> list[Kernels]:
        return list(dict.fromkeys(kernels for kernels, *_ in self.grids))

    @property
    def most_sites(self) -> int:
        return max(grid.sites for grid in self.grids.values())


def _keep_wider(grids: dict[Any, Grid], key: Any, grid: Grid) -> None:
    grids[key] = max(grids.get(key, grid), grid, key=lambda each: each.reach)


def _part(experiment: "Experiment", part: int, parts: int) -> Survey:
    points = range(experiment.points * part // parts, experiment.points * (part + 1) // parts)
    seconds, grids, cautions, doomed = [], dict[Any, Grid](), dict[str, str](), []
    used, steps = set[str](), set[float | None]()
    for point in points:
        try:
            settings = experiment.settings(point)
            checks.check(settings)
        except InputError as error:
            where = f"at {experiment.describe(point)}: " if experiment.axes else ""
            if not isinstance(error, TooFast):
                raise InputError(f"{where}{error}") from None
            doomed.append(f"{where}{error}")
        if point == 0:
            require(experiment.most_runs, limits.RUNS, "runs", "Use fewer seeds or points.")
        if (grid := grid_of(settings)) != grid_of(experiment.first) and experiment.field_seeds:
            raise InputError(
                "stored fields need one grid, but the sweep varies it. Store no fields, or "
                "give each value of dx, L or geometry an [experiment.NAME] of its own."
            )
        seconds.append(cost.seconds(settings))
        _keep_wider(grids, (kernels_for(settings), grid.geometry, grid.sites.bit_length()), grid)
        cautions = cautions_of(settings) | cautions
        used |= used_keys(settings)
        steps.add(settings.dt)
    keys = np.fromiter(map(experiment.key_of, points), np.uint64)
    return Survey(
        np.array(seconds), keys, grids, cautions, (len(doomed), "".join(doomed[:1])), used, steps
    )


def _joined(first: Survey, second: Survey) -> Survey:
    grids = dict(first.grids)
    for key, grid in second.grids.items():
        _keep_wider(grids, key, grid)
    seconds, keys = (np.concatenate(pair) for pair in zip(first[:2], second[:2], strict=True))
    doomed = first.doomed[0] + second.doomed[0], first.doomed[1] or second.doomed[1]
    return Survey(
        seconds,
        keys,
        grids,
        second.cautions | first.cautions,
        doomed,
        first.used | second.used,
        first.steps | second.steps,
    )


def survey_of(experiment: "Experiment", spread: Spread | None = None) -> Survey:
    require(experiment.points, limits.POINTS, "sweep points", "Use fewer values or [sample].")
    part = functools.partial(_part, experiment)
    found = (
        spread(part, _joined) if spread and experiment.points >= _WORTH_SPREADING else part(0, 1)
    )
    (count, first), cautions = found.doomed, found.cautions
    if count == experiment.points:
        raise InputError(first)
    if not experiment.first.system.is_papers:
        cautions |= cautions_at_start(experiment.first)
    if (
        experiment.stochastic
        and "dt" not in {*experiment.values, *experiment.swept}
        and found.steps != {USUAL_STEP}
    ):
        shorter = ", ".join(
            f"{dt:g}" for dt in sorted(filter(None, found.steps)) if dt < USUAL_STEP
        )
        cautions["step"] = (
            f"A dose is too large for the usual dt of {USUAL_STEP:g} h, so its runs use "
            f"dt = {shorter} h, and take longer."
        )
    if count:
        cautions["dt"] = f"The runs of {count:,} of the points may fail, as {first}"
    return found._replace(cautions=dict(sorted(cautions.items())))
