"""Whether some results are a trial's, which its arms are, and what in them could mislead."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from viro_analysis.indices import supports_indices
from viro_analysis.phrases import joined
from viro_analysis.results import is_continuum, label_of, points, sweep_dimensions
from viro_analysis.scales import in_days
from viro_analysis.trials import units
from viro_analysis.trials.runs import responses
from viro_hpc.model.names import is_control

_ASKING = {"control", "progression", "progression_size", "response", "response_from"}
_MOST_ARMS = 16
ByArm = dict[str, xr.Dataset]


class Arms(NamedTuple):
    compared: ByArm  # responses up to the last time that all arms have
    whole: ByArm  # and up to each arm's own end
    cleared: dict[str, xr.DataArray]  # for agents, whether a run has no uninfected cell by then
    control: str
    unit: str  # of time

    @property
    def end(self) -> float:
        return float(self.compared[self.control].attrs["end"] / (24 if self.unit == "days" else 1))

    def cautions(self) -> Iterator[str]:
        arms = self.compared.values()
        if any(each.attrs["end"] > self.compared[name].end for name, each in self.whole.items()):
            yield (
                f"The arms end at different times. They are compared up to {self.end:g} "
                f"{self.unit}, and only the survival curves and their medians go further."
            )
        if late := sum(int((each.time_to_progression == 0).sum()) for each in arms):
            yield f"In {late:,} runs the tumour has progressed at the start. Check the threshold."
        if len(arms) > 1 and 0 < (most := max(float(e.progressed.mean()) for e in arms)) < 0.5:
            yield (
                f"At most {most:.0%} of an arm's tumours progress by {self.end:g} {self.unit}, so "
                "the times can hardly tell the arms apart. Raise t_end, or lower the threshold."
            )
        if any(map(units.are_draws, arms)):
            yield (
                "The patients are a fit's draws. Curves and rates show what is not known of "
                "the mean tumour, and not how animals vary."
            )
        if len({units.table_of(each.final_burden).shape[0] for each in arms}) > 1:
            yield "The arms differ in their patients or seeds, so some differences are not paired."


def _is_a_trial(results: ByArm, choices: dict[str, Any]) -> bool:
    every = results.values()
    cohort = all(each.sizes.get("sample", 1) > 1 and not supports_indices(each) for each in every)
    seeded = len(results) > 1 and all(each.sizes.get("seed", 1) > 1 for each in every)
    return bool(_ASKING & set(choices)) or cohort or (seeded and any(map(is_control, results)))


def _cases(results: ByArm) -> Iterator[tuple[str, xr.Dataset]]:
    """Each experiment, or each point of its sweep."""
    for name, each in results.items():
        for point in points(each, [e for e in sweep_dimensions(each) if e != "sample"]):
            label = joined(name * (len(results) > 1 or not point), label_of(each, point))
            yield label, each.isel(point)


def arms_of(results: ByArm, choices: dict[str, Any], cautions: list[str]) -> Arms | None:
    """None if this is no trial. If one was asked for, a caution then says why."""
    if not _is_a_trial(results, choices):
        return None
    cases = dict(itertools.islice(_cases(results), _MOST_ARMS + 1))
    end = functools.reduce(np.intersect1d, (e.time.values.round(9) for e in results.values()))[-1]
    reason = (
        f"has at most {_MOST_ARMS} arms" * (len(cases) > _MOST_ARMS)
        or "needs a time after 0 at which all arms have totals" * (not end)
        or f"needs a response_from of at most {end:g} h"
        * int(choices.get("response_from", 0) > end)
    )
    if reason:
        if _ASKING & set(choices) or len(results) > 1:
            cautions.append(f"The arms are not compared, as a trial {reason}.")
        return None
    options = {key: choices[key] for key in set(choices) - {"time", "control"}}
    days = choices.get("time") == "days"

    def measured(runs: xr.Dataset) -> xr.Dataset:
        found = responses(runs, **options)
        return in_days(found) if days else found

    compared, whole, cleared = {}, {}, {}
    for name, runs in cases.items():
        if (own := measured(runs)).final_burden.notnull().any():
            shared = runs.isel(time=slice(int((runs.time.values.round(9) <= end).sum())))
            both = own if shared.time.size == runs.time.size else measured(shared)
            whole[name], compared[name] = own, both.assign_attrs(end=float(end))
            whole[name].attrs["end"] = round(own.attrs["end"], 9)
            if not is_continuum(runs):
                left = shared.uninfected.isel(time=-1, drop=True).compute()
                cleared[name] = (left == 0).where(left.notnull())
    if not compared:
        return None
    name = choices.get("control") or next(filter(is_control, results), "")
    named = (each for each in compared if each == name or each.startswith(f"{name}, "))
    control = next(named, next(iter(compared)))
    if name and len(results) > 1 and not control.startswith(name):
        cautions.append(f"No run of {name} has finished, so arms are set against {control}.")
    return Arms(compared, whole, cleared, control, "days" if days else "h")
