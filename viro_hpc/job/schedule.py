"""What happens when in a run: the parameters in force, the doses, and the records."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from viro_hpc.errors import InputError
from viro_hpc.job.grid import SLACK
from viro_hpc.job.protocol import Injection
from viro_hpc.job.settings import Settings
from viro_hpc.model.arithmetic import evaluate
from viro_hpc.model.system import Values, values_of


class Event(NamedTuple):
    """A dose, or the values that expressions use from a time (h) on."""

    time: float
    action: Injection | Values


def first_values(settings: Settings) -> Values:
    """The numbers that expressions use before any change."""
    return values_of(settings.system, settings.by_name())


def _changes(settings: Settings) -> list[Event]:
    events, given = [], settings.by_name()
    for change in sorted(settings.change, key=lambda change: change.time):
        masked = {"alpha", "beta", "q_v"} & set(change.values)
        if masked and given["beta_tilde"] is not None and "beta_tilde" not in change.values:
            raise InputError(
                f"[[change]] of {min(masked)} would leave the infection as it is, because "
                "beta_tilde is set. Change beta_tilde too, or do not set it."
            )
        given |= change.values
        events.append(Event(change.time, values_of(settings.system, given)))
    return events


def _switches(settings: Settings, changes: list[Event]) -> list[Event]:
    """The times at which a comparison such as t > 100 turns. No continuum step may span one."""
    found, starts = [], [Event(0.0, first_values(settings)), *changes]
    for (start, values), end in zip(starts, [*(e.time for e in changes), math.inf], strict=True):
        assert isinstance(values, Mapping)
        times = {float(evaluate(each, values)) for each in settings.system.switch_times}
        found += [Event(time, values) for time in times if start < time < end]
    return found


def events_of(settings: Settings) -> list[Event]:
    """Every dose and change, in order of time."""
    events = [Event(time, dose) for dose in settings.injection for time in dose.times()]
    events += (changes := _changes(settings))
    if settings.engine == "pde" and settings.system.switch_times:
        events += _switches(settings, changes)
    return sorted(events, key=lambda event: event.time)


def phases_of(settings: Settings) -> list[Values]:
    """Every set of values that the protocol names."""
    later = [event.action for event in _changes(settings)] if settings.change else []
    return [first_values(settings), *(each for each in later if isinstance(each, Mapping))]


def _every(interval: float, end: float) -> NDArray[np.float64]:
    before_end = np.arange(math.ceil(end / interval / SLACK)) * interval
    return np.append(np.round(before_end, 9 - math.floor(math.log10(interval))), end)


def record_times(settings: Settings) -> NDArray[np.float64]:
    """When (h) totals are stored: from 0 in even steps, and at the end."""
    return _every(settings.totals_every, settings.t_end)


def frame_times(settings: Settings) -> NDArray[np.float64]:
    """When (h) densities are stored."""
    if settings.fields_every is not None:
        return _every(settings.fields_every, settings.t_end)
    return np.array(settings.fields_at, float)


def smaller_step(limit: float) -> float:
    """The largest time step (h) of the form 1, 2 or 5 times a power of ten, up to a limit."""
    exponent = math.floor(math.log10(limit))
    steps = (float(f"{digit}e{power}") for power in (exponent, exponent - 1) for digit in (5, 2, 1))
    return next(step for step in steps if step <= limit)
